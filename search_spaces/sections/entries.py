"""The `methods:` section. Each entry is read into the space that its search covers."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any

from search_spaces.domains import Choice, Space, fixed, is_searched, read_domain
from search_spaces.errors import KeyProblem, unknown
from search_spaces.methods.base import UNEVEN, SearchContext, Settings
from search_spaces.methods.registry import SETTINGS
from search_spaces.methods.sweeping import swept_space
from search_spaces.reading.letter_case import keys_spelt_as, spelt_as
from search_spaces.reading.references import is_reference
from search_spaces.sections.base import as_list, check_name, problems_under
from search_spaces.sections.execution import Resources


@dataclass(frozen=True)
class Entry:
    """A method under one label, with the values that each of its settings may take."""

    method: str
    space: Space
    # A user's own method keeps its settings as written: reading a study must not run their code.
    unread: dict[str, Any] = field(default_factory=dict)
    resources: dict[str, Any] = field(default_factory=dict)  # The keys that override the study's resources.

    def as_written(self) -> dict[str, Any]:
        space = {name: domain.as_written() for name, domain in self.space.items()}
        resources = {"resources": self.resources} if self.resources else {}
        return {"method": self.method} | space | self.unread | resources


def read_entries(written: Any, context: SearchContext, reserved: Collection[str]) -> dict[str, Entry]:
    """Reads `methods:` into an entry for each label. The `reserved` labels are refused."""
    entries = {}
    for label, settings in _by_label(written).items():
        if label in reserved:
            raise KeyProblem((label,), "this label stands for the unpruned model. Choose another.")
        with problems_under(label):
            entries[label] = _read_entry(label, settings, context)
    return entries


def _by_label(written: Any) -> dict[str, Any]:
    """Each label's settings. `methods:` may be absent (all methods), a name, a list of names or a mapping."""
    if written is None:
        return dict.fromkeys(SETTINGS)
    if not isinstance(written, dict):
        names = as_list(written)
        if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
            raise ValueError("write `name: {settings}` for each method, with no dash in front.")
        written = dict.fromkeys(names)
    if not written:
        raise ValueError("name at least one method, or leave this key out to run them all.")
    # Only a label that names its method is respelt. Beside a `method` key, it keeps the user's letter case.
    bare = [
        name
        for name in SETTINGS
        if not isinstance(entry := written.get(spelt_as(name, written)), dict) or "method" not in entry
    ]
    written = keys_spelt_as(written, bare)
    return {check_name(str(label)): settings for label, settings in written.items()}


def _read_entry(label: str, written: Any, context: SearchContext) -> Entry:
    if not isinstance(written, dict | None):
        raise KeyProblem((), f"expected `setting: value` pairs or nothing, got {written!r}.")
    written = keys_spelt_as(written or {}, ("method", "resources"))
    named = "method" in written
    method = spelt_as(written.pop("method", label), SETTINGS)
    with problems_under("resources"):
        resources = Resources.model_validate(written.pop("resources", None)).model_dump(exclude_unset=True)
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
    """Gives each setting what the user wrote, else its default range, else its default value."""
    usual, given = settings.usual_space(context), {}
    for name, values in keys_spelt_as(written, usual).items():
        if name not in usual:
            raise KeyProblem((str(name),), unknown(f"{method} setting", name, usual))
        given[name] = read_domain(settings, name, values)

    if "kind" in usual and None not in given.get("pattern", fixed(None)).grid():
        usual["kind"] = fixed("mask")
    _check_against_study(settings, usual | given, context)
    return swept_space(settings, given, context) if context.sweeps else usual | given


def _check_against_study(settings: type[Settings], space: Space, context: SearchContext) -> None:
    for name, (most, why) in settings.limits(context).items():
        domain = space[name]
        for value in domain.values if isinstance(domain, Choice) else (domain.high,):
            if isinstance(value, int | float) and value > most:
                raise KeyProblem((name,), f"{value} is too late: {why}. Use at most {most}.")
    if "kind" in space and is_searched(space["kind"]):
        raise KeyProblem(("kind",), "each kind has its own winner, so it is not searched. Use two labels.")
    if space.get("kind") == fixed("structured") and space.get("pattern", fixed(None)) != fixed(None):
        raise KeyProblem(("pattern",), "only a mask has a pattern. Add `kind: mask`.")
    if space.get("kind") == fixed("mask") and space.get("depth", fixed(False)) != fixed(False):
        raise KeyProblem(("depth",), "a mask drops no blocks. Drop them first, and mask that model.")
    if context.uniform and True in space.get("factorize", fixed(False)).grid():
        raise KeyProblem(("factorize",), f"no config can state factors. {UNEVEN}")
    if not context.has_budgets:
        for name in ("keep", "percentile"):
            if isinstance(domain := space.get(name, fixed(0)), Choice) and None in domain.values:
                raise KeyProblem((name,), "null needs a budget to solve for. Give a value, or add budgets.")


def most_epochs(entries: Iterable[Entry], context: SearchContext) -> int:
    """The most epochs before fine-tuning, over the dense model and every setting that a method may get."""
    own = (SETTINGS.get(entry.method, Settings).most_epochs(entry.space, context) for entry in entries)
    return max(context.epochs, *own)


def earlier_epochs(entries: Iterable[Entry], context: SearchContext, diagnostics: bool) -> list[int]:
    """The epochs of the dense model's training, before the last, whose weights some method may need."""
    own = (
        SETTINGS.get(each.method, Settings).dense_epochs(each.space, context, diagnostics) for each in entries
    )
    return sorted(epoch for epoch in set[int]().union(*own) if 0 < epoch < context.epochs)
