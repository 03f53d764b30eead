"""The `train:` and `finetune:` sections."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from search_spaces.errors import KeyProblem
from search_spaces.letter_case import keys_spelt_as, spelt_as
from search_spaces.section import Count, Fraction, NonNegative, Positive, Real, Section, Whole

_USUAL_LR = {"sgd": 0.02, "adam": 0.001, "adamw": 0.001, "adadelta": 1.0}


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

    def lasting(self, epochs: int) -> "Recipe":
        return self.model_copy(update={"epochs": epochs})

    def for_finetuning(self, written: dict[str, Any]) -> dict[str, Any]:
        """Fill in a `finetune:` section from this recipe."""
        inherited, written = self.model_dump() | {"epochs": 2}, keys_spelt_as(written, Recipe.model_fields)
        # One optimiser's learning rate, or one schedule's decay, means nothing to another.
        for owner, dependant in (("optimizer", "lr"), ("schedule", "gamma")):
            if spelt_as(written.get(owner, inherited[owner]), [inherited[owner]]) != inherited[owner]:
                del inherited[dependant]
        return inherited | written


def _inherit_from_train(written: Any, info: ValidationInfo) -> Any:
    if isinstance(written, int):
        written = {"epochs": written}
    if isinstance(written, dict | None) and "train" in info.data:
        return info.data["train"].for_finetuning(written or {})
    return written


FinetuningRecipe = Annotated[Recipe, BeforeValidator(_inherit_from_train)]
