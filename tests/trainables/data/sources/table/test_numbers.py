"""Numbers as people write them, and numbers that are too large for float32."""

import numpy as np
import pyarrow as pa
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from search_spaces.errors import InputError
from search_spaces.sections.data import DataSpec
from tests.support.tables import all_inputs, as_text, table
from trainables.data.sources.loading import load_data
from trainables.data.sources.table.numbers import read_numbers
from trainables.data.sources.table.reading.cells import Table

AMOUNTS = [900 + 37 * (n % 50) for n in range(60)]
SWAPPED = str.maketrans(".,", ",.")


def read(cells, decimal=None, points_are_decimal=False, **others):
    columns = {"x": cells} | others
    made = Table(
        "t.csv", [*columns], [*map(pa.array, columns.values())], "line {}".format, points_are_decimal
    )
    return read_numbers(made, [*columns], decimal, {})["x"].values.tolist()


@given(
    st.lists(st.floats(-1e30, 1e30), min_size=1, max_size=5), st.sampled_from(["{!r}", "{:,.2f}", "{:.5E}"])
)
def test_a_number_reads_the_same_with_either_mark(values, form):
    cells = [*map(form.format, [*values, 0.5])]
    expected = [float(cell.replace(",", "")) for cell in cells]
    assert read(cells) == expected == read([cell.translate(SWAPPED) for cell in cells])


def test_long_numbers_round_as_pythons_do():
    cells = [f"{number:.25g}" for number in np.random.default_rng(0).lognormal(0, 15, 2000)]
    assert read(cells) == [*map(float, cells)]


@pytest.mark.parametrize(("delimiter", "mark"), [(";", ","), (";", "."), ("\t", "."), (",", ","), (",", " ")])
def test_a_mark_beside_smaller_whole_numbers_stands_between_thousands(delimiter, mark, tmp_path):
    cells = [f'"{amount:,}"'.replace(",", mark) for amount in AMOUNTS]
    data = table(tmp_path, as_text(delimiter, amount=cells, noise=np.arange(60) % 7))
    assert sorted(all_inputs(data)[:, 0]) == sorted(AMOUNTS)


@pytest.mark.parametrize(
    ("cells", "keys", "values"),
    [
        (["1,011", "2,5"], {}, [1.011, 2.5]),
        (["1.011,50-", "3-", "2"], {}, [-1011.5, -3, 2]),
        (["1,011", "0,937"], {}, [1.011, 0.937]),
        (["1.011", "1.000.000"], {}, [1011, 1e6]),
        (["1,011", "2,500"], {"other": ["0,5", "1"]}, [1.011, 2.5]),
        (["1,011", "2,500"], {"other": ["0.5", "1"]}, [1011, 2500]),
        (["1,011", "937"], {"other": ["0.5", "1"]}, [1011, 937]),
        (["1,011", "937"], {"decimal": ","}, [1.011, 937]),
        (["1.011", "2.500"], {"points_are_decimal": True}, [1.011, 2.5]),
        (["1,00,000", "12,34,567", "937"], {}, [1e5, 1234567, 937]),
        (["1'011.5", "\u22123", "(2.5)", "+4", "TRUE"], {}, [1011.5, -3, -2.5, 4, 1]),
        ([f"${n},000.50" for n in range(1, 20)], {}, [1000 * n + 0.5 for n in range(1, 20)]),
        ([f"{n},5 %" for n in range(20)], {}, [n + 0.5 for n in range(20)]),
    ],
)
def test_each_column_is_read_as_its_owner_means_it(cells, keys, values):
    assert read(cells, **keys) == values


@pytest.mark.parametrize("cells", [["1,011", "2,500"], ["1.011", "2.500"], ["1,011", "7"]])
def test_a_mark_that_may_be_either_names_the_key(cells):
    with pytest.raises(InputError, match=rf"line 0, column 'x': '{cells[0]}' .* data\.decimal"):
        read(cells)


def test_all_columns_with_a_slip_are_refused_at_once(tmp_path):
    first, second = ([*np.arange(59) % 17 / 2, slip] for slip in ("large", "1O"))
    with pytest.raises(InputError, match=r"line 61, column 'a': 'large' .* column 'b': '1O' is not a"):
        table(tmp_path, as_text(a=first, b=second))


TIMES = 1_700_000_000 + np.arange(60) ** 2 % 127


@pytest.mark.parametrize("form", ["table", "arrays"])
def test_large_numbers_are_standardised_before_they_are_rounded(form, tmp_path):
    np.savez(tmp_path / "a.npz", x=np.column_stack([TIMES, np.arange(60) % 7]), y=np.arange(60) % 2)
    arrays = DataSpec(path=tmp_path / "a.npz")
    data = table(tmp_path, as_text(seen=TIMES)) if form == "table" else load_data(arrays)
    inputs, _ = next(data.train.batches())
    times = data.train.inputs[:, 0] - TIMES[0]
    assert inputs.dtype == torch.float32 and len(set(times)) == len(times)
    np.testing.assert_allclose(inputs[:, 0], (times - times.mean()) / times.std(), atol=1e-6)


@pytest.mark.parametrize(
    "cells", [np.arange(60) % 50 * 1e9, np.arange(60) / 7 + 1000, np.arange(60) % 9 + 1e6]
)
def test_numbers_that_float32_keeps_apart_stay_in_it(cells, tmp_path):
    data = table(tmp_path, as_text(a=cells))
    assert data.train.inputs.dtype == np.float32 and data.normalization.keys() == {"mean", "std"}


@pytest.mark.parametrize("form", ["CHF {}", "R$ {}", "{} kr.", "{} sq ft"])
def test_a_unit_may_be_a_currencys_code_or_several_words(form):
    assert read([*map(form.format, AMOUNTS)]) == AMOUNTS


def test_a_dash_beside_a_currency_is_zero():
    assert read([*map("$ {}".format, AMOUNTS), "$ -"]) == [*AMOUNTS, 0]


def test_a_target_with_a_unit_and_few_values_is_a_quantity(tmp_path):
    assert {*table(tmp_path, as_text(label=["10%", "20%"] * 30), "regression").train.targets.ravel()} == {
        10,
        20,
    }


def test_a_lone_small_number_does_not_make_thousands_of_three_decimals():
    with pytest.raises(InputError, match=r"data\.decimal"):
        read(["16.421", "12", "3.118"])
