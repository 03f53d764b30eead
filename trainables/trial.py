"""One piece of work, from start to end. It reports after every epoch."""

import copy
import errno
import logging
import socket
import time
from collections.abc import Generator, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

from torch import nn

from search_spaces.domains import Values
from search_spaces.errors import InputError
from search_spaces.study import DENSE
from trainables.checkpoint.model_file import save_model
from trainables.layers.counting import count_macs, count_params, layer_widths
from trainables.methods.base import AnyMethod, Pruned
from trainables.methods.registry import make_method
from trainables.outcome import NoResult, Outcome
from trainables.pipeline import prune_and_finetune
from trainables.runtime.hardware import is_out_of_memory
from trainables.runtime.seeds import seeded
from trainables.storage.buckets import StorageError
from trainables.storage.trial_files import TrialFiles
from trainables.surgery.blocks.depth import close_gaps
from trainables.task import Task
from trainables.training.dense import DenseRun
from trainables.training.resuming import Checkpointer
from trainables.training.stages import Stage, build, fetch

logger = logging.getLogger(__name__)

LESS_MEMORY = (
    "Lower the batch size. Or lower search.max_concurrent or free memory, and use `resume --retry-failed`."
)


@dataclass(frozen=True)
class Trial:
    """The work behind one row, as a worker gets it."""

    method: str  # A method's name, "dense" or "dense+finetune".
    values: Values
    seed: int
    budget: float | None
    files: TrialFiles
    corrections: Sequence[Sequence[float]] = ()  # Its cell's earlier cuts correct the latency table so.

    def stages(self, task: Task) -> list[Stage]:
        """The stages that the trial waits for. Raises NoResult if the model or the task rules it out."""
        if self.method == DENSE:
            return [DenseRun(self.seed)]
        task = task.corrected(self.corrections)
        return make_method(self.method, self.values, task, self.seed, self.budget).all_stages()


Work = Trial | Stage


def perform(work: Work, task: Task) -> Generator[Outcome, None, None]:
    """Yield the outcome so far after each epoch, and the final one last. Only a StorageError gets out."""
    outcome, lap = Outcome(node=socket.gethostname(), device=task.device.type), time.perf_counter()

    def snapshot() -> Outcome:
        nonlocal lap
        before, lap = lap, time.perf_counter()
        # A trial that goes on from a checkpoint has seconds already.
        outcome.figures["seconds"] = outcome.figures.get("seconds", 0) + lap - before
        return copy.deepcopy(outcome)

    try:
        for _ in (
            _run_trial(work, task, outcome) if isinstance(work, Trial) else _run_stage(work, task, outcome)
        ):
            yield snapshot()
        outcome.status = "complete"
    except NoResult as reason:
        outcome.status, outcome.message = reason.status, str(reason)
    except StorageError:
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise StorageError(f"a disk of {outcome.node} is full ({error}).") from None
        logger.exception("%s failed", work)
        note_failure(outcome, error)
    yield snapshot()


def note_failure(outcome: Outcome, error: Exception) -> None:
    outcome.status, outcome.message, outcome.out_of_memory = "failed", _reason(error), is_out_of_memory(error)


def _reason(error: Exception) -> str:
    if is_out_of_memory(error):
        return f"it ran out of memory ({str(error).strip()[:200] or 'MemoryError'}). {LESS_MEMORY}"
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def _run_stage(stage: Stage, task: Task, outcome: Outcome) -> Iterator[None]:
    for epoch in build(stage, task):
        outcome.history.append(epoch)
        yield


def _run_trial(trial: Trial, task: Task, outcome: Outcome) -> Iterator[None]:
    if trial.method == DENSE:
        dense = DenseRun(trial.seed).final(task)
        outcome.history = fetch(DenseRun(trial.seed), task).history()
        outcome.figures |= dense.spent.figures
        _deploy(dense.model, False, task, trial.files, outcome)
        with suppress(NoResult, InputError, RuntimeError):  # The user's own score may take no constant.
            splits = {"val": task.data.val, "test": task.data.test}
            outcome.constant = {
                name: task.objective.constant_score(dense.model, splits[name]) for name in splits
            }
        return

    task = task.corrected(trial.corrections)
    method = make_method(trial.method, trial.values, task, trial.seed, trial.budget)
    pruned = yield from prune_and_finetune(method, outcome, Checkpointer(trial.files.checkpoint))
    _deploy(pruned.model, bool(pruned.masks), task, trial.files, outcome)
    if task.conditions.diagnostics:
        trial.files.write_diagnostics(_diagnostics(method, pruned))
    outcome.message = " ".join(pruned.notes)


def _diagnostics(method: AnyMethod, pruned: Pruned) -> dict[str, object]:
    try:
        with seeded(method.seed, "diagnostics"):
            return method.diagnose(pruned.model)
    except StorageError:
        raise
    except Exception as error:  # The model is finished, and worth more than its pictures.
        logger.exception("the diagnostics failed")
        pruned.notes.append(f"no diagnostics ({type(error).__name__}: {error}).")
        return {}


def _deploy(model: nn.Module, masked: bool, task: Task, files: TrialFiles, outcome: Outcome) -> None:
    """Measure the finished model, and store it."""
    outcome.widths = layer_widths(model, masked)
    close_gaps(model)
    params, example = count_params(model, masked), task.data.example()
    executed = count_macs(model, example)
    val = task.objective.evaluate(model, task.data.val)
    test, contributions = task.objective.evaluate_by_sample(model, task.data.test)
    for part, scores in (("val", val), ("test", test)):
        outcome.figures |= {f"{part}_{name}": score for name, score in scores.items()}
    if contributions is not None:
        files.write_sample_scores(contributions.tolist())
    outcome.figures |= {
        "params": params,
        "keep": params / task.dense_params,
        "size": task.sizer.share(task.sizer.size(model, masked)),
        "macs": count_macs(model, example, masked) if masked else executed,
        "executed_macs": executed,
        "bytes": save_model(model, task, files.model),
    }
