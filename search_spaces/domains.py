"""The values that one setting may take in a search, and how a study file writes them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeGuard

from pydantic import ValidationError

from search_spaces.errors import KeyProblem
from search_spaces.sections.base import Section, first_problem, problems_under

Value = bool | int | float | str | None
Values = dict[str, Value]

FINETUNE_RATE = "finetune.lr"  # The name of a searched fine-tuning rate among a trial's settings.

# A grid takes this many points from a range of real numbers.
GRID_POINTS = 5
MAX_CHOICES = 1000


@dataclass(frozen=True)
class Choice:
    """A setting that takes one value of a list. A fixed setting is a choice of one."""

    values: tuple[Value, ...]

    def nearest(self, wanted: Value) -> Value:
        if wanted in self.values:
            return wanted
        numbers = [value for value in self.values if isinstance(value, int | float)]
        if numbers and isinstance(wanted, int | float):
            return min(numbers, key=lambda value: abs(value - wanted))
        return self.values[0]

    def grid(self) -> tuple[Value, ...]:
        return self.values

    def as_written(self) -> Any:
        return self.values[0] if len(self.values) == 1 else list(self.values)

    def __str__(self) -> str:
        return " | ".join(show(value) for value in self.values)


@dataclass(frozen=True)
class Grid(Choice):
    """The values that a sweep gives a setting, in order, and whether their scale is logarithmic."""

    log: bool = False


@dataclass(frozen=True)
class Range:
    """Any number from `low` to `high`, both included."""

    low: float
    high: float
    log: bool = False
    whole: bool = False

    def nearest(self, wanted: Value) -> float:
        """The closest number in the range, or its middle when `wanted` is no number."""
        if isinstance(wanted, int | float):
            return self._typed(min(max(wanted, self.low), self.high))
        return self.at(0.5)

    def grid(self) -> range | tuple[Value, ...]:
        if self.whole:
            return range(int(self.low), int(self.high) + 1)
        inner = (self.at(step / (GRID_POINTS - 1)) for step in range(1, GRID_POINTS - 1))
        return tuple(dict.fromkeys((self.low, *inner, self.high)))

    def as_written(self) -> Any:
        ends = {"low": self._typed(self.low), "high": self._typed(self.high)}
        return ends | {"log": True} if self.log else ends

    def __str__(self) -> str:
        ends = f"{show(self._typed(self.low))} to {show(self._typed(self.high))}"
        return f"{ends} (log)" if self.log else ends

    def at(self, share: float) -> float:
        """The number that lies this share of the way from `low` to `high`, on the range's scale."""
        if self.log:
            value = math.exp(math.log(self.low) * (1 - share) + math.log(self.high) * share)
        else:
            value = self.low * (1 - share) + self.high * share
        return self._typed(min(max(float(f"{value:.12g}"), self.low), self.high))

    def _typed(self, value: float) -> float:
        return round(value) if self.whole else float(value)


Domain = Choice | Range
Space = dict[str, Domain]


def fixed(value: Value) -> Choice:
    return Choice((value,))


def is_number(value: Any) -> TypeGuard[float]:
    return isinstance(value, int | float) and not isinstance(value, bool)


def is_searched(domain: Domain) -> bool:
    return len(domain.grid()) > 1


def clip(domain: Domain, low: float = -math.inf, high: float = math.inf) -> Domain:
    """Cut a range down to [low, high]. One that lies outside becomes its nearer end; a list stays whole."""
    if isinstance(domain, Choice):
        return domain
    start, end = max(domain.low, low), min(domain.high, high)
    if start >= end:
        return fixed(domain.nearest(end))
    return replace(domain, low=start, high=end)


def show(value: Value) -> str:
    """A value as a study file would spell it, short enough for a table."""
    if isinstance(value, float):
        return f"{value:.3g}"
    if isinstance(value, bool):
        return str(value).lower()
    return "null" if value is None else str(value)


def show_each(values: Mapping[str, Value]) -> list[str]:
    """Each setting with its value, as in "rho 0.05"."""
    return [f"{name} {show(value)}" for name, value in values.items()]


class _WrittenRange(Section):
    low: Any
    high: Any
    log: bool = False


def read_domain(section: type[Section], name: str, written: Any) -> Domain:
    """Reads a value, a list or a range for the key `name`, and checks each value as `section` would."""
    if isinstance(written, dict):
        return _read_range(section, name, written)
    listed = written if isinstance(written, list | tuple) else [written]
    if not 1 <= len(listed) <= MAX_CHOICES:
        raise KeyProblem((name,), f"a list takes 1 to {MAX_CHOICES} values. Or write {{low: A, high: B}}.")
    return Choice(tuple(dict.fromkeys(_read_value(section, name, value) for value in listed)))


def _read_range(section: type[Section], name: str, written: dict[str, Any]) -> Range:
    with problems_under(name):
        ends = _WrittenRange.model_validate(written)
    low, high = _read_value(section, name, ends.low), _read_value(section, name, ends.high)
    if not isinstance(low, int | float) or not isinstance(high, int | float) or isinstance(low, bool):
        raise KeyProblem((name,), "a range needs two numbers. Write a list to choose among other values.")
    if low > high:
        raise KeyProblem((name,), f"low ({low}) is above high ({high}). Swap them.")
    if ends.log and low <= 0:
        raise KeyProblem((name,), f"a log range must start above 0, got {low}. Raise low, or drop log.")
    return Range(low, high, log=ends.log, whole=isinstance(low, int))


def _read_value(section: type[Section], name: str, written: Any) -> Value:
    try:
        return getattr(section.model_validate({name: written}), name)
    except ValidationError as error:
        if isinstance(written, str) and written.lower() == "none":  # None is Python's spelling of null.
            return _read_value(section, name, None)
        raise first_problem(error) from None
