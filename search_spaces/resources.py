"""The `resources:` section, of the study or of one method."""

from typing import Any, Literal

from pydantic import field_validator

from search_spaces.section import NonNegative, Positive, Section


class Resources(Section):
    """What one trial asks for."""

    cpu: Positive = 1
    gpu: NonNegative | Literal["auto"] = "auto"
    device: Literal["auto", "cpu"] = "auto"

    @field_validator("cpu")
    @classmethod
    def _whole_above_one(cls, cpu: float) -> float:
        if cpu < 0.01 or (cpu > 1 and cpu % 1):
            raise ValueError(f"use a whole number, or a fraction from 0.01 to 1, got {cpu}.")
        return cpu

    @field_validator("gpu", mode="before")
    @classmethod
    def _at_most_one(cls, gpu: Any) -> Any:
        number = isinstance(gpu, int | float) and not isinstance(gpu, bool)
        if gpu != "auto" and not (number and (gpu == 0 or 0.01 <= gpu <= 1)):
            raise ValueError(f"a trial runs on one GPU. Use auto, 0, or a share from 0.01 to 1, got {gpu!r}.")
        return gpu
