"""While only λ trains, the first layer's φx never changes. In an MLP it is most of the work."""

from dataclasses import replace

import numpy as np
import torch
from torch import nn

from trainables.data.dataset import Dataset, Split
from trainables.methods.spectral.layers import attach

_MAX_BYTES = 1 << 30


def skip_first_product(model: nn.Module, data: Dataset) -> tuple[nn.Module, Dataset]:
    """The rest of the model, sharing its parameters, and φx as its data. Both unchanged where that fails."""
    if type(model) is not nn.Sequential or len(model) < 2:
        return model, data
    if data.has_several_inputs or getattr(data.train.inputs, "with_targets", False):
        return model, data
    flatten, first, *rest = model
    if not isinstance(flatten, nn.Flatten) or not isinstance(first, nn.Linear) or first.weight.requires_grad:
        return model, data
    if 4 * first.out_features * (len(data.train) + len(data.val)) > _MAX_BYTES:
        return model, data

    @torch.no_grad()
    def products(split: Split) -> Split:
        # This calls `forward` itself, since calling the layer would apply λ too.
        parts = [
            first.forward(flatten(inputs).to(first.weight)).cpu().numpy() for inputs, _ in split.batches()
        ]
        return Split(np.concatenate(parts), split.targets, device=split.device, weights=split.weights)

    stand_in = nn.Identity()
    if hasattr(first, "eigenvalues"):
        attach(stand_in, first.get_parameter("eigenvalues"))
    return nn.Sequential(stand_in, *rest), replace(data, train=products(data.train), val=products(data.val))
