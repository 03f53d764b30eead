"""Writes what you would bring yourself: arrays, trained weights, a table and a folder of images."""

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
np.savez(files / "digits.npz", x_train=x[:1400], y_train=y[:1400], x_test=x[1400:], y_test=y[1400:])

torch.manual_seed(0)
net = Net()
optimizer = torch.optim.Adam(net.parameters(), 0.003)
for _ in range(200):
    rows = torch.randint(1400, (64,)).numpy()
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
