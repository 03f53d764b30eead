"""Each weighted layer as a least-squares problem: which inputs make a row, and what follows its output."""

import copy
import operator
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.nn import functional

from trainables.layers.finding import per_unit, tied_layers, unit_axis
from trainables.layers.kinds.registry import editing_rows, unit_rows, weighted_kind
from trainables.layers.number_types import wide
from trainables.recovery.calibration.recording import Recording, run_step
from trainables.runtime.batches import Inputs
from trainables.runtime.hardware import raise_if_out_of_memory

MOST_INPUTS = 9216  # With so many inputs to a unit, the Gram matrix takes 0.7 GB in float64.

SUMS = (torch.add, Tensor.add, Tensor.add_, Tensor.__add__, Tensor.__radd__, Tensor.__iadd__, operator.add)


@dataclass
class Reader:
    """A layer that is called once. A row is one input vector, or the patch under a convolution's kernel."""

    layer: Any
    step: fx.Node
    taps: Tensor | None  # [output positions, kernel entries]: the input's position, or -1 in zero padding.
    running_mean: Tensor | None  # The running mean of a BatchNorm that alone gets the layer's output.
    shortcut: fx.Node | None = None  # The step whose value the layer's output is added to.
    slope: Tensor | None = None  # What each unit is multiplied by on its way to that sum.

    def received(self, values: dict[str, Any]) -> tuple[Tensor, Tensor | None]:
        """The layer's input and its shortcut, among the values of a replay that stands ahead of it."""
        shortcut = None if self.shortcut is None else values[self.shortcut.name].detach()
        return wide(values[self.step.all_input_nodes[0].name].detach()), shortcut

    def by_position(self, values: Tensor) -> Tensor:
        """The layer's inputs or outputs as [samples × positions, units]."""
        return values.movedim(unit_axis(self.layer), -1).reshape(-1, values.shape[unit_axis(self.layer)])

    def rows(self, x: Tensor, places: Tensor) -> Tensor:
        """The inputs behind some rows of the outputs' `by_position`, as [groups, rows, inputs]."""
        vectors = self.by_position(x)
        if self.taps is None:
            return vectors[places][None]
        taps = self.taps[places % len(self.taps)]
        starts = places // len(self.taps) * (len(vectors) // len(x))
        patches = vectors.index_select(0, (starts[:, None] + taps.clamp_min(0)).flatten())
        patches.index_fill_(0, (taps.flatten() < 0).nonzero().flatten(), 0)
        by_tap = patches.unflatten(0, taps.shape).unflatten(2, (self.layer.groups, -1))
        return by_tap.permute(2, 0, 1, 3).flatten(2)


class Readers:
    """A recording, and the layers in it that can be refitted, in the order in which a replay meets them."""

    def __init__(
        self,
        model: nn.Module,
        inputs: Inputs,
        sum_takers: Collection[str] = (),
        any_width: bool = False,
    ) -> None:
        """`sum_takers` are the layers that calibration has fitted to a sum. Pruning must not change that."""
        self.recording = Recording(model, inputs)
        self.obstacles: dict[str, str] = {}  # Why each other layer that ran cannot be refitted.
        found, tied = {}, tied_layers(model)
        for name, (step, *again) in self.recording.calls.items():
            if again or name in tied:
                self.obstacles[name] = "its weights are used in several places"
            elif not any_width and unit_rows(step.target)[0].numel() > MOST_INPUTS:
                self.obstacles[name] = f"each unit has over {MOST_INPUTS:,} inputs"
            elif reader := _as_reader(step):
                found[name] = reader
            else:
                self.obstacles[name] = "its forward is not that of a plain layer"
        _join_sums(found, sum_takers)
        self.by_name = {name: found[name] for name in sorted(found, key=lambda name: found[name].step)}


def as_matrix(layer: Any, rows: Tensor) -> Tensor:
    """Lay `unit_rows` out as [groups, inputs, units], with the inputs as in `Reader.rows`."""
    return rows.detach().movedim(1, -1).flatten(1).unflatten(0, (getattr(layer, "groups", 1), -1)).mT


def as_rows(layer: Any, matrix: Tensor) -> Tensor:
    units, channels, *kernel = unit_rows(layer).shape
    return matrix.mT.reshape(units, *kernel, channels).movedim(-1, 1)


def by_group(layer: Any, outputs: Tensor) -> Tensor:
    """Lay outputs of the shape [rows, units] out as [groups, rows, units]."""
    return outputs.unflatten(1, (getattr(layer, "groups", 1), -1)).transpose(0, 1)


def weights_of(layer: Any) -> Tensor:
    return as_matrix(layer, unit_rows(layer)).double()


def set_weights(layer: Any, matrix: Tensor) -> None:
    with editing_rows(layer) as rows:
        rows.copy_(as_rows(layer, matrix))


@torch.no_grad()
def _as_reader(step: fx.Node) -> Reader | None:
    """The layer's reader, or None unless rows times weights give its output, as a subclass's may not."""
    layer: Any = step.target
    try:
        (source,) = step.all_input_nodes
        shape = (1, *source.meta["shape"][1:])
        taps = None if unit_axis(layer) == -1 else _taps(step, shape).to(layer.weight.device)
        reader, x = Reader(layer, step, taps, _running_mean(step)), wide(_probe(shape).to(layer.weight))
        given = reader.by_position(run_step(step, lambda _: x.clone()))
        places = torch.arange(0, len(given), max(1, len(given) // 16), device=x.device)
        found = (reader.rows(x, places) @ as_matrix(layer, wide(unit_rows(layer)))).transpose(0, 1).flatten(1)
        gap = found + (0 if layer.bias is None else layer.bias) - given[places]
    except Exception as error:  # A subclass's own code may raise anything on our inputs.
        raise_if_out_of_memory(error)
        return None
    return reader if gap.norm() <= 0.01 * given[places].norm() else None


def _probe(shape: tuple[int, ...]) -> Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


def _taps(step: fx.Node, shape: tuple[int, ...]) -> Tensor:
    """A `Reader`'s taps. The layer itself convolves an image of positions, so any padding is right."""
    twin: Any = copy.copy(step.target)
    kernel, twin.groups = twin.kernel_size, 1
    one_entry_each = torch.eye(torch.Size(kernel).numel(), dtype=torch.float64).view(-1, 1, *kernel)
    own = {"weight": weighted_kind(twin).swap_layout(twin, one_entry_each)}
    own |= {} if twin.bias is None else {"bias": one_entry_each.new_zeros(len(one_entry_each))}
    image = torch.arange(1.0, torch.Size(shape[2:]).numel() + 1, dtype=torch.float64).view(1, 1, *shape[2:])
    args, kwargs = fx.node.map_arg((step.args, step.kwargs), lambda _: image)
    return torch.func.functional_call(twin, own, tuple(args), dict(kwargs))[0].flatten(1).T.long() - 1


def _running_mean(step: fx.Node) -> Tensor | None:
    users, layer = list(step.users), step.target
    if len(users) != 1 or users[0].target is not functional.batch_norm:
        return None
    on_its_units = isinstance(layer, nn.Module) and (unit_axis(layer) == 1 or len(step.meta["shape"]) == 2)
    mean = users[0].args[1] if len(users[0].args) > 1 else None
    return mean if on_its_units and isinstance(mean, Tensor) else None


def _join_sums(readers: dict[str, Reader], sum_takers: Collection[str]) -> None:
    """Make the widest layer that leads into each sum run last, so that it can correct the shortcut too."""

    def precedence(name: str) -> tuple[bool, int]:
        return name not in sum_takers, -unit_rows(readers[name].layer)[0].numel()

    taken = set()
    for name in sorted(readers, key=precedence):
        reader = readers[name]
        *chain, total = _sole_path(reader.step)
        others = [each for each in total.all_input_nodes if each not in chain and each.meta["varies"]]
        if total in taken or total.target not in SUMS or total.kwargs or len(others) != 1:
            continue
        if (
            others[0].meta["shape"] == reader.step.meta["shape"]
            and (slope := _slope(reader, chain)) is not None
        ):
            taken.add(total)
            reader.shortcut, reader.slope = others[0], slope
            for step in chain:
                total.prepend(step)


def _sole_path(step: fx.Node) -> list[fx.Node]:
    """The steps from a layer on while each result has one user, up to the first that takes in another."""
    path = [step]
    while len(path[-1].users) == 1:
        path.append(following := next(iter(path[-1].users)))
        if isinstance(following.target, nn.Module):
            break
        if sum(each.meta["varies"] for each in following.all_input_nodes) > 1:
            break
    return path


@torch.no_grad()
def _slope(reader: Reader, chain: list[fx.Node]) -> Tensor | None:
    """If `chain` only scales and shifts each unit, as BatchNorm does, by how much it scales them."""
    if not chain or any(step.meta.get("shape") != reader.step.meta["shape"] for step in chain):
        return None

    def through(z: Tensor) -> Tensor:
        def value_of(step: fx.Node) -> Any:
            return z.clone() if step is reader.step else run_step(step, value_of)

        return value_of(chain[-1])

    z = 100 * _probe(reader.step.meta["shape"]).to(reader.layer.weight)
    offset = through(torch.zeros_like(z))
    slope = reader.by_position(through(torch.full_like(z, 100)) - offset)[0] / 100
    change = z * per_unit(slope, z, unit_axis(reader.layer))
    return slope if (through(z) - offset - change).norm() < 1e-3 * change.norm() else None
