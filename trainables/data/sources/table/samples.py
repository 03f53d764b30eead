"""Which rows of a table are samples, and each one's target, group and time."""

import re
from functools import cached_property
from pathlib import Path

import numpy as np
from pyarrow import compute, string

from search_spaces.errors import InputError, counted
from search_spaces.reading.letter_case import spelt_as
from search_spaces.sections.data import DataSpec
from search_spaces.sections.metrics import CLASSIFICATION, REGRESSION
from trainables.data.holding_out import Ties
from trainables.data.precision import float_type_for
from trainables.data.sources.table import spelling
from trainables.data.sources.table.dates import readings_of
from trainables.data.sources.table.numbers import Numbers, read_numbers
from trainables.data.sources.table.reading.files import read_table
from trainables.data.sources.table.sums import rows_of_sums

TARGET = "the target"

_MOST_MISSING = 0.2
_GAPS_AMONG_NUMBERS = (".", "-", "--", "na")
_SHOWN = 8
_GROUPS, _ORDERS = "its groups stay within one split", "its latest rows are held out"


class Samples:
    """The samples in the file that the study's `key` names. Its other files are read like the `main` one."""

    def __init__(self, spec: DataSpec, key: str, task: str, main: "Samples | None" = None) -> None:
        self.table = table = read_table(spec, key)
        self.target_names = table.find("target", spec.targets)
        dropped = (
            [spelt_as(name, table.columns) for name in spec.drop] if main else table.find("drop", spec.drop)
        )
        self.key = key
        group, order = (
            name and self.column(name, by)
            for by, name in (("group", spec.group), ("order_by", spec.order_by))
        )
        self.roles = {name: role for name, role in ((group, _GROUPS), (order, _ORDERS)) if name}
        # The columns to which the study gives another part than that of an input, and that part in words.
        self.reserved = dict.fromkeys(dropped, "data.drop lists it") | self.roles
        self.reserved |= dict.fromkeys(self.target_names, TARGET)
        inputs = [] if spec.text else [name for name in table.columns if name not in dropped]
        like = {spelt_as(name, table.columns): each for name, each in main.numbers.items()} if main else {}
        names = [*dict.fromkeys([*inputs, *self.target_names, *self.roles])]
        self.numbers: dict[str, Numbers] = read_numbers(
            table, names, spec.decimal, like, self.target_names * (task == REGRESSION)
        )
        self.rows, self.notes = np.arange(len(table.columns[names[0]])), list[str]()

        if inputs and self.numbers and len(self.rows):
            self._leave_out_sums()
        is_named = len(self.target_names) == 1 and (spec.classes or self.target_names[0] not in self.numbers)
        if task == CLASSIFICATION or (task != REGRESSION and is_named):
            self.targets = self._labels(self.target_names[0], spec.classes, main)
        else:
            values = self._quantities()
            self.targets = values.astype(float_type_for(values) if task == REGRESSION else np.float32)
        self.ties = Ties(self._groups(group) if group else None, self._times(order) if order else None)

    @cached_property
    def is_sorted_by_class(self) -> bool:
        """Whether each class fills one long run of rows. Quantities, which are a matrix, have none."""
        if self.targets.ndim > 1:
            return False
        firsts = self.targets[np.append(True, self.targets[1:] != self.targets[:-1])]
        return 1 < len(firsts) < len(self.rows) / 8 and len({*firsts}) == len(firsts)

    def column(self, name: str, key: str = "") -> str:
        """This file's spelling of a column's name, which `key` or the main file gives."""
        return name if name in self.table.columns and not key else self.table.find(key or self.key, [name])[0]

    def strays(self, name: str) -> np.ndarray:
        """The samples' rows in which a column of numbers holds something else."""
        is_stray = self.numbers[name].is_stray
        return self.rows[is_stray[self.rows]] if is_stray.any() else self.rows[:0]

    def values(self, name: str) -> np.ndarray:
        """The samples' numbers in a column, or its dates in seconds since 1970. An empty cell is NaN."""
        if name in self.numbers:
            self.require_numbers([name])
            values = self.numbers[name].values
            return values if len(values) == len(self.rows) else values[self.rows]
        cells, places = self.table.texts(name, self.rows)
        readings = readings_of(["" if spelling.is_missing(cell) else cell for cell in cells])
        if not readings or (readings[0].argsort() != readings[-1].argsort()).any():
            problem = "could be dates in several orders" if readings else "are not all numbers or all dates"
            raise InputError(
                f"data: {self.table.source}, {self.table.cell(name, self.rows[0])} and the cells below it "
                f"{problem}. Write numbers, or dates such as 2024-01-31."
            )
        return readings[0][places]

    def require_numbers(self, names: list[str], otherwise: str = "") -> None:
        """Refuse, all at once, the columns that hold anything but numbers."""
        firsts = {name: self.strays(name) if name in self.numbers else self.rows for name in names}
        if places := [self.table.cell(name, rows[0]) for name, rows in firsts.items() if len(rows)]:
            raise InputError(
                f"data: {self.table.source}, {' is not a number; '.join(places[:30])} is not a number. "
                f"Mend or empty such cells{otherwise}."
            )

    def _leave_out_sums(self) -> None:
        if rows := rows_of_sums([each.values for each in self.numbers.values()]):
            lines = ", ".join(map(self.table.line_of, rows[:_SHOWN])) + ", ..." * (len(rows) > _SHOWN)
            self._leave_out(np.isin(self.rows, rows), f"of sums, which total other rows: {lines}")

    def _leave_out(self, is_out: np.ndarray, why: str) -> None:
        self.notes.append(
            f"Left out of {Path(self.table.source).name}: {counted(is_out.sum(), 'row')} {why}."
        )
        self.rows = self.rows[~is_out]

    def _leave_out_missing(self, is_missing: np.ndarray, remedy: str) -> None:
        """Leave out the rows that have no target. Those that are blank altogether go without a word."""
        rows, is_blank = self.rows[is_missing], np.ones(is_missing.sum(), bool)
        for cells in self.table.columns.values():
            is_blank &= np.asarray(compute.equal(cells.take(rows).cast(string()).fill_null(""), ""))
        self.rows, rows = np.setdiff1d(self.rows, rows[is_blank], assume_unique=True), rows[~is_blank]
        if not len(self.rows):
            raise InputError(f"data: {self.table.source} has no rows below its header. Is it the right file?")
        if len(rows) > _MOST_MISSING * len(self.rows):
            raise InputError(
                f"data: in {self.table.source}, {len(rows):,} of the {len(self.rows):,} rows have no target, "
                f"as in {self.table.cell(self.target_names[0], rows[0])}. {remedy} Otherwise delete them."
            )
        if len(rows):
            self._leave_out(
                np.isin(self.rows, rows), f"without a target, from {self.table.line_of(rows[0])} on"
            )

    def _quantities(self) -> np.ndarray:
        self.require_numbers(self.target_names, ", or predict another column")
        values = np.column_stack([*map(self.values, self.target_names)])
        self._leave_out_missing(is_missing := np.isnan(values).any(axis=1), "Fill them in, if you can.")
        return values[~is_missing]

    def _labels(self, name: str, listed: list[str], main: "Samples | None") -> np.ndarray:
        cells, places = self.table.texts(name, self.rows)
        cells = [cell.replace("\xa0", " ") for cell in cells]  # A no-break space looks like any other.
        if main and not listed:  # Another program may have written this file, with True for true.
            known = np.unique(main.targets).astype(str).tolist()
            cells = [spelt_as(cell, known) for cell in cells]
        gaps = _GAPS_AMONG_NUMBERS if name in self.numbers else ()
        missing = {cell for cell in cells if spelling.is_missing(cell) or cell in gaps}
        is_missing = np.array(
            [cell in missing and spelt_as(cell, listed) not in listed for cell in cells], bool
        )
        remedy = (
            "If that is a real class, list all the classes in data.classes, and leave no cell of it empty."
        )
        self._leave_out_missing(is_missing[places], remedy)
        places, present = places[~is_missing[places]], {*np.array(cells)[~is_missing].tolist()}
        if broken := [cell for cell in present if "\n" in cell or "\r" in cell]:
            row = self.rows[(places == cells.index(broken[0])).argmax()]
            raise InputError(f"data: {self.table.source}, {self.table.cell(name, row)} spans several lines.")
        is_decimal = any(re.search(r"\d[.,eE]", cell) for cell in present) and not present <= {*listed}
        if is_decimal and name in self.numbers and not len(self.strays(name)):
            return self.values(name)  # 1.0 is the class 1.
        return np.array(cells)[places]

    def _groups(self, name: str) -> np.ndarray:
        cells, places = self.table.texts(name, self.rows)
        groups = ["" if spelling.is_missing(cell) else spelling.folded(cell) for cell in cells]
        return np.array(groups)[places]

    def _times(self, name: str) -> np.ndarray:
        if (is_empty := np.isnan(times := self.values(name))).any():
            place = self.table.cell(name, self.rows[is_empty.argmax()])
            raise InputError(
                f"data.order_by: {self.table.source}, {place} is empty. Fill it in, or delete the row."
            )
        # 03.2021 and 17032021 are dates, but as numbers they are in the order of their months or days.
        front, year = np.divmod((times * 1e4).round() if times.max() < 13 else times, 1e4)
        if 1900 <= year.min() <= year.max() <= 2100 and 0 < front.min() < front.max() <= 3112:
            raise InputError(
                f"data.order_by: {self.table.source}, {self.table.cell(name, self.rows[0])} and the cells "
                "below it end in a year, and do not sort as numbers. Write dates such as 2024-01-31."
            )
        return times


def read_files(spec: DataSpec, task: str) -> dict[str, Samples]:
    """The samples of each split that has a file."""
    main = Samples(spec, "path", task)
    return {"train": main} | {
        key: Samples(spec, key, task, main) for key in ("test", "val") if getattr(spec, key)
    }
