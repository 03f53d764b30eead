"""`uniform`: the groups that have the same place in each block keep one width, which the config can state."""

from collections import defaultdict
from dataclasses import replace

import torch
from torch import nn

from trainables.layers.stack import Stack
from trainables.surgery.blocks.config import config_of, why_unstated
from trainables.surgery.cutting import cut_for_now
from trainables.surgery.groups import Group

_ALIGNMENT = (
    8  # A GPU multiplies half-precision matrices at full speed only if their sides are multiples of it.
)
_FEWEST_ALIGNED = 256


def tied_by_role(model: nn.Module, stack: Stack, groups: list[Group]) -> list[Group]:
    """The groups that can lose units while all blocks stay alike, each with its role."""
    by_role, has_config = defaultdict(list), config_of(model) is not None
    for group in groups:
        places = [stack.place_of(piece.layer) for piece in group.slices]
        numbers = {place and place[0] for place in places}
        if numbers == {None} or len(numbers) > 1:
            by_role[""].append(group)
        elif places[0]:
            by_role[places[0][1]].append(replace(group, role=places[0][1]))
    tied = [] if has_config else by_role.get("", [])
    for role, own in by_role.items():
        if role and len(own) == stack.depth and len({group.width for group in own}) == 1:
            tied += _within_the_config(model, own) if has_config else own
    by_name = {group.producers: _aligned(group) for group in tied}
    return [by_name[group.producers] for group in groups if group.producers in by_name]


def _within_the_config(model: nn.Module, role: list[Group]) -> list[Group]:
    """A config has rules for the number of heads, so each is tried. Of other widths, one will do."""
    width, step = role[0].width, role[0].step

    def is_stated(left: int) -> bool:
        units = torch.cartesian_prod(torch.arange(len(role)), torch.arange(left, width))
        with cut_for_now(model, role, units, shapes_only=True):
            return why_unstated(model) is None

    if not role[0].head_size:
        return role if is_stated(width - 1) else []
    widths = (*filter(is_stated, range(step, width, step)), width)
    return [replace(group, widths=widths) for group in role] if len(widths) > 1 else []


def _aligned(group: Group) -> Group:
    can_be = (
        group.role
        and not group.head_size
        and group.width >= _FEWEST_ALIGNED
        and group.width % _ALIGNMENT == 0
    )
    return group.in_multiples_of(_ALIGNMENT) if can_be else group
