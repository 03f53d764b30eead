"""Which columns of a table are inputs, and how each is read."""

import numpy as np
import pytest

from search_spaces.errors import InputError
from tests.support.tables import CLEAN, all_inputs, as_text, table

ROWS = np.arange(200)
DRAW = np.random.default_rng(0)
IDENTIFIERS = {
    "Id": ROWS + 1,
    "n": ROWS,
    "falling": 900 - ROWS,
    "shuffled": DRAW.permutation(200) + 10_001,
    "with gaps": np.sort(DRAW.choice(600, 200, replace=False)),
    "in tens": ROWS * 10,
    "as floats": ROWS + 0.0,
    "CustomerID": DRAW.integers(10**8, size=200),
    "patient_id": ROWS // 2 * 977,
    "ticket no": DRAW.integers(10**8, size=200),
    "patientid": DRAW.integers(10**8, size=200),
    "Kundennummer": DRAW.integers(10**8, size=200),
    "candidate": ROWS,
    "one slip": np.append(ROWS[:-1], 5),
    "sample": [f"S{n:04}" for n in ROWS],
}
MEASUREMENTS = {
    "age": DRAW.integers(18, 90, 200),
    "income": DRAW.integers(10**4, 10**7, 200),
    "sorted": np.sort(DRAW.integers(1000, size=200)),
    "year": 1800 + ROWS,
    "seen": 1_700_000_000 + 60 * ROWS,
    "class_id": ROWS % 5,
    "width": ROWS / 8,
    "price index": DRAW.integers(10**6, size=200),
    "key strokes": DRAW.integers(10**6, size=200),
    "paid": DRAW.integers(10**6, size=200),
}


@pytest.mark.parametrize("name", IDENTIFIERS)
def test_a_column_that_numbers_or_names_the_rows_is_left_out(name, tmp_path):
    data = table(tmp_path, as_text(**{name: IDENTIFIERS[name]}))
    assert data.reading["columns"] == ["noise"] and data.columns[name].startswith("left out")
    assert name in data.notes[0] and "data.keep" in data.notes[0]


def test_columns_that_measure_stay(tmp_path):
    assert table(tmp_path, as_text(**MEASUREMENTS)).reading["columns"] == [*MEASUREMENTS, "noise"]


def test_a_row_number_is_known_though_rows_are_copied_or_it_has_a_total(tmp_path):
    lines = as_text(n=ROWS, size=ROWS % 7).splitlines(keepends=True)
    for content in ([*lines, *lines[5:30]], [*lines, f"Total,{(ROWS % 7).sum()},,\n"]):
        assert table(tmp_path, "".join(content)).reading["columns"] == ["size", "noise"]


def test_a_tables_only_input_stays_unless_it_is_called_an_id(tmp_path):
    assert table(tmp_path, as_text(x=ROWS, noise=None)).reading["columns"] == ["x"]
    with pytest.raises(InputError, match=r"no column that could be an input.*'id'.*data\.keep"):
        table(tmp_path, as_text(id=ROWS, noise=None))


UNFIT = {
    "person": [f"p{n}x" for n in ROWS],
    "voucher": [f"{'V ' * bool(n % 4 == 0)}{1000 + n}" for n in ROWS],
    "room": [f"R{n % 150}" for n in ROWS],
    "day": np.datetime64("2024-01-01") + ROWS,
    "cabin": ["" if n % 4 else f"C{n}" for n in ROWS],
    "void": [""] * 200,
}


def test_columns_that_cannot_be_inputs_are_left_out_together_and_each_can_be_kept(tmp_path):
    data = table(tmp_path, content := as_text(**UNFIT))
    assert data.reading["columns"] == ["noise"] and all(name in data.notes[0] for name in UNFIT)
    assert [*data.columns] == [*UNFIT, "noise", "label"]
    assert (data.columns["day"], data.columns["noise"]) == ("left out: it holds dates", "numbers")
    kept = table(tmp_path, content, keep=["ROOM", "day"])
    assert len(kept.reading["one_hot"]["room"]) == 150
    assert sorted(all_inputs(kept)[:, 150]) == [1_704_067_200 + 86_400 * n for n in ROWS]


COLOURS = ["red", "Green", "red", "blue"]
MIXED = "id,size,colour,label\n" + "".join(
    f"{row},{row**2 if row % 10 else ('', 'NaN', 'NA')[row % 3]},{COLOURS[row % 4] * (row != 7)},{row % 2}\n"
    for row in range(80)
)


def test_text_is_one_hot_and_empty_cells_are_filled_from_training_rows_alone(tmp_path):
    content = MIXED.replace("red", "RED ", 2).replace("red", "ｒｅｄ", 1)
    data = table(tmp_path, content, normalize="none", keep="id")
    ids = data.train.inputs[:, 0]
    median = np.median(ids[ids % 10 != 0] ** 2)
    assert median != np.median([row**2 for row in range(80) if row % 10])
    for row, size, *colour in all_inputs(data).tolist():
        assert size == (row**2 if row % 10 else median)
        assert colour == [
            name == ("red" if row == 7 else COLOURS[int(row) % 4]) for name in ("blue", "Green", "red")
        ]
    assert data.reading == {
        "columns": ["id", "size", "colour=blue", "colour=Green", "colour=red"],
        "one_hot": {"colour": ["blue", "Green", "red"]},
        "fill": {"size": median, "colour": "red"},
    }
    assert data.columns["colour"] == "3 categories: 'blue', 'Green', 'red'; 1 empty cell filled"
    assert "9 empty cells" in data.notes[1] and "8 in size, 1 in colour" in data.notes[1]


def test_columns_and_classes_are_named_in_any_case(tmp_path):
    data = table(tmp_path, CLEAN, target="Label", drop="WIDTH", classes=["MOTH", "Bee", "käfer"])
    assert data.reading["columns"] == ["größe"] and data.class_names == ("MOTH", "Bee", "käfer")


def test_columns_of_one_name_are_both_inputs(tmp_path):
    assert table(tmp_path, CLEAN.replace("width", "größe")).reading["columns"] == ["größe", "größe.1"]


def test_a_table_is_split_by_class_and_normalised_by_its_training_columns(tmp_path):
    data = table(tmp_path, CLEAN)
    counts = [np.bincount(split.targets).tolist() for split in data.splits.values()]
    assert counts == [[14] * 3, [2] * 3, [4] * 3]
    for split in data.splits.values():
        rows = ((split.inputs[:, 0] - 1000) / 7.25).round().astype(int)
        assert (rows % 3 == split.targets).all()
    inputs, _ = next(data.train.batches())
    assert inputs.mean(0).abs().max() < 1e-5 and (inputs.std(0, correction=0) - 1).abs().max() < 1e-5
    assert table(tmp_path, CLEAN, split_seed=1).fingerprint != data.fingerprint
    assert table(tmp_path, CLEAN.replace("1007.25", "1007.5")).fingerprint != data.fingerprint


def test_numbers_with_many_different_words_among_them_are_left_out_for_that_reason(tmp_path):
    data = table(tmp_path, as_text(dose=[n / 8 if n % 5 != 1 else f"<{n}" for n in range(100)]))
    assert data.columns["dose"] == "left out: it mixes numbers with text, such as '<1' in line 3"


@pytest.mark.parametrize("cells", [np.sort(DRAW.choice(10**7, 200)), [*range(120), *range(80)]])
def test_numbers_that_run_through_a_table_sorted_by_class_are_left_out_under_any_name(cells, tmp_path):
    assert table(tmp_path, as_text(MRN=cells, label=ROWS // 120)).reading["columns"] == ["noise"]
    assert table(tmp_path, as_text(MRN=cells)).reading["columns"] == ["MRN", "noise"]


def test_an_empty_cell_in_a_column_of_ticks_is_0(tmp_path):
    data = table(tmp_path, as_text(n=ROWS % 4, smokes=["x", "", "", "X"] * 50, drinks=["", 1] * 100))
    assert {tuple(row[:3]) for row in all_inputs(data)} == {(0, 1, 0), (1, 0, 1), (2, 0, 0), (3, 1, 1)}


def test_a_rare_open_range_among_a_few_numbers_is_a_category(tmp_path):
    data = table(tmp_path, as_text(doors=["5more", *[2, 4] * 50]))
    assert data.reading["one_hot"] == {"doors": ["2", "4", "5more"]}
