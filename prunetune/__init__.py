"""Find the pruning method and settings that give the best model at the size you can afford.

>>> results = prunetune.run("quickstart", out="studies/first")
>>> results.leaderboard
"""

from typing import TYPE_CHECKING, Any

from prunetune.api import compare, load, resume, run, sync
from prunetune.pruning import prune
from prunetune.results import Results
from search_spaces.errors import InputError, WorkError
from search_spaces.settings import OwnSettings as Settings
from search_spaces.study import Study

if TYPE_CHECKING:
    from trainables.methods.own import MaskMethod, UnitMethod

__all__ = [
    "InputError",
    "MaskMethod",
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


def __getattr__(name: str) -> Any:
    """The bases of a user's method need torch, which `import prunetune` does not wait for."""
    if name not in ("MaskMethod", "UnitMethod"):
        raise AttributeError(f"module 'prunetune' has no attribute {name!r}")
    from trainables.methods import own

    return getattr(own, name)
