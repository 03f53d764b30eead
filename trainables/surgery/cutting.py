"""Really removing units, from the layers and from the optimiser."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from trainables.layers.kinds.base import Side, own_tensors
from trainables.layers.kinds.registry import kind_of
from trainables.surgery.groups import Group


@torch.no_grad()
def cut(
    model: nn.Module, groups: list[Group], units: Tensor, optimizer: Optimizer | None = None
) -> list[Group]:
    """Remove `units`, which are rows of (group, unit), in place. Returns the smaller model's groups."""
    stays = [torch.ones(group.width, dtype=torch.bool) for group in groups]
    removed: dict[tuple[str, Side], list[Tensor]] = defaultdict(list)
    for number, group in enumerate(groups):
        stays[number][units[units[:, 0] == number, 1]] = False
        for piece in group.slices:
            removed[piece.layer, piece.side].append(piece.positions[~stays[number]].flatten())

    # All groups are cut at once: behind a concatenation, one group's cut moves the next one's positions.
    moved_to = {}
    for (name, side), positions in removed.items():
        kept = _cut_layer(model.get_submodule(name), side, torch.cat(positions), optimizer)
        moved_to[name, side] = kept.cumsum(0) - 1

    def what_is_left(group: Group, stay: Tensor) -> Group:
        slices = (replace(s, positions=moved_to[s.layer, s.side][s.positions[stay]]) for s in group.slices)
        return replace(group, slices=tuple(slices))

    return [what_is_left(group, stay) for group, stay in zip(groups, stays, strict=True)]


@contextmanager
def cut_for_now(model: nn.Module, groups: list[Group], units: Tensor) -> Iterator[None]:
    """Cut the model for the length of a `with` block, with no copy: cutting only replaces tensors."""
    before = []
    for piece in (piece for group in groups for piece in group.slices):
        layer = model.get_submodule(piece.layer)
        widths = [(name, getattr(layer, name)) for name in kind_of(layer).width_names(layer, piece.side)]
        before += [(layer, name, value) for name, value in [*own_tensors(layer), *widths]]
    try:
        cut(model, groups, units)
        yield
    finally:
        for layer, name, value in before:
            setattr(layer, name, value)


def _cut_layer(layer: nn.Module, side: Side, removed: Tensor, optimizer: Optimizer | None) -> Tensor:
    kind = kind_of(layer)
    kept = torch.ones(kind.width(layer, side), dtype=torch.bool)
    kept[removed] = False
    if not len(removed):
        return kept
    for name, (axis, index) in kind.cuts(layer, side, kept.nonzero().flatten()).items():
        old = getattr(layer, name)
        new = old.index_select(axis, index.to(old.device))
        if isinstance(old, nn.Parameter):
            new = nn.Parameter(new, old.requires_grad)
            if optimizer is not None:
                _hand_over(optimizer, old, new, axis, index)
        setattr(layer, name, new)
    kind.set_width(layer, side, int(kept.sum()))
    return kept


def _hand_over(optimizer: Optimizer, old: Tensor, new: Tensor, axis: int, index: Tensor) -> None:
    for group in optimizer.param_groups:
        group["params"] = [new if parameter is old else parameter for parameter in group["params"]]
    if old in optimizer.state:
        optimizer.state[new] = {
            key: value.index_select(axis, index.to(value.device)) if value.shape == old.shape else value
            for key, value in optimizer.state.pop(old).items()
        }
