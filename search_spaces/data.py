"""The `data:` section."""

from typing import Annotated, Literal, get_args

from pydantic import Field, model_validator

from search_spaces.errors import KeyProblem
from search_spaces.section import Fraction, Real, Section, Seed, Whole

DataName = Literal[
    "digits", "x-shape", "mnist", "fashion-mnist", "cifar10", "cifar100", "flowers102", "cub200", "imagenet"
]
DATA_SETS = get_args(DataName)

_OF_ANY_SIZE = (None, "flowers102", "cub200", "imagenet")


class DataSpec(Section):
    name: DataName | None = None
    path: str | None = None
    root: str | None = None
    download: bool = True
    image_size: Annotated[Whole, Field(ge=4, le=1024)] | None = None
    normalize: Literal["standard", "unit"] = "standard"
    val_fraction: Annotated[Real, Field(gt=0, lt=1)] = 0.1
    train_fraction: Fraction = 1.0
    split_seed: Seed = 0

    @model_validator(mode="after")
    def _one_source(self) -> "DataSpec":
        if (self.name is None) == (self.path is None):
            raise KeyProblem(
                (), f"give either the `path` of an image folder, or a `name`: {', '.join(DATA_SETS)}."
            )
        if self.image_size and self.name not in _OF_ANY_SIZE:
            raise KeyProblem(("image_size",), f"{self.name} comes in one size. Drop this key.")
        return self

    def __str__(self) -> str:
        return str(self.name or self.path)
