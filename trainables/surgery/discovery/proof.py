"""Proving that groups can be cut: removing units must give the same outputs as silencing them.

Following the units alone can be wrong, and says nothing of widths that `forward` spells out.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from trainables.layers.copying import copied
from trainables.layers.finding import affine, batch_norms
from trainables.layers.kinds.registry import KINDS, weighted_kind
from trainables.layers.modes import evaluating
from trainables.layers.number_types import widened
from trainables.runtime.batches import Inputs, as_float64, forward
from trainables.runtime.nested import leaves, map_leaves
from trainables.runtime.seeds import seeded_generator
from trainables.surgery.cutting import cut_for_now
from trainables.surgery.groups import Group, Slice

_MIXING_AXES = {kind.mixes_units_in: kind.unit_axis for kind in KINDS.values() if kind.mixes_units_in}
_TOLERANCE = {torch.float64: 1e-10, torch.float32: 1e-4}
# How many of a group's units go. One regular pattern would suit a layer that is split into halves or heads.
_COUNTS: list[Callable[[Group], int]] = [
    lambda group: min(group.width // 2 | 1, group.width - group.step),
    lambda group: group.width - group.step,
]


@torch.no_grad()
def safe_groups(model: nn.Module, groups: list[Group], example: Inputs) -> list[Group]:
    """The groups that pass the proof, at a few passes each. `model` is a `telling_copy`, and is changed."""
    # Whether a cut model runs at all is quick to try, and is where most groups fail.
    runs = partial(_runs, model, example)
    running = _by_halves(groups, runs)
    for group in groups:
        # A `squeeze()` takes away the axis of a single unit, but spares that of two.
        if group.width > 3 and all(group is not each for each in running):
            running += _by_halves([replace(group, step=2)], runs, running)
    place = {group.producers: number for number, group in enumerate(groups)}
    running.sort(key=lambda group: place[group.producers])

    precise = _make_precise(model, example, running)
    return _by_halves(running, lambda some: all(_equals_silencing(model, precise, some, n) for n in _COUNTS))


@torch.no_grad()
def telling_copy(model: nn.Module) -> nn.Module:
    """A copy whose all-zero parameters are random. A branch that starts at zero would hide any fault."""
    model = widened(copied(model)).eval()
    for parameter in model.parameters():
        if parameter.numel() and parameter.abs().max() < 1e-4:
            parameter.uniform_(-0.5, 0.5)
    return model


def _make_precise(model: nn.Module, example: Inputs, groups: list[Group]) -> Inputs:
    """Make the model float64, or float32 if it cannot run so, and return the example in that type."""
    if _runs(model.double(), precise := as_float64(example), groups):
        return precise
    model.float()
    return example


def _by_halves(
    groups: list[Group], passes: Callable[[list[Group]], bool], accepted: Sequence[Group] = ()
) -> list[Group]:
    """The groups that pass together with the `accepted` ones. All are tried at once, then by halves."""
    if not groups or passes([*accepted, *groups]):
        return groups
    if len(groups) == 1:
        return []
    half = len(groups) // 2
    first = _by_halves(groups[:half], passes, accepted)
    return first + _by_halves(groups[half:], passes, [*accepted, *first])


def _removed(groups: list[Group], count: Callable[[Group], int]) -> Tensor:
    """A fixed random choice of `count` units from each group, as rows of (group, unit)."""
    rows = [torch.zeros(0, 2, dtype=torch.int64)]
    for number, group in enumerate(groups):
        units = torch.randperm(group.width, generator=seeded_generator(number))[: count(group)]
        rows.append(torch.stack([torch.full_like(units, number), units], dim=1))
    return torch.cat(rows)


def _runs(model: nn.Module, example: Inputs, groups: list[Group]) -> bool:
    try:
        with cut_for_now(model, groups, _removed(groups, _COUNTS[-1])), evaluating(model):
            forward(_training(model), example)  # An auxiliary classifier runs only then.
    except Exception:  # The model's own code may raise anything at the new widths.
        return False
    return True


def _equals_silencing(
    model: nn.Module, example: Inputs, groups: list[Group], count: Callable[[Group], int]
) -> bool:
    removed = _removed(groups, count)
    try:
        with cut_for_now(model, groups, removed), _UnmixedChannels():
            found = leaves(forward(model, example))
    except Exception:
        return False
    with _UnmixedChannels(), _Silencing(model, groups, removed):
        expected = leaves(forward(model, example))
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


class _Silencing(TorchFunctionMode):
    """Hands each function a reader's weight with zeros for the `removed` units, so no model is copied."""

    def __init__(self, model: nn.Module, groups: list[Group], removed: Tensor) -> None:
        super().__init__()
        self._readers: dict[int, list[tuple[nn.Module, Slice, Tensor]]] = {}  # By the id of their weight.
        for number, group in enumerate(groups):
            units = removed[removed[:, 0] == number, 1]
            for piece in group.consumers:
                layer = model.get_submodule(piece.layer)
                self._readers.setdefault(id(layer.weight), []).append((layer, piece, units))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if any(id(each) in self._readers for each in leaves([args, kwargs])):
            args, kwargs = map_leaves(self._silenced, [args, kwargs])
        return func(*args, **(kwargs or {}))

    def _silenced(self, value: Any) -> Any:
        for layer, piece, units in self._readers.get(id(value), ()):
            rows = weighted_kind(layer).swap_layout(layer, value)
            rows = rows.index_fill(1, piece.columns(rows)[units].flatten().to(rows.device), 0)
            value = weighted_kind(layer).swap_layout(layer, rows)
        return value


class _UnmixedChannels(TorchFunctionMode):
    """Replaces norms in which a silenced unit would move the others by tanh, which bounds units alike."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))  # The norm still runs, to check the shapes.
        if func not in _MIXING_AXES:
            return result
        named = dict(zip(("input", "shape", "weight", "bias"), args, strict=False)) | (kwargs or {})
        bias = None if func is functional.rms_norm else named.get("bias")
        return affine(named["input"].tanh(), named.get("weight"), bias, _MIXING_AXES[func])
