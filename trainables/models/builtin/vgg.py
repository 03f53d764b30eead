"""VGG with BatchNorm in its CIFAR form: stage1, stage2, ..., then pool, flatten and one linear layer, out."""

from torch import nn

from search_spaces.sections.model import ModelSpec, VggSpec

_VGG16 = [[64] * 2, [128] * 2, [256] * 3, [512] * 3, [512] * 3]


def build_vgg(spec: VggSpec, input_shape: tuple[int, ...], classes: int) -> nn.Module:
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
