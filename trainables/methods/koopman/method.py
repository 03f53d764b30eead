"""Redman et al., An Operator Theoretic View on Pruning Deep Neural Networks (ICLR 2022), algorithm 1.

An epoch of training is a dynamical system. Its mode with eigenvalue 1 predicts where the weights will settle.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from search_spaces.methods.published import KoopmanSettings, compared_epochs
from trainables.methods.any_size import EpochMaskMethod
from trainables.methods.base import Diagnostics, Pruned
from trainables.methods.koopman.dmd import decompose, record_epoch, recorded_steps
from trainables.outcome import Epoch, NotApplicable
from trainables.surgery.masks import flattened, overlap
from trainables.task import Task
from trainables.training.dense import DenseRun, ExtraEpoch
from trainables.training.forecast import Forecast
from trainables.training.stages import Stage, StageWriter, fetch

_FAR = 0.1  # A fixed point is far if it lies more than this share of the weights' length from them.


class Koopman(EpochMaskMethod[KoopmanSettings]):
    """Scores each weight by its entry in one Koopman mode of the chosen epoch."""

    @property
    def source_run(self) -> DenseRun:
        return self._stage(1).run

    def stages(self) -> list[Stage]:
        return [self.source_run, self._stage(self.epoch)]

    def scores(self, model: nn.Module) -> Tensor:
        if self.settings.score not in (modes := self._modes(self.epoch)):
            raise NotApplicable(f"no Koopman mode of epoch {self.epoch} decays. Try another epoch.")
        return modes[self.settings.score]

    def prune(self) -> Pruned:
        pruned = super().prune()
        self._masks, spectrum = pruned.masks, self._spectrum()
        real, imaginary = spectrum["eigenvalues"][spectrum["used"]]
        if self.settings.score == "gradient" and (imaginary != 0 or real <= 0):
            pruned.notes.append(
                f"no mode of epoch {self.epoch} has a real eigenvalue in (0, 1), so the score is the "
                f"modulus of the largest decaying one (λ = {complex(real, imaginary):.3g})."
            )
        if self.settings.score == "magnitude":
            distance = float(fetch(self._stage(self.epoch), self.task).get("spectrum")["distance"])
            pruned.figures["fixed_point_distance"] = distance
            if distance > _FAR:
                pruned.notes.append(
                    f"the fixed point of epoch {self.epoch} lies far from the current weights "
                    f"({distance:.0%} of their length), so the mask may not suit them."
                )
        return pruned

    def diagnostic_stages(self) -> list[Stage]:
        return [self._stage(epoch) for epoch in compared_epochs(self.epoch)]

    def diagnose(self, model: nn.Module) -> Diagnostics:
        def shared_with(scores: Tensor) -> float:
            return overlap(self._masks, self.masks_for(model, scores, self.by_layer))  # eq. 8

        epochs = compared_epochs(self.epoch)
        weights = (flattened(self.source_run.after(epoch, self.task).model) for epoch in epochs)
        magnitude = [shared_with(theta.abs()) for theta in weights]  # figure 3
        koopman = [shared_with(self._modes(epoch)["magnitude"]) for epoch in epochs]  # figure 5
        return {
            "magnitude_overlap": magnitude[-1],
            "koopman_spectrum": self._spectrum(),
            "mask_overlap": {"epochs": epochs, "magnitude": magnitude, "koopman": koopman},
        }

    def _stage(self, epoch: int) -> "KoopmanModes":
        return KoopmanModes(self.seed, epoch, extra=self.task.conditions.train.epochs == 0 or None)

    def _modes(self, epoch: int) -> dict[str, Tensor]:
        return fetch(self._stage(epoch), self.task).on_device("scores")

    def _spectrum(self) -> Diagnostics:
        stored = fetch(self._stage(self.epoch), self.task).get("spectrum")
        listed = {name: stored[name].tolist() for name in ("eigenvalues", "norms")}
        return listed | {"used": int(stored[self.settings.score])}


@dataclass(frozen=True)
class KoopmanModes(Stage):
    """One epoch's modes, from a replay of it that records the weights after each step."""

    title: ClassVar[str] = "Koopman modes"
    version: ClassVar[int] = 4

    epoch: int
    extra: bool | None = None  # For trained weights, the paper trains one more epoch.

    @property
    def run(self) -> DenseRun:
        return ExtraEpoch(self.seed) if self.extra else DenseRun(self.seed)

    def needs(self) -> list[Stage]:
        """The run, except for the first epoch, which starts from the initial weights and need not wait."""
        return [self.run] if self.epoch > 1 else []

    def inputs(self, task: Task) -> Any:
        return None if self.needs() else [self.run.version, self.run.inputs(task)]

    def forecast(self, task: Task) -> Forecast:
        count = len(
            recorded_steps(task.data.train.batch_count(task.conditions.train.batch_size), task.dense_params)
        )
        return Forecast(
            extra_epochs=1,
            products=count**2 * (task.dense_params + 100 * count),
            stored_bytes=8 * task.dense_params,
            temporary_bytes=4 * count * task.dense_params,
        )

    def compute(self, task: Task, writer: StageWriter) -> list[Epoch]:
        with record_epoch(task, self.run, self.epoch) as snapshots:  # step 1
            modes = decompose(snapshots, task.device)  # step 2
            choices = {"magnitude": modes.fixed_point, "gradient": modes.decaying}  # KMP and KGP
            used = {score: mode for score, mode in choices.items() if mode is not None}
            scaled = {score: modes.scaled(mode) for score, mode in used.items()}
            distance = torch.tensor(modes.distance_from_the_end(scaled["magnitude"]))
        writer.put("scores", {score: mode.abs().float() for score, mode in scaled.items()})
        eigenvalues = torch.view_as_real(modes.eigenvalues)
        spectrum = {"eigenvalues": eigenvalues, "norms": modes.norms, "distance": distance}
        writer.put("spectrum", spectrum | {score: torch.tensor(mode) for score, mode in used.items()})
        return []  # The epoch was a replay of the dense run's, and is counted there.
