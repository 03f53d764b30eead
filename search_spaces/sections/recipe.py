"""The `train:` and `finetune:` sections."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    ModelWrapValidatorHandler,
    PrivateAttr,
    ValidationInfo,
    field_serializer,
    model_validator,
)

from search_spaces.domains import Domain, is_searched, read_domain
from search_spaces.errors import KeyProblem
from search_spaces.reading.letter_case import keys_spelt_as, spelt_as
from search_spaces.sections.base import Count, Fraction, NonNegative, Positive, Real, Section, Whole
from search_spaces.sections.metrics import LANGUAGE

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


def gentle(written: dict[str, Any], task: Any) -> dict[str, Any]:
    """`train` with defaults for a pretrained transformer, which those for random weights would ruin."""
    written = keys_spelt_as(written, Recipe.model_fields)
    rate = rate_for(written.get("optimizer", "adamw"), "adamw", 3e-5)
    return {"epochs": 0, "batch_size": 1 if task == LANGUAGE else 32, "optimizer": "adamw"} | rate | written


class Finetuning(Recipe):
    """The recipe after pruning. It can have a teacher and a warm-up, and its rate can be searched."""

    distill: Annotated[Real, Field(ge=0, le=1)] = 0.0
    temperature: Positive = 2.0
    warmup_epochs: NonNegative = 0.0

    _rates: Domain | None = PrivateAttr(None)

    @property
    def rates(self) -> Domain | None:
        """The rates to search, if `lr` was written as a list or a range. `lr` itself is then one of them."""
        return self._rates

    @property
    def notes(self) -> list[str]:
        asked = {"distill": self.distill, "warmup_epochs": self.warmup_epochs, "lr": self._rates}
        return [
            f"finetune.{key} plays no part, since finetune.epochs is 0."
            for key, value in asked.items()
            if value and not self.epochs
        ]

    @model_validator(mode="wrap")
    @classmethod
    def _read_rates(cls, written: Any, build: ModelWrapValidatorHandler["Finetuning"]) -> "Finetuning":
        if not isinstance(written, dict) or not isinstance(written.get("lr"), dict | list | tuple):
            return build(written)
        rates = read_domain(Recipe, "lr", written["lr"])
        built = build(written | {"lr": rates.nearest(None)})
        built._rates = rates if is_searched(rates) else None
        return built

    @model_validator(mode="after")
    def _warmup_ends(self) -> "Finetuning":
        if self.warmup_epochs > self.epochs > 0:
            raise KeyProblem(("warmup_epochs",), f"fine-tuning ends before that. Use at most {self.epochs}.")
        return self

    @field_serializer("lr")
    def _write_rates(self, lr: float) -> Any:
        return self._rates.as_written() if self._rates else lr


def _inherit_from_train(written: Any, info: ValidationInfo) -> Any:
    if isinstance(written, Recipe):
        return written.model_dump()
    if isinstance(written, int | str):
        written = {"epochs": written}
    if not isinstance(written, dict | None) or "train" not in info.data:
        return written
    inherited = info.data["train"].model_dump() | {"epochs": 0 if info.data.get("task") == LANGUAGE else 2}
    written = keys_spelt_as(written or {}, Finetuning.model_fields)

    def is_another(key: str) -> bool:
        return spelt_as(written.get(key, inherited[key]), [inherited[key]]) != inherited[key]

    if is_another("optimizer"):
        inherited |= rate_for(written["optimizer"], inherited["optimizer"], inherited["lr"])
    if is_another("schedule"):  # One schedule's decay means nothing to another.
        del inherited["gamma"]
    return inherited | written


FinetuningRecipe = Annotated[Finetuning, BeforeValidator(_inherit_from_train)]
