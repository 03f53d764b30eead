"""A group for each known attention layer, with one head as a unit."""

from collections.abc import Iterator

import torch
from torch import nn

from trainables.layers.finding import weighted_layers
from trainables.layers.kinds.attention import AttentionKind
from trainables.layers.kinds.registry import kind_of
from trainables.surgery.groups import Group, Slice


def head_groups(model: nn.Module) -> Iterator[Group]:
    """By what each class is known to do. The proof still has to run them."""
    linear = {name: layer for name, layer in weighted_layers(model).items() if isinstance(layer, nn.Linear)}
    for path, layer in model.named_modules():
        if not isinstance(kind := kind_of(layer), AttentionKind):
            continue
        (projections, reader), heads = kind.layer_names(layer, path), kind.width(layer, "out")
        if not projections or not linear.keys() >= {*projections, reader}:  # An adapter may wrap them.
            continue
        joint = linear[reader].in_features
        if joint % heads or any(linear[name].out_features % joint for name in projections):
            continue
        by_head = torch.arange(joint).view(heads, -1)
        # A fused projection holds all queries, then all keys, then all values.
        slices = [
            Slice(
                name, "out", torch.cat([by_head + n for n in range(0, linear[name].out_features, joint)], 1)
            )
            for name in projections
        ]
        slices += [Slice(reader, "in", by_head), Slice(path, "out", torch.arange(heads)[:, None])]
        yield Group(tuple(projections), tuple(slices), head_size=joint // heads)
