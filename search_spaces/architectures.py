"""The `model:` section: the built-in networks and their arguments."""

from typing import Annotated, Any, Literal

from pydantic import Field

from search_spaces.errors import KeyProblem, unknown
from search_spaces.section import Count, Section

Width = Annotated[Count, Field(le=16384)]


class MlpSpec(Section):
    """Fully connected layers."""

    name: Literal["mlp"] = "mlp"
    hidden: list[Width] = Field([256, 256, 256], min_length=1, max_length=100)
    activation: Literal["relu", "elu", "tanh"] = "relu"
    batch_norm: bool = False


class CnnSpec(Section):
    """Residual convolutions with BatchNorm, then a fully connected head."""

    name: Literal["cnn"] = "cnn"
    channels: list[Annotated[Count, Field(le=2048)]] = Field([16, 32], min_length=1, max_length=8)
    blocks: Annotated[Count, Field(le=32)] = 1
    head: list[Width] = Field([64], max_length=100)


ModelSpec = MlpSpec | CnnSpec
MODELS: dict[str, type[ModelSpec]] = {"mlp": MlpSpec, "cnn": CnnSpec}


def read_model(written: Any) -> ModelSpec:
    if isinstance(written, MlpSpec | CnnSpec):
        return written
    if not isinstance(written, dict):
        written = {"name": written}
    name = written.get("name")
    if name is None:
        raise KeyProblem((), f"give the model a `name`. Choose from: {', '.join(MODELS)}.")
    if not isinstance(name, str) or name not in MODELS:
        raise KeyProblem(("name",), unknown("model", name, MODELS))
    return MODELS[name].model_validate(written)
