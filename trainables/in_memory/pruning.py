"""One method on a model in memory: a trial with no study around it."""

import tempfile
from collections.abc import Generator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn

from search_spaces.errors import InputError, WorkError, first_line
from search_spaces.sections.conditions import PruneArguments
from search_spaces.sections.metrics import METRICS
from trainables.in_memory.request import Request
from trainables.in_memory.summary import attach, summary_of
from trainables.in_memory.users_model import UsersModel
from trainables.layers.modes import with_autograd, without_compiling
from trainables.methods.base import AnyMethod, Pruned
from trainables.models.adapting.adoption import UNFROZEN
from trainables.objectives.user_objective import OwnObjective
from trainables.outcome import Diverged, NoResult, Outcome
from trainables.pipeline import Finished, prune_and_finetune
from trainables.recovery.calibration.stage import CannotCalibrate
from trainables.recovery.judging import REFIT, too_few_samples_for
from trainables.runtime.devices import working_on
from trainables.runtime.user_code import UserCode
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
    device: Any = None,
) -> nn.Module:
    """Prune a copy of `model`. `method`, its `written` settings, `data` and `task` are the user's own."""
    if latency := arguments.conditions.latency:  # Timing brings in the exporters, and their libraries.
        from trainables.latency.checked_cut import cut_to_time
        from trainables.latency.runtimes import require_installed

        require_installed(latency)
    request, own = Request.read(method, written, budget, arguments), None
    repairs = request.repairs
    if arguments.task not in METRICS:
        own = OwnObjective(UserCode.find(arguments.task, "task") if arguments.task else task)
    given = UsersModel(model, own)
    device = _working_device(given.device if device is None else device)
    origin, dataset, objective = given.fitted(arguments, data, bool(repairs))
    notes = given.notes
    if dataset.held_out == 0:
        request, notes = request.without_repairs(), [*notes, *map(too_few_samples_for, repairs)]
    with tempfile.TemporaryDirectory(prefix="prunetune-") as cache, working_on(device):
        shared = Task(request.arguments.conditions, origin, dataset, objective, Path(cache)).on(device)
        cut = partial(_trial, request)
        done = cut_to_time(cut, shared, budget) if latency else cut(shared)
        notes += [UNFROZEN] * bool(given.is_frozen and done.outcome.figures["train_macs"])
        summary = summary_of(
            request.label, done.method, done.pruned, notes + shared.notes + done.pruned.notes
        )
        summary.notes.extend(given.restore_modes(done))
    attach(summary, small := given.given_back(done.pruned, dataset.example()))
    return small


def _working_device(wanted: Any) -> torch.device:
    try:
        if (device := torch.device(wanted)).type not in _GPUS:
            return torch.device("cpu")
        return torch.empty(0, device=device).device
    except (AssertionError, RuntimeError, TypeError) as error:
        raise InputError(
            f'device: {wanted!r} cannot be used ({first_line(error)}). Give "cpu" or "cuda".'
        ) from None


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
