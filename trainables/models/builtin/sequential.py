"""The built-in networks that are a plain sequence of layers. The last layer of each is called `out`."""

import math
from collections import OrderedDict

from torch import nn

from search_spaces.sections.model import MlpSpec, ModelSpec, VggSpec

_ACTIVATIONS = {"relu": nn.ReLU, "elu": nn.ELU, "tanh": nn.Tanh}
_VGG16 = [[64] * 2, [128] * 2, [256] * 3, [512] * 3, [512] * 3]


def build_mlp(spec: MlpSpec, input_shape: tuple[int, ...], classes: int) -> nn.Module:
    """An MLP with the layers flatten, fc1, [bn1,] act1, fc2, ..., out."""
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
    """The MLP of Sugishita et al., section 3.2. fc1 is linear, so all nonlinearity lies in fc2:act5."""
    model = build_mlp(MlpSpec(name="mlp", hidden=[20] * 5), input_shape, classes)
    del model.act1
    return model


def build_mnistnet(spec: ModelSpec, input_shape: tuple[int, ...], classes: int) -> nn.Module:
    """ShrinkBench's MnistNet, as Redman et al. use it."""
    positions = math.prod(((side - 4) // 2 - 4) // 2 for side in input_shape[1:])
    # Pooling before ReLU gives the same function as after it, for a quarter of the work.
    layers: dict[str, nn.Module] = {
        "conv1": nn.Conv2d(input_shape[0], 20, 5),
        "pool1": nn.MaxPool2d(2),
        "relu1": nn.ReLU(),
        "conv2": nn.Conv2d(20, 50, 5),
        "pool2": nn.MaxPool2d(2),
        "relu2": nn.ReLU(),
        "flatten": nn.Flatten(),
        "fc1": nn.Linear(50 * positions, 500),
        "act1": nn.ReLU(),
        "out": nn.Linear(500, classes),
    }
    return nn.Sequential(OrderedDict(layers))


def build_vgg(spec: VggSpec, input_shape: tuple[int, ...], classes: int) -> nn.Module:
    """VGG with BatchNorm in its CIFAR form, with the layers stage1, stage2, ..., pool, flatten, out."""
    model, width = nn.Sequential(), input_shape[0]
    for number, widths in enumerate(spec.stages, start=1):
        stage = nn.Sequential()
        for channels in widths:
            conv = nn.Conv2d(width, channels, 3, padding=1, bias=False)
            stage.extend([conv, nn.BatchNorm2d(channels), nn.ReLU(inplace=True)])
            width = channels
        model.add_module(f"stage{number}", stage.append(nn.MaxPool2d(2, ceil_mode=True)))
    model.add_module("pool", nn.AdaptiveAvgPool2d(1))
    model.add_module("flatten", nn.Flatten())
    model.add_module("out", nn.Linear(width, classes))
    return model


def build_vgg16(spec: ModelSpec, input_shape: tuple[int, ...], classes: int) -> nn.Module:
    return build_vgg(VggSpec(name="vgg", stages=_VGG16), input_shape, classes)
