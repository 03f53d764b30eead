"""Redman et al., An Operator Theoretic View on Pruning Deep Neural Networks (ICLR 2022), algorithm 1.

An epoch of training is a dynamical system. Its mode with eigenvalue 1 predicts where the weights will settle.
"""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor, nn

from search_spaces.methods import KoopmanSettings
from trainables.dense import DenseRun
from trainables.methods.base import EpochMaskMethod
from trainables.methods.koopman.dmd import decompose
from trainables.methods.koopman.snapshots import record_epoch
from trainables.outcome import Epoch
from trainables.stages import Shelf, Stage, fetch
from trainables.task import Task


class Koopman(EpochMaskMethod[KoopmanSettings]):
    def stages(self) -> list[Stage]:
        return [KoopmanModes(self.seed, self.epoch)]

    def scores(self, model: nn.Module) -> Tensor:
        return fetch(KoopmanModes(self.seed, self.epoch), self.task).get("modes")["fixed_point"]


@dataclass(frozen=True)
class KoopmanModes(Stage):
    title: ClassVar[str] = "Koopman modes"

    epoch: int

    def needs(self) -> list[Stage]:
        return [DenseRun(self.seed)]

    def compute(self, task: Task, shelf: Shelf) -> list[Epoch]:
        with record_epoch(task, self.seed, self.epoch, spill_to=shelf.folder) as snapshots:  # step 1
            modes = decompose(snapshots)  # step 2
            nearest_one = int((modes.eigenvalues - 1).abs().argmin())
            shelf.put("modes", {"fixed_point": modes.scaled(nearest_one).abs().float()})  # step 3
        return []  # The epoch was a replay of the dense run's, and is counted there.
