"""Koopman modes of a real epoch, against DMD by an SVD of the snapshots."""

import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from pydmd import DMD

from benchmarks.harness import Effort, Finding, in_turns, require_same
from benchmarks.processes import peak_gigabytes, run_python
from benchmarks.tasks import cold_task
from trainables.methods.koopman.dmd import decompose, record_epoch, recorded_steps
from trainables.methods.koopman.method import KoopmanModes
from trainables.training.dense import DenseRun
from trainables.training.stages import fetch


def modes(effort: Effort) -> Iterator[Finding]:
    data = {"name": "mnist", "val_fraction": 0.0002}  # All but 12 samples, for the paper's 469 steps.
    with cold_task("mnistnet", data) as task, record_epoch(task, DenseRun(0), 1) as file:
        snapshots = file[:, :]

    def ours() -> np.ndarray:
        found = decompose(snapshots)
        return found.scaled(found.fixed_point).abs().numpy()

    seconds, scores = in_turns(
        effort, ours=ours, svd=lambda: _thin_svd(snapshots), pydmd=lambda: _pydmd(snapshots)
    )
    for side, peer, target in (("svd", "A thin SVD", 10), ("pydmd", "PyDMD", 30)):
        for compression in (2, 4, 8, 16, 32, 64):
            masks = [
                each > np.quantile(each, 1 - 1 / compression) for each in (scores["ours"][0], scores[side][0])
            ]
            require_same(np.array_equal(*masks), f"{peer} gives another mask at compression {compression}")
        yield Finding(
            "Koopman modes, {1:,} × {0}".format(*snapshots.shape),
            peer,
            seconds["ours"],
            seconds[side],
            least=target,
        )


def _thin_svd(snapshots: np.ndarray) -> np.ndarray:
    path = snapshots.T.astype(np.float64)
    u, sigma, vh = np.linalg.svd(path[:, :-1], full_matrices=False)
    eigenvalues, vectors = np.linalg.eig((reduced := u.T @ path[:, 1:]) @ vh.T / sigma)
    mixtures, top = (vh.T / sigma) @ vectors, np.abs(eigenvalues - 1).argmin()
    # The least-squares amplitudes in the snapshots' span, so that only one tall mode need be formed.
    outside = np.linalg.norm(path[:, -1] - u @ reduced[:, -1])
    small = np.vstack([reduced @ mixtures, outside * mixtures[-1]])
    amplitudes = np.linalg.lstsq(small, np.append(sigma * vh[:, 0], 0))[0]
    mixture = mixtures[:, top] * amplitudes[top]
    return np.hypot(path[:, 1:] @ mixture.real, path[:, 1:] @ mixture.imag)


def _pydmd(snapshots: np.ndarray) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):
        fitted = DMD(svd_rank=-1, exact=True).fit(snapshots.T.astype(np.float64))
    top = np.abs(fitted.eigs - 1).argmin()
    return np.abs(fitted.modes[:, top] * fitted.amplitudes[top])


def memory(effort: Effort) -> Iterator[Finding]:
    with tempfile.TemporaryDirectory() as home:
        count, gigabytes = run_python("-m", "benchmarks.koopman", folder=Path(home)).output.split()[-2:]
    work = f"Koopman on ResNet-18, {count} snapshots: memory above training's"
    yield Finding(work, "", [float(gigabytes)], [], most=1.5, unit="GB")


def _peak_above_training() -> None:
    """In a fresh process, since a peak cannot be reset. Small batches keep training's own peak low."""
    torch.set_num_threads(1)
    data = {"name": "fashion-mnist", "train_fraction": 0.0075}
    with cold_task({"name": "resnet18"}, data, batch_size=4, lr=0.001) as task:
        peaks = []
        for stage in (DenseRun(0), KoopmanModes(0, 1)):
            fetch(stage, task)
            peaks.append(peak_gigabytes())
    print(len(recorded_steps(task.data.train.batch_count(4), task.dense_params)), peaks[1] - peaks[0])


if __name__ == "__main__":
    _peak_above_training()
