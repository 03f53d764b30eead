"""The `train:` section."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from search_spaces.errors import KeyProblem
from search_spaces.sections.base import Count, Fraction, NonNegative, Positive, Real, Section, Whole

_USUAL_LR = {"sgd": 0.02, "adam": 0.001, "adamw": 0.001, "adadelta": 1.0}


def rate_for(optimizer: Any, like: str, rate: float) -> dict[str, float]:
    """The key `lr` for `optimizer`, as far below its usual rate as `rate` is for the optimiser `like`.

    It is never above the usual rate. An unknown optimiser gets no key, and is refused later.
    """
    usual = _USUAL_LR.get(str(optimizer).lower())
    return {"lr": float(f"{usual * min(1, rate / _USUAL_LR[like]):.12g}")} if usual else {}


class Recipe(Section):
    """How to train: for how long, with which optimiser, and at which rates."""

    epochs: Annotated[Whole, Field(ge=0)] = 10
    batch_size: Count = 128
    optimizer: Literal["sgd", "adam", "adamw", "adadelta"] = "sgd"
    lr: Positive = Field(default_factory=lambda known: _USUAL_LR[known["optimizer"]])
    momentum: Annotated[Real, Field(ge=0, lt=1)] = 0.9
    nesterov: bool = False
    weight_decay: NonNegative = 0.0
    schedule: Literal["cosine", "constant", "step", "exponential"] = "cosine"
    gamma: Fraction = Field(default_factory=lambda known: 0.1 if known["schedule"] == "step" else 0.7)
    milestones: list[Fraction] = [0.5, 0.75]
    flip: bool = False
    crop: Annotated[Whole, Field(ge=0, le=256)] = 0
    precision: Literal["float32", "bfloat16"] = "float32"

    @model_validator(mode="after")
    def _nesterov_needs_momentum(self) -> "Recipe":
        if self.nesterov and self.momentum == 0:
            raise KeyProblem(("nesterov",), "needs a momentum above 0. Set one, or drop nesterov.")
        return self

    @property
    def augments(self) -> bool:
        return self.flip or self.crop > 0

    def lasting(self, epochs: int) -> Self:
        return self.model_copy(update={"epochs": epochs})
