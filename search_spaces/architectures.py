"""The `model:` section: the built-in networks and their arguments."""

from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from search_spaces.errors import KeyProblem, unknown
from search_spaces.section import Count, Section

Width = Annotated[Count, Field(le=16384)]


Channels = Annotated[Count, Field(le=2048)]


class ModelSpec(Section):
    name: str
    ignore: list[str] = []  # Layers that no method may prune.


class MlpSpec(ModelSpec):
    """Fully connected layers."""

    hidden: list[Width] = Field([256, 256, 256], min_length=1, max_length=100)
    activation: Literal["relu", "elu", "tanh"] = "relu"
    batch_norm: bool = False
    bias: bool = True


class CnnSpec(ModelSpec):
    """Residual convolutions with BatchNorm, then a fully connected head."""

    channels: list[Channels] = Field([16, 32], min_length=1, max_length=8)
    blocks: Annotated[Count, Field(le=32)] = 1
    head: list[Width] = Field([64], max_length=100)


class VggSpec(ModelSpec):
    """Stages of convolutions with BatchNorm, each followed by pooling."""

    stages: list[Annotated[list[Channels], Field(min_length=1, max_length=16)]] = Field(
        [[16], [32], [64]], min_length=1, max_length=8
    )


class TorchvisionSpec(ModelSpec):
    """torchvision's network of this name."""

    pretrained: bool = False


class ResnetSpec(TorchvisionSpec):
    """torchvision's network of this name. The CIFAR stem keeps small images at full size."""

    stem: Literal["imagenet", "cifar"] = "imagenet"

    @model_validator(mode="after")
    def _weights_fit_the_stem(self) -> "ResnetSpec":
        if self.pretrained and self.stem == "cifar":
            raise KeyProblem(("stem",), "the pretrained weights need the imagenet stem. Drop one of the two.")
        return self


MODELS: dict[str, type[ModelSpec]] = {
    "mlp": MlpSpec,
    "cnn": CnnSpec,
    "vgg": VggSpec,
    "edmd-mlp": ModelSpec,
    "mnistnet": ModelSpec,
    "resnet20": ModelSpec,
    "resnet56": ModelSpec,
    "preresnet101": ModelSpec,
    "vgg16": ModelSpec,
    "resnet18": ResnetSpec,
    "resnet50": ResnetSpec,
    "alexnet": TorchvisionSpec,
}


def read_model(written: Any) -> ModelSpec:
    if isinstance(written, ModelSpec):
        return written
    if not isinstance(written, dict):
        written = {"name": written}
    name = written.get("name")
    if name is None:
        raise KeyProblem((), f"give the model a `name`. Choose from: {', '.join(MODELS)}.")
    if not isinstance(name, str) or name not in MODELS:
        raise KeyProblem(("name",), unknown("model", name, MODELS))
    return MODELS[name].model_validate(written)
