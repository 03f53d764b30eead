"""Finding a model's groups with Torch-Pruning's dependency graph, and proving that each can be cut."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from trainables.layers import BatchNorm, Weighted, weighted_layers
from trainables.surgery.cutting import cut
from trainables.surgery.groups import Group, Side, Slice


def find_groups(model: nn.Module, example: Tensor) -> list[Group]:
    """The groups that are safe to cut, in the model's order. The outputs are never among them."""
    import torch_pruning  # It imports torchvision, which takes seconds. Workers never need it.

    model = copy.deepcopy(model).eval().requires_grad_()
    with torch.enable_grad():
        graph = torch_pruning.DependencyGraph().build_dependency(model, example_inputs=example, verbose=False)
    names = {layer: name for name, layer in model.named_modules()}
    groups: list[Group] = []
    placed: set[str] = set()
    for name, layer in weighted_layers(model).items():
        if name in placed or layer not in graph.module2node:
            continue
        units = list(range(len(layer.weight)))
        coupled = graph.get_pruning_group(layer, graph.get_pruner_of_module(layer).prune_out_channels, units)
        group = _as_group(graph, coupled, names, len(units))
        if group is not None:
            placed.update(group.producers)
            if group.consumers:
                groups.append(group)
    return _safe_ones(model.double(), groups, example[:2].double())


def _safe_ones(model: nn.Module, groups: list[Group], example: Tensor) -> list[Group]:
    """Most models pass as a whole, so try that first, and then by halves."""
    if not groups or _cuts_cleanly(model, groups, example):
        return groups
    if len(groups) == 1:
        return []
    half = len(groups) // 2
    return _safe_ones(model, groups[:half], example) + _safe_ones(model, groups[half:], example)


def _as_group(graph: Any, coupled: Any, names: dict[nn.Module, str], width: int) -> Group | None:
    """Torch-Pruning's group as plain data, or None when it reaches a layer that we cannot slice."""
    slices: dict[tuple[str, Side], Slice] = {}
    producers = []
    for item in coupled:
        layer = item.dep.target.module
        if isinstance(layer, nn.Parameter):
            return None
        if layer not in names or not [*layer.parameters(recurse=False), *layer.buffers(recurse=False)]:
            continue  # An addition, an activation or a reshape: nothing to cut.
        if not isinstance(layer, Weighted | BatchNorm) or getattr(layer, "groups", 1) != 1:
            return None
        side: Side = "out" if graph.is_out_channel_pruning_fn(item.dep.handler) else "in"
        by_unit = sorted(zip(item.root_idxs, item.idxs, strict=True))
        if not by_unit or len(by_unit) % width:
            return None
        positions = torch.tensor([position for _, position in by_unit]).view(width, -1)
        if side == "out" and isinstance(layer, Weighted):
            if positions.flatten().tolist() != list(range(len(layer.weight))) or positions.shape[1] != 1:
                return None
            producers.append(names[layer])
        slices[names[layer], side] = Slice(names[layer], side, positions)
    return Group(tuple(dict.fromkeys(producers)), tuple(slices.values()))


@torch.no_grad()
def _cuts_cleanly(model: nn.Module, groups: list[Group], example: Tensor) -> bool:
    """Removing units must give the same outputs as silencing them. The graph alone can be wrong."""
    silenced, smaller, removed = copy.deepcopy(model), copy.deepcopy(model), []
    try:
        for number, group in enumerate(groups):
            units = torch.arange(1, group.width)[::2]
            removed.append(torch.stack([torch.full_like(units, number), units], dim=1))
            for piece in group.consumers:
                silenced.get_parameter(f"{piece.layer}.weight")[:, piece.positions[units].flatten()] = 0
        cut(smaller, groups, torch.cat(removed))
        expected, found = silenced(example), smaller(example)
    except (RuntimeError, IndexError):
        return False
    return found.shape == expected.shape and torch.allclose(found, expected, rtol=1e-7, atol=1e-10)
