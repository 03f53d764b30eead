"""How a pruned model's layers differ from those that its architecture builds, as data that fits JSON.

A layer of the same class is stored as the attributes and tensors that changed. One of another class is stored
whole, under its class's name. Neither runs a constructor, whose arguments nobody knows.
"""

import importlib
import operator
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from trainables.checkpoint.tensors import Tensors
from trainables.layers.copying import load_into
from trainables.layers.kinds.base import AddedLayer
from trainables.methods.registry import ADDED_LAYERS
from trainables.runtime.torch_internals import empty_slots

Changes = dict[str, dict[str, Any]]  # By layer, with each parent before its children.

OF_EVERY_MODULE = frozenset(vars(nn.Module()))


@dataclass(frozen=True)
class LayerState:
    """Everything about one layer that a file can hold, except the values in its state dict."""

    named_class: list[str]
    attributes: dict[str, Any]
    tensors: dict[str, str]  # By name: parameter, frozen, buffer, unsaved buffer, attribute, or none.
    children: list[str]
    unsaved: Tensors  # The tensors that a state dict leaves out.


def layer_states(model: nn.Module) -> dict[str, LayerState]:
    layers, saved = dict(model.named_modules(remove_duplicate=False)), model.state_dict().keys()
    children: dict[str, list[str]] = {path: [] for path in layers}
    for path in filter(None, layers):
        parent, _, name = path.rpartition(".")
        children[parent].append(name)
    return {path: _state_of(layer, path, children[path], saved) for path, layer in layers.items()}


def own_state(layer: nn.Module) -> LayerState:
    """The state of one layer, without those of the layers below it."""
    children = [name for name, _ in layer.named_modules(remove_duplicate=False) if name and "." not in name]
    return _state_of(layer, "", children, layer.state_dict().keys())


def changes_from(fresh: nn.Module, model: nn.Module) -> tuple[Changes, Tensors]:
    """How `model` differs from a `fresh` one, and the tensors that this needs beyond its state dict."""
    dense = layer_states(fresh)
    changes: Changes = {}
    unsaved: Tensors = {}
    for path, state in layer_states(model).items():
        layer, above = model.get_submodule(path), _nearest_replaced(path, changes)
        if above in ADDED_LAYERS:
            continue
        old = None if above else dense.get(path)
        if isinstance(layer, AddedLayer) and layer.stored_name in ADDED_LAYERS:
            changes[path] = {"type": layer.stored_name} | layer.as_stored()
        elif old is None or old.named_class != state.named_class:
            changes[path] = {"type": "replaced", "class": state.named_class} | _differences(state, _NOTHING)
            unsaved |= {joined(path, name): tensor for name, tensor in state.unsaved.items()}
        else:
            # Only tensors that a fresh model has too. Any other is left over from a call of `forward`.
            redrawn = {
                name: each for name, each in state.unsaved.items() if _differs(each, old.unsaved.get(name))
            }
            unsaved |= {joined(path, name): tensor for name, tensor in redrawn.items()}
            if (differences := _differences(state, old)) or redrawn:
                changes[path] = {"type": "altered"} | differences
    return changes, unsaved


def apply_changes(
    model: nn.Module, changes: Changes, tensors: Tensors, own: Mapping[str, ModuleType], borrow: bool
) -> nn.Module:
    """Give a fresh model the stored layers and tensors. `own` are the user's Python modules, by name.

    With `borrow`, the model uses the memory of `tensors`, which may be a mapped file, and frees its own.
    """
    for path, change in changes.items():
        if change["type"] == "altered":
            layer = model.get_submodule(path)
        else:
            layer = _new_layer(change, own)
            if path:
                parent, _, name = path.rpartition(".")
                model.get_submodule(parent).add_module(name, layer)
            else:
                model = layer
        alter(layer, path, change, tensors)
    for name, tensor in model.state_dict(keep_vars=True).items():
        stored = tensors[name]
        dtype = stored.dtype if tensor.is_floating_point() else tensor.dtype
        if borrow or (tensor.shape, tensor.dtype) != (stored.shape, dtype):
            tensor.data = stored.to(dtype, copy=not borrow)  # In place, so that tied weights stay tied.
    for name in tensors.keys() - model.state_dict().keys():
        path, _, attribute = name.rpartition(".")
        if isinstance(getattr(layer := model.get_submodule(path), attribute), Tensor):
            setattr(layer, attribute, tensors[name])
    load_into(model, {name: tensors[name] for name in model.state_dict()})
    return model


_NOTHING = LayerState([], {}, {}, [], {})


def _state_of(layer: nn.Module, path: str, children: list[str], saved: Any) -> LayerState:
    plain = {name: value for name, value in vars(layer).items() if name not in OF_EVERY_MODULE}
    buffers = dict(layer.named_buffers(recurse=False, remove_duplicate=False))
    unsaved = {name: each for name, each in buffers.items() if joined(path, name) not in saved}
    tensors = {name: "unsaved buffer" if name in unsaved else "buffer" for name in buffers}
    for name, parameter in layer.named_parameters(recurse=False, remove_duplicate=False):
        tensors[name] = "parameter" if parameter.requires_grad else "frozen"
    tensors |= dict.fromkeys(empty_slots(layer), "none")
    attributes = {}
    for name, value in plain.items():
        if isinstance(value, Tensor):
            tensors[name], unsaved[name] = "attribute", value
        with suppress(TypeError):  # The recorded outputs show whether a skipped attribute mattered.
            attributes[name] = encoded(value)
    return LayerState(
        [type(layer).__module__, type(layer).__qualname__], attributes, tensors, children, unsaved
    )


def _differences(state: LayerState, old: LayerState) -> dict[str, Any]:
    kinds = dict.fromkeys(old.tensors, "none") | state.tensors
    found = {
        "attributes": {
            name: value
            for name, value in state.attributes.items()
            if name not in old.attributes or old.attributes[name] != value
        },
        "tensors": {
            name: kind
            for name, kind in kinds.items()
            if kind != old.tensors.get(name)
            and (old is _NOTHING or kind not in ("attribute", "unsaved buffer"))
        },
    }
    children = {"children": state.children} if state.children != old.children else {}
    return {part: differing for part, differing in found.items() if differing} | children


def _differs(tensor: Tensor, old: Tensor | None) -> bool:
    return old is not None and not torch.equal(tensor.cpu(), old.cpu())


def _nearest_replaced(path: str, changes: Changes) -> str | None:
    """The type of the nearest change above `path` that builds a new layer."""
    while path:
        path = path.rpartition(".")[0]
        if (kind := changes.get(path, {}).get("type", "altered")) != "altered":
            return kind
    return None


def _new_layer(change: dict[str, Any], own: Mapping[str, ModuleType]) -> nn.Module:
    if change["type"] in ADDED_LAYERS:
        return ADDED_LAYERS[change["type"]].from_stored(change)
    module, name = change["class"]
    if "<locals>" in name:
        raise ValueError(f"the class {name} is defined inside a function. Move it to the top of its file")
    found = operator.attrgetter(name)(own.get(module) or importlib.import_module(module))
    if not (isinstance(found, type) and issubclass(found, nn.Module)):
        raise ValueError(f"{module}.{name} is no torch.nn.Module")
    return empty_layer(found)


def empty_layer(kind: type[nn.Module]) -> nn.Module:
    """A layer of that class with no attributes, tensors or children, since its constructor has not run."""
    nn.Module.__init__(layer := object.__new__(kind))
    return layer


def alter(layer: nn.Module, path: str, change: dict[str, Any], tensors: Tensors) -> None:
    for name, value in change.get("attributes", {}).items():
        vars(layer)[name] = decoded(value)
    for name, kind in change.get("tensors", {}).items():
        with suppress(AttributeError):
            delattr(layer, name)
        stored = None if kind == "none" else tensors[joined(path, name)]
        if kind in ("buffer", "unsaved buffer"):
            layer.register_buffer(name, stored, persistent=kind == "buffer")
        elif kind == "attribute":
            setattr(layer, name, stored)
        else:
            layer.register_parameter(
                name, None if stored is None else nn.Parameter(stored, kind == "parameter")
            )
    if "children" in change:  # A Sequential runs them in this order. Later changes add the new ones.
        old = {
            name: child
            for name, child in layer.named_modules(remove_duplicate=False)
            if name and "." not in name
        }
        for name in old:
            delattr(layer, name)
        for name in change["children"]:
            layer.add_module(name, old.get(name))


def joined(path: str, name: str) -> str:
    return f"{path}.{name}" if path else name


def encoded(value: Any) -> Any:
    """A value as JSON, with tuples, dicts and arrays tagged. Raises TypeError if it is no plain data."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) is list:
        return [*map(encoded, value)]
    if isinstance(value, tuple):
        return {"tuple": [*map(encoded, value)]}
    if type(value) is dict:
        return {"dict": [*map(encoded, map(list, value.items()))]}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return {"array": value.tolist(), "dtype": value.dtype.name}
    if isinstance(value, np.number | np.bool_):
        return value.item()
    raise TypeError(type(value))


def decoded(value: Any) -> Any:
    if isinstance(value, list):
        return [*map(decoded, value)]
    if isinstance(value, dict) and "array" in value:
        return np.array(value["array"], value["dtype"])
    if isinstance(value, dict):
        return tuple(decoded(value["tuple"])) if "tuple" in value else dict(decoded(value["dict"]))
    return value
