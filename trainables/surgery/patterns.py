"""N:M masks: of each M neighbouring inputs of a unit, the N with the highest scores stay."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from trainables.layers.kinds.registry import has_weights, weighted_kind
from trainables.runtime.progress import tracked
from trainables.surgery.masks import Masks, Prices, is_weight, prunable


@dataclass(frozen=True)
class Pattern:
    """A convolution's neighbours are its input channels at one place of the kernel, as GPUs want them."""

    kept: int
    of: int

    @classmethod
    def read(cls, written: str) -> "Pattern":
        return cls(*map(int, written.split(":")))

    def fitting(self, model: nn.Module, prices: Prices) -> dict[str, bool]:
        """For each weight that a mask may cover, whether its units' inputs are a multiple of M."""
        weights = {
            name: each for name, each in prunable(model).items() if name in prices.each and is_weight(name)
        }
        return {name: _swapped(model, name, each).shape[1] % self.of == 0 for name, each in weights.items()}

    def saved(self, model: nn.Module, prices: Prices) -> int:
        """What the pattern takes off the model's size."""
        names = (name for name, fits in self.fitting(model, prices).items() if fits)
        whole = sum(prices.each[name] * model.get_parameter(name).numel() for name in names)
        return whole // self.of * (self.of - self.kept)

    def masks(self, model: nn.Module, scores_of: Callable[[str], Tensor], prices: Prices) -> Masks:
        """`scores_of` gives one parameter's scores, so that those of all are never held."""
        masks = {}
        for name in tracked([name for name, fits in self.fitting(model, prices).items() if fits], "masking"):
            weight = model.get_parameter(name)
            runs = _swapped(model, name, scores_of(name).reshape(weight.shape)).unflatten(1, (-1, self.of))
            best = runs.argsort(dim=2, descending=True, stable=True)[:, :, : self.kept]
            kept = torch.zeros_like(runs, dtype=torch.bool).scatter_(2, best, True)
            masks[name] = _swapped(model, name, kept.flatten(1, 2)).contiguous().to(weight.device)
        return masks


def _swapped(model: nn.Module, name: str, values: Tensor) -> Tensor:
    """From the layout of a parameter to [units, inputs, ...], or back. A recurrent layer has that."""
    layer = model.get_submodule(name.rpartition(".")[0])
    return weighted_kind(layer).swap_layout(layer, values) if has_weights(layer) else values
