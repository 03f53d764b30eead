"""A small residual network, with the layers stem, stage1, ..., pool, flatten, fc1, act1, ..., out."""

from torch import Tensor, nn

from search_spaces.sections.model import CnnSpec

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
