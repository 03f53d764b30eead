"""A table as a study's data, with what the user should know of how it was read."""

from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from search_spaces.errors import InputError, counted, first_few
from search_spaces.records.facts import HeldInputs
from search_spaces.sections.data import DataSpec
from trainables.data.precision import float_type_for
from trainables.data.sources.table.columns import Column, column_of
from trainables.data.sources.table.inputs import fill_values, side_by_side
from trainables.data.sources.table.reading.cells import UNNAMED
from trainables.data.sources.table.samples import Samples, read_files
from trainables.data.splitting import Source
from trainables.runtime.threads import in_threads

_SHOWN = 30


def load_table(spec: DataSpec, task: str) -> Source:
    files = read_files(spec, task)
    main, kept = files["train"], files["train"].table.find("keep", spec.keep)
    every = [*filter(None, in_threads(lambda name: column_of(name, main, name in kept), main.table.columns))]
    columns = [each for each in every if each.is_input]
    unfit = [each for each in every if not each.is_input and each.name not in main.reserved]
    notes = [note for samples in files.values() for note in samples.notes]
    if unfit:
        listed = first_few([f"{each.name!r} ({each.meaning})" for each in unfit], _SHOWN)
        notes.append(f"These columns are left out: {listed}. To keep one, list it in data.keep.")
    if not columns:
        raise InputError(" ".join([f"data: {spec} has no column that could be an input.", *notes]))

    values = {split: _read(columns, samples) for split, samples in files.items()}
    of_numbers, of_text = [c for c in columns if not c.categories], [c for c in columns if c.categories]
    types = in_threads(float_type_for, map(values["train"].get, of_numbers))
    large = [each for each, own in zip(of_numbers, types, strict=True) if own is np.float64]
    dtype = np.result_type(np.float32, *types)
    parts = {split: (side_by_side(values[split], dtype), files[split].targets) for split in files}
    gaps = {each: sum(each.empty_cells(part[each]) for part in values.values()) for each in columns}
    reading: dict[str, Any] = {"columns": [name for column in columns for name in column.input_names]}
    if of_text:
        reading["one_hot"] = {each.name: [*each.categories] for each in of_text}
        listed = first_few([f"{each.name} ({len(each.categories)})" for each in of_text], _SHOWN)
        notes.append(f"These columns are text, and give one input for each of their values: {listed}.")
    if large:
        listed = first_few([each.name for each in large], _SHOWN)
        notes.append(
            f"float32 would blur the large numbers in {listed}, so they are standardised in float64."
        )
    if grouped := [name for name, each in main.numbers.items() if each.has_thousands and not spec.decimal]:
        listed = first_few(grouped, _SHOWN)
        notes.append(f"In {listed}, a mark stands between thousands. If it is decimal, set data.decimal.")
    if ticks := [each.name for each in columns if each.is_tick]:
        notes.append(f"In {first_few(ticks, _SHOWN)}, there is one value or none, so an empty cell is 0.")
    notes += [note for split in [*files][1:] for note in _on_new_texts(values[split], files[split])]
    if where := [f"{count:,} in {each.name}" for each, count in gaps.items() if count]:
        notes.append(
            f"Filled {counted(sum(gaps.values()), 'empty cell')} with the training data's median, or its "
            f"most common text: {first_few(where, _SHOWN)}."
        )

    def as_held(split: str, rows: np.ndarray) -> list[np.ndarray]:
        numbers, own = [values[split][each][rows].astype(dtype) for each in of_numbers], files[split]
        cells = [np.take(*own.table.texts(own.column(each.name), own.rows[rows])) for each in of_text]
        return [np.array(each).T for each in (numbers, cells) if each]

    spellings = {each.name: dict(each.spellings) for each in of_text}
    return Source(
        parts["train"],
        parts.get("test"),
        parts.get("val"),
        reading=reading,
        notes=notes,
        target_names=main.target_names,
        held=HeldInputs.of([parts["train"][0]]).model_copy(update={"spellings": spellings}),
        as_held=as_held,
        fill=partial(fill_values, gaps),
        ties={split: each.ties for split, each in files.items()},
        columns={each.name: each.line(gaps.get(each, 0), each in large) for each in every},
        spare_columns=_by_likelihood([each.name for each in every if each.is_spare], main),
    )


def _on_new_texts(values: dict[Column, np.ndarray], samples: Samples) -> list[str]:
    """A note on the texts of a held-out file that the main one lacks. A column of nothing else is refused."""
    counts, foreign = [], []
    for column, places in values.items():
        if column.categories and not column.is_tick and (is_new := places == len(column.categories)).any():
            cell = samples.table.cell(samples.column(column.name), samples.rows[is_new.argmax()])
            counts.append(f"{is_new.sum():,} like {cell}")
            if (is_new | (places < 0)).all():
                foreign.append(f"{cell} is none of {first_few([*map(repr, column.categories)], 8)}")
    if foreign:
        raise InputError(
            f"data.{samples.key}: {samples.table.source} shares no value with the main file in some columns: "
            f"{'; '.join(foreign[:_SHOWN])}. Spell them alike, or list the columns in data.drop."
        )
    listed = first_few(counts, _SHOWN)
    return [
        f"data.{samples.key} has texts that the main file lacks, whose inputs are all 0: {listed}."
    ] * bool(counts)


def _by_likelihood(spare: list[str], samples: Samples) -> list[tuple[str, ...]]:
    """Sets of columns that a model may have learnt from: identifiers, times or groups, and unnamed ones."""

    def rank(name: str) -> tuple[bool, bool]:
        return name.startswith(UNNAMED), name in samples.roles

    return [tuple(names) for _, names in groupby(sorted(spare, key=rank), rank)]


def _read(columns: list[Column], samples: Samples) -> dict[Column, np.ndarray]:
    names = [samples.column(each.name) for each in columns if not each.categories]
    samples.require_numbers(
        [name for name in names if name in samples.numbers], ", or list them in data.drop"
    )
    return dict(zip(columns, in_threads(partial(Column.read, samples=samples), columns), strict=True))
