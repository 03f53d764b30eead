"""Finding the layers that two factors can stand for, and what is in the way of the others.

The model's own code may read a layer's weight or widths, which a pair of factors lacks. So each layer is
replaced by a stand-in that has neither, and the model must then give the same outputs in each way of running.
"""

import copy
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from trainables.layers.counting import weight_uses
from trainables.layers.factors import Split, empty_factors, forms_of, kernel_of, plain_class
from trainables.layers.finding import tied_layers, weighted_layers
from trainables.layers.kinds.base import own_tensors
from trainables.runtime.batches import Inputs, first_samples, forward
from trainables.runtime.hardware import raise_if_out_of_memory
from trainables.runtime.seeds import seeded
from trainables.runtime.torch_internals import has_hooks
from trainables.surgery.discovery.proof import by_halves, telling_copy
from trainables.surgery.discovery.ways import Way, all_agree, find_ways

_READ_BY_THE_MODEL = "the model's own code reads its weight or its attributes"


@dataclass(frozen=True)
class Uses:
    """In how many products each weight of a layer takes part for one input."""

    whole: int
    of_factors: dict[int, tuple[int, int]]  # By form. Ahead of a stride, the first factor has more positions.

    def macs(self, form: int, first: int, second: int) -> int:
        """The MACs of two factors with so many weights."""
        return self.of_factors[form][0] * first + self.of_factors[form][1] * second


@dataclass(frozen=True)
class Factorable:
    """The layers that can be factorised, in the model's order, and the reason why each other cannot."""

    layers: dict[str, Uses]
    obstacles: dict[str, str]


@torch.no_grad()
def find_factorable(dense: nn.Module, example: Inputs, ignored: frozenset[str]) -> Factorable:
    names = Counter(layer for _, layer in dense.named_modules(remove_duplicate=False))
    shared = tied_layers(dense) | {name for name, layer in dense.named_modules() if names[layer] > 1}
    wanted = {name: layer for name, layer in weighted_layers(dense).items() if name not in ignored}
    obstacles = {name: why for name, layer in wanted.items() if (why := _obstacle(layer, name in shared))}
    with seeded(0, "proof"):
        model, pair = telling_copy(dense), first_samples(example, 2)
        ways = find_ways(model, pair)
        tried = [name for name in wanted if name not in obstacles]
        expected = {way: _outputs(model, pair, way) for way in ways.all}
        safe = by_halves(tried, partial(_can_stand_in, model, pair, expected))
    obstacles |= {name: _READ_BY_THE_MODEL for name in tried if name not in safe}
    obstacles |= {name: "a plain call does not reach it" for name in safe if name not in ways.used_plainly}
    return Factorable(_uses(model, example, [name for name in safe if name not in obstacles]), obstacles)


def _obstacle(layer: Any, is_shared: bool) -> str | None:
    kind = plain_class(layer)
    if kind is None or getattr(layer, "groups", 1) > 1:
        return "it is a grouped or a transposed convolution" if kernel_of(layer) else "it is a Conv1D"
    if is_shared:
        return "its weights are used in several places"
    has_more = {name for name, _ in own_tensors(layer)} - {"weight", "bias"} or [*layer.children()]
    if has_more or has_hooks(layer) or getattr(layer.forward, "__func__", None) is not kind.forward:
        return "it has hooks, tensors or a forward of its own"
    return None


def _outputs(model: nn.Module, example: Inputs, way: Way) -> list[Tensor]:
    with way.ready(model, example) as run:
        return run()


class _StandIn(nn.Sequential):
    """It computes as the layer's plain class does, and has none of its attributes."""

    def __init__(self, layer: Any) -> None:
        super().__init__(plain := copy.deepcopy(layer), nn.Identity())
        plain.__class__ = plain_class(layer)


def _can_stand_in(
    model: nn.Module, example: Inputs, expected: Mapping[Way, list[Tensor]], names: list[str]
) -> bool:
    stand_ins = {name: _StandIn(model.get_submodule(name)) for name in names}
    weights = {name: model.get_parameter(f"{name}.weight") for name in names}
    try:
        for weight in weights.values():
            weight.fill_(torch.nan)  # The model may hold the layer or its weight in a second place.
        with _replaced_for_now(model, stand_ins):
            forward(model, copy.deepcopy(example))  # Only here may PyTorch's fused layers read the weights.
            return all(
                all_agree(_outputs(model, example, way), wanted) or not way.is_repeatable
                for way, wanted in expected.items()
            )
    except Exception as error:  # The model's own code may raise anything.
        raise_if_out_of_memory(error)
        return False
    finally:
        for name, weight in weights.items():
            weight.copy_(stand_ins[name].get_parameter("0.weight"))


@contextmanager
def _replaced_for_now(model: nn.Module, others: Mapping[str, nn.Module]) -> Iterator[None]:
    own = {name: model.get_submodule(name) for name in others}
    try:
        for name, layer in others.items():
            model.set_submodule(name, layer)
        yield
    finally:
        for name, layer in own.items():
            model.set_submodule(name, layer)


def _uses(model: nn.Module, example: Inputs, names: list[str]) -> dict[str, Uses]:
    whole, layers = weight_uses(model, example), {name: model.get_submodule(name) for name in names}
    found = {name: Uses(whole[f"{name}.weight"], {}) for name in names}
    for form in sorted({form for layer in layers.values() for form in forms_of(layer)}):
        factors = {
            n: empty_factors(each, Split(form, 1)) for n, each in layers.items() if form in forms_of(each)
        }
        with _replaced_for_now(model, factors):
            uses = weight_uses(model, example)
        for name in factors:
            found[name].of_factors[form] = uses[f"{name}.0.weight"], uses[f"{name}.1.weight"]
    return found
