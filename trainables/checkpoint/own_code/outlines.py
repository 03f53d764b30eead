"""A model's layers as plain data, by which a pruned model is told from a dense one, and from a wrong one."""

from collections.abc import Collection
from typing import Any

import numpy as np
from pydantic import BaseModel
from torch import nn
from torch.nn.utils import parametrize

from search_spaces.reading.credentials import without_secrets
from trainables.checkpoint.layer_changes import LayerState, layer_states
from trainables.layers.kinds.registry import kind_of

TRAINING_ONLY = ("p", "dropout", "momentum", "inplace")  # Constants that stay those of the user's instance.

_FITTED_TO_THE_DATA = ("num_classes", "num_labels", "in_chans")  # A study builds a network for its data.
_LONGEST_SETTING = 8  # A longer tuple of numbers is no shape or stride, and may be data.


class Outline(BaseModel, extra="forbid"):
    """One layer without its values. It holds no text of the user's but the names in their code."""

    kind: str  # The name of its class, without the module.
    of_torch: bool  # Whether that class is one of torch.nn's own.
    settings: dict[str, Any]  # Its attributes that are numbers or short tuples of them, and its constants.
    tensors: dict[str, str]  # How each tensor is registered, in the words of `LayerState`.
    shapes: dict[str, list[int]]  # The shapes of its parameters.
    children: list[str]


Outlines = dict[str, Outline]  # By layer, with each parent before its children.


def outlines_of(model: nn.Module) -> Outlines:
    return {path: outline(model.get_submodule(path), state) for path, state in layer_states(model).items()}


def outline(layer: nn.Module, state: LayerState) -> Outline:
    kind = parametrize.type_before_parametrizations(layer)
    parameters = layer.named_parameters(recurse=False, remove_duplicate=False)
    return Outline(
        kind=kind.__name__,
        of_torch=is_of_torch(kind),
        settings={name: value for name, value in state.attributes.items() if _is_setting(layer, name)},
        tensors={name: role for name, role in state.tensors.items() if role != "attribute"},
        shapes={name: [*each.shape] for name, each in parameters if not nn.parameter.is_lazy(each)},
        children=state.children,
    )


def is_of_torch(kind: type) -> bool:
    return kind.__module__.startswith("torch.nn.modules.")


def constants_of(layer: nn.Module) -> list[str]:
    """The attributes that torch.nn declares fixed for this kind of layer, such as a stride."""
    return getattr(next(filter(is_of_torch, type(layer).__mro__)), "__constants__", [])


def fixed_settings(layer: nn.Module) -> list[str]:
    """The constants in which two layers of one model cannot differ."""
    return [name for name in constants_of(layer) if name not in TRAINING_ONLY]


def width_names(layer: nn.Module) -> list[str]:
    """The attributes that follow the shapes of the layer's tensors, and that a file therefore always sets."""
    kind = kind_of(layer)
    return [*kind.width_names(layer, "in"), *kind.width_names(layer, "out"), *_FITTED_TO_THE_DATA]


def differing(settings: dict[str, Any], others: dict[str, Any], ignored: Collection[str]) -> list[str]:
    """The names of the `settings` that `others` lack or have otherwise. NaN equals itself here."""
    return [
        name
        for name, value in settings.items()
        if name not in ignored and not (name in others and _are_equal(value, others[name]))
    ]


def _are_equal(first: Any, second: Any) -> bool:
    return first == second or str(first) == str(second) == "nan"


def is_numbers(value: Any) -> bool:
    """True for a number or None, and for arrays, lists and tuples of nothing else."""
    if isinstance(value, list | tuple):
        return all(map(is_numbers, value))
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biuf"
    return value is None or type(value) in (bool, int, float)


def _is_setting(layer: nn.Module, name: str) -> bool:
    value = vars(layer)[name]
    if name in constants_of(layer):
        return True
    if isinstance(value, list | np.ndarray) or not is_numbers(value):
        return False
    return len(value) <= _LONGEST_SETTING if isinstance(value, tuple) else without_secrets(0, name) == 0


def with_a_root(model: nn.Module) -> nn.Module:
    """The model, or a Sequential around it if it is a single layer, as pruning puts one there."""
    is_single = all(name == "parametrizations" for name, _ in model.named_children())
    return nn.Sequential(model) if is_single else model
