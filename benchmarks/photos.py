"""A pretrained ResNet-18 on ImageNet photos, with no fine-tuning: accuracy and time at equal MACs."""

import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import nn

from benchmarks import photo_peers
from benchmarks.harness import Effort, Finding, Lead, require_same
from benchmarks.tasks import cold_task, unpacked_photos
from search_spaces.domains import Values
from search_spaces.methods.base import RECOVERY
from trainables.methods.registry import make_method
from trainables.recovery.calibration.samples import CalibrationSamples
from trainables.recovery.steps import Damage
from trainables.task import Task

MODEL = "timm/resnet18.a1_in1k"
TARGETS = {0.7: 72, 0.5: 50}


@dataclass(frozen=True)
class Result:
    accuracy: float
    seconds: float
    passes: float  # The seconds, in dense forward passes over the calibration data.


def against_peers(effort: Effort) -> Iterator[Finding | Lead]:
    with unpacked_photos() as photos:
        with cold_task(MODEL, photos, size="macs", epochs=0) as task:
            yield from _obs_against_peers(task)
            yield from _with_our_additions(task)
        with cold_task(MODEL, photos, epochs=0) as by_weights:
            yield _masks(by_weights)


def _obs_against_peers(task: Task) -> Iterator[Finding | Lead]:
    obs = {keep: _ours(task, "obs", {}, keep) for keep in TARGETS}
    for work, result, most in zip(("first", "a further"), obs.values(), (6, 2), strict=True):
        yield Finding(f"obs, {work} budget", "", [result.passes], [], most=most, unit="passes")
    dense = _accuracy(task, task.initial_model(0))
    for keep, least in TARGETS.items():
        yield Lead(
            f"obs at {keep:.0%} of the MACs", "The dense model", obs[keep].accuracy, dense, least=least
        )
    for peer, prune in photo_peers.peers(task).items():
        for keep, ours in obs.items():
            theirs, work = (
                _measured(task, f"{peer} at {keep}", partial(prune, keep), keep),
                f"obs at {keep:.0%} of the MACs",
            )
            yield Lead(work, peer, ours.accuracy, theirs.accuracy, lead=0)
            yield Finding(work, peer, [ours.passes], [theirs.passes], unit="passes")


def _with_our_additions(task: Task) -> Iterator[Lead]:
    for method in ("l1", "spline"):
        plain, recovered = (_ours(task, method, values, 0.7).accuracy for values in ({}, RECOVERY))
        yield Lead(f"{method} at 70%, refitted, optimal widths", "As published", recovered, plain, lead=25)


def _masks(task: Task) -> Lead:
    obs, magnitude = _ours(task, "obs", {"kind": "mask"}, 0.3), _ours(task, "magnitude", {}, 0.3)
    return Lead("obs as a mask, 30% of the weights", "magnitude", obs.accuracy, magnitude.accuracy, lead=10)


def _ours(task: Task, method: str, values: Values, keep: float) -> Result:
    def prune() -> nn.Module:
        """As a trial does it, with the stages that it is the first to need."""
        pruned = (made := make_method(method, values, task, 0, keep)).prune()
        made.last_step.mend(pruned.model, Damage(), pruned.mended)
        return pruned.model

    return _measured(task, f"{method} {values} at {keep}", prune, keep)


def _measured(task: Task, name: str, prune: Callable[[], nn.Module], keep: float) -> Result:
    """A pass is timed before and after the work, since a shared machine's speed drifts."""
    before, started = _seconds_for_a_pass(task), time.perf_counter()
    model = prune()
    seconds = time.perf_counter() - started
    size = task.sizer.size(model, masked=task.conditions.size == "params") / task.sizer.dense
    require_same(size <= keep + 0.005, f"{name} keeps {size:.3f}")
    result = Result(_accuracy(task, model), seconds, 2 * seconds / (before + _seconds_for_a_pass(task)))
    print(f"  {name}: size {size:.3f}, {result}", file=sys.stderr)
    return result


@torch.no_grad()
def _seconds_for_a_pass(task: Task) -> float:
    """From four batches, in the faster memory layout. The mirrored copies count."""
    dense = task.initial_model(0)
    samples = CalibrationSamples(task, 0, batch_size := 16, dense)
    dense(samples[0])
    started = time.perf_counter()
    for batch in range(4):
        dense(samples[batch])
    return (time.perf_counter() - started) * samples.count / (4 * batch_size)


def _accuracy(task: Task, model: nn.Module) -> float:
    return 100 * task.objective.evaluate(model.to(memory_format=torch.channels_last), task.data.test)["score"]
