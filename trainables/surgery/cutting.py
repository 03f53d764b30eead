"""Really removing units, from the layers and from the optimiser."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from trainables.layers.kinds.base import Side, own_tensors
from trainables.layers.kinds.registry import kind_of
from trainables.surgery.groups import Group

CutTensor = Callable[
    [nn.Module, str, int, Tensor], None
]  # It gets a tensor's layer and name, an axis, and what stays.


@torch.no_grad()
def cut(
    model: nn.Module, groups: list[Group], units: Tensor, optimizer: Optimizer | None = None
) -> list[Group]:
    """Remove `units`, which are rows of (group, unit), in place. Returns the smaller model's groups."""
    return _cut(model, groups, units, partial(_cut_tensor, optimizer=optimizer))


def _cut(model: nn.Module, groups: list[Group], units: Tensor, cut_tensor: CutTensor) -> list[Group]:
    stays = [torch.ones(group.width, dtype=torch.bool) for group in groups]
    removed: dict[tuple[str, Side], list[Tensor]] = defaultdict(list)
    of_vectors: dict[tuple[str, int], list[Tensor]] = defaultdict(list)
    spared = {(piece.layer, piece.side): piece.spared for group in groups for piece in group.slices}
    for number, group in enumerate(groups):
        stays[number][units[units[:, 0] == number, 1]] = False
        gone = ~stays[number]
        for piece in group.slices:
            removed[piece.layer, piece.side].append(piece.positions[gone].flatten())
        for vector in group.vectors:
            of_vectors[vector.name, vector.axis].append(vector.positions[gone].flatten())
        for attribute in group.attributes:
            _lower(model.get_submodule(attribute.layer), attribute.name, attribute.per_unit * int(gone.sum()))

    # All groups are cut at once: behind a concatenation, one group's cut moves the next one's positions.
    moved_to: dict[tuple[str, Side | int], Tensor] = {}
    for (name, side), positions in removed.items():
        kept = _cut_layer(
            model.get_submodule(name), side, torch.cat(positions), spared[name, side], cut_tensor
        )
        moved_to[name, side] = kept.cumsum(0) - 1
    for (name, axis), positions in of_vectors.items():
        layer, own = _holder(model, name)
        kept = _all_but(torch.cat(positions), getattr(layer, own).shape[axis])
        if not kept.all():
            cut_tensor(layer, own, axis, kept.nonzero().flatten())
        moved_to[name, axis] = kept.cumsum(0) - 1

    def what_is_left(group: Group, stay: Tensor) -> Group:
        slices = (replace(s, positions=moved_to[s.layer, s.side][s.positions[stay]]) for s in group.slices)
        vectors = (replace(v, positions=moved_to[v.name, v.axis][v.positions[stay]]) for v in group.vectors)
        return replace(group, slices=tuple(slices), vectors=tuple(vectors))

    return [what_is_left(group, stay) for group, stay in zip(groups, stays, strict=True)]


@contextmanager
def cut_for_now(
    model: nn.Module, groups: list[Group], units: Tensor, shapes_only: bool = False
) -> Iterator[None]:
    """Cut the model for the length of a `with` block, with no copy: cutting only replaces tensors.

    With `shapes_only`, each tensor keeps its first entries in place of the right ones, which takes no memory.
    """
    changing = []
    for group in groups:
        for piece in group.slices:
            layer = model.get_submodule(piece.layer)
            names = [*dict(own_tensors(layer)), *kind_of(layer).width_names(layer, piece.side)]
            changing += [(layer, name) for name in names]
        changing += [_holder(model, vector.name) for vector in group.vectors]
        changing += [(model.get_submodule(each.layer), each.name) for each in group.attributes]
    before = [(layer, name, getattr(layer, name)) for layer, name in changing]
    try:
        with torch.no_grad():
            _cut(model, groups, units, _shorten if shapes_only else _cut_tensor)
        yield
    finally:
        for layer, name, value in before:
            setattr(layer, name, value)


def _holder(model: nn.Module, tensor: str) -> tuple[nn.Module, str]:
    """The module that holds the tensor of that full name, and the tensor's name there."""
    path, _, name = tensor.rpartition(".")
    return model.get_submodule(path), name


def _lower(layer: nn.Module, name: str, by: int) -> None:
    """Lower a width, or each width in a sequence. The ones of a shape such as (width, 1, 1) stay."""
    old = getattr(layer, name)
    new = old - by if isinstance(old, int) else type(old)([each - by * (each > 1) for each in old])
    setattr(layer, name, new)


def _all_but(removed: Tensor, width: int) -> Tensor:
    return torch.ones(width, dtype=torch.bool).index_fill_(0, removed, False)


def _cut_layer(
    layer: nn.Module, side: Side, removed: Tensor, spared: tuple[str, ...], cut_tensor: CutTensor
) -> Tensor:
    kind = kind_of(layer)
    kept = _all_but(removed, kind.width(layer, side))
    if not len(removed):
        return kept
    for name, (axis, index) in kind.cuts(layer, side, kept.nonzero().flatten()).items():
        if name not in spared:
            cut_tensor(layer, name, axis, index)
    kind.set_width(layer, side, int(kept.sum()))
    return kept


def _shorten(layer: nn.Module, name: str, axis: int, index: Tensor) -> None:
    new = (old := getattr(layer, name)).narrow(axis, 0, len(index))
    setattr(layer, name, nn.Parameter(new, old.requires_grad) if isinstance(old, nn.Parameter) else new)


def _cut_tensor(
    layer: nn.Module, name: str, axis: int, index: Tensor, optimizer: Optimizer | None = None
) -> None:
    old = getattr(layer, name)
    new = old.index_select(axis, index.to(old.device))
    if isinstance(old, nn.Parameter):
        new = nn.Parameter(new, old.requires_grad)
        if optimizer is not None:
            _hand_over(optimizer, old, new, axis, index)
    setattr(layer, name, new)


def _hand_over(optimizer: Optimizer, old: Tensor, new: Tensor, axis: int, index: Tensor) -> None:
    for group in optimizer.param_groups:
        group["params"] = [new if parameter is old else parameter for parameter in group["params"]]
    if old in optimizer.state:
        optimizer.state[new] = {
            key: value.index_select(axis, index.to(value.device)) if value.shape == old.shape else value
            for key, value in optimizer.state.pop(old).items()
        }
