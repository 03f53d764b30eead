"""What a sweep varies of a method, over which values, and what it holds still."""

import math
from collections.abc import Iterable
from contextlib import suppress
from itertools import pairwise
from statistics import median

from search_spaces.domains import (
    Choice,
    Domain,
    Grid,
    Range,
    Space,
    Value,
    fixed,
    is_number,
    is_searched,
    read_domain,
)
from search_spaces.errors import KeyProblem
from search_spaces.methods.base import OwnSettings, SearchContext, Settings
from search_spaces.sections.base import words_of
from search_spaces.sections.sweep import FEWEST_VALUES

# A user's number without a range is tried at these multiples of its default.
_FACTORS = (1 / 4, 1 / 2, 1, 2, 4)


def swept_space(settings: type[Settings], written: Space, context: SearchContext) -> Space:
    """A range for each of the method's own settings, and one value for every other.

    That value is the one that the study fixes, or else the nearest to the paper's that the study allows.
    """
    paper = settings.default_values() | settings.paper_values
    allowed = settings.usual_space(context) | {name: fixed(paper[name]) for name in settings.paper_values}
    held = {name: domain.nearest(paper[name]) for name, domain in (allowed | written).items()}
    held |= {"keep": None} if "keep" in held else {}  # The budget decides it.
    space: Space = {name: fixed(value) for name, value in held.items()}
    idle = settings.idle(held | {name: paper[name] for name in settings.own_settings})
    for name in settings.own_settings:
        # A user's method may declare many settings, so one that the study fixes stays fixed.
        is_pinned = issubclass(settings, OwnSettings) and name in written and not is_searched(written[name])
        if name not in idle and not is_pinned:
            default = settings.sweep_ranges(context).get(name) or _around_its_default(settings, name)
            own = settings.papers_choice(held, context)[name]
            space[name] = _with_enough_values(written.get(name, default), default, own)
    return space


def varied_together(names: list[str]) -> list[list[str]]:
    """The settings of each of a method's grids. Two form one grid; more are varied one at a time."""
    return [names] if len(names) <= 2 else [[name] for name in names]


def _with_enough_values(written: Domain, default: Domain, paper: Value) -> Domain:
    """The written values if they are enough. Two numbers become a range, and others gain the default's."""
    if len(written.grid()) >= FEWEST_VALUES:
        return written
    values = [*written.grid()]
    if len(numbers := _numbers(values)) == 2:
        low, high = numbers
        between = Range(low, high, getattr(default, "log", False) and low > 0, isinstance(low + high, int))
        if len(between.grid()) >= FEWEST_VALUES:
            return between
    if isinstance(default, Choice):  # Words and switches have nothing between them.
        return written if len(values) == 2 else default
    joined = dict.fromkeys([*spread(default, paper, FEWEST_VALUES + 1).values, *values])
    return Choice(tuple(joined)) if values != [None] and len(joined) >= FEWEST_VALUES else default


def _around_its_default(settings: type[Settings], name: str) -> Domain:
    """The values for a setting that has no range: all of a switch or a choice, or multiples of a number."""
    field = settings.model_fields[name]
    if isinstance(field.default, bool):
        return Choice((False, True))
    if words := words_of(field.annotation):
        return Choice(tuple(words))
    allowed: list[Value] = []
    for factor in _FACTORS if is_number(field.default) else ():
        value = factor * field.default
        with suppress(KeyProblem):  # The setting's own limits may forbid it.
            allowed += read_domain(settings, name, round(value) if field.annotation is int else value).grid()
    return Choice(tuple(_numbers(set(allowed))) or (field.default,))


def _numbers(values: Iterable[Value]) -> list[float]:
    return sorted(filter(is_number, values))


def spread(domain: Domain, paper: Value, count: int) -> Grid:
    """A list as it is, or `count` values of a range: its ends, the paper's, and round numbers between.

    Each new value halves the widest gap, so a finer grid holds all the values of a coarser one.
    """
    if isinstance(domain, Choice):
        numbers = _numbers(domain.values)
        words = [value for value in domain.values if not is_number(value)]
        # A list is on a logarithmic scale if it spans a factor of ten, and crowds at its lower end.
        is_wide = not words and numbers[-1] >= 10 * numbers[0] > 0
        return Grid((*numbers, *words), log=is_wide and median(numbers) < numbers[-1] / 3)
    taken = sorted({domain.nearest(each) for each in (domain.low, domain.high, paper)})
    scale = math.log if domain.log else float
    while len(taken) < count:
        gaps = [(low, high) for low, high in pairwise(taken) if not domain.whole or high - low > 1]
        if not gaps:
            break
        low, high = max(gaps, key=lambda gap: (round(scale(gap[1]) - scale(gap[0]), 9), gap[0]))
        taken = sorted([*taken, _round_middle(Range(low, high, domain.log, domain.whole))])
    return Grid(tuple(taken), domain.log)


def _round_middle(gap: Range) -> float:
    """The roundest number in the middle third of the gap."""
    low, middle, high = (gap.at(share) for share in (1 / 3, 1 / 2, 2 / 3))
    rounded = (gap.nearest(float(f"{middle:.{digits}g}")) for digits in range(1, 13))
    found = next((each for each in rounded if low <= each <= high), middle)
    return min(max(found, int(gap.low) + 1), int(gap.high) - 1) if gap.whole else found
