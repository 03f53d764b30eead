"""How often the check of labels refuses right ones, and how often it finds wrong ones.

Run it as `python -m benchmarks.labels [ROUNDS]`. Each round draws a data set, a network and a sample size.
"""

import sys
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import torch
from sklearn import datasets
from torch import Tensor, nn

from search_spaces.errors import InputError
from trainables.data.dataset import Dataset, Split
from trainables.models.adapting.label_check.verdict import check_labels
from trainables.models.adapting.outputs import classification_for

TABLES = [datasets.load_iris(), datasets.load_wine(), datasets.load_breast_cancer(), datasets.load_digits()]
OUTCOMES = ["refused", "numbering named", "at chance", "silent"]


def _data(random: np.random.Generator) -> tuple[Tensor, Tensor]:
    """One of the tables, two of the digits, or blobs that lie so far apart that any network tells them."""
    if (kind := random.integers(6)) == 5:
        centres, features = random.choice([2, 3, 10]), random.choice([4, 32])
        x, y = datasets.make_blobs(600, features, centers=centres, random_state=random.integers(2**31))
    else:
        x, y = TABLES[min(kind, 3)].data, TABLES[min(kind, 3)].target
    if kind == 4:
        rows = np.isin(y, pair := random.choice(10, 2, replace=False))
        x, y = x[rows], (y[rows] == pair[0]).astype(int)
    if random.random() < 0.7 or x.max() > 20:  # The others stay in their own units.
        x = (x - x.mean(0)) / (x.std(0) + 1e-3)
    rows = random.permutation(len(y))
    return torch.tensor(x).float()[rows], torch.tensor(y)[rows]


def _network(widths: list[int], x: Tensor, y: Tensor, steps: int) -> nn.Module:
    layers = [each for pair in pairwise(widths) for each in (nn.Linear(*pair), nn.ReLU())]
    model = nn.Sequential(*layers[:-1])
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(steps):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x), y).backward()
        optimizer.step()
    return model.eval()


def _cases(random: np.random.Generator) -> Iterator[tuple[str, nn.Module, Tensor, Tensor]]:
    x, y = _data(random)
    classes, half = int(y.max()) + 1, len(y) // 2
    widths = [x.shape[1], *[int(random.choice([8, 16, 32, 128]))] * random.integers(1, 3), classes]
    seen, known, size = x[half:], y[half:], min(half, random.choice([40, 256]))
    x, y = x[:size], y[:size]
    good, untrained = _network(widths, seen, known, 100), _network(widths, seen, known, 0)
    yield "Right: trained", good, x, y
    yield "Right: untrained", untrained, x, y
    for layer in (larger := _network(widths, seen, known, 0))[::2]:
        nn.init.kaiming_normal_(layer.weight)
    yield "Right: untrained, with He's larger weights", larger, x, y
    yield "Right: trained for 2 steps", _network(widths, seen, known, 2), x, y
    yield "Right: trained on 10 samples", _network(widths, seen[:10], known[:10], 30), x, y
    yield (
        "Right: trained on shuffled labels",
        _network(widths, seen, known[torch.randperm(len(known))], 30),
        x,
        y,
    )
    yield "Right: inputs in a wrong scale", good, 5 * x + 3, y
    places = (seen @ torch.randn(x.shape[1])).argsort().argsort()
    yield "Right: trained for another task", _network(widths, seen, places * classes // len(seen), 100), x, y
    yield "Wrong: shuffled labels", good, x, y[torch.randperm(size)]
    swap, (one, other) = torch.arange(classes), random.choice(classes, 2, replace=False)
    swap[one], swap[other] = other, one
    yield "Wrong: two classes swapped", good, x, swap[y]
    if classes > 2:
        yield "Wrong: labels count from 1", good, x[y < classes - 1], y[y < classes - 1] + 1
        order = torch.randperm(classes)
        moved = order.roll(1)[order.argsort()][y]
        yield "Wrong: all classes in another order", good, x, moved
        noisy = [each + 2 * seen.std() * torch.randn_like(each) for each in (seen, x)]
        yield "Wrong: the same, on a hard task", _network(widths, noisy[0], known, 30), noisy[1], moved


def _outcome(model: nn.Module, x: Tensor, y: Tensor) -> str:
    split, names = Split(x.numpy(), y.numpy()), tuple(map(str, range(model[-1].out_features)))
    data = Dataset(split, split, split, "", names)
    try:
        verdict = check_labels(
            model, data, classification_for(model, data, None)[0], None, lambda _: data, "it"
        )
    except InputError:
        return "refused"
    said = " ".join(verdict.cautions)
    return "at chance" if "than chance" in said else "numbering named" if said else "silent"


def main(rounds: int = 1000) -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    random, counts = np.random.default_rng(0), defaultdict(Counter)
    for _ in range(rounds):
        for name, *case in _cases(random):
            counts[name][_outcome(*case)] += 1
    print("| Case | Runs |", " | ".join(OUTCOMES), "|")
    for name, found in counts.items():
        print(f"| {name} | {found.total()} |", " | ".join(str(found[each]) for each in OUTCOMES), "|")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
