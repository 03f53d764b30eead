"""Finding the attributes in which a module keeps a group's width, as in `x.split(self.hidden, dim=-1)`.

These are guesses, for a group with which the model would not run otherwise. The proof checks them.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import nn

from trainables.layers.kinds.registry import is_known
from trainables.surgery.discovery.units import Flow
from trainables.surgery.discovery.ways import names_in
from trainables.surgery.groups import Group, WidthAttribute


def with_width_attributes(group: Group, model: nn.Module, flow: Flow) -> Group | None:
    """The group with each attribute that a `forward` names and that is a tensor's width there, if any is."""
    if group.head_size:
        return None
    own = torch.cat([flow.sides[each.layer, each.side][each.positions].flatten() for each in group.slices])
    found = []
    for path, seen in flow.seen.items():
        layer = model.get_submodule(path)
        for name in sorted(names_in(layer.forward) & vars(layer).keys()) if not is_known(layer) else ():
            fitting = (units for units in seen if _is_width(getattr(layer, name), len(units.numbers)))
            held = max((int(torch.isin(units.numbers, own).sum()) for units in fitting), default=0)
            if held and held % group.width == 0:
                found.append(WidthAttribute(path, name, held // group.width))
    return replace(group, attributes=(*group.attributes, *found)) if found else None


def _is_width(value: Any, width: int) -> bool:
    """True for the width itself, and for a list of it, or a shape such as (width, 1, 1)."""
    sizes = value if isinstance(value, tuple | list) else [value]
    return all(type(each) is int for each in sizes) and {each for each in sizes if each > 1} == {width}
