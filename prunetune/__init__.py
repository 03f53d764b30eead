"""Find the pruning method and settings that give the best model at the size you can afford.

>>> results = prunetune.run("quickstart", out="studies/first")
>>> results.leaderboard
"""

import importlib
from typing import TYPE_CHECKING, Any

from prunetune._shadowing import require_unshadowed

require_unshadowed()

if TYPE_CHECKING:
    from prunetune.api import compare, load, resume, run, sweep, sync
    from prunetune.own_code import hold_masks, load_pruned, release_masks, save_pruned
    from prunetune.pruning import prune
    from prunetune.results import Results
    from search_spaces.errors import InputError, WorkError
    from search_spaces.methods.base import OwnSettings as Settings
    from search_spaces.study import Study
    from trainables.in_memory.summary import Summary, summarize
    from trainables.methods.user_methods import MaskMethod, UnitMethod
    from trainables.objectives.user_objective import Objective

__all__ = [
    "InputError",
    "MaskMethod",
    "Objective",
    "Results",
    "Settings",
    "Study",
    "Summary",
    "UnitMethod",
    "WorkError",
    "compare",
    "hold_masks",
    "load",
    "load_pruned",
    "prune",
    "release_masks",
    "resume",
    "run",
    "save_pruned",
    "summarize",
    "sweep",
    "sync",
]

# Each name is imported on its first use. So the command can take care of Ctrl-C before anything slow loads.
_HOMES = {
    **{name: f"prunetune.api:{name}" for name in ("compare", "load", "resume", "run", "sweep", "sync")},
    "prune": "prunetune.pruning:prune",
    **{name: f"prunetune.own_code:{name}" for name in ("save_pruned", "load_pruned")},
    **{name: f"prunetune.own_code:{name}" for name in ("hold_masks", "release_masks")},
    "Results": "prunetune.results:Results",
    "InputError": "search_spaces.errors:InputError",
    "WorkError": "search_spaces.errors:WorkError",
    "Settings": "search_spaces.methods.base:OwnSettings",
    "Study": "search_spaces.study:Study",
    "MaskMethod": "trainables.methods.user_methods:MaskMethod",
    "UnitMethod": "trainables.methods.user_methods:UnitMethod",
    "Objective": "trainables.objectives.user_objective:Objective",
    **{name: f"trainables.in_memory.summary:{name}" for name in ("Summary", "summarize")},
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'prunetune' has no attribute {name!r}")
    module, _, attribute = _HOMES[name].partition(":")
    return getattr(importlib.import_module(module), attribute)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
