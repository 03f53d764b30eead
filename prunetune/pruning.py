"""One method on a model in memory, without Ray."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from search_spaces.data import DATA_SETS
from search_spaces.errors import InputError
from search_spaces.study_file import read_study

if TYPE_CHECKING:
    from torch import nn

_IN_MEMORY = {"factory": "memory:given"}  # A study names its model and data. These are handed over instead.


def prune(
    model: nn.Module,
    method: str | type,
    keep: float | None = None,
    data: Any = None,
    *,
    size: str = "params",
    finetune: int | Mapping[str, Any] = 0,
    train: Mapping[str, Any] | None = None,
    method_epochs: int = 3,
    ignore: Sequence[str] = (),
    round_to: int = 1,
    seed: int = 0,
    **settings: Any,
) -> nn.Module:
    """A copy of `model` with at most the share `keep` of its size. `model` stays as it is.

    `data` is training data as the model takes it: a Dataset, a DataLoader, (inputs, labels), or inputs alone,
    which the model then labels. It may also be what a study file's `data` is. The named arguments are a study
    file's keys, and the rest are the method's settings. Raises `InputError` if the method cannot do it.
    """
    if data is None:
        raise InputError(
            "data: pass training data, or at least a batch of inputs, so that the model can be run."
        )
    if keep is None and not settings.keys() & {"percentile", "dictionary_size", "degree"}:
        raise InputError("keep: say what share of the model may stay, as in keep=0.5.")
    if keep is not None and not (isinstance(keep, int | float) and 0 < keep <= 1):
        raise InputError(f"keep: expected a share above 0 and at most 1, got {keep!r}.")
    if isinstance(data, str | os.PathLike):
        data = {"name": data} if data in DATA_SETS else {"path": os.fspath(data)}
    named, own = isinstance(data, Mapping), None if isinstance(method, str) else method
    study = read_study(
        {
            "model": _IN_MEMORY
            | {"ignore": [ignore] if isinstance(ignore, str) else list(ignore), "round_to": round_to},
            "data": dict(data) if named else _IN_MEMORY,
            "train": {**(train or {}), "epochs": 0},
            "method_epochs": method_epochs,
            "finetune": finetune,
            "budgets": keep or 1,
            "size": size,
            "seeds": seed,
            "methods": {own.__name__: {"method": "l1"}} if own else {method: settings},
            "diagnostics": False,
        }
    )
    from trainables.in_memory import prune_in_memory

    return prune_in_memory(model, study, None if named else data, own, settings)
