"""The steps from the user's arrays to a model's inputs."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from search_spaces.records.facts import HeldInputs, TensorType
from trainables.checkpoint.signature import ONE_INPUT
from trainables.export.raw.steps import RawInputs
from trainables.runtime.batches import Inputs
from trainables.runtime.nested import leaf_names, leaves, map_leaves


class RawArrays(RawInputs):
    """Steps for arrays of any type, with channels last or missing, or several that are stacked."""

    def __init__(self, normalization: dict[str, Any], form: HeldInputs, example: Inputs, names: Any) -> None:
        super().__init__(normalization, example)
        self._form, self._stacks = form, len(form.types) > len(leaves(example))
        self.names = leaf_names(form.types, ONE_INPUT) if self._stacks else names

    def forward(self, *held: Tensor) -> Inputs:
        given = iter(
            [torch.stack([each.to(self._wanted.dtype) for each in held], 1)] if self._stacks else held
        )
        return map_leaves(lambda wanted: self._like(next(given), wanted), self._wanted)

    def _like(self, values: Tensor, wanted: Tensor) -> Tensor:
        dtype = self.exact if self.exact == torch.float64 else wanted.dtype
        values = values if values.dtype == dtype else values.to(dtype)
        if self._form.channels_last:
            values = values.permute(0, 3, 1, 2).contiguous()
        return self._normalised(values, wanted)

    def held(self, inputs: Inputs) -> Inputs:
        parts = [self._restored(each) for each in leaves(inputs)]
        if self._stacks:
            parts = [*parts[0].unbind(1)]
        if self._form.channels_last:
            parts = [parts[0].permute(0, 2, 3, 1)]
        held = map(_as_type, parts, self._form.types)
        return map_leaves(lambda _: next(held), self.names)

    def batches_of(self, stored: list[np.ndarray]) -> list[Inputs]:
        native = (each.astype(np.float64 if each.dtype.kind == "f" else np.int64) for each in stored)
        held = map(_as_type, map(torch.from_numpy, native), self._form.types)
        return [map_leaves(lambda _: next(held), self.names)]


def as_the_model_takes(example: Inputs) -> HeldInputs:
    return HeldInputs.of([each.numpy() for each in leaves(example)])


def _as_type(values: Tensor, held: TensorType) -> Tensor:
    while values.dim() > 1 + len(held.shape):
        values = values.select(1, 0)
    dtype = getattr(torch, held.dtype, torch.float64)  # torch lacks NumPy's longest float.
    to_whole = values.is_floating_point() and not dtype.is_floating_point
    return (values.round() if to_whole else values).to(dtype).contiguous()
