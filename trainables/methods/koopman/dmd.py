"""Recording the parameters' path through one epoch, and its exact dynamic mode decomposition.

The snapshots span at most τ + 1 dimensions. Their Gram matrix gives coordinates in that span which keep
every length and angle, so DMD of the small coordinate matrix is DMD of the snapshots.
"""

import math
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from trainables.methods.gram import gram_of
from trainables.surgery.masks import flattened
from trainables.task import Task
from trainables.training.dense import DenseRun
from trainables.training.trainer import Trainer

_BLOCK = 1 << 20  # So many values of the snapshots are read at a time.
_EPSILON = torch.finfo(torch.float64).eps
MAX_INTERVALS = 512
MAX_BYTES = 8 << 30


def recorded_steps(steps: int, parameters: int) -> range:
    """Every step from 0, or evenly spaced ones that end with the last, when all would be too many."""
    room = max(2, min(MAX_INTERVALS, MAX_BYTES // (4 * parameters) - 1))
    stride = math.ceil(steps / room)
    return range(steps % stride, steps + 1, stride)


@dataclass(frozen=True)
class SnapshotFile:
    """A file of float32 rows. It is read, not mapped: a mapped page would count as this process's memory."""

    file: Any
    shape: tuple[int, int]

    def __getitem__(self, part: tuple[slice, slice]) -> np.ndarray:
        rows, columns = (range(length)[wanted] for length, wanted in zip(self.shape, part, strict=True))
        values = np.empty((len(rows), len(columns)), np.float32)
        for row, target in zip(rows, values, strict=True):
            self.file.seek(values.itemsize * (row * self.shape[1] + columns.start))
            self.file.readinto(target)
        return values


@contextmanager
def record_epoch(task: Task, run: DenseRun, epoch: int) -> Iterator[SnapshotFile]:
    """Replay the epoch from its checkpoint. Yields one row of θ for each snapshot, held on disk."""
    start = run.after(epoch - 1, task)
    parameters = len(flattened(start.model))
    wanted = recorded_steps(task.data.train.batch_count(task.conditions.train.batch_size), parameters)
    with tempfile.TemporaryFile(dir=task.scratch) as file:

        def record(steps_done: int) -> None:
            if steps_done in wanted:
                file.write(flattened(start.model).float().cpu().numpy().data)

        record(0)
        Trainer(start.model, start.rest, task, run.seed).epoch(after_step=record)
        file.flush()
        yield SnapshotFile(file, (len(wanted), parameters))


Snapshots = np.ndarray | SnapshotFile


@dataclass(frozen=True)
class Modes:
    """The eigenvalues of a decomposition. A mode itself is as long as θ, so `scaled` forms it on demand."""

    eigenvalues: Tensor
    norms: Tensor  # The lengths of the scaled modes.
    snapshots: Snapshots
    mixtures: Tensor  # Column k holds the weights of θ(1), ..., θ(τ) in scaled mode k.
    device: torch.device | None

    @property
    def fixed_point(self) -> int:
        return int((self.eigenvalues - 1).abs().argmin())

    @property
    def decaying(self) -> int | None:
        """The largest other mode with a real eigenvalue in (0, 1), or else with any of modulus below 1."""
        inside = self.eigenvalues.abs() < 1
        inside[self.fixed_point] = False
        for wanted in (inside & (self.eigenvalues.imag == 0) & (self.eigenvalues.real > 0), inside):
            if wanted.any():
                return int(self.norms.where(wanted, -1).argmax())
        return None

    def scaled(self, mode: int) -> Tensor:
        """φ[θ(0)] v of eq. 2, in one more pass over the snapshots, and in their precision."""
        mixture = torch.view_as_real(self.mixtures[:, mode].contiguous()).to(self.device)
        blocks = _blocks(self.snapshots, self.device)
        parts = [(block[1:].double().T @ mixture).to(block.dtype) for block in blocks]
        return torch.view_as_complex(torch.cat(parts))

    def distance_from_the_end(self, point: Tensor) -> float:
        """How far a point is from the last snapshot θ(τ), as a share of that vector's length."""
        last = torch.from_numpy(self.snapshots[-1:, :])[0].to(point.device)
        return float((point - last).norm() / last.norm())


def decompose(snapshots: Snapshots, device: torch.device | None = None) -> Modes:
    """The modes of `snapshots`, whose rows are θ(0), ..., θ(τ). The passes over them run on `device`."""
    path = _coordinates(snapshots, device).cpu()  # Only a CPU has a solver for deficient ranks.
    before, after = path[:, :-1], path[:, 1:]
    u, sigma, vh = torch.linalg.svd(before, full_matrices=False)
    rank = int((sigma > sigma[0] * snapshots.shape[0] * _EPSILON).sum())
    unmix = vh[:rank].T / sigma[:rank]
    eigenvalues, eigenvectors = torch.linalg.eig(u[:, :rank].T @ after @ unmix)
    mixtures = unmix.to(eigenvectors) @ eigenvectors
    modes = after.to(mixtures) @ mixtures
    amplitudes = torch.linalg.lstsq(modes, path[:, :1].to(modes), driver="gelsd").solution.flatten()
    return Modes(eigenvalues, (modes * amplitudes).norm(dim=0), snapshots, mixtures * amplitudes, device)


def _coordinates(snapshots: Snapshots, device: torch.device | None) -> Tensor:
    # This is the Gram matrix of θ(0) and the increments. That of the snapshots would lose the small steps.
    gram = torch.zeros(snapshots.shape[0], snapshots.shape[0], dtype=torch.float64, device=device)
    for block in _blocks(snapshots, device):
        steps = block.to(torch.float64, copy=True)
        steps[1:] -= block[:-1]
        gram += gram_of(steps.T)
    lengths = gram.diagonal().sqrt()
    divisors = lengths.where(lengths > 0, 1)
    spread, axes = torch.linalg.eigh(gram / divisors.outer(divisors))
    # Frozen weights, or fewer parameters than steps, leave directions that hold only rounding error.
    real = spread > spread[-1] * len(gram) * _EPSILON
    return (spread[real, None].sqrt() * axes[:, real].T * lengths).cumsum(dim=1)


def _blocks(snapshots: Snapshots, device: torch.device | None) -> Iterator[Tensor]:
    count, parameters = snapshots.shape
    width = max(1, _BLOCK // count)
    for start in range(0, parameters, width):
        yield torch.from_numpy(snapshots[:, start : start + width]).to(device)
