"""Proving that groups can be cut: removing units must give the same outputs as silencing them.

The dependency graph alone can be wrong, and says nothing of widths that `forward` spells out.
"""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from trainables.batches import Inputs, first_samples, forward
from trainables.layer_kinds import KINDS
from trainables.layers import affine, batch_norms
from trainables.nested import leaves, map_leaves
from trainables.seeds import seeded, seeded_generator
from trainables.surgery.cutting import cut
from trainables.surgery.groups import Group

_MIXING_AXES = {kind.mixes_units_in: kind.unit_axis for kind in KINDS.values() if kind.mixes_units_in}
_TOLERANCE = {torch.float64: 1e-10, torch.float32: 1e-4}
# How many of a group's units go. One regular pattern would suit a layer that is split into halves or heads.
_COUNTS: list[Callable[[int], int]] = [lambda width: min(width // 2 | 1, width - 1), lambda width: width - 1]


@torch.no_grad()
def safe_groups(model: nn.Module, groups: list[Group], example: Inputs) -> list[Group]:
    with seeded(0, "proof"):
        model, example = _telling_copy(model), first_samples(example, 2)
        try:
            precise = map_leaves(lambda x: x.double() if x.is_floating_point() else x, example)
            forward(model.double(), precise)
        except (RuntimeError, TypeError):  # It holds some part to float32.
            model, precise = model.float(), example
        return _by_halves(model, groups, precise)


def _telling_copy(model: nn.Module) -> nn.Module:
    """Many networks start a branch, or the classifier, at zero. That would hide any fault behind it."""
    model = copy.deepcopy(model).eval()
    for parameter in model.parameters():
        if parameter.abs().max() < 1e-4:
            parameter.uniform_(-0.5, 0.5)
    return model


def _by_halves(model: nn.Module, groups: list[Group], example: Inputs) -> list[Group]:
    """Most models pass as a whole, so try that first."""
    if not groups or all(_cuts_cleanly(model, groups, example, count) for count in _COUNTS):
        return groups
    if len(groups) == 1:
        return []
    half = len(groups) // 2
    return _by_halves(model, groups[:half], example) + _by_halves(model, groups[half:], example)


def _cuts_cleanly(
    model: nn.Module, groups: list[Group], example: Inputs, count: Callable[[int], int]
) -> bool:
    silenced, smaller, removed = copy.deepcopy(model), copy.deepcopy(model), []
    try:
        for number, group in enumerate(groups):
            units = torch.randperm(group.width, generator=seeded_generator(number))[: count(group.width)]
            removed.append(torch.stack([torch.full_like(units, number), units], dim=1))
            for piece in group.consumers:
                weight = silenced.get_parameter(f"{piece.layer}.weight")
                weight[:, piece.columns(weight)[units].flatten()] = 0
        cut(smaller, groups, torch.cat(removed))
        with _UnmixedChannels():
            expected, found = leaves(forward(silenced, example)), leaves(forward(smaller, example))
        forward(_training(smaller), example)  # An auxiliary classifier runs only then.
    except Exception:  # Whatever the model's own code makes of the new widths.
        return False
    return all(map(_agree, found, expected))


def _agree(found: Tensor, expected: Tensor) -> bool:
    if not expected.is_floating_point():
        return torch.equal(found, expected)
    tolerance = _TOLERANCE.get(expected.dtype, 0) * float(expected.abs().max())
    return found.shape == expected.shape and torch.allclose(found, expected, rtol=0, atol=tolerance)


def _training(model: nn.Module) -> nn.Module:
    model.train()
    for norm in batch_norms(model).values():
        norm.eval()  # The example may be a single input.
    return model


class _UnmixedChannels(TorchFunctionMode):
    """Layer and group norms let a silenced unit move the others. tanh stands in: it bounds them alike."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))  # It still checks the shapes.
        if func not in _MIXING_AXES:
            return result
        named = dict(zip(("input", "shape", "weight", "bias"), args, strict=False)) | (kwargs or {})
        return affine(named["input"].tanh(), named.get("weight"), named.get("bias"), _MIXING_AXES[func])
