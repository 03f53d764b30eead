"""`uniform`: the groups that have the same place in each block keep one width, which the config can state."""

from collections import defaultdict
from dataclasses import replace

import torch
from torch import nn

from trainables.layers.stack import Stack
from trainables.surgery.blocks.config import hub_models, is_stated
from trainables.surgery.cutting import cut_for_now
from trainables.surgery.groups import Group

_ALIGNMENT = 8  # A GPU multiplies half-precision matrices fastest if their sides are multiples of this.
_FEWEST_ALIGNED = 256


def tied_by_role(model: nn.Module, stack: Stack, groups: list[Group]) -> list[Group]:
    """The groups that can lose units while all blocks stay alike. Those inside a block get their role."""
    by_role, free, configured = defaultdict(list), [], hub_models(model)

    def holder_of(layer: str) -> nn.Module | None:
        """The outermost model with a config that the layer is a part of."""
        return next(
            (each for name, each in configured.items() if layer.startswith(f"{name}.".lstrip("."))), None
        )

    for group in groups:
        places = [stack.place_of(piece.layer) for piece in group.slices]
        if places[0] and group.lies_in(stack, places[0][:1]):
            by_role[places[0][1]].append(replace(group, role=places[0][1]))
        elif all(holder_of(piece.layer) is None for piece in group.slices):
            free.append(group)
    holder = holder_of(stack.name(0))
    for role in by_role.values():
        if len(role) == stack.depth and len({group.width for group in role}) == 1:
            free += map(_aligned, role if holder is None else _within_the_config(model, holder, role))
    by_name = {group.producers: group for group in free}
    return [by_name[group.producers] for group in groups if group.producers in by_name]


def _within_the_config(model: nn.Module, holder: nn.Module, role: list[Group]) -> list[Group]:
    """A config has rules for the number of heads, so each is tried. Of other widths, one will do."""
    width, step = role[0].width, role[0].step

    def can_keep(left: int) -> bool:
        units = torch.cartesian_prod(torch.arange(len(role)), torch.arange(left, width))
        with cut_for_now(model, role, units, shapes_only=True):
            return is_stated(holder)

    if not role[0].head_size:
        return role if can_keep(width - 1) else []
    widths = (*filter(can_keep, range(step, width, step)), width)
    return [replace(group, widths=widths) for group in role] if len(widths) > 1 else []


def _aligned(group: Group) -> Group:
    can_be = not group.head_size and group.width >= _FEWEST_ALIGNED and group.width % _ALIGNMENT == 0
    return group.in_multiples_of(_ALIGNMENT) if can_be else group
