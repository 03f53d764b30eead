"""Writes what you would bring yourself: arrays, trained weights, tables, images and their masks."""

from pathlib import Path

import numpy as np
import torch
from my_net import Net
from PIL import Image
from sklearn import datasets

files = Path("files")
files.mkdir(exist_ok=True)

digits = datasets.load_digits()
x, y = (digits.images[:, None] / 16).astype(np.float32), digits.target
rows_of = {"train": slice(1200), "val": slice(1200, 1400), "test": slice(1400, None)}
arrays = {f"x_{name}": x[rows] for name, rows in rows_of.items()}
np.savez(files / "digits.npz", **arrays, **{f"y_{name}": y[rows] for name, rows in rows_of.items()})

torch.manual_seed(0)
net = Net()
optimizer = torch.optim.Adam(net.parameters(), 0.003)
for _ in range(200):
    rows = torch.randint(1200, (64,)).numpy()
    torch.nn.functional.cross_entropy(net(torch.tensor(x[rows])), torch.tensor(y[rows])).backward()
    optimizer.step()
    optimizer.zero_grad()
torch.save(net.state_dict(), files / "net.pt")

wines = datasets.load_wine(as_frame=True)
wines.data.assign(cultivar=wines.target_names[wines.target]).to_csv(files / "wines.csv", index=False)

for number in np.flatnonzero(y < 3):
    folder = files / "photos" / ("zero", "one", "two")[y[number]]
    folder.mkdir(parents=True, exist_ok=True)
    Image.fromarray((255 * x[number, 0]).astype(np.uint8)).save(folder / f"{number}.png")

diabetes = datasets.load_diabetes(as_frame=True, scaled=False)
diabetes.data.assign(progression=diabetes.target).to_csv(files / "diabetes.csv", index=False)

# A disc to find in each picture, and a square as bright that does not count.
generator, (rows, columns) = np.random.default_rng(0), np.ogrid[:24, :24]
disc_row, disc_column, square_row, square_column = generator.integers(4, 20, (4, 600, 1, 1))
discs = np.hypot(rows - disc_row, columns - disc_column) < generator.uniform(3, 6, (600, 1, 1))
squares = np.maximum(abs(rows - square_row), abs(columns - square_column)) < 3
pictures = (discs | squares) + generator.normal(0, 0.5, discs.shape)
np.savez(files / "discs.npz", x=pictures[:, None].astype(np.float32), y=discs.astype(np.uint8))
