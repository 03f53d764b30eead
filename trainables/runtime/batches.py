"""A batch, and the one way in which a model is called on it."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import fields, is_dataclass
from types import ModuleType
from typing import Any

import torch
from torch import Tensor, nn

from trainables.runtime.nested import leaves, map_leaves
from trainables.runtime.torch_internals import without_checkpoints

Inputs = Any  # A tensor, a tuple of the model's arguments, or a dict of its keyword arguments.
Outputs = Any  # A tensor. For the user's own objective, also tuples and dicts of them.
Targets = Any  # A tensor, or for the user's own objective also tuples and dicts of them.
Batch = tuple[Inputs, Targets]


def forward(model: nn.Module, inputs: Inputs) -> Outputs:
    """Call the model. The data is float32, so a float64 model gets its inputs converted.

    Gradient checkpointing is off for the call. It would run layers again in the backward pass, past our hooks
    and with a second update of BatchNorm's statistics, and its reentrant form has no `autograd.grad`.
    """
    if (first := next(model.parameters(), None)) is not None and first.dtype == torch.float64:
        inputs = as_float64(inputs)
    # A tracer that compiles the call cannot follow the change, and handles checkpoints itself.
    with nullcontext() if torch.compiler.is_compiling() else without_checkpoints:
        if isinstance(inputs, Tensor):
            return model(inputs)
        return model(**inputs) if isinstance(inputs, dict) else model(*inputs)


def tensors_in(outputs: Any) -> list[Tensor]:
    """Each tensor in what a model returns, once and in order, also inside dataclasses and other objects."""
    seen: dict[int, Any] = {}
    waiting = [outputs]
    while waiting:
        if id(value := waiting.pop()) not in seen:
            seen[id(value)] = value
            waiting += reversed(_parts_of(value))
    return [each for each in seen.values() if isinstance(each, Tensor)]


def is_cache(value: Any) -> bool:
    """True for transformers' cache of keys and values, which only the model itself ever reads."""
    return hasattr(type(value), "get_seq_length")


def _parts_of(value: Any) -> Sequence[Any]:
    if isinstance(value, Tensor | nn.Module | type | ModuleType) or is_cache(value):
        return []
    if isinstance(value, Mapping):  # Older code has its cache in plain tuples.
        return [part for key, part in value.items() if key != "past_key_values"]
    if isinstance(value, tuple | list):
        return value
    if is_dataclass(value):
        return [getattr(value, each.name, None) for each in fields(value)]
    return [*getattr(value, "__dict__", {}).values()]


def as_float64(nested: Any) -> Any:
    return map_leaves(lambda tensor: tensor.double() if tensor.is_floating_point() else tensor, nested)


def sample_count(nested: Any) -> int:
    return len(leaves(nested)[0])


def first_samples(nested: Any, count: int) -> Any:
    return map_leaves(lambda tensor: tensor[:count], nested)


def moved_to(nested: Any, device: torch.device | str | None) -> Any:
    return map_leaves(lambda tensor: tensor.to(device), nested)


def joined(batches: Sequence[Any]) -> Any:
    return map_leaves(lambda *parts: torch.cat(parts), *batches)


def shapes_of(nested: Any) -> str:
    """The tensors' shapes in words for a message, such as "4x3 and 4"."""
    return " and ".join("x".join(map(str, leaf.shape)) for leaf in leaves(nested))


def are_close(found: Any, wanted: Any, tolerance: float = 1e-3) -> bool:
    """Whether each tensor is within that share of the largest value that is wanted of it."""
    pairs = [*zip(leaves(found), leaves(wanted), strict=False)]
    return len(leaves(found)) == len(leaves(wanted)) and all(
        a.shape == b.shape
        and (not b.numel() or (a.double() - b.double()).abs().max() <= tolerance * b.double().abs().max())
        for a, b in pairs
    )
