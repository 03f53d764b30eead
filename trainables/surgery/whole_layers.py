"""Naming the layers that stay whole, each with its share of the model's size."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping

from torch import nn

from search_spaces.errors import first_few
from search_spaces.sections.conditions import SizeMeasure
from trainables.layers.counting import counted_pass
from trainables.layers.finding import masked_layers, weighted_layers
from trainables.layers.kinds.registry import has_weights, is_known, unit_rows
from trainables.surgery.discovery.structure import Structure
from trainables.surgery.discovery.units import OUTPUT
from trainables.surgery.groups import Group
from trainables.surgery.masks import prunable

Shares = Mapping[str, float]  # Each parameter's share of the model's size, by name.

_MOST_NAMED = 6
_MOST_LISTED = 12
_MOST_LETTERS = 200


def describe_whole_layers(structure: Structure, size: SizeMeasure) -> list[str]:
    model, reworked = structure.dense(), []
    sizes: Mapping[str, int] = {name: parameter.numel() for name, parameter in model.named_parameters()}
    total, measure = sum(sizes.values()), "parameters"
    if size in ("macs", "latency"):
        counted = counted_pass(model, structure.example)
        sizes, total, measure = {name: counted.by_weight[name] for name in sizes}, counted.macs, "MACs"
        reworked = [name for name in prunable(model) if name in counted.reworked]
    shares = {name: each / total for name, each in sizes.items()}
    notes = _describe_uncut(model, structure, shares, measure) if structure.is_discovered else []
    if reworked:
        listed = _listed({name: shares[name] for name in reworked}, measure)
        notes.append(
            f"These weights are changed before they are used, so a mask saves nothing on them: {listed}"
        )
    groups = structure.groups if structure.is_discovered else []
    notes += _describe_uneven(structure, groups) + _describe_other_readers(groups)
    return notes + ([] if structure.walked else _describe_untouched(model, groups, shares, measure))


def notes_by_reason(what: str, obstacles: Mapping[str, str]) -> list[str]:
    """For each reason, a note that names the first few layers in whose way it was."""
    by_reason = defaultdict(list)
    for name, reason in obstacles.items():
        by_reason[reason].append(name)
    return [f"{what}: {first_few(names, _MOST_NAMED)} ({reason})." for reason, names in by_reason.items()]


def uncut_layers(model: nn.Module, structure: Structure) -> list[str]:
    """The hidden layers in no group, the recurrent ones included. One with a single unit has none to lose."""
    found, weighted = structure.discovery, weighted_layers(model)
    settled = (
        {name for group in found.groups for name in group.producers}
        | structure.ignored
        | {*structure.last_layers}
    )
    # Keys and values that all query heads share stay, though their attention layer is cut.
    attention = {
        group.producers[0].rpartition(".")[0]
        for group in found.groups
        if group.attributes and group.head_size
    }
    settled |= {name for name in weighted if name.rpartition(".")[0] in attention}
    return [
        name
        for name, layer in masked_layers(model).items()
        if name not in settled
        and found.obstacles.get(name) != OUTPUT
        and (name not in weighted or len(unit_rows(layer)) > 1)
    ]


def _describe_uncut(model: nn.Module, structure: Structure, shares: Shares, measure: str) -> list[str]:
    names, obstacles = uncut_layers(model, structure), structure.discovery.obstacles
    labels = {
        name: name
        if has_weights(layer := model.get_submodule(name))
        else f"the {type(layer).__name__} {name}"
        for name in names
    }
    by_layer = dict.fromkeys(labels.values(), 0.0)
    for parameter, share in shares.items():
        if label := labels.get(parameter.rpartition(".")[0]):
            by_layer[label] += share
    if not by_layer:
        return []
    in_the_way = ", ".join(map(_first_of, _alike(dict.fromkeys(filter(None, map(obstacles.get, names))))))
    readers = {piece.layer for group in structure.groups for piece in group.readers}
    return [
        f"These layers cannot be cut safely, and keep all their units: {_listed(by_layer, measure)}"
        + f" In their way: {in_the_way}." * bool(in_the_way)
        + " They still shrink, by losing inputs." * readers.issuperset(names)
    ]


def _describe_uneven(structure: Structure, groups: list[Group]) -> list[str]:
    """A note on the groups that only `uniform` keeps whole."""
    found = structure.discovery.groups if structure.is_discovered and structure.uniform else []
    free = (group.producers for group in found if structure.ignored.isdisjoint(group.producers))
    names = [each[0] for each in free if each not in {group.producers for group in groups}]
    return [
        "With `uniform`, these layers keep all their units, since their like in some block must, or the "
        f"config can state no other width: {', '.join(map(_first_of, _alike(names, by_pattern=True)))}."
    ] * bool(names)


def _describe_other_readers(groups: list[Group]) -> list[str]:
    names = {piece.layer: None for group in groups for piece in group.readers if not piece.runs_plainly}
    return [
        f"A plain call in eval mode does not reach {', '.join(map(_first_of, _alike(names)))}. Such layers "
        "are cut to fit what they read, but are not refitted, so check their outputs or fine-tune them."
    ] * bool(names)


def _describe_untouched(model: nn.Module, groups: list[Group], shares: Shares, measure: str) -> list[str]:
    """A note on the parameters that are neither cut nor masked. A norm's are cut with their units."""
    maskable, untouched = set(prunable(model).values()), {}
    vectors = {vector.name for group in groups for vector in group.vectors}
    for name, parameter in model.named_parameters():
        layer = model.get_submodule(name.rpartition(".")[0])
        of_a_known_layer = is_known(layer) and not has_weights(layer)
        if parameter not in maskable and not of_a_known_layer and name not in vectors and shares[name] > 0:
            untouched[f"{name} in {type(layer).__name__}"] = shares[name]
    return [f"No method prunes these parameters: {_listed(untouched, measure)}"] * bool(untouched)


def _listed(shares: Shares, measure: str) -> str:
    parts = (
        f"{_first_of(names)} ({_percent(sum(shares[name] for name in names))})" for names in _alike(shares)
    )
    return f"{', '.join(parts)}. In all, {_percent(sum(shares.values()))} of the {measure}."


def _alike(names: Collection[str], by_pattern: bool = False) -> list[list[str]]:
    """Group the names. In a long list, those that differ only in their numbers go together."""
    found = defaultdict(list)
    is_long = by_pattern or len(names) > _MOST_LISTED or sum(map(len, names)) > _MOST_LETTERS
    for name in names:
        found[re.sub(r"\d+", "", name) if is_long else name].append(name)
    return [*found.values()]


def _first_of(names: list[str]) -> str:
    return names[0] + f" and {len(names) - 1} like it" * (len(names) > 1)


def _percent(share: float) -> str:
    return "<0.1%" if 0 < share < 0.001 else f"{share:.1%}"
