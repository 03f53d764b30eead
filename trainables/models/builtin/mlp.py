"""flatten, then fc1, [bn1,] act1, fc2, ..., then out."""

import math

from torch import nn

from search_spaces.sections.model import MlpSpec, ModelSpec

_ACTIVATIONS = {"relu": nn.ReLU, "elu": nn.ELU, "tanh": nn.Tanh}


def build_mlp(spec: MlpSpec, input_shape: tuple[int, ...], classes: int) -> nn.Module:
    model = nn.Sequential()
    model.add_module("flatten", nn.Flatten())
    width = math.prod(input_shape)
    for number, hidden in enumerate(spec.hidden, start=1):
        model.add_module(f"fc{number}", nn.Linear(width, hidden, bias=spec.bias and not spec.batch_norm))
        if spec.batch_norm:
            model.add_module(f"bn{number}", nn.BatchNorm1d(hidden))
        model.add_module(f"act{number}", _ACTIVATIONS[spec.activation]())
        width = hidden
    model.add_module("out", nn.Linear(width, classes, bias=spec.bias))
    return model


def build_edmd_mlp(spec: ModelSpec, input_shape: tuple[int, ...], classes: int) -> nn.Module:
    """Sugishita et al., section 3.2. The first layer is linear, so all nonlinearity lies in fc2:act5."""
    model = build_mlp(MlpSpec(name="mlp", hidden=[20] * 5), input_shape, classes)
    del model.act1
    return model
