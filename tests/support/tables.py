"""Small tables, and reading them as a study does."""

import numpy as np

from search_spaces.sections.data import DataSpec
from trainables.data.sources.loading import load_data

NAMES = ["Käfer", "bee", "moth"]
ROWS = [(f"{1000 + 7.25 * row}", f"{-(row % 11) / 8}", NAMES[row % 3]) for row in range(60)]
CLEAN = "\n".join(",".join(row) for row in [("größe", "width", "label"), *ROWS]) + "\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def table(folder, content, task="classification", name="t.csv", **keys):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return load_data(DataSpec(**{"path": str(folder / name), "target": "label"} | keys), task)


def as_text(delimiter=",", **columns):
    """A table of these columns, followed by one of noise and by two classes, unless they are given."""
    count = len(next(iter(columns.values())))
    defaults = {"noise": np.random.default_rng(0).normal(size=count).round(5), "label": np.arange(count) % 2}
    columns |= {name: cells for name, cells in defaults.items() if name not in columns}
    columns = {name: cells for name, cells in columns.items() if cells is not None}
    rows = [columns, *zip(*columns.values(), strict=True)]
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def all_inputs(data):
    return np.vstack([split.inputs for split in data.splits.values()])
