"""The built-in networks."""

import inspect
from collections.abc import Callable
from typing import Any

from torch import nn

from search_spaces.architectures import ModelSpec
from trainables.models.cnn import build_cnn
from trainables.models.mlp import build_mlp

_BUILDERS: dict[str, Callable[[Any, tuple[int, ...], int], nn.Module]] = {"mlp": build_mlp, "cnn": build_cnn}


def build_model(spec: ModelSpec, input_shape: tuple[int, ...], classes: int) -> nn.Module:
    return _BUILDERS[spec.name](spec, input_shape, classes)


def model_source(spec: ModelSpec) -> str:
    """The code that defines the model. When it changes, cached stages must miss."""
    return inspect.getsource(inspect.getmodule(_BUILDERS[spec.name]) or build_model)
