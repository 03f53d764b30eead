"""The source of a model: how it is built or loaded, and adapted to its data.

A file that `torch.save` wrote names each class and hook by its module, as it was called at the time. Those
names are stored data. `_MOVED` gives each such name the module that holds its classes.
"""

import importlib
import sys
from types import ModuleType
from typing import Any

_MOVED = {
    "attention": "adapting.attention",
    "cifar_resnet": "builtin.residual",
    "cnn": "builtin.residual",
    "own": "adapting.adoption",
}


class _StoredName(ModuleType):
    """Stands in for a module that has moved, and imports it on first use."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # Tools that look through all loaded modules must not import torch.
            raise AttributeError(name)
        return getattr(importlib.import_module(f"{__name__}.{_MOVED[self.__name__]}"), name)


sys.modules.update({f"{__name__}.{old}": _StoredName(old) for old in _MOVED})
