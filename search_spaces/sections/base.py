"""The base of every part of a study file, and the value types that the parts share."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any, ClassVar, Literal, get_args, get_origin

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from search_spaces.errors import KeyProblem, unknown
from search_spaces.reading.letter_case import keys_spelt_as, spelt_as


def as_plain(value: Any) -> Any:
    """`value` with Python's own numbers and lists in place of the scalars and vectors of NumPy or torch."""
    if isinstance(value, dict):
        return {as_plain(key): as_plain(each) for key, each in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(as_plain, value))
    if (axes := getattr(value, "ndim", None)) == 1:
        return [*map(as_plain, value)]
    if axes == 0:  # A float32 of 0.7 means 0.7, and not the 0.699999988 that it holds.
        return float(f"{value.item():.7g}") if str(value.dtype).endswith("float32") else value.item()
    return value


def _as_number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"expected a number, got {str(value).lower()}.")
    if isinstance(value, str) and re.fullmatch(r"[-+]?\d+,\d+", value):
        raise ValueError(f"expected a number, got {value!r}. Use a decimal point, and no other separator.")
    return value


def as_list(written: Any) -> Any:
    """Turns one value into a list of one, and null into an empty list."""
    if written is None:
        return []
    return [written] if isinstance(written, int | float | str) else written


def check_name(name: str, longest: int = 100) -> str:
    visible = name.replace("\u200c", "").replace("\u200d", "")  # Joiners are part of Persian, and of emoji.
    if not visible.strip() or len(name) > longest or not visible.isprintable():
        raise ValueError(f"a name takes 1 to {longest} printable characters, got {name!r}.")
    return name


def _without_repeats(values: list[float]) -> list[float]:
    if len(set(values)) < len(values):
        raise ValueError(f"{values} repeats a value. List each one once.")
    return values


Distinct = AfterValidator(_without_repeats)
Listed = BeforeValidator(as_list)
Whole = Annotated[int, BeforeValidator(_as_number)]
Real = Annotated[float, BeforeValidator(_as_number)]
Count = Annotated[Whole, Field(ge=1)]
Positive = Annotated[Real, Field(gt=0)]
NonNegative = Annotated[Real, Field(ge=0)]
Fraction = Annotated[Real, Field(gt=0, le=1)]
Seed = Annotated[Whole, Field(ge=0, lt=2**32)]


class Section(BaseModel):
    """A mapping with fixed keys. A key that it does not know is an error, never ignored."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)

    main_key: ClassVar[str] = ""  # The key that a word alone stands for, as in `data: digits`.

    @model_validator(mode="before")
    @classmethod
    def _known_keys_in_any_case(cls, given: Any) -> Any:
        if given is None:
            return {}
        if isinstance(given, str) and cls.main_key:
            given = {cls.main_key: given}
        if isinstance(given, dict):
            given = keys_spelt_as(as_plain(given), cls.model_fields)
            for key in given:
                if key not in cls.model_fields:
                    raise KeyProblem((str(key),), unknown("key", key, cls.model_fields))
            return {
                key: spelt_as(value, words_of(cls.model_fields[key].annotation))
                for key, value in given.items()
            }
        return given


def words_of(annotation: Any) -> list[Any]:
    """The values of every Literal in a type annotation."""
    parts = get_args(annotation)
    return (
        [*parts] if get_origin(annotation) is Literal else [word for part in parts for word in words_of(part)]
    )


def first_problem(error: ValidationError) -> KeyProblem:
    """Put pydantic's first complaint in our words. Later ones are often its echoes."""
    detail = error.errors()[0]
    path, given, context = detail["loc"], detail["input"], detail.get("ctx", {})
    cause = context.get("error")
    if isinstance(cause, KeyProblem):
        return KeyProblem((*path, *cause.path), cause.problem)
    if isinstance(cause, ValueError):
        return KeyProblem(path, str(cause))
    if detail["type"] == "missing":
        return KeyProblem(path, "this key is required. `prunetune init` writes an example.")
    if detail["type"] == "literal_error" and (known := re.findall(r"'([^']*)'", context["expected"])):
        return KeyProblem(path, unknown("value", given, known))
    if detail["type"] in ("model_type", "dict_type"):
        return KeyProblem(path, f"expected `key: value` pairs, got {given!r}.")
    complaint = detail["msg"].removeprefix("Input ").split(",")[0]
    return KeyProblem(path, f"{complaint[0].lower()}{complaint[1:]}, got {given!r}.")


@contextmanager
def problems_under(*path: str) -> Iterator[None]:
    """Raises the first problem that a check finds as a KeyProblem, with `path` in front of its own."""
    try:
        yield
    except (ValidationError, KeyProblem) as error:
        problem = first_problem(error) if isinstance(error, ValidationError) else error
        raise KeyProblem((*path, *problem.path), problem.problem) from None
