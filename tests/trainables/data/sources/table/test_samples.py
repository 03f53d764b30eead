"""Which rows of a table are samples: none that totals others, and none without a target."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

from search_spaces.errors import InputError
from tests.support.tables import CLEAN, all_inputs, as_text, table
from trainables.data.sources.table.sums import rows_of_sums

DRAW = np.random.default_rng(0)
SALES = pd.DataFrame(
    {
        "a": DRAW.uniform(1, 9, 90).round(2),
        "region": np.repeat(["north", "south", "west"], 30),
        "change": DRAW.normal(size=90).round(2),
        "label": DRAW.uniform(10, 90, 90).round(2),
    }
)


def total(rows, word="Total", **changes):
    return pd.DataFrame([rows.drop(columns="region").sum().round(2).to_dict() | {"region": word} | changes])


def by_region(place):
    return [part for _, rows in SALES.groupby("region") for part in (rows, total(rows, "Σ"))[::place]]


WITH_SUMS = {  # With the lines that hold them.
    "last": ([SALES, total(SALES)], [92]),
    "first": ([total(SALES, "合計"), SALES], [2]),
    "in the middle": ([SALES[:40], total(SALES, "Итого"), SALES[40:]], [42]),
    "no label": ([SALES, total(SALES, "")], [92]),
    "label among numbers": ([SALES, total(SALES, "", a="Summe")], [92]),
    "target alone": ([SALES, total(SALES, a=None, change=None)], [92]),
    "some are means": ([SALES, total(SALES, a=SALES["a"].mean())], [92]),
    "rounded": ([SALES, total(SALES).round()], [92]),
    "subtotals below": ([*by_region(1), total(SALES)], [32, 63, 94, 95]),
    "subtotals above": ([total(SALES), *by_region(-1)], [2, 3, 34, 65]),
    "and a mean": (
        [SALES, total(SALES), total(SALES.assign(**SALES[["a", "change", "label"]] / 90))],
        [92, 93],
    ),
    "one sum among means": (
        [SALES, total(SALES, a=SALES["a"].mean(), change=SALES["change"].mean())],
        [92],
    ),
    "total first, subtotals below": ([total(SALES), *by_region(1)], [2, 33, 64, 95]),
    "subtotals at the end": ([SALES, *by_region(1)[1::2], total(SALES)], [92, 93, 94, 95]),
    "subtotals anywhere": ([*by_region(1)[3::2], total(SALES), SALES, by_region(1)[1]], [2, 3, 4, 95]),
    "three levels": (
        [*by_region(1)[:4], total(SALES[:60]), *by_region(1)[4:], total(SALES[60:]), total(SALES)],
        [32, 63, 64, 95, 96, 97],
    ),
    "twice": ([total(SALES), SALES, total(SALES)], [2, 93]),
}


@pytest.mark.parametrize("how", WITH_SUMS)
def test_a_row_of_sums_is_left_out_and_its_line_named(how, tmp_path):
    parts, lines = WITH_SUMS[how]
    clean = table(tmp_path, SALES.to_csv(index=False), "regression")
    data = table(tmp_path, pd.concat(parts)[[*SALES]].to_csv(index=False), "regression")
    assert data.fingerprint == clean.fingerprint
    assert data.notes[0].endswith(f": {', '.join(f'line {line}' for line in lines)}.")


def test_a_row_of_sums_is_no_class(tmp_path):
    content = pd.concat([SALES, total(SALES)]).to_csv(index=False)
    assert table(tmp_path, content, target="region").class_names == ("north", "south", "west")


def test_one_exact_sum_is_enough_even_of_gains_and_losses():
    draw = np.random.default_rng(2)
    gains, amounts = draw.normal(0, 500, 200).round(2), draw.uniform(1, 900, 200).round(2)
    gains[0] -= gains.sum() - 700
    years = [np.full(201, 2020.0 + n) for n in range(5)]
    assert rows_of_sums([np.append(gains, 700), years[0]]) == [200]
    assert rows_of_sums([*years, np.insert(amounts, 77, amounts.sum())]) == [77]


def test_no_row_of_an_ordinary_table_is_taken_for_sums():
    draw = np.random.default_rng(1)
    kinds = [
        lambda n: draw.normal(size=n),
        lambda n: draw.lognormal(0, 3, n).round(2),
        lambda n: draw.poisson(draw.choice([0.05, 0.5, 3]), n),
        lambda n: draw.integers(2, size=n),
        lambda n: np.sort(draw.integers(50, size=n)),
        np.arange,
    ]
    for _ in range(500):
        count = draw.choice([20, 60, 400])
        columns = [kinds[kind](count) + 0.0 for kind in draw.integers(len(kinds), size=draw.integers(2, 9))]
        assert rows_of_sums(columns) == []


def test_no_row_of_a_designed_experiment_is_taken_for_sums():
    rows = np.arange(120.0)
    for start, *periods in product((0, 1), (3, 4), (2, 3, 4), (3, 5)):
        assert rows_of_sums([10 * (rows % period + start) for period in periods]) == []
        assert rows_of_sums([*np.array([*product(*map(range, periods))]).T + float(start)]) == []


def with_missing(word, every):
    return as_text(
        size=np.arange(100) % 17, label=[word if n % every == 0 else "ab"[n % 2] for n in range(100)]
    )


@pytest.mark.parametrize("word", ["NA", "", "N/A", "NaN", "?", "null", "#N/A"])
def test_rows_without_a_target_are_left_out_and_counted(word, tmp_path):
    data = table(tmp_path, with_missing(word, 5))
    assert data.class_names == ("a", "b") and len(all_inputs(data)) == 80
    assert "20 rows without a target, from line 2 on" in data.notes[0]


@pytest.mark.parametrize("word", [".", "-", "#NULL!"])
def test_a_sign_for_nothing_is_no_class_among_numbers(word, tmp_path):
    assert table(tmp_path, as_text(label=[word, 0, 1, 0, 1, 1] * 20)).class_names == ("0", "1")


def test_a_missing_quantity_is_left_out_too(tmp_path):
    data = table(tmp_path, as_text(label=["NA", *np.arange(59) / 2]), "regression")
    assert len(all_inputs(data)) == 59 and "1 row without a target" in data.notes[0]


def test_a_common_na_may_be_a_class_and_is_one_where_it_is_listed(tmp_path):
    with pytest.raises(InputError, match=r"25 of the 100 rows have no target.*data\.classes.*delete"):
        table(tmp_path, with_missing("NA", 4))
    data = table(tmp_path, with_missing("NA", 4), classes=["a", "b", "NA"])
    assert data.class_names == ("a", "b", "NA") and len(all_inputs(data)) == 100


def test_a_no_break_space_in_a_class_is_a_space(tmp_path):
    spaced = CLEAN.replace("bee", "honey bee")
    assert table(tmp_path, spaced.replace(" ", "\xa0", 7)).class_names == ("Käfer", "honey bee", "moth")


@pytest.mark.parametrize(
    ("content", "keys", "words"),
    [
        (CLEAN.replace("bee", "Bee", 1), {}, "differ only in case"),
        (CLEAN.replace("bee", "moth").replace("Käfer", "moth"), {}, "only one class, 'moth'"),
        (CLEAN + "1,1,wasp", {}, r"class wasp \(1 sample\) is too small"),
        (CLEAN, {"target": "width", "drop": "label"}, "is no class.*task: regression"),
        (CLEAN, {"classes": ["bee", "moth"]}, "unknown class 'Käfer'"),
    ],
    ids=range(5),
)
def test_faulty_classes_name_the_cause(content, keys, words, tmp_path):
    with pytest.raises(InputError, match=words):
        table(tmp_path, content, **keys)
