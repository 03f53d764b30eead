"""A folder of photos and one of ten times as many, from the study file to the end of a pass over the data."""

import json
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from PIL import Image

from benchmarks.harness import Effort, Finding, require_same
from benchmarks.processes import peak_gigabytes, run_python
from orchestrator.search.plan import make_plan
from search_spaces.reading.study_file import read_study

PHOTOS = 3_000
_PHOTOS_A_CLASS = 30  # So the classes grow tenfold too.
_PHOTO_SIZE = 160, 120
_IMAGE_SIZE = 64


def tenfold(effort: Effort) -> Iterator[Finding]:
    counts = PHOTOS, 10 * PHOTOS
    runs: dict[tuple[int, str], list[dict[str, float]]] = {}
    with tempfile.TemporaryDirectory() as home:
        for count in counts:
            write_photos(Path(home, str(count)), count)
        for repeat in range(min(effort.repeats, 2)):
            for count in counts:
                for cache in ("cold", "warm"):
                    arguments = "-m", "benchmarks.photo_folders", Path(home, str(count))
                    ran = run_python(*arguments, folder=Path(home, f"run-{count}-{repeat}"))
                    runs.setdefault((count, cache), []).append(json.loads(ran.output.splitlines()[-1]))
                    require_same(runs[count, cache][-1]["photos"] == count, "the number of photos")

    for work, cache, figure, unit in (
        ("photos, to a plan and a pass over them", "cold", "seconds", "s"),
        ("photos that are in the cache", "warm", "seconds", "s"),
        ("photos, memory above that of the imports", "cold", "megabytes", "MB"),
    ):
        few, many = ([run[figure] for run in runs[count, cache]] for count in counts)
        yield Finding(f"{counts[1]:,} {work}", f"Our own {PHOTOS:,}", many, few, most=10, unit=unit)


def write_photos(folder: Path, count: int) -> None:
    """Smooth patches of colour, each different, as JPEG."""
    draw = np.random.default_rng(0)
    for number in range(count):
        own = folder / f"class {number // _PHOTOS_A_CLASS}"
        own.mkdir(parents=True, exist_ok=True)
        patches = Image.fromarray(draw.integers(0, 256, (9, 12, 3), np.uint8))
        patches.resize(_PHOTO_SIZE, Image.Resampling.BILINEAR).save(own / f"{number}.jpg")


def _measure(folder: str) -> None:
    torch.set_num_threads(1)
    study = {"model": "cnn", "data": {"path": folder, "image_size": _IMAGE_SIZE}, "methods": ["magnitude"]}
    before, started = peak_gigabytes(), time.perf_counter()
    splits = make_plan(read_study(study)).task.data.splits.values()
    photos = sum(len(labels) for split in splits for _, labels in split.batches(128, torch.Generator()))
    seconds, megabytes = time.perf_counter() - started, 1000 * (peak_gigabytes() - before)
    print(json.dumps({"photos": photos, "seconds": seconds, "megabytes": megabytes}))


if __name__ == "__main__":
    _measure(sys.argv[1])
