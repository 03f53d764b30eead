"""A table's columns as one array of inputs, and what fills its empty cells."""

from collections.abc import Mapping

import numpy as np

from search_spaces.errors import InputError
from trainables.data.sources.table.columns import Column
from trainables.data.sources.table.spelling import READ_AS_EMPTY
from trainables.data.splitting import Fill
from trainables.runtime.threads import in_threads

MAX_VALUES = 1 << 30

_ROWS_FOR_A_MEDIAN = 10_000
_BLOCK_VALUES = 1 << 18  # About as many values as a core's cache holds.


def side_by_side(values: Mapping[Column, np.ndarray], dtype: np.dtype) -> np.ndarray:
    """Join the columns' inputs, by blocks of rows: each whole column would pass over all the memory."""
    shape = len(next(iter(values.values()))), sum(len(column.input_names) for column in values)
    if shape[0] * shape[1] > MAX_VALUES:
        raise InputError(f"data: its inputs would be over {MAX_VALUES:,} numbers. List columns in data.drop.")
    whole, step = np.empty(shape, dtype), max(1024, _BLOCK_VALUES // shape[1])

    def inputs(column: Column, own: np.ndarray) -> np.ndarray:
        return (
            np.where(own < 0, np.nan, own == np.arange(len(column.categories))) if column.categories else own
        )

    def fill(rows: slice) -> None:
        np.concatenate([inputs(column, own[rows, None]) for column, own in values.items()], 1, whole[rows])

    in_threads(fill, (slice(start, start + step) for start in range(0, len(whole), step)))
    return whole


def fill_values(gaps: Mapping[Column, int], train: np.ndarray) -> Fill:
    """Each column's median or commonest text in the training rows. `gaps` counts its empty cells."""
    row, by_column, end = np.zeros(train.shape[1], train.dtype), dict[str, str | float](), 0
    for column, count in gaps.items():
        # A column without gaps is filled only in new rows, and a sample of it will do for those.
        step = 1 if count else -(-len(train) // _ROWS_FOR_A_MEDIAN)
        own = np.ascontiguousarray(train[::step, (start := end) : (end := end + len(column.input_names))])
        if not len(known := own.compress(~np.isnan(own[:, 0]), axis=0)):
            raise InputError(
                f"data: the column {column.name!r} is empty in every training row. List it in data.drop."
            )
        if column.is_tick:
            if not column.categories:  # A text needs no fill, since an empty one gives 0 as it is.
                by_column[column.name] = 0.0
        elif column.categories:
            row[start + (commonest := int(known.sum(axis=0).argmax()))] = 1
            likely = [each for each in READ_AS_EMPTY if each in column.categories and not count]
            by_column[column.name] = likely[0] if likely else column.categories[commonest]
        else:
            row[start] = np.median(known)
            by_column[column.name] = float(str(row[start]))  # The fewest digits that give this number.
    with_gaps = {column.name: by_column[column.name] for column, count in gaps.items() if count}
    return Fill(row, by_column, {"fill": with_gaps}) if with_gaps else Fill(None, by_column, {})
