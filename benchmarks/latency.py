"""Latency budgets on ResNet-18 and DistilBERT: how closely they are met, and against MAC budgets as fast."""

import copy
import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import torch

from benchmarks.harness import Effort, Finding, Lead
from benchmarks.photos import MODEL as RESNET
from benchmarks.tasks import cold_task, unpacked_photos
from search_spaces.sections.latency import TOLERANCE
from trainables.latency.checked_cut import cut_to_time
from trainables.latency.runtimes import beside_dense
from trainables.latency.table import runtime_of, timed_inputs
from trainables.methods.registry import make_method
from trainables.outcome import Outcome
from trainables.pipeline import Finished
from trainables.surgery.costs import Macs
from trainables.surgery.sizing import Sizer
from trainables.task import Task

DISTILBERT = "hf/distilbert/distilbert-base-uncased-finetuned-sst-2-english"
BUDGETS = (0.7, 0.5)
ROUND_TO = 16  # What a user who knows their processor would set.

_SAME_SPEED, _MOST_TRIES = 0.015, 5


@dataclass(frozen=True)
class Cut:
    """What decides the widths of an `obs` model, and the share of the dense model's time that it took."""

    task: Task
    keep: float
    measured: float


def against_macs(effort: Effort) -> Iterator[Finding | Lead]:
    with unpacked_photos() as photos, cold_task(RESNET, photos, "latency", epochs=0) as task:
        yield from findings_of("ResNet-18", timed_cuts(task))
    sst2 = Path(os.environ["PRUNETUNE_DATA"], "sst2")
    data = {"path": str(sst2 / "train.tsv"), "test": str(sst2 / "dev.tsv"), "val_fraction": 0.01}
    with cold_task(DISTILBERT, data | {"text": "sentence", "target": "label"}, "latency", epochs=0) as task:
        yield from findings_of("DistilBERT", timed_cuts(task))


def timed_cuts(task: Task) -> dict[float, tuple[Cut, dict[str, Cut]]]:
    """By budget: ours, and the peers. `task` has no table yet, so its sizes are MACs."""
    clock, found = _Clock(task), {}
    peers = {"A MAC budget": task, f"A MAC budget, round_to {ROUND_TO}": _rounded(task)}
    for budget in BUDGETS:
        ours = _by_latency(task, budget, clock)
        found[budget] = ours, {name: _as_fast(each, ours.measured, clock) for name, each in peers.items()}
    return found


def findings_of(model: str, cuts: dict[float, tuple[Cut, dict[str, Cut]]]) -> Iterator[Finding | Lead]:
    for budget, (ours, peers) in cuts.items():
        work, off = f"{model} at {budget} of its time", 100 * abs(ours.measured / budget - 1)
        yield Finding(
            f"{work}: measured {ours.measured:.3f}", "", [off], [], most=100 * TOLERANCE, unit="% off"
        )
        accuracy = _accuracy(ours)
        for name, peer in peers.items():
            yield Lead(
                work, f"{name}: {peer.keep:.3f}, measured {peer.measured:.3f}", accuracy, _accuracy(peer)
            )


def _rounded(task: Task) -> Task:
    twin = copy.copy(task)
    twin.structure = replace(task.structure, round_to=ROUND_TO)
    twin.sizer = Sizer(task.initial_model(0), Macs(twin.structure))
    return twin


class _Clock:
    def __init__(self, task: Task) -> None:
        self._runtime, self._inputs = runtime_of(task), timed_inputs(task)
        self._dense = self._runtime.load(task.initial_model(0))

    def measure(self, task: Task, keep: float) -> Cut:
        model = _widths_only(task, keep).pruned.model
        turns = beside_dense(self._runtime, self._runtime.load(model), self._dense, self._inputs)
        planned = task.sizer.share(task.sizer.size(model))
        print(f"  {keep:.3f}: planned {planned:.3f}, {turns.share:.3f} ± {turns.error:.3f}", file=sys.stderr)
        return Cut(task, keep, turns.share)


def _by_latency(task: Task, budget: float, clock: _Clock) -> Cut:
    """The figure is from a timing of its own, not from the one that accepted the cut."""
    tried: list[Task] = []

    def cut(timed: Task) -> Finished:
        tried.append(timed)
        return _widths_only(timed, budget)

    cut_to_time(cut, task, budget)
    print(f"  {len(tried) - 1} corrections, step {tried[-1].structure.liked_step}", file=sys.stderr)
    return clock.measure(tried[-1], budget)


def _as_fast(task: Task, share: float, clock: _Clock) -> Cut:
    """The MAC budget whose model comes nearest to that share of the time."""
    cuts = [clock.measure(task, share)]
    while len(cuts) < _MOST_TRIES and abs(cuts[-1].measured / share - 1) > _SAME_SPEED:
        cuts.append(clock.measure(task, cuts[-1].keep * share / cuts[-1].measured))
    return min(cuts, key=lambda each: abs(each.measured - share))


def _widths_only(task: Task, keep: float) -> Finished:
    method = make_method("obs", {"refit": False}, task, 0, keep)
    return Finished(method, method.prune(), Outcome())


def _accuracy(cut: Cut) -> float:
    model = make_method("obs", {}, cut.task, 0, cut.keep).prune().model.to(memory_format=torch.channels_last)
    return 100 * cut.task.objective.evaluate(model, cut.task.data.test)["score"]
