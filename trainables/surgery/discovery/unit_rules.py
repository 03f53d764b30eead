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
from trainables.surgery.discovery.units import NO_UNIT, Flow, Statistic, Units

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
_MIXING_NORMS = ("layer_norm", "group_norm", "rms_norm")
_SEPARATING = {"select", "unbind", "slice", "split", "split_with_sizes"}
# Operators that sum up many entries, as a norm or a spatial gate does over the units.
STATISTICS = {
    *("mean", "sum", "var", "std", "var_mean", "std_mean"),
    *("max", "min", "amax", "amin", "norm", "linalg_vector_norm"),
}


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

    carrier, units = _leading(operands, flow)
    if _only_moves(func) and carrier is args[0]:
        moved = leaves(func(units.everywhere(), *args[1:], **kwargs))
        return [_rearranged(*each, units.is_free, flow) for each in zip(moved, results, strict=True)]
    for other in (each for each in operands if each is not carrier):
        beside = flow.units_of(other)
        if beside and beside.is_free and other.shape == units.numbers.shape:  # The scale of a norm.
            flow.tie(units.numbers, beside.numbers)
        elif (own := flow.own_name(other)) and len(units.numbers) in other.shape:
            raise Stopped(own if other.dim() == 1 else "")
        elif beside and not beside.is_free and len(beside.numbers) > 1:
            raise Stopped
        elif beside:
            flow.stop(beside.numbers)
    axis, along = units.axis, named_arguments(func, args, kwargs).get("dim")
    if name == "glu" and units.lie_on(along, len(units.numbers)):  # type: ignore[arg-type]
        values, gates = units.numbers.chunk(2)
        flow.tie(values, gates)
        return [replace(units, numbers=values, shape=results[0].shape)]
    if name in STATISTICS and _is_among(units, along):
        flow.made_of |= {
            id(each): (each, {len(flow.statistics), *flow.statistics_in(carrier)}) for each in results
        }
        flow.statistics.append(Statistic(units.numbers, flow.running[-1]))
        return []
    if name.endswith(_MIXING_NORMS):
        flow.statistics.append(Statistic(units.numbers, flow.running[-1], comes_back=True))
    if torch.Tag.reduction in func.tags or along is not None:  # A mean, or a softmax.
        axis = _axis_after_reduction(units, along, results[0])
    elif results[0].dim() != len(units.shape):
        raise Stopped
    if results[0].shape[axis] != len(units.numbers):
        raise Stopped
    # Pooling, padding, resizing and the like, which work along the other axes.
    passed_on = replace(units, axis=axis, shape=results[0].shape)
    return [passed_on if each.shape == passed_on.shape else None for each in results]


def follow_folded(
    func: Any, args: Any, kwargs: Any, operands: list[Tensor], results: list[Tensor], flow: Flow
) -> Sequence[Units | None]:
    """Follow units that lie on two axes, as in `x.unflatten(-1, (2, -1))`, until they are taken apart."""
    (operand,) = operands
    if not func.is_view:
        raise Stopped
    moved = leaves(func(flow.folded[id(operand)][1], *args[1:], **kwargs))
    found = [_rearranged(*each, False, flow) for each in zip(moved, results, strict=True)]
    if any(found) and func.overloadpacket.__name__ not in _SEPARATING:
        raise Stopped  # They are joined again, as in a shuffle.
    return found


def _leading(operands: Sequence[Tensor], flow: Flow) -> tuple[Tensor, Units]:
    """The operand whose units the result takes: the largest, but a single unit or a free vector last."""
    carriers = [(each, units) for each in operands if (units := flow.units_of(each))]
    return max(carriers, key=lambda pair: (len(pair[1].numbers) > 1, not pair[1].is_free, pair[0].numel()))


def _only_moves(func: Any) -> bool:
    return (
        func.is_view or func.overloadpacket.__name__.removesuffix("_") in _MOVING or _reshapes_in_place(func)
    )


def _reshapes_in_place(func: Any) -> bool:
    return torch.Tag.inplace_view in func.tags and func.overloadpacket.__name__ != "as_strided_"


def _rearranged(numbers: Tensor, result: Tensor, is_free: bool, flow: Flow) -> Units | None:
    """The units of a rearranged tensor, from each entry's. On two axes, they are noted as folded instead."""
    if not numbers.numel():
        return None
    axes = [axis for axis in range(numbers.dim()) if (numbers != numbers.narrow(axis, 0, 1)).any()]
    if len(axes) == 2 and not is_free:
        flow.folded[id(result)] = result, numbers
        return None
    if len(axes) != 1:
        raise Stopped
    line = tuple(slice(None) if axis == axes[0] else 0 for axis in range(numbers.dim()))
    return Units(axes[0], numbers[line].long(), numbers.shape, is_free)


def _is_among(units: Units, written: Any) -> bool:
    """Whether a reduction takes in the units' axis. One that names no axis takes in all."""
    axes = {axis % len(units.shape) for axis in leaves(written)}
    return not axes or units.axis in axes


def _axis_after_reduction(units: Units, written: Any, result: Tensor) -> int:
    if _is_among(units, written):
        raise Stopped
    axes = {axis % len(units.shape) for axis in leaves(written)}
    return units.axis - sum(axis < units.axis for axis in axes) * (result.dim() < len(units.shape))


def _aligned(operands: Sequence[Tensor], result: Tensor, flow: Flow) -> Units:
    """Tie the units of operands that meet entry by entry, lined up from the end as in broadcasting."""
    _, first = _leading(operands, flow)
    from_end = first.axis - len(first.shape)
    for operand in operands:
        units = flow.units_of(operand)
        if units and units.axis - len(units.shape) == from_end and len(units.numbers) == len(first.numbers):
            flow.tie(first.numbers, units.numbers)
            continue
        if units:  # A gate of one channel, or units along another axis, such as that of the tokens.
            flow.stop(units.numbers)
        for number in flow.statistics_in(operand) if not first.is_free else ():
            flow.statistics[number].comes_back = True
        if operand.dim() >= -from_end and operand.shape[from_end] > 1:
            if own := flow.own_name(operand):
                raise Stopped(own)
            # What is the same for all units, like zeros to add to, most likely takes its width from them.
            if (operand != operand.narrow(from_end, 0, 1)).any():
                raise Stopped
    return replace(first, axis=result.dim() + from_end, shape=result.shape)


def _joined(name: str, parts: Sequence[Tensor], dim: int, result: Tensor, flow: Flow) -> Units:
    parts, dim = [part for part in parts if part.numel()], dim % result.dim()
    _, first = _leading(parts, flow)
    if name == "stack":
        units = _aligned(parts, parts[0], flow)
        return replace(units, axis=units.axis + (dim <= units.axis), shape=result.shape)
    if dim != first.axis:
        return _aligned(parts, result, flow)
    numbers = []
    for part in parts:
        if (own := flow.units_of(part)) and own.axis != dim:
            flow.stop(own.numbers)
            own = None
        numbers.append(own.numbers if own else torch.full([part.shape[dim]], NO_UNIT))
    return Units(dim, torch.cat(numbers), result.shape, first.is_free)
