"""One piece of work, from start to end. It reports after every epoch, and never raises."""

import copy
import logging
import socket
import time
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from pathlib import Path

from torch import nn

from search_spaces.domains import Values
from search_spaces.study import DENSE
from trainables.dense import DenseRun
from trainables.diagnostics_file import diagnostics_beside, write_diagnostics
from trainables.measure import accuracy, count_macs, count_params
from trainables.methods import make_method
from trainables.methods.base import AnyMethod, Pruned, require_fit
from trainables.model_file import save_model
from trainables.outcome import Outcome, Verdict
from trainables.seeds import seeded
from trainables.stages import Stage, build, fetch
from trainables.task import Task
from trainables.training import Phase, Trainer, recalibrate_batch_norm

logger = logging.getLogger(__name__)

FINETUNING = "fine-tuning"


@dataclass(frozen=True)
class Trial:
    method: str  # A method's name, or "dense".
    values: Values
    seed: int
    budget: float | None
    model_path: Path

    def stages(self, task: Task) -> list[Stage]:
        """Raises a Verdict if the architecture alone rules the trial out."""
        if self.method == DENSE:
            return [DenseRun(self.seed)]
        return make_method(self.method, self.values, task, self.seed, self.budget).all_stages()


Work = Trial | Stage


def perform(work: Work, task: Task) -> Generator[Outcome, None, None]:
    """Yield the outcome so far after each epoch, and the final one last."""
    outcome, started = Outcome(node=socket.gethostname()), time.perf_counter()

    def snapshot() -> Outcome:
        outcome.figures["seconds"] = time.perf_counter() - started
        return copy.deepcopy(outcome)

    try:
        for _ in (
            _run_trial(work, task, outcome) if isinstance(work, Trial) else _run_stage(work, task, outcome)
        ):
            yield snapshot()
        outcome.status = "complete"
    except Verdict as verdict:
        outcome.status, outcome.message = verdict.status, str(verdict)
    except Exception as error:
        logger.exception("%s failed", work)
        outcome.status, outcome.message = "failed", f"{type(error).__name__}: {error}"
    yield snapshot()


def _run_stage(stage: Stage, task: Task, outcome: Outcome) -> Iterator[None]:
    for epoch in build(stage, task):
        outcome.history.append(epoch)
        yield


def _run_trial(trial: Trial, task: Task, outcome: Outcome) -> Iterator[None]:
    if trial.method == DENSE:
        dense = DenseRun(trial.seed).final(task)
        outcome.history = fetch(DenseRun(trial.seed), task).history()
        outcome.figures |= {"train_macs": dense.macs} | _deploy(dense.model, False, task, trial.model_path)
        return

    method = make_method(trial.method, trial.values, task, trial.seed, trial.budget)
    pruned = yield from prune_and_finetune(method, outcome)
    outcome.figures |= _deploy(pruned.model, bool(pruned.masks), task, trial.model_path)
    if task.study.diagnostics:
        _diagnose(method, pruned, diagnostics_beside(trial.model_path))
    outcome.message = " ".join(pruned.notes)


def prune_and_finetune(method: AnyMethod, outcome: Outcome) -> Generator[None, None, Pruned]:
    """Pauses after each epoch."""
    task = method.task
    with seeded(method.seed, "pruning"):
        pruned = method.prune()
    outcome.solved = {
        name: value for name, value in pruned.solved.items() if getattr(method.settings, name, None) is None
    }
    outcome.figures |= {"train_macs": pruned.spent_macs} | pruned.figures
    for phase in pruned.phases:
        yield from _train(method, pruned, phase, outcome)

    if method.budget is not None:
        require_fit(
            task.sizer.size(pruned.model, bool(pruned.masks)), task, method.budget, "the pruned model"
        )
    recalibrate_batch_norm(pruned.model, task.data.train, method.seed)
    outcome.figures["pruned_accuracy"] = accuracy(pruned.model, task.data.val)

    yield from _train(method, pruned, Phase(FINETUNING, task.study.finetune, pruned.finetune_loss), outcome)
    return pruned


def _train(method: AnyMethod, pruned: Pruned, phase: Phase, outcome: Outcome) -> Iterator[None]:
    for epoch in Trainer(pruned.model, phase, method.task.data, method.seed, pruned.masks).run():
        outcome.history.append(epoch)
        outcome.figures["train_macs"] += epoch.macs
        if method.task.study.diagnostics:
            with seeded(method.seed, "diagnostics"):
                method.observe(pruned.model)
        yield


def _diagnose(method: AnyMethod, pruned: Pruned, path: Path) -> None:
    try:
        with seeded(method.seed, "diagnostics"):
            write_diagnostics(method.diagnose(pruned.model), path)
    except Exception as error:  # The model is finished, and worth more than its pictures.
        logger.exception("the diagnostics failed")
        pruned.notes.append(f"no diagnostics ({type(error).__name__}: {error}).")


def _deploy(model: nn.Module, masked: bool, task: Task, path: Path) -> dict[str, float]:
    """Measure the finished model, and store it."""
    params, example = count_params(model, masked), task.data.example()
    figures = {
        "val_accuracy": accuracy(model, task.data.val),
        "test_accuracy": accuracy(model, task.data.test),
        "params": params,
        "keep": params / task.dense_params,
        "size": task.sizer.size(model, masked) / task.sizer.dense,
        "macs": count_macs(model, example, masked),
        "executed_macs": count_macs(model, example),
    }
    save_model(model, task, path)
    return figures | {"bytes": path.stat().st_size}
