"""The models and data that the methods are timed on."""

import os
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from search_spaces.reading.study_file import read_study
from trainables.task import Task


@contextmanager
def cold_task(
    model: Any, data: Any = "mnist", size: str = "params", calibration: int | None = None, **train: Any
) -> Iterator[Task]:
    written = {"model": model, "data": data, "size": size} | (
        {"calibration": calibration} if calibration else {}
    )
    study = read_study(written | {"train": {"epochs": 1} | train})
    with tempfile.TemporaryDirectory() as cache:
        yield Task.of_study(study, Path(cache))


@contextmanager
def unpacked_photos() -> Iterator[dict[str, Any]]:
    """A study's `data`. Validation is cut from the training photos, so that all test photos are scored."""
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(Path(os.environ["PRUNETUNE_DATA"], "imagenet-photos.tar")) as archive:
            archive.extraction_filter = getattr(tarfile, "data_filter", None)  # Python has it from 3.11.4.
            archive.extractall(folder)
        yield {"path": folder, "val_fraction": 0.1}
