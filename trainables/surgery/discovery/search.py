"""Finding a model's groups, and what is in the way of its other layers."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor, nn

from trainables.layers.counting import counted_pass
from trainables.layers.finding import tied_layers, weighted_layers
from trainables.layers.kinds.base import Side, own_tensors
from trainables.layers.kinds.registry import kind_of
from trainables.layers.stack import Stack
from trainables.runtime.batches import Inputs, first_samples
from trainables.runtime.nested import leaves
from trainables.runtime.seeds import seeded
from trainables.surgery.discovery.heads import head_groups
from trainables.surgery.discovery.idle_layers import spare_for_idle_layers
from trainables.surgery.discovery.proof import safe_groups, telling_copy
from trainables.surgery.discovery.unit_flow import trace_units
from trainables.surgery.discovery.units import NO_UNIT, OUTPUT, Flow
from trainables.surgery.discovery.ways import find_ways
from trainables.surgery.discovery.width_attributes import with_width_attributes
from trainables.surgery.groups import FreeVector, Group, Slice, WidthAttribute

_FAILED_PROOF = "code that depends on their width"


@dataclass(frozen=True)
class Discovery:
    """The groups that are safe to cut, in the model's order. The outputs are never among them."""

    groups: list[Group]
    obstacles: dict[str, str]  # For a layer in none of them, what is in its way, where that is known.


class _StaysWhole(Exception):
    """A group cannot be cut. The message names the obstacle."""


def discover(model: nn.Module, example: Inputs) -> Discovery:
    with seeded(0, "proof"):
        model, example = telling_copy(model), first_samples(example, 2)
        reworked = counted_pass(model, example).reworked
        ways = find_ways(model, example)
        flow = trace_units(model, example, ways.all)
        spare_for_idle_layers(
            model, flow, ways.used, {n for each in leaves(example) for n in each.shape[1:2]}
        )
        found = _with_heads(_candidates(model, flow, reworked), model, reworked)
        groups = [_described(group, model, ways.used_plainly) for group in found.groups]
        safe = safe_groups(
            model, groups, example, ways.all, partial(with_width_attributes, model=model, flow=flow)
        )
    proven = {group.producers for group in safe}
    failed = [name for group in found.groups if group.producers not in proven for name in group.producers]
    return Discovery(safe, found.obstacles | dict.fromkeys(failed, _FAILED_PROOF))


def discover_by_block(model: nn.Module, example: Inputs, stack: Stack) -> Discovery:
    """The groups inside the blocks, from a copy of one block of each shape, and none of the whole model."""
    entry, by_shapes = stack.entry(model, first_samples(example, 1)), dict[str, Discovery]()
    groups, obstacles = list[Group](), dict[str, str]()
    for number, block in enumerate(stack.blocks(model)):
        if (shapes := repr([(name, each.shape) for name, each in block.named_parameters()])) not in by_shapes:
            by_shapes[shapes] = discover(stack.in_hand(model, number, entry), entry.stream)
        groups += [group.renamed(partial(stack.name, number)) for group in by_shapes[shapes].groups]
        obstacles |= {stack.name(number, name): why for name, why in by_shapes[shapes].obstacles.items()}
    # A group's reader gives the stream, whose width nobody expects to fall.
    return Discovery(groups, obstacles | {each.layer: OUTPUT for group in groups for each in group.readers})


def _candidates(model: nn.Module, flow: Flow, reworked: set[str]) -> Discovery:
    layers, tied = weighted_layers(model), tied_layers(model)
    outputs = {name: flow.sides[name, "out"] for name in layers if (name, "out") in flow.sides}
    roots = [name for name in outputs if name not in flow.followers]
    # Tied units make one unit of a group. With each layer's units tied too, they make the group.
    unit_of = flow.classes([])
    group_of = flow.classes([torch.stack([outputs[name], outputs[name].roll(1)]) for name in roots])
    stopped: dict[int, str] = {}
    for numbers, obstacle in sorted(flow.stopped, key=lambda stop: stop[1] == OUTPUT, reverse=True):
        for number in group_of[numbers].unique().tolist():
            stopped.setdefault(number, obstacle)

    def by_group(numbers: Tensor) -> Iterator[tuple[int, Tensor]]:
        """Each group among the numbers, with its own units along them, and -1 for any other."""
        for number in group_of[numbers[numbers != NO_UNIT]].unique().tolist():
            yield number, unit_of[numbers].where(group_of[numbers] == number, -1)

    members: dict[int, dict[tuple[str, Side], Tensor]] = defaultdict(dict)
    vectors: dict[int, dict[str, Tensor]] = defaultdict(dict)
    pooled: dict[int, list[tuple[str, Tensor]]] = defaultdict(list)
    for side, numbers in flow.sides.items():
        for number, units in by_group(numbers):
            members[number][side] = units
    for name, vector in flow.vectors.items():
        for number, units in by_group(vector.numbers):
            vectors[number][name] = units
    for statistic in flow.statistics:
        for number, units in by_group(statistic.numbers):
            pooled[number].append((statistic.place, units))

    groups: list[Group] = []
    obstacles: dict[str, str] = {}
    for root in roots:
        number = int(group_of[outputs[root][0]])
        if (sides := members.pop(number, None)) is None:
            continue
        producers = tuple(dict.fromkeys([root, *(name for name in layers if (name, "out") in sides)]))
        try:
            if number in stopped:
                raise _StaysWhole(stopped[number])
            _require_plain_weights(sides, tied, reworked)
            positions = partial(_positions, torch.tensor([*dict.fromkeys(sides[root, "out"].tolist())]))
            in_order = dict.fromkeys([(root, "out"), *sides])
            slices = [Slice(name, side, positions(name, sides[name, side])) for name, side in in_order]
            free = [FreeVector(n, flow.vectors[n].axis, positions(n, u)) for n, u in vectors[number].items()]
            for place, units in pooled[number]:
                positions(place, units)  # A statistic must take in all of the units.
            mixing = any(kind_of(model.get_submodule(name)).mixes_units_in for name, _ in sides)
            group = Group(
                producers, tuple(slices), is_mixed=mixing or bool(pooled[number]), vectors=tuple(free)
            )
            groups += [_with_multipliers(_bundled(group, model, flow), model, flow)] if group.readers else []
        except _StaysWhole as obstacle:
            obstacles |= dict.fromkeys(producers, str(obstacle))
    return Discovery(groups, obstacles)


def _with_heads(found: Discovery, model: nn.Module, reworked: set[str]) -> Discovery:
    """Add the heads of known attention layers, whose projections the flow stops at their reshape."""
    groups, obstacles, tied = found.groups, found.obstacles, tied_layers(model)
    for heads in head_groups(model):
        groups = [group for group in groups if set(group.producers).isdisjoint(heads.producers)]
        obstacles = {name: each for name, each in obstacles.items() if name not in heads.producers}
        try:
            _require_plain_weights([(piece.layer, piece.side) for piece in heads.slices], tied, reworked)
            groups.append(heads)
        except _StaysWhole as obstacle:
            obstacles |= dict.fromkeys(heads.producers, str(obstacle))
    names = [*weighted_layers(model)]
    return Discovery(sorted(groups, key=lambda group: names.index(group.producers[0])), obstacles)


def _require_plain_weights(sides: Collection[tuple[str, Side]], tied: set[str], reworked: set[str]) -> None:
    if shared := [name for name, _ in sides if name in tied]:
        raise _StaysWhole(f"the tied weights of {shared[0]}")
    if changing := [name for name, side in sides if side == "in" and f"{name}.weight" in reworked]:
        raise _StaysWhole(f"the weights that {changing[0]} changes before it uses them")


def _positions(in_order: Tensor, name: str, along: Tensor) -> Tensor:
    """[units, k]: where each of a group's units lies `along` an axis, which must hold all equally often."""
    places = (along >= 0).nonzero().flatten()
    units, counts = along[places].unique(return_counts=True)
    if not torch.equal(units, in_order.sort().values) or len(counts.unique()) > 1:
        raise _StaysWhole(f"the split ahead of {name}")
    positions = places[along[places].argsort(stable=True)].view(len(units), -1)
    return positions[torch.searchsorted(units, in_order)]


def _described(group: Group, model: nn.Module, used_plainly: set[str]) -> Group:
    """Note for each slice whether a plain call reaches its layer, and which tensors it leaves alone."""

    def described(piece: Slice) -> Slice:
        layer = model.get_submodule(piece.layer)
        cut = kind_of(layer).cuts(layer, piece.side, piece.positions.flatten())
        spared = tuple(name for name, _ in own_tensors(layer) if name not in cut)
        return replace(piece, runs_plainly=piece.layer in used_plainly, spared=spared)

    return replace(group, slices=tuple(map(described, group.slices)))


def _bundled(group: Group, model: nn.Module, flow: Flow) -> Group:
    """Make a unit of one channel from each part, where a layer divides its channels into equal parts."""
    parts = 1
    for piece in group.slices:
        layer = model.get_submodule(piece.layer)
        own = kind_of(layer).equal_parts(layer)
        own = 1 if piece.layer in flow.followers and kind_of(layer).outputs_per_input(layer) else own
        parts = math.lcm(parts, own)
        if own > 1 and (parts == group.width or not _is_whole_side(piece, layer)):
            raise _StaysWhole(f"the groups of {piece.layer}")
    slices = (replace(s, positions=torch.cat(s.positions.chunk(parts), dim=1)) for s in group.slices)
    vectors = (replace(v, positions=torch.cat(v.positions.chunk(parts), dim=1)) for v in group.vectors)
    return replace(group, slices=tuple(slices), vectors=tuple(vectors))


def _with_multipliers(group: Group, model: nn.Module, flow: Flow) -> Group:
    """Let each depthwise layer with a channel multiplier lose an input and a group with each unit."""
    attributes = []
    for piece in (piece for piece in group.slices if piece.layer in flow.followers):
        if times := kind_of(layer := model.get_submodule(piece.layer)).outputs_per_input(layer):
            per_unit = piece.positions.shape[1] // times
            attributes += [WidthAttribute(piece.layer, name, per_unit) for name in ("in_channels", "groups")]
    return replace(group, attributes=tuple(attributes))


def _is_whole_side(piece: Slice, layer: nn.Module) -> bool:
    return piece.positions.tolist() == [[place] for place in range(kind_of(layer).width(layer, piece.side))]
