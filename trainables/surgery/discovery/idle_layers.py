"""Sparing the units that a layer may read, although no way of running the model has called it.

Such a layer, as one behind a branch on the data, shows only its widths. The units of those widths stay where
the code that owns the layer can see them. Units that live only inside another module can still go.
"""

from collections.abc import Iterator
from itertools import combinations

from torch import nn

from trainables.layers.kinds.base import own_tensors
from trainables.layers.kinds.per_unit import PerUnitKind
from trainables.layers.kinds.registry import has_weights, kind_of
from trainables.surgery.discovery.units import Flow, Units

_MOST_JOINED = 3  # A layer is taken to read a concatenation of at most so many different widths.


def spare_for_idle_layers(model: nn.Module, flow: Flow, used: set[str], given: set[int]) -> None:
    """Stop those units. `used` names what has run, and `given` holds the sizes of the model's inputs."""
    idle = [*_idle_parts(model, "", "", used)]
    made_by_idle = {width for *_, gives in idle for width in gives}
    everywhere = [units for seen in flow.seen.values() for units in seen]
    for name, owner, reads, gives in idle:
        visible = flow.seen[owner]
        spared = [units for units in visible if _fits(units, reads | gives)]
        for width in reads - given - (made_by_idle - gives):
            if not any(_fits(units, {width}) for units in visible):
                # Another method may reach into a module, or may pool or join what it sees.
                inside = [units for units in everywhere if _fits(units, {width})]
                spared += inside + _parts_of(width, visible)
        for units in spared:
            flow.stop(units.numbers, f"the uncalled {name}")


def _idle_parts(
    layer: nn.Module, path: str, owner: str, used: set[str]
) -> Iterator[tuple[str, str, set[int], set[int]]]:
    """Each layer or tensor that took no part, the nearest module above that ran, and its two widths."""
    kind, tensors = kind_of(layer), dict(own_tensors(layer, path))
    owner = path if path in used else owner
    if has_weights(layer) or isinstance(kind, PerUnitKind):
        if path not in used and used.isdisjoint(tensors):
            yield path, owner, {kind.width(layer, "in")}, {kind.width(layer, "out")}
        return
    if isinstance(layer, nn.Embedding | nn.EmbeddingBag):
        yield from [(path, owner, set(), {layer.embedding_dim})] if used.isdisjoint(tensors) else []
        return
    for name, tensor in tensors.items():
        if name not in used and tensor.is_floating_point():
            yield name, owner, set(), set(tensor.shape)
    found = [
        part
        for name, child in layer.named_children()
        for part in _idle_parts(child, f"{path}.{name}".lstrip("."), owner, used)
    ]
    if found and _is_an_idle_chain(layer, path, used) and all(reads for _, _, reads, _ in found):
        found = [(path, owner, found[0][2], found[-1][3])]  # Its inner widths concern no other layer.
    yield from found


def _is_an_idle_chain(layer: nn.Module, path: str, used: set[str]) -> bool:
    """True for a Sequential of single layers, of which none has run."""
    is_flat = type(layer) is nn.Sequential and not any([*child.children()] for child in layer)
    return is_flat and not any(f"{name}.".startswith(f"{path}.") for name in used)


def _fits(units: Units, widths: set[int]) -> bool:
    """Whether the tensor has one of those widths, as it is or flattened."""
    return len(units.numbers) in widths or (units.axis == 1 and units.shape[1:].numel() in widths)


def _parts_of(width: int, visible: list[Units]) -> list[Units]:
    """The tensors that would give that width if they were pooled and flattened, or concatenated."""
    widths = {len(units.numbers) for units in visible} - {1}
    parts = {each for each in widths if width % each == 0}
    for count in range(2, _MOST_JOINED + 1):
        parts |= {each for some in combinations(widths, count) if sum(some) == width for each in some}
    return [units for units in visible if len(units.numbers) in parts]
