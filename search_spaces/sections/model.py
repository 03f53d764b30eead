"""The `model:` section: a built-in network, a published one, or the user's own."""

from typing import Annotated, Any, Literal

from pydantic import Field, JsonValue, model_validator

from search_spaces.errors import KeyProblem, unknown
from search_spaces.reading.letter_case import keys_spelt_as, spelt_as
from search_spaces.reading.references import HUB, Reference, is_reference
from search_spaces.sections.base import Count, Section
from search_spaces.sections.conditions import RoundTo

TIMM = "timm/"
TORCHVISION = "torchvision/"

Width = Annotated[Count, Field(le=16384)]
Channels = Annotated[Count, Field(le=2048)]
# torchvision's classifiers are listed here, so that a misspelt name is caught without importing it.
_VARIANTS = {
    "alexnet": "",
    "convnext_": "tiny small base large",
    "densenet": "121 161 169 201",
    "efficientnet_": "b0 b1 b2 b3 b4 b5 b6 b7 v2_s v2_m v2_l",
    "googlenet": "",
    "inception_": "v3",
    "maxvit_": "t",
    "mnasnet": "0_5 0_75 1_0 1_3",
    "mobilenet_": "v2 v3_small v3_large",
    "regnet_x_": "400mf 800mf 1_6gf 3_2gf 8gf 16gf 32gf",
    "regnet_y_": "400mf 800mf 1_6gf 3_2gf 8gf 16gf 32gf 128gf",
    "resnet": "18 34 50 101 152",
    "resnext": "50_32x4d 101_32x8d 101_64x4d",
    "shufflenet_v2_": "x0_5 x1_0 x1_5 x2_0",
    "squeezenet": "1_0 1_1",
    "swin_": "t s b v2_t v2_s v2_b",
    "vgg": "11 11_bn 13 13_bn 16 16_bn 19 19_bn",
    "vit_": "b_16 b_32 l_16 l_32 h_14",
    "wide_resnet": "50_2 101_2",
}
TORCHVISION_NAMES = [
    family + variant for family, listed in _VARIANTS.items() for variant in listed.split(" ")
]


class ModelSpec(Section):
    """The keys that every model has."""

    name: str
    weights: str | None = None
    ignore: list[str] = []  # Layers that no method may prune.
    round_to: RoundTo = 1
    uniform: bool | None = None  # Whether all blocks keep equal widths. By default, a language model's do.
    # With per_class, a model that trains gets an output for each of the data's classes, whatever it had.
    last_layer: Literal["auto", "per_class"] = "auto"
    check_labels: bool = True  # Whether trained weights are checked against the data's labels.

    @property
    def has_weights(self) -> bool:
        return self.weights is not None

    @property
    def libraries(self) -> list[str]:
        """The optional libraries that are needed to build the model."""
        return [
            name for prefix, name in ((TIMM, "timm"), (HUB, "transformers")) if self.name.startswith(prefix)
        ]


class FactorySpec(ModelSpec):
    """A model that the user's own function builds."""

    factory: Reference
    name: str = "your model"
    args: dict[str, JsonValue] = {}


class MlpSpec(ModelSpec):
    """A network of fully connected layers."""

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


class ZooSpec(ModelSpec):
    """A network from torchvision or timm, by its name."""

    pretrained: bool = False
    args: dict[str, JsonValue] = {}

    @property
    def has_weights(self) -> bool:
        return self.pretrained or self.weights is not None


class TimmSpec(ZooSpec):
    """A network from timm, by its name."""

    # A tag, as in resnet18.a1_in1k, names a set of weights.
    pretrained: bool = Field(default_factory=lambda known: "." in known["name"] and not known["weights"])


class HubSpec(ModelSpec):
    """A model for transformers, on the Hugging Face hub or in a folder."""

    revision: str | None = None  # A branch, a tag or a commit of the hub.

    @property
    def place(self) -> str:
        return self.name.removeprefix(HUB)

    @property
    def has_weights(self) -> bool:
        return True


class ResnetSpec(ZooSpec):
    """A ResNet from torchvision. The CIFAR stem keeps small images at full size."""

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
    "alexnet": ZooSpec,
}


def read_model(written: Any) -> ModelSpec:
    if isinstance(written, ModelSpec):
        return written
    if not isinstance(written, dict):
        written = {"factory" if is_reference(written) else "name": written}
    written = keys_spelt_as(written, ("factory", "name"))
    if "factory" in written:
        return FactorySpec.model_validate(written)
    name = written.get("name")
    if name is None:
        raise KeyProblem((), f"give the model a `factory`, or a `name` such as {', '.join(MODELS)}.")
    return _spec_for(name := _own_spelling(str(name))).model_validate(written | {"name": name})


def _own_spelling(name: str) -> str:
    """The name in its library's letter case. timm's names are lower case, but not all of its tags are."""
    if name.lower().startswith(HUB):
        return HUB + name[len(HUB) :]
    if name.lower().startswith(TIMM):
        architecture, dot, tag = name.partition(".")
        return architecture.lower() + dot + tag
    return spelt_as(name, [*MODELS, *TORCHVISION_NAMES, *(TORCHVISION + each for each in TORCHVISION_NAMES)])


def _spec_for(name: str) -> type[ModelSpec]:
    if name in MODELS:
        return MODELS[name]
    if name.startswith(TIMM):
        return TimmSpec
    if name == HUB:
        raise KeyProblem(("name",), f"{HUB} needs a name on the hub, or a folder, behind it.")
    if name.startswith(HUB):
        return HubSpec
    if name.removeprefix(TORCHVISION) in TORCHVISION_NAMES:
        return ZooSpec
    if "/" in name and not name.startswith(TORCHVISION):
        raise KeyProblem(("name",), f"unknown model {name!r}. For Hugging Face's, write {HUB}{name}.")
    if "." in name:
        remedy = f"For timm's, write {TIMM}{name}. For your own, write `factory: file.py:function`."
        raise KeyProblem(("name",), f"unknown model {name!r}. {remedy}")
    problem = unknown("model", name, dict.fromkeys([*MODELS, *TORCHVISION_NAMES]))
    on_the_hub = f" For Hugging Face's, write {HUB}{name}." if "-" in name else ""
    raise KeyProblem(("name",), problem + on_the_hub)
