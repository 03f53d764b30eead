"""Pretrained ResNets on ImageNet photos, with no fine-tuning: accuracy and time at equal MACs."""

import time
from collections.abc import Iterator

import torch

from benchmarks import photo_peers
from benchmarks.harness import Effort, Finding, Lead
from benchmarks.one_shot import FACTORIZE, Result, lowrank_against_peers, obs_with_factors, ours
from benchmarks.tasks import cold_task, unpacked_photos
from search_spaces.methods.base import RECOVERY
from trainables.latency.onnx_runtime import OnnxRuntime
from trainables.latency.runtimes import beside_dense
from trainables.latency.table import timed_inputs
from trainables.layers.copying import copied
from trainables.methods.registry import make_method
from trainables.recovery.calibration.samples import CalibrationSamples
from trainables.task import Task

MODEL = "timm/resnet18.a1_in1k"
TARGETS = {0.7: 86.5, 0.5: 82}
MOST_TIME = 0.7  # Of the dense model's, at half its MACs.


def against_peers(effort: Effort) -> Iterator[Finding | Lead]:
    with unpacked_photos() as photos, cold_task(MODEL, photos, size="macs", epochs=0) as task:
        started = time.perf_counter()
        make_method("obs", {}, task, 0, 1).open_calibration()
        calibrating = time.perf_counter() - started  # Both methods need it, so it counts for each.
        obs, lowrank = ({keep: ours(task, name, {}, keep) for keep in TARGETS} for name in ("obs", "lowrank"))
        for work, keep, shared in zip(("first", "a further"), TARGETS, (calibrating, 0), strict=True):
            seconds = ([shared + each[keep].seconds] for each in (lowrank, obs))
            yield Finding(f"lowrank, {work} budget", "obs", *seconds, most=1)
        yield Finding("A dense pass over the calibration data", "", [_seconds_for_a_pass(task)], [])
        yield from _times_in_onnxruntime(task, {"lowrank": lowrank[0.5], "obs": obs[0.5]})
        peers = photo_peers.peers(task)
        for keep, least in TARGETS.items():
            yield from obs_with_factors(task, "ResNet-18", keep, least, obs[keep])
            yield from lowrank_against_peers(task, "ResNet-18", keep, least, peers, lowrank[keep])


def with_our_additions(effort: Effort) -> Iterator[Lead]:
    with unpacked_photos() as photos:
        with cold_task(MODEL, photos, size="macs", epochs=0) as task:
            for method in ("l1", "spline"):
                plain, recovered = (ours(task, method, values, 0.7).accuracy for values in ({}, RECOVERY))
                yield Lead(
                    f"{method} at 70%, refitted, optimal widths", "As published", recovered, plain, lead=25
                )
                both = ours(task, method, RECOVERY | FACTORIZE, 0.7).accuracy
                yield Lead(f"{method} at 70%, with factorize too", "Without it", both, recovered)
        with cold_task(MODEL, photos, epochs=0) as task:
            obs, magnitude = ours(task, "obs", {"kind": "mask"}, 0.3), ours(task, "magnitude", {}, 0.3)
            yield Lead(
                "obs as a mask, 30% of the weights", "magnitude", obs.accuracy, magnitude.accuracy, lead=10
            )


def resnet50(effort: Effort) -> Iterator[Lead]:
    with (
        unpacked_photos() as photos,
        cold_task("timm/resnet50.a1_in1k", photos, "macs", 384, epochs=0) as task,
    ):
        yield from lowrank_against_peers(task, "ResNet-50", 0.5, None, {})


def _times_in_onnxruntime(task: Task, results: dict[str, Result]) -> Iterator[Finding]:
    runtime = OnnxRuntime(task.data.probes(), free_length=False)
    dense = runtime.load(task.initial_model(0))
    for name, result in results.items():
        turns = beside_dense(runtime, runtime.load(copied(result.model)), dense, timed_inputs(task))
        own, theirs = ((1000 * each.sum(axis=1)).tolist() for each in (turns.own, turns.dense))
        work = f"{name} at half the MACs, one photo in onnxruntime"
        yield Finding(work, "The dense model", own, theirs, most=MOST_TIME, unit="ms", paired=True)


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
