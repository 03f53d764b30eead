"""The built-in residual networks: `cnn`, and He et al.'s for CIFAR.

Their layers are stem, stage1, stage2, ..., then pool, flatten, any of fc1, act1, ..., and out.
"""

from collections.abc import Callable

from torch import Tensor, nn
from torch.nn import functional

from search_spaces.sections.model import CnnSpec, ModelSpec

_POOLED_SIDE = 2


def _normalised_conv(inputs: int, outputs: int, kernel: int, stride: int = 1) -> list[nn.Module]:
    return [nn.Conv2d(inputs, outputs, kernel, stride, kernel // 2, bias=False), nn.BatchNorm2d(outputs)]


class ResidualBlock(nn.Module):
    """A branch of convolutions, added to a shortcut."""

    def __init__(self, inputs: int, outputs: int, stride: int) -> None:
        super().__init__()
        self.branch = nn.Sequential(
            *_normalised_conv(inputs, outputs, 3, stride), nn.ReLU(), *_normalised_conv(outputs, outputs, 3)
        )
        self.shortcut = nn.Sequential(*(_normalised_conv(inputs, outputs, 1, stride) if stride > 1 else []))

    def forward(self, x: Tensor) -> Tensor:
        return (self.branch(x) + self.shortcut(x)).relu()


def build_cnn(spec: CnnSpec, input_shape: tuple[int, ...], classes: int) -> nn.Module:
    model = nn.Sequential()
    width = spec.channels[0]
    model.add_module("stem", nn.Sequential(*_normalised_conv(input_shape[0], width, 3), nn.ReLU()))
    for number, channels in enumerate(spec.channels, start=1):
        first = ResidualBlock(width, channels, stride=1 if number == 1 else 2)
        rest = [ResidualBlock(channels, channels, stride=1) for _ in range(spec.blocks - 1)]
        model.add_module(f"stage{number}", nn.Sequential(first, *rest))
        width = channels
    model.add_module("pool", nn.AdaptiveAvgPool2d(_POOLED_SIDE))
    model.add_module("flatten", nn.Flatten())
    width *= _POOLED_SIDE**2
    for number, hidden in enumerate(spec.head, start=1):
        model.add_module(f"fc{number}", nn.Linear(width, hidden))
        model.add_module(f"act{number}", nn.ReLU())
        width = hidden
    model.add_module("out", nn.Linear(width, classes))
    return model


def _conv(inputs: int, outputs: int, kernel: int, stride: int = 1) -> nn.Conv2d:
    conv = nn.Conv2d(inputs, outputs, kernel, stride, kernel // 2, bias=False)
    nn.init.kaiming_normal_(conv.weight)
    return conv


def _norm_relu(width: int) -> list[nn.Module]:
    return [nn.BatchNorm2d(width), nn.ReLU(inplace=True)]


class PaddedBlock(nn.Module):
    """A residual block whose shortcut has no weights, and is padded with zeros where the width grows."""

    def __init__(self, inputs: int, outputs: int, stride: int) -> None:
        super().__init__()
        self.stride, self.padding = stride, (outputs - inputs) // 2
        first, second = _conv(inputs, outputs, 3, stride), _conv(outputs, outputs, 3)
        self.branch = nn.Sequential(first, *_norm_relu(outputs), second, nn.BatchNorm2d(outputs))

    def forward(self, x: Tensor) -> Tensor:
        shortcut = x
        if self.stride > 1:
            thinned = x[:, :, :: self.stride, :: self.stride]
            shortcut = functional.pad(thinned, (0, 0, 0, 0, self.padding, self.padding))
        return (self.branch(x) + shortcut).relu()


class PreActivatedBottleneck(nn.Module):
    """A residual block that is narrow inside, and normalises and activates before each convolution."""

    def __init__(self, inputs: int, outputs: int, stride: int) -> None:
        super().__init__()
        inner = outputs // 4
        self.branch = nn.Sequential(
            *(*_norm_relu(inputs), _conv(inputs, inner, 1)),
            *(*_norm_relu(inner), _conv(inner, inner, 3, stride)),
            *(*_norm_relu(inner), _conv(inner, outputs, 1)),
        )
        self.shortcut = nn.Sequential(*([_conv(inputs, outputs, 1, stride)] if inputs != outputs else []))

    def forward(self, x: Tensor) -> Tensor:
        return self.branch(x) + self.shortcut(x)


def build_resnet(spec: ModelSpec, input_shape: tuple[int, ...], classes: int) -> nn.Module:
    blocks = (int(spec.name.removeprefix("resnet")) - 2) // 6
    stem = [_conv(input_shape[0], 16, 3), *_norm_relu(16)]
    return _assemble(stem, PaddedBlock, blocks, (16, 32, 64), [], classes)


def build_preresnet(spec: ModelSpec, input_shape: tuple[int, ...], classes: int) -> nn.Module:
    blocks = (int(spec.name.removeprefix("preresnet")) - 2) // 9
    stem: list[nn.Module] = [_conv(input_shape[0], 16, 3)]
    return _assemble(stem, PreActivatedBottleneck, blocks, (64, 128, 256), _norm_relu(256), classes)


def _assemble(
    stem: list[nn.Module],
    block: Callable[[int, int, int], nn.Module],
    blocks: int,
    widths: tuple[int, ...],
    tail: list[nn.Module],
    classes: int,
) -> nn.Module:
    model, inputs = nn.Sequential(), 16
    model.add_module("stem", nn.Sequential(*stem))
    for number, width in enumerate(widths, start=1):
        first = block(inputs, width, 1 if number == 1 else 2)
        rest = [block(width, width, 1) for _ in range(blocks - 1)]
        model.add_module(f"stage{number}", nn.Sequential(first, *rest))
        inputs = width
    model.add_module("pool", nn.Sequential(*tail, nn.AdaptiveAvgPool2d(1)))
    model.add_module("flatten", nn.Flatten())
    model.add_module("out", nn.Linear(inputs, classes))
    return model
