"""The user's single files are imported under this package, as `code_HASH_NAME`.

A model that `torch.save` pickles names its class so. In a process that has not loaded the study, that name
then stands for the plain module `NAME`. Saved models hold this package's name, so it cannot move.
"""

import importlib
import importlib.abc
import importlib.machinery
import re
import sys
from types import ModuleType
from typing import Any

_USERS_MODULE = re.compile(rf"{re.escape(__name__)}\.code_[0-9a-f]+_(.+)")


class _PlainModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, path: Any, target: Any = None) -> importlib.machinery.ModuleSpec | None:
        return importlib.machinery.ModuleSpec(name, self) if _USERS_MODULE.fullmatch(name) else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(_USERS_MODULE.sub(r"\1", module.__name__))


sys.meta_path.append(_PlainModules())
