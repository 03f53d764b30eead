"""One method on a model in memory: a trial with no study around it."""

import tempfile
from collections.abc import Generator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn

from search_spaces.errors import InputError, WorkError
from search_spaces.sections.conditions import PruneArguments
from search_spaces.sections.metrics import METRICS
from trainables.checkpoint.own_code.record import RECORD, leave_record
from trainables.layers.copying import copied
from trainables.layers.finding import batch_norms
from trainables.layers.modes import modes_of, set_modes, with_autograd, without_compiling
from trainables.methods.base import AnyMethod, Pruned
from trainables.models.adapting.adoption import UNFROZEN, adopt, is_frozen, release, unwrapped
from trainables.models.adapting.attention import with_packed_attention
from trainables.models.adapting.checks import require_finite
from trainables.models.adapting.computed_weights import describe_plain, make_plain
from trainables.models.adapting.contract import kept_apart, require_true_copy
from trainables.models.for_prune import fit_to_model
from trainables.models.origin import Origin
from trainables.objectives.user_objective import OwnObjective
from trainables.outcome import FINETUNING, Diverged, NoResult, Outcome
from trainables.pipeline import Finished, prune_and_finetune
from trainables.prune_settings import Request
from trainables.recovery.calibration.stage import CannotCalibrate
from trainables.recovery.judging import REFIT, too_few_samples_for
from trainables.runtime.devices import working_on
from trainables.runtime.user_code import UserCode
from trainables.summary import attach, summary_of
from trainables.task import Task
from trainables.training.resuming import Checkpointer

_GPUS = {"cuda"}  # A model on any other device is pruned on the CPU, since the fits need float64.


@with_autograd()
@without_compiling()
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
    request, own = Request.read(method, written, budget, arguments), None
    refits = request.schema.refits_with(dict(request.settings(request.recovery)))
    if arguments.task not in METRICS:
        own = OwnObjective(UserCode.find(arguments.task, "task") if arguments.task else task)
    dense = adopt(model, "model", all_outputs=own is not None)
    model, modes = unwrapped(model), modes_of(dense)
    frozen, notes = is_frozen(dense), _make_ready(dense)
    require_finite(dense, "model")
    tensors, repairs = (
        _tensor_names(dense),
        refits or arguments.conditions.finetune.epochs or batch_norms(dense),
    )
    with kept_apart(dense, model):
        dataset, objective = fit_to_model(dense, arguments, data, own, holds_out=bool(repairs))
    require_true_copy(dense, model, dataset.example())
    # The adopted copy is kept only if its first call has drawn weights, as that of a lazy layer does.
    is_unchanged = _tensor_names(dense) == tensors
    origin = Origin(partial(_ready_copy, model, own is not None) if is_unchanged else partial(copied, dense))
    del dense
    if dataset.held_out == 0:
        request, left_out = _without_repairs(request, refits)
        notes += left_out
    home = next(model.parameters(), torch.empty(0)).device
    device = home if home.type in _GPUS else torch.device("cpu")
    with tempfile.TemporaryDirectory(prefix="prunetune-") as cache, working_on(device):
        shared = Task(request.arguments.conditions, origin, dataset, objective, Path(cache)).on(device)
        cut = partial(_trial, request)
        done = cut_to_time(cut, shared, budget) if latency else cut(shared)
        notes += [UNFROZEN] * bool(frozen and done.outcome.figures["train_macs"])
        summary = summary_of(
            request.label, done.method, done.pruned, notes + shared.notes + done.pruned.notes
        )
        summary.notes.extend(_give_modes_back(done, modes))
    small = with_packed_attention(done.pruned.model)
    leave_record(small, model, dataset.example(), done.pruned.masks)
    _swap_classes(small, _LocalBatchNorm, nn.SyncBatchNorm)
    release(small.requires_grad_(False) if frozen else small)
    if not [*model.children()]:  # A single layer was put into a Sequential, so that it had a name.
        vars(layer := small.get_submodule("0"))[RECORD] = vars(small)[RECORD]
        small = layer
    attach(summary, small)
    return small.to(home)


def _without_repairs(request: Request, refits: bool) -> tuple[Request, list[str]]:
    """The request for data that has too few samples to judge a repair by, and the notes that say so."""
    conditions = request.arguments.conditions
    left_out = [REFIT] * refits + [FINETUNING] * bool(conditions.finetune.epochs)
    conditions = conditions.model_copy(update={"finetune": conditions.finetune.lasting(0)})
    return replace(
        request,
        written=request.written | ({"refit": False} if refits else {}),
        arguments=request.arguments.model_copy(update={"conditions": conditions}),
    ), [*map(too_few_samples_for, left_out)]


def _give_modes_back(done: Finished, modes: dict[str, bool]) -> list[str]:
    """Give each layer the mode that it came in, unless the model would then exceed its budget."""
    model, sizer = done.pruned.model, done.method.task.sizer
    masked = bool(done.pruned.masks)
    size = sizer.size(model, masked)
    set_modes(model, modes)
    if sizer.size(model, masked) <= max(size, sizer.allowance(done.method.budget or 1)):
        return []
    model.eval()
    return ["The model is returned in eval mode, since its `train()` fills the zeros of the mask."]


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


def _trial(request: Request, task: Task) -> Finished:
    """Run the method. Having no result is an InputError."""
    try:
        return _with_what_helps(request, task)
    except NoResult as reason:
        in_the_way = [] if isinstance(reason, Diverged) else task.what_stays_whole()
        raise InputError(" ".join([f"{request.label}: {reason}", *in_the_way])) from None
    except torch.OutOfMemoryError:
        raise WorkError(f"{request.label}: the GPU ran out of memory. Pass the model on the CPU.") from None


def _with_what_helps(request: Request, task: Task) -> Finished:
    """Run the method with our additions to the paper's settings, or without them if that is better."""
    try:
        done = _run(request.method(task, request.recovery))
    except CannotCalibrate as reason:
        if not request.recovery:
            raise
        done = _run(request.method(task, {}))
        done.pruned.notes.append(f"{reason} So they were left out.")
        return done
    # Optimal widths count on the refit. A method that trains after its cut needs neither so much.
    if "scope" not in request.recovery or done.pruned.repairs.get(REFIT, True) or done.pruned.segments:
        return done
    judge, plain = done.method.judge, _run(request.method(task, {}))
    if judge.is_mended_better(judge.mark(done.pruned.model), judge.mark(plain.pruned.model)):
        return done
    plain.pruned.repairs[REFIT] = False
    plain.pruned.notes.append(
        "the refit and optimal widths did not help on held-out samples, so they were left out."
    )
    return plain


def _run(method: AnyMethod) -> Finished:
    steps = prune_and_finetune(method, outcome := Outcome(), Checkpointer(None))
    return Finished(method, _result_of(steps), outcome)


def _result_of(steps: Generator[None, None, Pruned]) -> Pruned:
    try:
        while True:
            next(steps)
    except StopIteration as end:
        return end.value
