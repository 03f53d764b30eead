"""The base of every method's settings."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal

from pydantic import Field

from search_spaces.domains import Range, Space, Values, fixed
from search_spaces.section import Fraction, Section

Kind = Literal["mask", "structured"]

SETTINGS: dict[str, type["Settings"]] = {}


@dataclass(frozen=True)
class Outline:
    """The facts about a study that defaults and limits depend on."""

    epochs: int
    method_epochs: int
    has_budgets: bool


class Settings(Section):
    """One trial's settings. A default is the paper's value, or null where the trial works it out.

    A subclass with a `method` name becomes available in study files. Its docstring and its fields'
    descriptions are what `prunetune list` prints.
    """

    method: ClassVar[str]
    produces: ClassVar[Kind] = "structured"

    @classmethod
    def __pydantic_init_subclass__(cls, **kwargs: Any) -> None:
        if "method" in vars(cls):
            SETTINGS[cls.method] = cls

    @classmethod
    def ranges(cls, outline: Outline) -> Space:
        """What is searched unless the study says otherwise."""
        return {}

    @classmethod
    def first(cls, outline: Outline) -> Values:
        """The settings that a search starts from."""
        return {name: field.default for name, field in cls.model_fields.items()}

    @classmethod
    def limits(cls, outline: Outline) -> dict[str, tuple[int, str]]:
        """The largest value that the study allows a setting, and why."""
        return {}

    @classmethod
    def in_effect(cls, values: Values) -> Values:
        """Leave out the settings that the others make irrelevant, so that equal trials look equal."""
        return values

    def as_space(self) -> Space:
        return {name: fixed(value) for name, value in self}


class KeepSettings(Settings):
    """For methods that can be asked for any size."""

    keep: Fraction | None = Field(None, description="Share of the dense model's size. Null: the budget.")

    @classmethod
    def ranges(cls, outline: Outline) -> Space:
        return {} if outline.has_budgets else {"keep": Range(0.02, 0.8, log=True)}
