"""What each of a table's columns means: numbers, categories, or nothing that a model should see."""

import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from search_spaces.errors import counted, first_few
from trainables.data.sources.table.dates import DATE
from trainables.data.sources.table.identifiers import is_identifier
from trainables.data.sources.table.numbers import FEW_VALUES
from trainables.data.sources.table.reading.cells import EMPTY, UNNAMED
from trainables.data.sources.table.samples import TARGET, Samples
from trainables.data.sources.table.spelling import folded

MAX_CATEGORIES = 64
MAX_KEPT_CATEGORIES = 1000

_SAMPLE = 4096
_MIXED = 0.05  # With a smaller share of words among numbers, they are slips.
_RANGE = re.compile(r"[<>≤≥]|\d+ ?([-+]|or |more)")  # Such as 3+ or 5more, which is a category however rare.


@dataclass(frozen=True)
class Column:
    """How one column is read. It gives one input, one for each of its categories, or none."""

    name: str
    meaning: str  # In words, for the plan: how it is read, or why it is left out.
    is_input: bool = True
    is_spare: bool = False  # Whether it is left out, but holds numbers that a given model may want.
    is_tick: bool = False  # Whether it holds one value or nothing, so that an empty cell means no.
    categories: tuple[str, ...] = ()
    spellings: tuple[tuple[str, str], ...] = ()  # Each other way in which a category is written.

    @property
    def input_names(self) -> list[str]:
        return [f"{self.name}={category}" for category in self.categories] or [self.name]

    def line(self, empty_cells: int, is_large: bool) -> str:
        """The column's line in the plan. `is_large` says whether its numbers need float64."""
        if not self.is_input:
            return self.meaning if self.meaning == TARGET else f"left out: {self.meaning}"
        filled = f"; {counted(empty_cells, 'empty cell')} filled" * bool(empty_cells)
        return self.meaning + "; standardised in float64" * is_large + filled

    def empty_cells(self, values: np.ndarray) -> int:
        return int(np.count_nonzero(values < 0 if self.categories else np.isnan(values)))

    def read(self, samples: Samples) -> np.ndarray:
        """Each sample's number, or its category's place: -1 if it has none, and past the end if another."""
        name = samples.column(self.name)
        if not self.categories:
            return np.nan_to_num(samples.values(name)) if self.is_tick else samples.values(name)
        cells, places = samples.table.texts(name, samples.rows)
        known = {folded(category): place for place, category in enumerate(self.categories)}
        empty = len(known) if self.is_tick else -1
        codes = [empty if cell.lower() in EMPTY else known.get(folded(cell), len(known)) for cell in cells]
        return np.array(codes, np.int16)[places]


def column_of(name: str, samples: Samples, is_kept: bool) -> Column | None:
    """Decide how to read a column of the main file. None if it has neither a name nor any value."""
    numbers, rows = samples.numbers.get(name), samples.rows
    strays = samples.strays(name) if numbers else rows
    if name in samples.reserved and not is_kept:
        is_spare = name in samples.roles and not len(strays)
        return Column(name, samples.reserved[name], is_input=False, is_spare=is_spare)
    if numbers and not len(strays) and np.isnan(samples.values(name)).all():
        return None if name.startswith(UNNAMED) else Column(name, "it is empty", is_input=False)
    if name.startswith(UNNAMED) and not is_kept:  # pandas and R write their row numbers so.
        return Column(name, "it has no name", is_input=False, is_spare=not len(strays))
    if numbers and len(strays):
        words, cells = (samples.table.texts(name, each[:_SAMPLE])[0] for each in (strays, rows))
        are_many = len(strays) >= _MIXED * len(rows)
        are_categories = len(cells) <= FEW_VALUES and (are_many or all(map(_RANGE.match, words)))
        if are_categories or (are_many and len(words) > FEW_VALUES / 2):
            column = _of_text(name, samples, is_kept)
            why = (
                f"it mixes numbers with text, such as {words[0]!r:.40} in {samples.table.line_of(strays[0])}"
            )
            return column if column.is_input else replace(column, meaning=why)
    if not numbers:
        return _of_text(name, samples, is_kept)
    if not is_kept and is_identifier(name, samples):
        return Column(name, "it only numbers the rows", is_input=False, is_spare=not len(strays))
    if not len(strays) and _holds_one_or_nothing(samples.values(name)):
        return Column(name, "numbers; a tick: 1, or 0 where it is empty", is_tick=True)
    return Column(name, numbers.in_words)


def _holds_one_or_nothing(values: np.ndarray) -> bool:
    return bool(np.fmin.reduce(values) == 1 == np.fmax.reduce(values) and np.isnan(values).any())


def _of_text(name: str, samples: Samples, is_kept: bool) -> Column:
    """Categories go by their commonest spelling, in any letter case."""
    rows, most = samples.rows, MAX_KEPT_CATEGORIES if is_kept else min(MAX_CATEGORIES, len(samples.rows) // 2)
    for part in (rows[:_SAMPLE], rows)[is_kept:]:  # The first rows are enough to show names or free text.
        cells, places = samples.table.texts(name, part)
        written, counts, spelt = Counter[str](), Counter[str](), dict[str, str]()
        for cell, count in zip(cells, np.bincount(places).tolist(), strict=True):
            written[cell] += count * (cell.lower() not in EMPTY)
        for cell, count in (+written).most_common():
            counts[spelt.setdefault(folded(cell), cell)] += count
        are_dates = len(counts) > FEW_VALUES and 2 * sum(bool(DATE.match(cell)) for cell in counts) > len(
            counts
        )
        if is_kept and are_dates:
            return Column(name, "dates, as seconds since 1970")
        if len(part) == len(rows) and not is_kept:
            most = min(most, max(counts.total() // 2, 1))
        if len(counts) > most and not is_kept:
            what = "dates" if are_dates else f"names, codes or free text, with over {most} different values"
            return Column(name, f"it holds {what}", is_input=False)
    categories = sorted((cell for cell, _ in counts.most_common(most)), key=folded)
    others = [
        (cell, spelt[folded(cell)])
        for cell in +written
        if cell not in counts and spelt[folded(cell)] in categories
    ]
    if len(counts) == 1 and counts.total() < len(rows):
        meaning = f"a tick: 1 for {categories[0]!r}, and 0 where it is empty"
        return Column(name, meaning, is_tick=True, categories=tuple(categories), spellings=tuple(others))
    commonest = f", the commonest of {len(counts):,}" * (len(counts) > most)
    meaning = f"{len(categories):,} categories{commonest}: {first_few([*map(repr, categories)], 8)}"
    return Column(name, meaning, categories=tuple(categories), spellings=tuple(others))
