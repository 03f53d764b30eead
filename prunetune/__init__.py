"""Find the pruning method and settings that give the best model at the size you can afford.

>>> results = prunetune.run("quickstart", out="studies/first")
>>> results.leaderboard
"""

import importlib
from typing import TYPE_CHECKING, Any

from prunetune._shadowing import require_unshadowed

require_unshadowed()

from prunetune.api import compare, load, resume, run, sync
from prunetune.pruning import prune
from prunetune.results import Results
from search_spaces.errors import InputError, WorkError
from search_spaces.settings import OwnSettings as Settings
from search_spaces.study import Study

if TYPE_CHECKING:
    from trainables.methods.own import MaskMethod, UnitMethod
    from trainables.objectives.own import Objective

__all__ = [
    "InputError",
    "MaskMethod",
    "Objective",
    "Results",
    "Settings",
    "Study",
    "UnitMethod",
    "WorkError",
    "compare",
    "load",
    "prune",
    "resume",
    "run",
    "sync",
]

# These need torch, which `import prunetune` does not wait for.
_IMPORTED_ON_USE = {
    "MaskMethod": "trainables.methods.own",
    "UnitMethod": "trainables.methods.own",
    "Objective": "trainables.objectives.own",
}


def __getattr__(name: str) -> Any:
    if name not in _IMPORTED_ON_USE:
        raise AttributeError(f"module 'prunetune' has no attribute {name!r}")
    return getattr(importlib.import_module(_IMPORTED_ON_USE[name]), name)
