"""A layer's attributes as JSON, and back."""

from typing import Any

import numpy as np


def encoded(value: Any) -> Any:
    """JSON has lists only, and a layer may need a tuple. Raises TypeError for what is no plain data."""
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
