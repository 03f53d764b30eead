"""Reading a table of 119 MB, against pyarrow's own reader on the same threads."""

import json
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from pyarrow import csv

from benchmarks.harness import Effort, Finding, in_turns, require_same
from benchmarks.processes import peak_gigabytes, run_python
from search_spaces.sections.data import DataSpec
from search_spaces.sections.metrics import CLASSIFICATION
from trainables.data.sources.loading import load_data
from trainables.data.sources.table.loading import load_table

ROWS = 662_000
CHECKED = "sensor_4"


def against_pyarrow(effort: Effort) -> Iterator[Finding]:
    with tempfile.TemporaryDirectory() as home:
        customers(ROWS).to_csv(path := Path(home, "customers.csv"), index=False)
        size = f"{path.stat().st_size / 1e6:.0f} MB"

        def in_a_new_process(side: str) -> dict[str, float]:
            ran = run_python("-m", "benchmarks.tables", side, path, folder=Path(home))
            return json.loads(ran.output.splitlines()[-1])

        _, runs = in_turns(effort, **{side: lambda side=side: in_a_new_process(side) for side in SIDES})

    def of(side: str, figure: str) -> list[float]:
        return [run[figure] for run in runs[side]]

    require_same(np.allclose(of("read", "sum")[0], of("pyarrow", "sum"), rtol=1e-5), f"the sum of {CHECKED}")
    peer, theirs = "pyarrow.csv", of("pyarrow", "seconds")
    yield Finding(f"A table of {size}, as inputs and targets", peer, of("read", "seconds"), theirs, most=3)
    yield Finding("The same, then split, filled, hashed and scaled", peer, of("ready", "seconds"), theirs)
    memory = of("ready", "gigabytes"), of("pyarrow", "gigabytes")
    yield Finding("Its memory, above that of the imports", peer, *memory, unit="GB")


def customers(rows: int) -> pd.DataFrame:
    """Counts, amounts and measurements, some with gaps, beside an id, four categories and the class."""
    draw = np.random.default_rng(0)

    def with_gaps(values: np.ndarray, share: float, gap: object = np.nan) -> np.ndarray:
        return np.where(draw.random(rows) < share, gap, values)

    columns = {"id": np.char.add("C", draw.permutation(rows).astype(str))}
    columns |= {f"count_{n}": draw.poisson(3 * 5**n, rows) for n in range(5)}
    columns |= {f"amount_{n}": with_gaps(draw.lognormal(4, 1, rows).round(2), 0.02 * n) for n in range(5)}
    columns |= {f"sensor_{n}": draw.normal(0, 10**n / 10, rows).round(6) for n in range(5)}
    columns |= {f"share_{n}": draw.random(rows) for n in range(2)}
    columns["age"] = with_gaps(draw.integers(18, 90, rows).astype(str), 0.05, "NA")
    columns["member"] = draw.random(rows) < 0.3
    columns["plan"] = with_gaps(draw.choice(["basic", "plus", "family", "business"], rows), 0.01, "")
    columns["city"] = draw.choice(["Zürich", "Lyon", "Porto", "Gdańsk", "Washington, D.C.", "Oslo"], rows)
    columns["channel"] = draw.choice(["web", "shop", "phone"], rows)
    columns["label"] = draw.choice(["stays", "leaves", "upgrades"], rows)
    return pd.DataFrame(columns)


def _by_pyarrow(spec: DataSpec) -> np.ndarray:
    return csv.read_csv(spec.path)[CHECKED]


def _read(spec: DataSpec) -> np.ndarray:
    source = load_table(spec, CLASSIFICATION)
    return source.train[0][:, source.reading["columns"].index(CHECKED)]


def _ready(spec: DataSpec) -> np.ndarray:
    data = load_data(spec)
    return data.train.inputs[:, data.reading["columns"].index(CHECKED)]


SIDES = {"pyarrow": _by_pyarrow, "read": _read, "ready": _ready}


def _measure(side: str, path: str) -> None:
    spec = DataSpec(path=path, target="label")
    before, started = peak_gigabytes(), time.perf_counter()
    column = SIDES[side](spec)
    found = {"seconds": time.perf_counter() - started, "gigabytes": peak_gigabytes() - before}
    print(json.dumps(found | {"sum": np.abs(np.asarray(column, np.float64)).sum()}))


if __name__ == "__main__":
    _measure(*sys.argv[1:])
