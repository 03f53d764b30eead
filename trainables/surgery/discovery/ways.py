"""The ways in which a model is run, of which a plain call in eval mode is only the first.

A head may run only in training, behind a switch, or in another method. A cut must suit all of these.
"""

import dis
import inspect
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from trainables.layers.finding import batch_norms
from trainables.layers.kinds.base import own_tensors
from trainables.layers.modes import evaluating
from trainables.runtime.batches import Inputs, as_float64, tensors_in
from trainables.runtime.hardware import raise_if_out_of_memory
from trainables.runtime.nested import leaves, map_leaves
from trainables.runtime.seeds import seeded
from trainables.runtime.torch_internals import OperatorWatcher, named_arguments

_NOISE = {"rand", "rand_like", "randn", "randn_like", "normal", "uniform", "exponential", "bernoulli"}
# Switches with such names ask for side effects, so they are never tried.
_SIDE_EFFECTS = re.compile(r"debug|verbose|print|plot|show|vis|save|dump|write|log(?!it)", re.IGNORECASE)
_TOLERANCE = {torch.float64: 1e-10, torch.float32: 1e-4}


@dataclass(frozen=True)
class Way:
    """One way to run a model on the example. By default it is a plain call in eval mode."""

    training: bool = False
    method: str = "__call__"
    keyword: tuple[str, bool] | None = None  # An argument of `forward`, and its value.
    switch: tuple[str, str] | None = None  # A module, and its boolean attribute that is turned over.
    is_repeatable: bool = True  # Whether two passes give the same outputs.

    @contextmanager
    def ready(self, model: nn.Module, example: Inputs) -> Iterator[Callable[[], list[Tensor]]]:
        """Set the model up, and yield a function that runs it and returns each tensor of its outputs."""
        is_double = any(each.dtype == torch.float64 for each in [*model.parameters()][:1])
        inputs = map_leaves(torch.clone, as_float64(example) if is_double else example)
        args, named = ((), inputs) if isinstance(inputs, dict) else (_as_tuple(inputs), {})
        named = named | dict([self.keyword] if self.keyword else [])
        with (
            evaluating(model),
            torch.no_grad(),
            warnings.catch_warnings(action="ignore"),
            ExitStack() as undo,
        ):
            if self.switch:
                layer, name = model.get_submodule(self.switch[0]), self.switch[1]
                undo.callback(setattr, layer, name, getattr(layer, name))
                setattr(layer, name, not getattr(layer, name))
            if self.training:
                undo.callback(model.eval)
                model.train()
                for norm in batch_norms(model).values():
                    norm.eval()  # The example may be a single input.
                undo.enter_context(_WithoutNoise())

            @seeded(0, "a way")  # Some models draw noise in eval mode too.
            def run() -> list[Tensor]:
                return tensors_in(getattr(model, self.method)(*args, **named))

            yield run


def _as_tuple(inputs: Inputs) -> tuple[Any, ...]:
    return (inputs,) if isinstance(inputs, Tensor) else tuple(inputs)


@dataclass(frozen=True)
class Pass:
    """What one pass gave, and which of the model's modules and tensors took part in it, by name."""

    outputs: list[Tensor]
    used: set[str]


@dataclass(frozen=True)
class Ways:
    """The ways that differ from each other, with the plain one first."""

    all: list[Way]
    used_plainly: set[str]  # The modules and tensors that the plain way uses.
    used: set[str]  # Those that any way uses.


def find_ways(model: nn.Module, example: Inputs) -> Ways:
    """Try training mode, and whatever in the model's code seems to lead to layers that have not run yet."""
    plain = _watched(Way(), model, example)
    ways, used = [Way()], set(plain.used)
    if trained := _tried(Way(training=True), model, example):
        does_work = any(type(each).train is not nn.Module.train for each in model.modules())
        if does_work or trained.used - used or not all_agree(trained.outputs, plain.outputs):
            again = _tried(Way(training=True), model, example)
            repeats = again is not None and all_agree(again.outputs, trained.outputs)
            ways.append(Way(training=True, is_repeatable=repeats))
            used |= trained.used
    idle = {name for name, _ in model.named_parameters()} - used
    for way in [*_by_keyword(model, idle), *_by_switch(model, idle), *_by_method(model, used)]:
        found = _tried(way, model, example)
        # A method that shares no layer with `forward` takes other inputs, as a decoder does.
        if found and found.used & plain.used - {""} and (found.used & idle or _asks_for_outputs(way)):
            ways.append(way)
            used |= found.used
    return Ways(ways, plain.used, used)


def _by_keyword(model: nn.Module, idle: set[str]) -> Iterator[Way]:
    """Boolean arguments of `forward` that may give further outputs, or reach the `idle` parameters."""
    for name, argument in inspect.signature(model.forward).parameters.items():
        if isinstance(argument.default, bool) and not _SIDE_EFFECTS.search(name):
            way = Way(keyword=(name, not argument.default))
            yield from [way] if idle or _asks_for_outputs(way) else []


def _by_switch(model: nn.Module, idle: set[str]) -> Iterator[Way]:
    """The boolean attributes that a `forward` names, if it also names something with `idle` parameters."""
    for path, layer in model.named_modules() if idle else ():
        prefix, named = f"{path}." if path else "", names_in(layer.forward) - {"training"}
        if named & {name.removeprefix(prefix).partition(".")[0] for name in idle if name.startswith(prefix)}:
            for name in sorted(named):
                if isinstance(vars(layer).get(name), bool) and not _SIDE_EFFECTS.search(name):
                    yield Way(switch=(path, name))


def _by_method(model: nn.Module, used: set[str]) -> Iterator[Way]:
    """The public methods that take what `forward` does, and whose code calls a child that has not run."""
    idle = {name for name, child in model.named_children() if name not in used and [*child.parameters()]}
    for name, function in inspect.getmembers(type(model), inspect.isfunction) if idle else ():
        if name.startswith("_") or hasattr(nn.Module, name) or _SIDE_EFFECTS.search(name):
            continue
        if idle & _called_in(function) and _takes_the_inputs(model, name):
            yield Way(method=name)


def _called_in(function: Any) -> set[str]:
    """The attributes that a function calls, as in `self.head(x)`. Python 3.12 changed their instruction."""
    steps = dis.get_instructions(inspect.unwrap(function))
    return {step.argval for step in steps if step.opname == "LOAD_METHOD" or "NULL|self" in step.argrepr}


def _asks_for_outputs(way: Way) -> bool:
    return way.keyword is not None and way.keyword[1] and way.keyword[0].startswith(("return", "output"))


def _takes_the_inputs(model: nn.Module, method: str) -> bool:
    def required(name: str) -> int:
        arguments = inspect.signature(getattr(model, name)).parameters.values()
        return sum(
            each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD for each in arguments
        )

    return required(method) == required("forward") > 0


def names_in(function: Any) -> set[str]:
    """The attributes and global names that a function's code mentions."""
    code = getattr(inspect.unwrap(function), "__code__", None)
    return set(code.co_names) if code else set()


def _tried(way: Way, model: nn.Module, example: Inputs) -> Pass | None:
    try:
        return _watched(way, model, example)
    except Exception as error:  # The model's own code may raise anything, as when training needs targets.
        raise_if_out_of_memory(error)
        return None


def _watched(way: Way, model: nn.Module, example: Inputs) -> Pass:
    with way.ready(model, example) as run, ExitStack() as hooks:
        usage = _Usage(model)
        for name, layer in model.named_modules():
            hooks.enter_context(layer.register_forward_pre_hook(partial(usage.enter, name)))
        with usage:
            return Pass(run(), usage.names)


class _Usage(OperatorWatcher):
    """Notes the modules that are called, and the model's tensors that any operator takes."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.names = {""}
        self._own: dict[int, list[str]] = {}
        for path, layer in model.named_modules():
            for name, tensor in own_tensors(layer, path):
                self._own.setdefault(id(tensor), []).append(name)

    def enter(self, name: str, *_: Any) -> None:
        self.names.add(name)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for each in leaves([args, kwargs]):
            self.names.update(self._own.get(id(each), ()))
        return func(*args, **(kwargs or {}))


class _WithoutNoise(OperatorWatcher):
    """Puts a typical value in the place of each random number, so that dropout changes nothing."""

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **(kwargs or {})), func.overloadpacket.__name__.removesuffix("_")
        if name not in _NOISE:
            return result
        chance = named_arguments(func, args, kwargs or {}).get("p")
        return result.fill_(chance if isinstance(chance, float) else 0.5)


def all_agree(found: list[Tensor], expected: list[Tensor]) -> bool:
    """Whether two passes gave the same outputs, up to rounding."""
    return [each.shape for each in found] == [each.shape for each in expected] and all(
        map(_agree, found, expected)
    )


def _agree(found: Tensor, expected: Tensor) -> bool:
    if not expected.is_floating_point() or not expected.numel():
        return torch.equal(found, expected)
    tolerance = _TOLERANCE.get(expected.dtype, 0) * float(expected.nan_to_num(0, 0, 0).abs().max())
    return torch.allclose(found, expected, rtol=0, atol=tolerance)
