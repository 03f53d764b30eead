"""Finding a model's groups with Torch-Pruning's dependency graph."""

import copy
import logging
import math
import sys
import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from trainables.batches import Inputs, forward
from trainables.layer_kinds import Side, has_weights, kind_of
from trainables.layers import plain_attention, tied_layers, weighted_layers
from trainables.nested import leaves
from trainables.surgery.groups import Group, Slice
from trainables.surgery.proof import safe_groups

logger = logging.getLogger(__name__)


def find_groups(model: nn.Module, example: Inputs) -> list[Group]:
    """The groups that are safe to cut, in the model's order. The outputs are never among them."""
    try:
        with warnings.catch_warnings(action="ignore"):
            groups = _candidates(copy.deepcopy(model).eval().requires_grad_(), example)
    except Exception:  # It knows only the usual operations. Masks still work without it.
        logger.info("Torch-Pruning cannot follow this model", exc_info=True)
        return []
    tied = tied_layers(model)
    return safe_groups(model, [g for g in groups if tied.isdisjoint(s.layer for s in g.slices)], example)


def _candidates(model: nn.Module, example: Inputs) -> list[Group]:
    with torch.enable_grad(), plain_attention():
        graph = _new_graph().build_dependency(model, example, forward_fn=_output_tensors, verbose=False)
    names = {layer: name for name, layer in model.named_modules()}
    groups: list[Group] = []
    placed: set[str] = set()
    for name, layer in weighted_layers(model).items():
        if name in placed or layer not in graph.module2node or kind_of(layer).follows_its_inputs(layer):
            continue
        units = list(range(len(layer.weight)))
        coupled = graph.get_pruning_group(layer, graph.get_pruner_of_module(layer).prune_out_channels, units)
        if (group := _as_group(graph, coupled, names, len(units))) is not None:
            placed.update(group.producers)
            if group.consumers and (bundled := _bundled(group, model)):
                groups.append(bundled)
    return groups


def _output_tensors(model: nn.Module, inputs: Inputs) -> list[Tensor]:
    return leaves(forward(model, inputs))


def _new_graph() -> Any:
    """Torch-Pruning imports timm, which takes seconds, for a MAC counter that we do not use."""
    hidden = "timm" not in sys.modules
    if hidden:
        sys.modules["timm"] = None  # type: ignore[assignment]
    try:
        import torch_pruning
    finally:
        if hidden:
            del sys.modules["timm"]
    return torch_pruning.DependencyGraph()


def _as_group(graph: Any, coupled: Any, names: dict[nn.Module, str], width: int) -> Group | None:
    """Torch-Pruning's group as plain data, or None when it reaches a layer that we cannot slice."""
    slices: dict[tuple[str, Side], Slice] = {}
    producers = []
    for item in coupled:
        layer = item.dep.target.module
        if isinstance(layer, nn.Parameter):
            return None
        if layer not in names or (kind := kind_of(layer)).ignores_width(layer):
            continue  # An addition, a reshape, or a PReLU with one slope for all: nothing to cut.
        side: Side = "out" if graph.is_out_channel_pruning_fn(item.dep.handler) else "in"
        if not kind.width_names(layer, side):
            if [*layer.parameters(recurse=False), *layer.buffers(recurse=False)]:
                return None
            continue
        by_unit = sorted(zip(item.root_idxs, item.idxs, strict=True))
        if not by_unit or len(by_unit) % width:
            return None
        piece = Slice(names[layer], side, torch.tensor([place for _, place in by_unit]).view(width, -1))
        if side == "out" and has_weights(layer):
            if not kind.follows_its_inputs(layer) and not _is_whole_side(piece, layer):
                return None
            producers.append(names[layer])
        slices[names[layer], side] = piece
    return Group(tuple(dict.fromkeys(producers)), tuple(slices.values()))


def _bundled(group: Group, model: nn.Module) -> Group | None:
    """With one channel from each part in a unit, where a layer divides the channels into equal parts."""
    parts = 1
    for piece in group.slices:
        layer = model.get_submodule(piece.layer)
        own = kind_of(layer).equal_parts(layer)
        if own > 1 and not _is_whole_side(piece, layer):
            return None
        parts = math.lcm(parts, own)
    if parts == 1:
        return group
    if parts == group.width:
        return None
    slices = (replace(s, positions=torch.cat(s.positions.chunk(parts), dim=1)) for s in group.slices)
    return replace(group, slices=tuple(slices))


def _is_whole_side(piece: Slice, layer: nn.Module) -> bool:
    return piece.positions.tolist() == [[place] for place in range(kind_of(layer).width(layer, piece.side))]
