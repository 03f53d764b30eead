"""What a pruned model remembers of its making, since saving it and holding its masks get nothing else.

It is JSON in a string attribute, which survives copying and pickling, and which PyTorch's own tools ignore.
"""

import base64
import json
import zlib
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import torch
from pydantic import BaseModel
from torch import Tensor, nn

from trainables.checkpoint.layer_changes import joined
from trainables.checkpoint.own_code.outlines import Outlines, outlines_of, with_a_root
from trainables.checkpoint.recorded_outputs import recipes_for
from trainables.layers.kinds.registry import kind_of
from trainables.models.adapting.adoption import unwrapped
from trainables.models.adapting.attention import packed_masks
from trainables.runtime.batches import Inputs

PREFIX = "_prunetune_"  # A file carries over each of the model's string attributes whose name starts so.
RECORD = f"{PREFIX}record"


class Zeros(BaseModel):
    """Which of a parameter's zeros are a mask's. Their places are read from the parameter itself."""

    masked: int  # How many there are.
    free: str = ""  # One bit for each entry, set for a zero that was never masked. Empty without any.

    @classmethod
    def of(cls, zeros: Tensor, masked: Tensor) -> "Zeros":
        free = (zeros & ~masked).flatten().numpy()
        packed = base64.b64encode(zlib.compress(np.packbits(free).tobytes())).decode() if free.any() else ""
        return cls(masked=int((zeros & masked).count_nonzero()), free=packed)

    def without_the_free(self, zeros: Tensor) -> Tensor:
        if not self.free:
            return zeros
        free = np.unpackbits(np.frombuffer(zlib.decompress(base64.b64decode(self.free)), np.uint8))
        if not 0 <= len(free) - zeros.numel() < 8:  # The user has put another parameter in its place.
            return zeros
        return zeros & torch.from_numpy(free[: zeros.numel()] == 0).view(zeros.shape).to(zeros.device)


class Record(BaseModel):
    """It holds no sample, and no value of a weight."""

    dense: Outlines | None = None  # The model that the user's own code builds.
    recipes: list[Any] = []  # Ways to generate inputs for it, to be tried in turn.
    zeros: dict[str, Zeros] = {}  # For each parameter that had any zero, and that a mask may cover.

    @classmethod
    def on(cls, model: nn.Module) -> "Record | None":
        text = vars(model).get(RECORD)
        return cls.model_validate(json.loads(text)) if text else None

    def as_text(self) -> str:
        return json.dumps(self.model_dump(), separators=(",", ":"))

    def leave_on(self, model: nn.Module) -> None:
        vars(model)[RECORD] = self.as_text()


def leave_record(small: nn.Module, dense: nn.Module, example: Inputs, masks: Mapping[str, Tensor]) -> None:
    """Record how `small` was made of the user's `dense` model. `masks` are 0 for what was masked."""
    earlier = Record.on(dense := unwrapped(dense)) or Record()  # The model may have been pruned before.
    masked_before = [name for name, each in earlier.zeros.items() if each.masked]
    Record(
        dense=earlier.dense or outlines_of(with_a_root(dense)),
        recipes=recipes_for(example),
        zeros=zeros_in(root := with_a_root(small), packed_masks(root, masks), masked_before),
    ).leave_on(small)


def zeros_in(model: nn.Module, masks: Mapping[str, Tensor], all_masked: Collection[str]) -> dict[str, Zeros]:
    """Sort the model's zeros. Those of the parameters named in `all_masked` are all a mask's."""
    named = model.named_parameters(remove_duplicate=False)
    found, mask_of = {}, {id(each): masks[name] for name, each in named if name in masks}
    for path, layer in model.named_modules():
        for own_name, parameter in maskable(layer).items():
            name, zeros = joined(path, own_name), (parameter == 0).cpu()
            if zeros.any():
                masked = (mask_of.get(id(parameter), torch.ones(())) == 0).cpu()
                found[name] = Zeros.of(zeros, zeros if name in all_masked else masked)
    return found


def maskable(layer: nn.Module) -> dict[str, nn.Parameter]:
    """The layer's own parameters that a mask may cover. Attention is masked while it is split."""
    own = {name: each for name, each in layer.named_parameters(recurse=False) if not each.is_meta}
    if isinstance(layer, nn.MultiheadAttention):
        return {name: each for name, each in own.items() if "_proj_" in name}
    names = kind_of(layer).masked_names(layer)
    return {name: each for name, each in own.items() if name in names and not nn.parameter.is_lazy(each)}
