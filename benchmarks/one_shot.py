"""Pruning a trained model with no fine-tuning, and the rows that set low-rank factors beside their peers."""

import sys
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache, partial

import torch
from torch import nn

from benchmarks.harness import Lead, require_same
from search_spaces.domains import Values
from trainables.layers.factors import Split, kernel_of
from trainables.methods.registry import make_method
from trainables.recovery.calibration.readers import weights_of
from trainables.recovery.low_rank.decomposition import Svd
from trainables.recovery.low_rank.placing import place
from trainables.recovery.steps import Damage
from trainables.task import Task

Peers = Mapping[str, Callable[[float], nn.Module]]  # Each peer's model for a share of the size.

FACTORIZE: Values = {"factorize": True}


@dataclass(frozen=True)
class Result:
    model: nn.Module
    accuracy: float
    seconds: float
    splits: dict[str, Split] = field(default_factory=dict)


def ours(task: Task, method: str, values: Values, keep: float) -> Result:
    splits: dict[str, Split] = {}

    def prune() -> nn.Module:
        """As a trial does it, with the stages that it is the first to need."""
        pruned = (made := make_method(method, values, task, 0, keep)).prune()
        made.last_step.mend(pruned.model, Damage(), pruned.mended)
        splits.update(pruned.splits)
        return pruned.model

    found = measured(task, f"{method} {values}", prune, keep)
    return Result(found.model, found.accuracy, found.seconds, splits)


def measured(task: Task, name: str, prune: Callable[[], nn.Module], keep: float) -> Result:
    started, model = time.perf_counter(), prune()
    seconds = time.perf_counter() - started
    size = task.sizer.size(model, masked=task.conditions.size == "params") / task.sizer.dense
    require_same(size <= keep + 0.005, f"{name} keeps {size:.3f}")
    result = Result(model, accuracy(task, model), seconds)
    print(f"  {name} at {keep}: size {size:.3f}, {result.accuracy:.1f}%, {seconds:.0f} s", file=sys.stderr)
    return result


def accuracy(task: Task, model: nn.Module) -> float:
    return 100 * task.objective.evaluate(model.to(memory_format=torch.channels_last), task.data.test)["score"]


@lru_cache(maxsize=1)
def dense_accuracy(task: Task) -> float:
    return accuracy(task, task.initial_model(0))


def plain_svd(task: Task, splits: Mapping[str, Split], keep: float) -> Result:
    """The same forms and ranks from the weights alone, with new BatchNorm statistics if those help."""

    def prune() -> nn.Module:
        model = task.initial_model(0)
        for name, split in splits.items():
            layer = model.get_submodule(name)
            place(
                model,
                name,
                split,
                Svd(weights_of(layer)[0], kernel_of(layer), split.form).factors(split.rank),
            )
        make_method("lowrank", {}, task, 0, keep).last_step.mend(model, Damage(), frozenset())
        return model

    return measured(task, "plain SVD", prune, keep)


def lowrank_against_peers(
    task: Task, title: str, keep: float, least: float | None, peers: Peers, lowrank: Result | None = None
) -> Iterator[Lead]:
    """`least` is the target for its accuracy. `lowrank` is its result, if that is known already."""
    work, lowrank = _work("lowrank", title, keep), lowrank or ours(task, "lowrank", {}, keep)
    yield Lead(work, "The dense model", lowrank.accuracy, dense_accuracy(task), least, lead=None)
    yield Lead(
        work, "A plain SVD with its ranks", lowrank.accuracy, plain_svd(task, lowrank.splits, keep).accuracy
    )
    for peer, prune in peers.items():
        yield Lead(work, peer, lowrank.accuracy, measured(task, peer, partial(prune, keep), keep).accuracy)


def obs_with_factors(
    task: Task, title: str, keep: float, least: float, obs: Result | None = None
) -> Iterator[Lead]:
    work, both = _work("obs with factorize", title, keep), ours(task, "obs", FACTORIZE, keep).accuracy
    yield Lead(work, "The dense model", both, dense_accuracy(task), least)
    yield Lead(work, "obs", both, (obs or ours(task, "obs", {}, keep)).accuracy)


def _work(method: str, title: str, keep: float) -> str:
    return f"{method} on {title} at {100 * keep:g}% of the MACs"
