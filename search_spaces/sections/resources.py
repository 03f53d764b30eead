"""The `resources:` section, of the study or of one method."""

from contextlib import suppress
from typing import Any, Literal

from pydantic import ValidationError, ValidatorFunctionWrapHandler, field_validator

from search_spaces.sections.base import NonNegative, Positive, Section


class Resources(Section):
    """What one trial asks for."""

    cpu: Positive | Literal["auto"] = "auto"
    gpu: NonNegative | Literal["auto"] = "auto"
    device: Literal["auto", "cpu"] = "auto"

    @field_validator("cpu", mode="wrap")
    @classmethod
    def _whole_above_one(cls, written: Any, read: ValidatorFunctionWrapHandler) -> Any:
        with suppress(ValidationError):
            if (cpu := read(written)) == "auto" or 0.01 <= cpu <= 1 or cpu % 1 == 0:
                return cpu
        raise ValueError(f"use auto, a whole number, or a fraction from 0.01 to 1, got {written!r}.")

    @field_validator("gpu", mode="before")
    @classmethod
    def _at_most_one(cls, gpu: Any) -> Any:
        number = isinstance(gpu, int | float) and not isinstance(gpu, bool)
        if gpu != "auto" and not (number and (gpu == 0 or 0.01 <= gpu <= 1)):
            raise ValueError(f"a trial runs on one GPU. Use auto, 0, or a share from 0.01 to 1, got {gpu!r}.")
        return gpu
