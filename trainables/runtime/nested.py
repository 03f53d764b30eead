"""Arrays or tensors inside tuples, lists and dicts: a model's inputs, its outputs, or their targets."""

from collections.abc import Callable, Mapping
from typing import Any


def leaves(nested: Any) -> list[Any]:
    """All arrays or tensors inside `nested`, in order, and without None."""
    if isinstance(nested, Mapping | tuple | list):
        parts = nested.values() if isinstance(nested, Mapping) else nested
        return [leaf for part in parts for leaf in leaves(part)]
    return [] if nested is None else [nested]


def map_leaves(function: Callable[..., Any], nested: Any, *others: Any) -> Any:
    """Apply `function` to each leaf, into plain tuples and dicts. `others` give its further arguments."""
    if isinstance(nested, Mapping):
        return {key: map_leaves(function, nested[key], *(each[key] for each in others)) for key in nested}
    if isinstance(nested, tuple | list):
        return tuple(map_leaves(function, *parts) for parts in zip(nested, *others, strict=True))
    return None if nested is None else function(nested, *others)


def leaf_names(nested: Any, prefix: str) -> Any:
    """A name in the place of each leaf: its keys and positions, joined to `prefix`."""

    def below(key: object, part: Any) -> Any:
        return leaf_names(part, f"{prefix}_{key}" if prefix else str(key))

    if isinstance(nested, Mapping):
        return {key: below(key, part) for key, part in nested.items()}
    if isinstance(nested, tuple | list):
        return tuple(below(number, part) for number, part in enumerate(nested))
    return None if nested is None else prefix
