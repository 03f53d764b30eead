"""Giving trained weights the columns of a table that they learnt from, even those that name its rows."""

from collections.abc import Callable
from itertools import accumulate

from search_spaces.errors import InputError, counted, first_few
from search_spaces.sections.data import DataSpec
from trainables.data.dataset import Dataset


def with_columns_for_weights(
    data: Dataset, spec: DataSpec, load: Callable[[DataSpec], Dataset], fit: Callable[[Dataset], object]
) -> Dataset:
    """`data`, or the table with so many of its left-out columns of numbers that the weights take it.

    `fit` raises if the model cannot take a reading, and else says whether the model is trained.
    """
    if not data.spare_columns:
        return data
    try:
        fit(data)
        return data
    except InputError as error:
        problem = str(error)
    is_about_columns = False
    for kept in accumulate(data.spare_columns):
        wider = load(spec.model_copy(update={"keep": [*spec.keep, *kept]}))
        try:
            if fit(wider):
                return wider.with_cautions(
                    f"The given weights take {counted(wider.input_shape[0], 'input')}, so they also get "
                    f"{_listed(kept)}, which a new model would not. A column that numbers the rows can give "
                    "the target away, and flatter the scores."
                )
        except InputError as error:
            is_about_columns |= str(error) != problem
    if is_about_columns and "data.keep" not in problem:
        problem += (
            f" The table gives {counted(data.input_shape[0], 'input')}, without {_listed(kept)}. "
            "List any of those that the model takes in data.keep."
        )
    raise InputError(problem)


def _listed(names: tuple[str, ...]) -> str:
    return first_few([*map(repr, names)], 8)
