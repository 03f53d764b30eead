"""The networks that a study can ask for by name."""

from collections.abc import Callable
from typing import Any

from torch import nn

from search_spaces.errors import InputError
from search_spaces.sections.model import TIMM, ModelSpec
from trainables.models.builtin import residual, sequential
from trainables.models.loading import zoo

Builder = Callable[[Any, tuple[int, ...], int], nn.Module]

BUILDERS: dict[str, Builder] = {
    "mlp": sequential.build_mlp,
    "cnn": residual.build_cnn,
    "vgg": sequential.build_vgg,
    "edmd-mlp": sequential.build_edmd_mlp,
    "mnistnet": sequential.build_mnistnet,
    "resnet20": residual.build_resnet,
    "resnet56": residual.build_resnet,
    "preresnet101": residual.build_preresnet,
    "vgg16": sequential.build_vgg16,
    "resnet18": zoo.build_torchvision,
    "resnet50": zoo.build_torchvision,
    "alexnet": zoo.build_torchvision,
}

# The shortest side of an image that a network can take. The MLPs take any input.
_SHORTEST_SIDE = {"mlp": 0, "edmd-mlp": 0, "mnistnet": 16, "alexnet": 63}


def build_model(spec: ModelSpec, input_shape: tuple[int, ...], classes: int) -> nn.Module:
    """Build the named network for inputs of that shape, with random weights."""
    side = _SHORTEST_SIDE.get(spec.name, 1)
    if side and (len(input_shape) != 3 or min(input_shape[1:]) < side):
        images = f"images of at least {side}x{side}" if side > 1 else "images"
        raise InputError(
            f"model: {spec.name} takes {images}, but the data's shape is {'x'.join(map(str, input_shape))}. "
            "Choose another model, or other data."
        )
    from_a_zoo = zoo.build_timm if spec.name.startswith(TIMM) else zoo.build_torchvision
    return BUILDERS.get(spec.name, from_a_zoo)(spec, input_shape, classes)
