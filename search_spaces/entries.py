"""One entry under `methods:`, read into the space that its search covers."""

from dataclasses import dataclass, field
from typing import Any

from pydantic import ValidationError

from search_spaces.domains import Choice, Domain, Range, Space, Value, Values, fixed, is_searched
from search_spaces.errors import KeyProblem, unknown
from search_spaces.letter_case import keys_spelt_as, spelt_as
from search_spaces.methods import SETTINGS
from search_spaces.references import is_reference
from search_spaces.resources import Resources
from search_spaces.section import Section, first_problem
from search_spaces.settings import SearchContext, Settings

MAX_CHOICES = 1000


@dataclass(frozen=True)
class Entry:
    """A method under one label, with the values that each of its settings may take."""

    method: str
    space: Space
    # A user's own method keeps its settings as written: reading a study must not run their code.
    unread: dict[str, Any] = field(default_factory=dict)
    resources: dict[str, Any] = field(default_factory=dict)  # Those that differ from the study's.

    def as_written(self) -> dict[str, Any]:
        space = {name: domain.as_written() for name, domain in self.space.items()}
        resources = {"resources": self.resources} if self.resources else {}
        return {"method": self.method} | space | self.unread | resources


class _WrittenRange(Section):
    low: Any
    high: Any
    log: bool = False


def read_entry(label: str, written: Any, context: SearchContext) -> Entry:
    if not isinstance(written, dict | None):
        raise KeyProblem((), f"expected `setting: value` pairs or nothing, got {written!r}.")
    written = keys_spelt_as(written or {}, ("method", "resources"))
    named = "method" in written
    method = spelt_as(written.pop("method", label), SETTINGS)
    try:
        resources = Resources.model_validate(written.pop("resources", None)).model_dump(exclude_unset=True)
    except ValidationError as error:
        raise first_problem(error, under=("resources",)) from None
    if is_reference(method):
        return Entry(method, {}, written, resources)
    if not isinstance(method, str) or method not in SETTINGS:
        problem = unknown("method", method, SETTINGS)
        if str(method).endswith(".py"):
            problem = f"name the class too, as in {method}:MyMethod."
        raise KeyProblem(("method",) if named else (), problem)
    return Entry(method, read_space(method, SETTINGS[method], written, context), {}, resources)


def read_space(
    method: str, settings: type[Settings], written: dict[str, Any], context: SearchContext
) -> Space:
    """Each setting takes what the user wrote, else its default range, else its default value."""
    defaults: Values = {name: each.default for name, each in settings.model_fields.items()}
    space: Space = {name: fixed(value) for name, value in defaults.items()} | settings.ranges(context)
    for name, values in keys_spelt_as(written, defaults).items():
        if name not in defaults:
            raise KeyProblem((str(name),), unknown(f"{method} setting", name, defaults))
        space[name] = _read_domain(settings, name, values)

    _check_against_study(settings, space, context)
    return space


def _read_domain(settings: type[Settings], name: str, written: Any) -> Domain:
    if isinstance(written, dict):
        return _read_range(settings, name, written)
    listed = written if isinstance(written, list | tuple) else [written]
    if not 1 <= len(listed) <= MAX_CHOICES:
        raise KeyProblem((name,), f"a list takes 1 to {MAX_CHOICES} values. Or write {{low: A, high: B}}.")
    return Choice(tuple(dict.fromkeys(_read_value(settings, name, value) for value in listed)))


def _read_range(settings: type[Settings], name: str, written: dict[str, Any]) -> Range:
    try:
        ends = _WrittenRange.model_validate(written)
    except ValidationError as error:
        raise first_problem(error, under=(name,)) from None
    low, high = _read_value(settings, name, ends.low), _read_value(settings, name, ends.high)
    if not isinstance(low, int | float) or not isinstance(high, int | float) or isinstance(low, bool):
        raise KeyProblem((name,), "a range needs two numbers. Write a list to choose among other values.")
    if low > high:
        raise KeyProblem((name,), f"low ({low}) is above high ({high}). Swap them.")
    if ends.log and low <= 0:
        raise KeyProblem((name,), f"a log range must start above 0, got {low}. Raise low, or drop log.")
    return Range(low, high, log=ends.log, whole=isinstance(low, int))


def _read_value(settings: type[Settings], name: str, written: Any) -> Value:
    try:
        return getattr(settings.model_validate({name: written}), name)
    except ValidationError as error:
        if isinstance(written, str) and written.lower() == "none":  # Python's spelling of null.
            return _read_value(settings, name, None)
        raise first_problem(error) from None


def _check_against_study(settings: type[Settings], space: Space, context: SearchContext) -> None:
    for name, (most, why) in settings.limits(context).items():
        domain = space[name]
        for value in domain.values if isinstance(domain, Choice) else (domain.high,):
            if isinstance(value, int | float) and value > most:
                raise KeyProblem((name,), f"{value} is too late: {why}. Use at most {most}.")
    if "kind" in space and is_searched(space["kind"]):
        raise KeyProblem(("kind",), "each kind has its own winner, so it is not searched. Use two labels.")
    if not context.has_budgets:
        for name in ("keep", "percentile"):
            if isinstance(domain := space.get(name, fixed(0)), Choice) and None in domain.values:
                raise KeyProblem((name,), "null needs a budget to solve for. Give a value, or add budgets.")
