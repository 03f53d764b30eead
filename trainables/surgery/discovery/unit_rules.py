"""What each of PyTorch's operators does to the units in its inputs.

These rules may accept an unsafe group; `proof.py` checks each one.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from trainables.runtime.nested import leaves
from trainables.runtime.torch_internals import named_arguments
from trainables.surgery.discovery.units import NO_UNIT, Flow, Units

# Operators that only move entries about, as views do.
_MOVING = {
    "_unsafe_view",
    "index",
    "index_select",
    "flip",
    "roll",
    "repeat",
    "pixel_shuffle",
    "channel_shuffle",
}
_ENTRY_BY_ENTRY = {"copy_", "masked_fill_"}  # PyTorch does not tag them as pointwise.
_OF_THE_TYPE_ALONE = ("new_",)  # These take only their tensor's type, as x.new_zeros(shape) does.


class Stopped(Exception):
    """The units in an operator's inputs cannot be cut. The message, if any, names the tensor in their way."""


def follow(
    func: Any, args: Any, kwargs: Any, operands: list[Tensor], results: list[Tensor], flow: Flow
) -> Sequence[Units | None]:
    """The units in each of an operator's results. `operands` are the tensors among its arguments."""
    name = func.overloadpacket.__name__
    if not results or name.startswith(_OF_THE_TYPE_ALONE):
        return []
    if name in ("cat", "stack"):
        return [_joined(name, args[0], named_arguments(func, args, kwargs)["dim"], results[0], flow)]
    if torch.Tag.pointwise in func.tags or name in _ENTRY_BY_ENTRY:
        return [_aligned(operands, results[0], flow)] * len(results)

    (carrier,) = (each for each in operands if flow.units_of(each))
    units = flow.units_of(carrier)
    assert units is not None
    if carrier is args[0] and (func.is_view or name.removesuffix("_") in _MOVING or _reshapes_in_place(func)):
        return [*map(_along_one_axis, leaves(func(units.everywhere(), *args[1:], **kwargs)))]
    for other in operands:
        if (own := flow.own_name(other)) and len(units.numbers) in other.shape:
            raise Stopped(own if other.dim() == 1 else "")
    axis, along = units.axis, named_arguments(func, args, kwargs).get("dim")
    if torch.Tag.reduction in func.tags or along is not None:  # A mean, or a softmax.
        axis = _axis_after_reduction(units, along, results[0])
    elif results[0].dim() != len(units.shape):
        raise Stopped
    if results[0].shape[axis] != len(units.numbers):
        raise Stopped
    # Pooling, padding, resizing and the like, which work along the other axes.
    return [
        Units(axis, units.numbers, each.shape) if each.shape == results[0].shape else None for each in results
    ]


def _reshapes_in_place(func: Any) -> bool:
    return torch.Tag.inplace_view in func.tags and func.overloadpacket.__name__ != "as_strided_"


def _along_one_axis(numbers: Tensor) -> Units | None:
    """The units of a rearranged tensor. They are stopped if they lie along two axes, as in a shuffle."""
    if not numbers.numel():
        return None
    axes = [axis for axis in range(numbers.dim()) if (numbers != numbers.narrow(axis, 0, 1)).any()]
    if len(axes) != 1:
        raise Stopped
    line = tuple(slice(None) if axis == axes[0] else 0 for axis in range(numbers.dim()))
    return Units(axes[0], numbers[line].long(), numbers.shape)


def _axis_after_reduction(units: Units, written: Any, result: Tensor) -> int:
    axes = {axis % len(units.shape) for axis in leaves(written)}
    if not axes or units.axis in axes:
        raise Stopped
    return units.axis - sum(axis < units.axis for axis in axes) * (result.dim() < len(units.shape))


def _aligned(operands: Sequence[Tensor], result: Tensor, flow: Flow) -> Units:
    """Tie the units of operands that meet entry by entry, lined up from the end as in broadcasting."""
    first = next(filter(None, map(flow.units_of, operands)))
    from_end = first.axis - len(first.shape)
    for operand in operands:
        if units := flow.units_of(operand):
            if units.axis - len(units.shape) != from_end:
                raise Stopped
            flow.tie(first.numbers, units.numbers)
        elif operand.dim() >= -from_end and operand.shape[from_end] > 1:
            if own := flow.own_name(operand):
                raise Stopped(own)
            # What is the same for all units, like zeros to add to, most likely takes its width from them.
            if (operand != operand.narrow(from_end, 0, 1)).any():
                raise Stopped
    return Units(result.dim() + from_end, first.numbers, result.shape)


def _joined(name: str, parts: Sequence[Tensor], dim: int, result: Tensor, flow: Flow) -> Units:
    parts, dim = [part for part in parts if part.numel()], dim % result.dim()
    first = next(filter(None, map(flow.units_of, parts)))
    if name == "stack":
        units = _aligned(parts, parts[0], flow)
        return replace(units, axis=units.axis + (dim <= units.axis), shape=result.shape)
    if dim != first.axis:
        return _aligned(parts, result, flow)
    numbers = []
    for part in parts:
        if (own := flow.units_of(part)) and own.axis != dim:
            raise Stopped
        numbers.append(own.numbers if own else torch.full([part.shape[dim]], NO_UNIT))
    return Units(dim, torch.cat(numbers), result.shape)
