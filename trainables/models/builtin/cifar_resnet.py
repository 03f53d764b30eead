"""He et al.'s residual networks for CIFAR: stem, stage1 to stage3, then pool, flatten and out."""

from collections.abc import Callable

from torch import Tensor, nn
from torch.nn import functional

from search_spaces.sections.model import ModelSpec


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
