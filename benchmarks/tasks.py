"""The models and data that the methods are timed on."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from search_spaces.study_file import read_study
from trainables.models.fitting import load_study_data
from trainables.task import Task


@contextmanager
def cold_task(model: Any, data: Any = "mnist", size: str = "params", **train: Any) -> Iterator[Task]:
    study = read_study({"model": model, "data": data, "size": size, "train": {"epochs": 1} | train})
    with tempfile.TemporaryDirectory() as cache:
        yield Task.of_study(study, load_study_data(study), Path(cache))
