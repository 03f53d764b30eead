"""One method on a model in memory: a trial with no study around it."""

import copy
import tempfile
import warnings
from collections.abc import Generator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from torch import nn

from search_spaces.domains import is_searched
from search_spaces.entries import read_space
from search_spaces.errors import InputError, unknown
from search_spaces.methods import SETTINGS
from search_spaces.metrics import METRICS
from search_spaces.prune_arguments import PruneArguments
from search_spaces.references import anchored, is_reference
from search_spaces.settings import SearchContext, Settings
from trainables.methods import METHODS, checked_own
from trainables.methods.base import AnyMethod, Pruned
from trainables.models.given import fit_to_model
from trainables.models.origin import Origin
from trainables.models.own import adopt, release
from trainables.objectives.own import OwnObjective
from trainables.outcome import NoResult, Outcome
from trainables.pipeline import prune_and_finetune
from trainables.task import Task
from trainables.training.checkpoints import Checkpointer
from trainables.user_code import UserCode


def prune_in_memory(
    model: nn.Module,
    method: Any,
    written: Mapping[str, Any],
    budget: float,
    arguments: PruneArguments,
    data: Any,
    task: Any,
) -> nn.Module:
    """`method`, `data` and `task` are as the user gave them, and `written` are the method's settings."""
    label, kind, schema = _find_method(method)
    settings = _one_trials_settings(label, schema, written, arguments.conditions.method_epochs)
    own = None
    if arguments.task not in METRICS:
        own = OwnObjective(UserCode.find(arguments.task, "task") if arguments.task else task)
    dense = adopt(model, "model", all_outputs=own is not None)
    dataset, objective = fit_to_model(dense, arguments, data, own)
    with tempfile.TemporaryDirectory(prefix="prunetune-") as cache:
        shared = Task(
            arguments.conditions, Origin(partial(copy.deepcopy, dense)), dataset, objective, Path(cache)
        )
        try:
            (chosen := kind(settings, shared, arguments.seed, budget)).check()
            pruned = _result_of(prune_and_finetune(chosen, Outcome(), Checkpointer(None)))
        except NoResult as reason:
            raise InputError(f"{label}: {reason}") from None
    for note in shared.notes + pruned.notes:
        warnings.warn(note, stacklevel=3)
    small, original = pruned.model, next(model.parameters())
    release(small)
    return small.to(original.device, original.dtype).train(model.training)


def _find_method(method: Any) -> tuple[str, type[AnyMethod], type[Settings]]:
    if is_reference(method):
        method = UserCode.find(anchored(method, Path.cwd()), "method").load()
    if not isinstance(method, str):
        kind, schema = checked_own(method, "method")
        return kind.__name__, kind, schema
    if method not in METHODS:
        raise InputError(f"method: {unknown('method', method, METHODS)}")
    return method, METHODS[method], SETTINGS[method]


def _one_trials_settings(
    label: str, schema: type[Settings], written: Mapping[str, Any], epochs: int
) -> Settings:
    """What a study would search takes the paper's value."""
    context = SearchContext(0, epochs, has_budgets=True, has_weights=True)
    space, paper = read_space(label, schema, dict(written), context), schema.first(context)
    if searched := [name for name in written if is_searched(space[name])]:
        raise InputError(f"{searched[0]}: give one value. To search several, use prunetune.run.")
    return schema.model_validate(
        {name: paper[name] if is_searched(d) else d.grid()[0] for name, d in space.items()}
    )


def _result_of(steps: Generator[None, None, Pruned]) -> Pruned:
    try:
        while True:
            next(steps)
    except StopIteration as end:
        return end.value
