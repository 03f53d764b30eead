"""CIFAR-10 and CIFAR-100, through torchvision. It opens a file only if its checksum is the official one."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from search_spaces.sections.data import DataSpec
from trainables.data.sources.built_in.places import obtain
from trainables.data.splitting import Labelled, Source


def load_cifar(spec: DataSpec, say: Callable[[str], None]) -> Source:
    from torchvision import datasets

    loader = getattr(datasets, str(spec).upper())

    def read(folder: Path, download: bool = False) -> Source:
        return Source(
            _labelled(loader(folder, train=True, download=download)), _labelled(loader(folder, False))
        )

    def find(root: Path) -> Source | None:
        for folder in (root / str(spec), root):
            with suppress(RuntimeError):  # Absent, or not the official files.
                return read(folder)
        return None

    return obtain(spec, find, partial(read, download=True), f"the official {loader.base_folder}/", say)


def _labelled(data: Any) -> Labelled:
    return np.ascontiguousarray(data.data.transpose(0, 3, 1, 2)), np.array(data.targets)
