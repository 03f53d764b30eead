"""A value, a list or a range, as a study file writes it for one key."""

from typing import Any

from pydantic import ValidationError

from search_spaces.domains import Choice, Domain, Range, Value
from search_spaces.errors import KeyProblem
from search_spaces.sections.base import Section, first_problem

MAX_CHOICES = 1000


class _WrittenRange(Section):
    low: Any
    high: Any
    log: bool = False


def read_domain(section: type[Section], name: str, written: Any) -> Domain:
    if isinstance(written, dict):
        return _read_range(section, name, written)
    listed = written if isinstance(written, list | tuple) else [written]
    if not 1 <= len(listed) <= MAX_CHOICES:
        raise KeyProblem((name,), f"a list takes 1 to {MAX_CHOICES} values. Or write {{low: A, high: B}}.")
    return Choice(tuple(dict.fromkeys(_read_value(section, name, value) for value in listed)))


def _read_range(section: type[Section], name: str, written: dict[str, Any]) -> Range:
    try:
        ends = _WrittenRange.model_validate(written)
    except ValidationError as error:
        raise first_problem(error, under=(name,)) from None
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
        if isinstance(written, str) and written.lower() == "none":  # Python's spelling of null.
            return _read_value(section, name, None)
        raise first_problem(error) from None
