"""The sections that say how a study runs: `resources:`, `search:` and `tracking:`."""

from contextlib import suppress
from typing import Any, Literal

from pydantic import ValidationError, ValidatorFunctionWrapHandler, field_validator

from search_spaces.domains import is_number
from search_spaces.sections.base import Count, NonNegative, Positive, Section, check_name

_MAX_EXPERIMENT_LENGTH = 240  # MLflow's column holds 256, and a deleted one's successor gets a number.


class Resources(Section):
    """The `resources:` section of a study or a method: what one trial asks for."""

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
        if gpu != "auto" and not (is_number(gpu) and (gpu == 0 or 0.01 <= gpu <= 1)):
            raise ValueError(f"a trial runs on one GPU. Use auto, 0, or a share from 0.01 to 1, got {gpu!r}.")
        return gpu


class Search(Section):
    """The `search:` section: how trials are chosen, stopped and confirmed."""

    sampler: Literal["tpe", "random", "grid"] = "tpe"
    ranges: Literal["extended", "published"] = "extended"
    scheduler: Literal["asha", "none"] = "asha"
    confirm: Literal["selected", "all"] = "selected"
    timeout: Positive | None = None
    trial_timeout: Positive | None = None
    max_concurrent: Count | None = None
    autoscaling: bool | None = None


class Tracking(Section):
    """The `tracking:` section: where MLflow records the study."""

    uri: str | None = None
    experiment: str | None = None  # The default is the study's name.

    @field_validator("uri")
    @classmethod
    def _server_or_database(cls, uri: str | None) -> str | None:
        if uri is not None and uri != "databricks" and ("://" not in uri or uri.startswith("file:")):
            raise ValueError(f"expected a server or a database, such as http://host:5000, got {uri!r}.")
        return uri

    @field_validator("experiment")
    @classmethod
    def _printable(cls, name: str | None) -> str | None:
        return name if name is None else check_name(name, _MAX_EXPERIMENT_LENGTH)
