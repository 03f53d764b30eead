"""One method on a model in memory: a trial with no study around it."""

import tempfile
import warnings
from collections.abc import Generator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn

from search_spaces.domains import is_searched
from search_spaces.errors import InputError, WorkError, unknown
from search_spaces.methods.base import SearchContext, Settings
from search_spaces.methods.registry import SETTINGS
from search_spaces.reading.letter_case import keys_spelt_as, spelt_as
from search_spaces.reading.references import anchored, is_reference
from search_spaces.sections.conditions import PruneArguments
from search_spaces.sections.entries import read_space
from search_spaces.sections.metrics import METRICS
from trainables.checkpoint.own_code.record import leave_record
from trainables.layers.copying import copied
from trainables.layers.modes import with_autograd
from trainables.methods.base import AnyMethod, Pruned
from trainables.methods.registry import METHODS, checked_own
from trainables.models.adapting.adoption import UNFROZEN, adopt, is_frozen, release
from trainables.models.adapting.attention import with_packed_attention
from trainables.models.adapting.checks import require_finite
from trainables.models.adapting.computed_weights import describe_plain, make_plain
from trainables.models.for_prune import fit_to_model
from trainables.models.origin import Origin
from trainables.objectives.user_objective import OwnObjective
from trainables.outcome import Diverged, NoResult, Outcome
from trainables.pipeline import prune_and_finetune
from trainables.runtime.devices import working_on
from trainables.runtime.user_code import UserCode
from trainables.task import Task
from trainables.training.resuming import Checkpointer

_GPUS = {"cuda"}  # A model on any other device is pruned on the CPU, since the fits need float64.


@with_autograd()
def prune_in_memory(
    model: nn.Module,
    method: Any,
    written: Mapping[str, Any],
    budget: float,
    arguments: PruneArguments,
    data: Any,
    task: Any,
) -> nn.Module:
    """Prune a copy of `model`. `method`, its `written` settings, `data` and `task` are the user's own."""
    if latency := arguments.conditions.latency:  # Timing brings in the exporters, and their libraries.
        from trainables.latency.checked_cut import cut_to_time
        from trainables.latency.runtimes import require_installed

        require_installed(latency)
    label, kind, schema = _find_method(method)
    settings = _one_trials_settings(label, schema, written, arguments.conditions.method_epochs)
    own = None
    if arguments.task not in METRICS:
        own = OwnObjective(UserCode.find(arguments.task, "task") if arguments.task else task)
    may_go_back = settings.refits_with(dict(settings)) and arguments.conditions.finetune.epochs > 0
    dense = adopt(model, "model", all_outputs=own is not None)
    frozen, notes = is_frozen(dense), _make_ready(dense)
    require_finite(dense, "model")
    tensors = _tensor_names(dense)
    dataset, objective = fit_to_model(dense, arguments, data, own, validates=may_go_back)
    # The adopted copy is kept only if its first call has drawn weights, as that of a lazy layer does.
    is_unchanged = _tensor_names(dense) == tensors
    origin = Origin(partial(_ready_copy, model, own is not None) if is_unchanged else partial(copied, dense))
    del dense
    home = next(model.parameters(), torch.empty(0)).device
    device = home if home.type in _GPUS else torch.device("cpu")
    with tempfile.TemporaryDirectory(prefix="prunetune-") as cache, working_on(device):
        shared = Task(arguments.conditions, origin, dataset, objective, Path(cache)).on(device)

        def cut(task: Task) -> tuple[Pruned, Outcome]:
            return _trial(kind(settings, task, arguments.seed, budget), label)

        pruned, outcome = cut_to_time(cut, shared, budget) if latency else cut(shared)
    notes += [UNFROZEN] * bool(frozen and outcome.figures["train_macs"])
    for note in notes + shared.notes + pruned.notes:
        warnings.warn(note, stacklevel=4)
    small = with_packed_attention(pruned.model)
    leave_record(small, model, dataset.example(), pruned.masks)
    _swap_classes(small, _LocalBatchNorm, nn.SyncBatchNorm)
    release(small.requires_grad_(False) if frozen else small)
    return small.to(home).train(model.training)


def _ready_copy(model: nn.Module, all_outputs: bool) -> nn.Module:
    _make_ready(dense := adopt(model, "model", all_outputs))
    return dense


def _make_ready(dense: nn.Module) -> list[str]:
    """Change an adopted model so that it can be pruned and trained here. Returns the notes for the user."""
    notes = describe_plain(make_plain(dense))
    _swap_classes(dense.requires_grad_() if is_frozen(dense) else dense, nn.SyncBatchNorm, _LocalBatchNorm)
    return notes


def _tensor_names(model: nn.Module) -> list[str]:
    """The names of the model's tensors, without those that a lazy layer has yet to make."""
    return [name for name, each in model.state_dict(keep_vars=True).items() if not nn.parameter.is_lazy(each)]


class _LocalBatchNorm(nn.SyncBatchNorm):
    """A SyncBatchNorm that waits for no other process, since those of a distributed run take no part."""

    forward = nn.BatchNorm1d.forward


def _swap_classes(model: nn.Module, old: type[nn.Module], new: type[nn.Module]) -> None:
    for layer in model.modules():
        if type(layer) is old:
            layer.__class__ = new


def _trial(method: AnyMethod, label: str) -> tuple[Pruned, Outcome]:
    """Run the method after the checks that a study's plan makes. Having no result is an InputError."""
    try:
        method.narrow(method.settings.as_space(), method.task, method.budget)
        method.check()
        return _result_of(prune_and_finetune(method, outcome := Outcome(), Checkpointer(None))), outcome
    except NoResult as reason:
        in_the_way = [] if isinstance(reason, Diverged) else method.task.what_stays_whole()
        raise InputError(" ".join([f"{label}: {reason}", *in_the_way])) from None
    except torch.OutOfMemoryError:
        raise WorkError(f"{label}: the GPU ran out of memory. Pass the model on the CPU.") from None


def _find_method(method: Any) -> tuple[str, type[AnyMethod], type[Settings]]:
    if is_reference(method):
        method = UserCode.find(anchored(method, Path.cwd()), "method").load()
    if not isinstance(method, str):
        kind, schema = checked_own(method, "method")
        return kind.__name__, kind, schema
    if (method := spelt_as(method, METHODS)) not in METHODS:
        raise InputError(f"method: {unknown('method', method, METHODS)}")
    return method, METHODS[method], SETTINGS[method]


def _one_trials_settings(
    label: str, schema: type[Settings], written: Mapping[str, Any], epochs: int
) -> Settings:
    """The method's settings for one trial. What a study would search takes the paper's value."""
    written = keys_spelt_as(dict(written), schema.model_fields)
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
