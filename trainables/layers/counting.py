"""Counting a model's parameters and MACs, in the same way for every method.

Multiplications are counted operator by operator, so that it does not matter which layer calls them.
"""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.flop_counter import flop_registry

from trainables.layers.finding import device_of, weighted_layers
from trainables.layers.kinds.registry import unit_rows
from trainables.layers.modes import evaluating, plain_attention
from trainables.runtime.batches import Inputs, first_samples, forward, moved_to, sample_count
from trainables.runtime.nested import leaves
from trainables.runtime.torch_internals import OperatorWatcher

# The words in the names of PyTorch's operators that sum products.
_PRODUCTS = re.compile(
    r"(^|_)(conv|convolution|rnn|lstm|gru|linear|matmul|attention|transformer|cdist|pdist|dist|\w*mm)(_|$)"
)
_NO_PRODUCTS = re.compile(r"_thnn_fused_|flatten_weight|roi_|nms")  # These match, but sum no products.
_KEEPING_ZEROS = {"_unsafe_view", "_to_copy", "clone", "mul", "div", "neg"}
_WITH_A_BIAS = ("add", "badd")  # These operators only add their first operand.
_PYTORCHS_OWN = ("aten", "prim", "profiler")
# Operators for which torch has no formula. A fused RNN gives its weights, each with its products.
_FORMULAS: dict[str, Callable[..., int]] = {
    "dot": lambda a, b: a.numel(),
    "mv": lambda matrix, vector: matrix.numel(),
    "addmv": lambda bias, matrix, vector: matrix.numel(),
    "addbmm": lambda bias, a, b: a.numel() * b.shape[-1],
    "_trilinear": lambda first, weight, *_: len(first) * weight.numel(),
}


def _recurrent(steps: Tensor, weights: Iterable[Tensor]) -> list[tuple[Tensor, int]]:
    """Each matrix of a recurrent layer with its MACs: every entry is in one product at each step."""
    return [(each, each.numel() * math.prod(steps.shape[:-1])) for each in weights if each.dim() == 2]


_RECURRENT: dict[str, Callable[..., list[tuple[Tensor, int]]]] = {
    "mkldnn_rnn_layer": lambda steps, *weights: _recurrent(steps, weights[:2]),
    "_cudnn_rnn": lambda steps, weights, *_: _recurrent(steps, weights),
    "miopen_rnn": lambda steps, weights, *_: _recurrent(steps, weights),
}


class _Weight(NamedTuple):
    name: str
    tensor: Tensor
    keeps_zeros: bool


class MacCounter(OperatorWatcher):
    """Counts MACs by torch's formulas. FlopCounterMode also tracks modules, which breaks autograd.grad."""

    def __init__(self, weights: Iterable[tuple[str, Tensor]] = ()) -> None:
        super().__init__()
        self.macs = 0
        self.by_weight: Counter[str] = Counter()  # The products in which each of `weights` is a factor.
        self.reworked: set[str] = set()  # The weights whose zeros do not reach their products.
        self.uncounted: set[str] = set()  # Operators that may multiply, and have no formula.
        # By id: the weights, and what is made of each. Holding a tensor keeps its id taken.
        self._weights = {
            id(each): _Weight(name, each, keeps_zeros=True) for name, each in weights if each.dim() > 1
        }

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **(kwargs or {})), func.overloadpacket.__name__
        if formula := flop_registry.get(func.overloadpacket):
            self._add(
                formula(*args, **(kwargs or {}), out_val=result) // 2, args[name.startswith(_WITH_A_BIAS) :]
            )
        elif name in _FORMULAS:
            self._add(_FORMULAS[name](*args), args[name.startswith(_WITH_A_BIAS) :])
        elif recurrent := _RECURRENT.get(name.removesuffix("_backward")):
            for weight, macs in recurrent(*args):
                self._add(macs * (2 if name.endswith("_backward") else 1), [weight])
        elif (func.namespace not in _PYTORCHS_OWN or _PRODUCTS.search(name)) and not _NO_PRODUCTS.search(
            name
        ):
            self.uncounted.add(f"{func.namespace}::{name}")
        elif args and (source := self._weights.get(id(args[0]))):
            self._follow(source, result, keeps_zeros=func.is_view or name in _KEEPING_ZEROS)
        return result

    def _add(self, macs: int, operands: Iterable[Any]) -> None:
        self.macs += macs
        for weight in filter(None, (self._weights.get(id(each)) for each in leaves([*operands]))):
            self.by_weight[weight.name] += macs
            if not weight.keeps_zeros:
                self.reworked.add(weight.name)

    def _follow(self, source: _Weight, result: Any, keeps_zeros: bool) -> None:
        """Count `result` as the weight too, unless it is only a part: its entries would differ in cost."""
        for made in leaves(result)[:1]:
            if not isinstance(made, Tensor):
                continue
            expanded_for_a_batch = made.numel() > source.tensor.numel() and 0 in made.stride()
            if made.numel() == source.tensor.numel() or expanded_for_a_batch:
                self._weights[id(made)] = _Weight(source.name, made, source.keeps_zeros and keeps_zeros)


def count_params(model: nn.Module, masked: bool = False) -> int:
    return sum(int(values.count_nonzero()) if masked else values.numel() for values in model.parameters())


def layer_widths(model: nn.Module, masked: bool) -> dict[str, float]:
    """Each layer's units. In a masked model, as many as its non-zero weights would fill."""
    rows = {name: unit_rows(layer) for name, layer in weighted_layers(model).items()}
    return {
        name: round(int(each.count_nonzero()) / each[0].numel(), 3) if masked else len(each)
        for name, each in rows.items()
    }


def count_macs(model: nn.Module, example: Inputs, masked: bool = False) -> int:
    """The model's MACs for one input. With `masked`, products with a zero weight are left out."""
    counter = counted_pass(model, example)
    uses = _uses(model, counter) if masked else {}
    return counter.macs - sum(
        each * int((model.get_parameter(name) == 0).sum()) for name, each in uses.items()
    )


def weight_uses(model: nn.Module, example: Inputs) -> Counter[str]:
    """For each parameter, how many products each of its entries takes part in for one input."""
    return _uses(model, counted_pass(model, example))


def counted_pass(model: nn.Module, example: Inputs) -> MacCounter:
    """Run the model on one input, and return the counter of its products."""
    try:
        return _counted(model, first_samples(example, 1))
    except (IndexError, RuntimeError, ValueError):  # A `squeeze()` takes away the axis of a batch of one.
        counter = _counted(model, pair := first_samples(example, 2))
    counter.macs //= sample_count(pair)
    counter.by_weight = Counter(
        {name: macs // sample_count(pair) for name, macs in counter.by_weight.items()}
    )
    return counter


def _counted(model: nn.Module, inputs: Inputs) -> MacCounter:
    counter = MacCounter(model.named_parameters())
    with evaluating(model, shapes_only=True), torch.no_grad(), plain_attention(), counter:
        forward(model, moved_to(inputs, device_of(model)))
    return counter


def _uses(model: nn.Module, counter: MacCounter) -> Counter[str]:
    plain = {name: macs for name, macs in counter.by_weight.items() if name not in counter.reworked}
    return Counter({name: macs // model.get_parameter(name).numel() for name, macs in plain.items()})
