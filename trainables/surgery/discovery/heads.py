"""The heads of known attention layers, as groups. They still have to be proven."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import nn

from trainables.layers.finding import unit_axis, weighted_layers
from trainables.layers.kinds.attention import QUERIES_PER_KEY, AttentionKind, shares_keys
from trainables.layers.kinds.registry import kind_of, unit_rows
from trainables.surgery.groups import Group, Slice, WidthAttribute

Shapes = dict[str, torch.Size]  # Each linear layer's units and inputs, by name.


def head_groups(model: nn.Module) -> Iterator[Group]:
    layers = weighted_layers(model).items()
    shapes = {name: unit_rows(layer).shape for name, layer in layers if unit_axis(layer) == -1}
    for path, layer in model.named_modules():
        if isinstance(kind := kind_of(layer), AttentionKind):
            yield from _own_keys(layer, path, kind, shapes)
        elif shares_keys(layer):
            yield from _shared_keys(layer, path, shapes)


def _own_keys(layer: nn.Module, path: str, kind: AttentionKind, shapes: Shapes) -> Iterator[Group]:
    """A unit is a head, with its query, key and value."""
    (projections, reader), heads = kind.layer_names(layer, path), kind.width(layer, "out")
    if not projections or not shapes.keys() >= {*projections, reader}:  # An adapter may wrap them.
        return
    joint = shapes[reader][1]
    if joint % heads or any(shapes[name][0] % joint for name in projections):
        return
    by_head = torch.arange(joint).view(heads, -1)
    # A fused projection holds all queries, then all keys, then all values.
    slices = [
        Slice(name, "out", torch.cat([by_head + n for n in range(0, shapes[name][0], joint)], 1))
        for name in projections
    ]
    slices += [Slice(reader, "in", by_head), Slice(path, "out", torch.arange(heads)[:, None])]
    yield Group(tuple(projections), tuple(slices), head_size=joint // heads)


def _shared_keys(layer: Any, path: str, shapes: Shapes) -> Iterator[Group]:
    """Each key head must keep as many query heads, which leaves two kinds of unit. The finer one is taken.

    A unit is either a key and value head with all its query heads, or one query head of each key head.
    """
    query, key, value, reader = (f"{path}.{part}_proj".lstrip(".") for part in "qkvo")
    if not shapes.keys() >= {query, key, value, reader}:
        return
    keys, queries, size = shapes[key][0] // layer.head_dim, getattr(layer, QUERIES_PER_KEY), layer.head_dim
    if not shapes[query][0] == shapes[reader][1] == queries * shapes[value][0] == keys * queries * size:
        return
    channels = torch.arange(keys * queries * size).view(keys, queries, size)
    if keys >= queries:
        by_unit, by_key = channels.flatten(1), torch.arange(keys * size).view(keys, size)
        own, attributes = {query: by_unit, key: by_key, value: by_key}, []
    else:
        by_unit = channels.transpose(0, 1).flatten(1)
        own, attributes = {query: by_unit}, [WidthAttribute(path, QUERIES_PER_KEY, 1)]
    slices = [*(Slice(name, "out", rows) for name, rows in own.items()), Slice(reader, "in", by_unit)]
    yield Group(tuple(own), tuple(slices), head_size=by_unit.shape[1], attributes=tuple(attributes))
