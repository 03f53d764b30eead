"""What calibration keeps of one layer: sums over its rows, and the rows' targets."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from trainables.layers.kinds.registry import unit_rows
from trainables.recovery.calibration.moments import MomentSums
from trainables.recovery.calibration.readers import Reader, by_group, weights_of
from trainables.recovery.calibration.ridge import factor
from trainables.recovery.calibration.samples import CalibrationSamples
from trainables.training.resuming import Tensors

Put = Callable[[str, Tensors], None]

_ROWS_PER_INPUT = 14  # A fit on that many rows for each of its inputs is close to one on all.
_FEWEST_ROWS = 16_384
_FEWEST_ROWS_PER_SAMPLE = 8
# A layer with more positions than this, and so with large inputs, needs only a part of the samples.
_POSITIONS_FOR_ALL = 256
_FEWEST_SAMPLES = 256
_WEIGHT_FLOOR = 0.1  # A row's weight is at least this share of the mean ‖g‖.
_MOST_COUPLED_UNITS = 1024  # For a layer with more units, only G's diagonal is kept.
_FILE_BYTES = 1 << 22


@dataclass(frozen=True)
class Seen:
    """What one layer got and gave in one batch."""

    reader: Reader
    x: Tensor
    z: Tensor
    target: Tensor
    shortcut_share: Tensor | None


def rows_wanted(inputs: int) -> int:
    """How many rows calibration draws for a layer whose units each have so many inputs."""
    return max(_FEWEST_ROWS, _ROWS_PER_INPUT * inputs)


def gradient_sums(g: Tensor) -> Tensor:
    """Σ ggᵀ over gradients of the shape [groups, rows, units], or only its diagonal for many units."""
    return g.mT @ g if g.shape[2] <= _MOST_COUPLED_UNITS else g.square().sum(dim=1, keepdim=True)


def stored_gradients(g: Tensor) -> Tensors:
    """What a `LayerError` has of G."""
    if g.shape[1] != g.shape[2]:
        return {"root": g.sqrt(), "sensitivity": g}
    sensitivity = g.diagonal(dim1=1, dim2=2)
    # A little of the diagonal is added, since few samples leave many directions unseen.
    return {
        "root": factor(g, 0.01 * sensitivity + 1e-6 * g.amax() + 1e-60),
        "sensitivity": sensitivity[:, None],
    }


class LayerRows:
    """Draws one layer's rows from each batch, the more often the more they matter."""

    def __init__(self, layer: Any, key: int, samples: CalibrationSamples, put: Put) -> None:
        self._layer, self._key, self._samples, self._put = layer, key, samples, put
        self._inputs, self._gradients = MomentSums(), torch.zeros(())
        self._seen, self._wanted, self._mean_norm = 0, samples.count, 0.0
        self._unwritten: Tensors = {}
        self._files, self._takes_sum = 0, False

    @property
    def wants_more(self) -> bool:
        return self._seen < self._wanted

    @property
    def has_rows(self) -> bool:
        return self._inputs.rows > 0

    def add(self, batch: int, seen: Seen, gradient: Tensor, generator: torch.Generator) -> None:
        reader, held_out = seen.reader, self._samples.held_out(batch).to(gradient.device)
        gradients, count, everything = reader.by_position(gradient), len(held_out), self._samples.count
        enough = math.ceil(_POSITIONS_FOR_ALL * count / len(gradients) * everything)
        self._seen, self._wanted = self._seen + count, min(everything, max(_FEWEST_SAMPLES, enough))
        places, weights, chances = self._draw(gradients.norm(dim=1), count, generator)
        held_out = held_out[places * count // len(gradients)]

        x = reader.rows(seen.x, places[~held_out])
        self._inputs.add(x, x[:, :, :0], weights[~held_out])
        g = by_group(self._layer, gradients[places] / chances[:, None].sqrt())
        self._gradients = self._gradients + gradient_sums(g)
        if self._samples.is_mirrored(batch):  # Mirrored rows improve H, but would only slow a refit.
            return
        stored = {
            "places": places.int(),
            "weights": weights,
            "targets": reader.by_position(seen.target)[places],
            "held_out": held_out,
            "positions": torch.tensor(len(gradients)),
        } | ({} if seen.shortcut_share is None else {"shortcut_share": seen.shortcut_share})
        self._takes_sum |= seen.shortcut_share is not None
        self._unwritten |= {f"{batch}.{name}": value for name, value in stored.items()}
        if sum(each.nbytes for each in self._unwritten.values()) > _FILE_BYTES:
            self._write()

    def close(self) -> Tensor:
        """Store the sums. Returns the layer's key, its number of files, and whether it aims at a sum."""
        self._write()
        moments = self._inputs.result()
        stored = {"gram": moments.gram, "mean": moments.x, "rows": torch.tensor(self._inputs.rows)}
        stored |= {"weights": weights_of(self._layer)} | stored_gradients(
            self._gradients.double() / self._seen
        )
        self._put(f"moments-{self._key}", {name: value.float() for name, value in stored.items()})
        return torch.tensor([self._key, self._files, self._takes_sum])

    def _draw(self, norms: Tensor, samples: int, generator: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
        """The rows' places, weights and chances. A weight is divided by the chance, so no sum is biased."""
        self._mean_norm += (float(norms.mean()) - self._mean_norm) * samples / self._seen
        weights = norms / (self._mean_norm or 1) + _WEIGHT_FLOOR
        if len(norms) % samples == 0:  # Padding has no gradient, in a sample whose other positions do.
            by_sample = norms.view(samples, -1) > 0
            weights = weights * (by_sample | ~by_sample.any(dim=1, keepdim=True)).flatten()
        in_all = rows_wanted(unit_rows(self._layer)[0].numel())
        rows, chances = samples * max(in_all / self._wanted, _FEWEST_ROWS_PER_SAMPLE), (weights > 0).float()
        if rows < chances.sum():
            chances = (weights * (rows / weights.sum())).clamp_max(1)
        places = (torch.rand(len(norms), generator=generator).to(norms.device) < chances).nonzero().flatten()
        return places, weights[places] / chances[places], chances[places]

    def _write(self) -> None:
        if self._unwritten:
            self._put(f"rows-{self._key}-{self._files}", self._unwritten)
            self._unwritten, self._files = {}, self._files + 1
