"""Tables, arrays and Datasets."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from search_spaces.errors import InputError
from search_spaces.sections.data import DataSpec
from tests.support.helpers import run_trial, task_from
from tests.support.paper_data import write_classes
from trainables.data.sources.images import stored_images
from trainables.data.sources.loading import load_data
from trainables.data.sources.table.numbers import parse_number
from trainables.data.streamed import Streamed
from trainables.runtime.seeds import seeded_generator

NAMES = ["Käfer", "bee", "moth"]
ROWS = [(f"{1000 + 7.25 * row}", f"{(row % 11) / -8}", NAMES[row % 3]) for row in range(60)]
CLEAN = "\n".join(",".join(row) for row in [("größe", "width", "label"), *ROWS]) + "\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-le"),
    "code page": CLEAN.encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n").encode(),
    "CR": CLEAN.replace("\n", "\r").encode(),
    "semicolons": GERMAN.encode(),
    "thousands": GERMAN.replace("\n1", "\n1.").encode(),
    "sep line": f"sep=;\n{GERMAN}".encode(),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n").encode(),
    "title": f"Insects, by label\nlabel,,\n\n{CLEAN}".encode(),
    "spaces and quotes": CLEAN.replace(",", ", ").replace("bee", '"bee"').encode(),
    "empty columns": CLEAN.replace("\n", ",,\n").encode(),
    "letter case": CLEAN.replace("label", "LABEL").encode(),
    "row numbers": "".join(f"{n or ''},{line}\n" for n, line in enumerate(CLEAN.splitlines())).encode(),
}


def table(folder, content, **keys):
    (folder / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return load_data(DataSpec(**{"path": str(folder / "t.csv"), "target": "label"} | keys))


@pytest.mark.parametrize("how", SAVED)
def test_a_table_as_people_save_it_equals_the_clean_one(how, tmp_path):
    clean, saved = table(tmp_path, CLEAN), table(tmp_path, SAVED[how])
    assert (saved.fingerprint, saved.class_names) == (clean.fingerprint, tuple(NAMES))
    assert saved.reading == {"columns": ["größe", "width"]}


def test_a_no_break_space_in_a_class_is_a_space(tmp_path):
    spaced = CLEAN.replace("bee", "honey bee")
    assert table(tmp_path, spaced.replace(" ", "\xa0", 7)).class_names == ("Käfer", "honey bee", "moth")


def test_a_table_is_split_by_class_and_normalised_by_its_training_columns(tmp_path):
    data = table(tmp_path, CLEAN)
    assert [np.bincount(split.targets).tolist() for split in data.splits.values()] == [
        [14] * 3,
        [2] * 3,
        [4] * 3,
    ]
    for split in data.splits.values():
        rows = ((split.inputs[:, 0] - 1000) / 7.25).round().astype(int)
        assert (rows % 3 == split.targets).all()
    inputs, _ = next(data.train.batches())
    assert inputs.mean(0).abs().max() < 1e-5 and (inputs.std(0, correction=0) - 1).abs().max() < 1e-5
    assert table(tmp_path, CLEAN, split_seed=1).fingerprint != data.fingerprint
    assert table(tmp_path, CLEAN.replace("1007.25", "1007.5")).fingerprint != data.fingerprint


@pytest.mark.parametrize(
    ("content", "keys", "words"),
    [
        (CLEAN.replace("\n1", "\n$1"), {}, "line 2, .*'\\$1000.0' is not a number"),
        (CLEAN.replace("\n1", "\nid1"), {}, "'größe': the column is text with 60 different values"),
        (CLEAN.replace("1007.25", "large"), {}, "line 3, .*'large' is not a number"),
        (CLEAN.replace("1007.25", "1007,25"), {}, "line 3: 4 cells, but the header has 3"),
        (GERMAN.replace("1007,25", "1007.25"), {}, "'1007.25' is not a number with the decimal mark ','"),
        (CLEAN.replace("bee", "", 1), {}, "line 3, column 'label': the class is empty"),
        (CLEAN.replace("bee", '"bee', 1), {}, "quote is not closed"),
        (CLEAN.replace("bee", "Bee", 1), {}, "differ only in case"),
        (CLEAN.replace("bee", "moth").replace("Käfer", "moth"), {}, "only one class, 'moth'"),
        (CLEAN + "1,1,wasp", {}, r"class wasp \(1 sample\) is too small"),
        (CLEAN, {"target": "lable"}, "Did you mean 'label'"),
        (CLEAN.replace("label", "LABEL").replace("width", "Label"), {}, "unknown column 'label'"),
        (CLEAN, {"target": "width", "drop": "label"}, "is no class.*task: regression"),
        (CLEAN, {"classes": ["bee", "moth"]}, "unknown class 'Käfer'"),
        (CLEAN.replace("width", "größe"), {}, "2 columns called"),
        (CLEAN.partition("\n")[2], {}, "no header"),
        ("a,label\n" + '"1,234",x\n"2,345",y\n' * 20, {}, "Set data.decimal"),
        ("a,label\n", {}, "no rows"),
        ("", {}, "no header"),
        (b"PK\x03\x04", {}, "workbook"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 60 else "",
)
def test_a_faulty_table_names_the_cause(content, keys, words, tmp_path):
    with pytest.raises(InputError, match=words):
        table(tmp_path, content, **keys)


COLOURS = ["red", "Green", "red", "blue"]
MIXED = "id,size,colour,label\n" + "".join(
    f"{row},{row**2 if row % 10 else ('', 'NaN', 'NA')[row % 3]},{COLOURS[row % 4] * (row != 7)},{row % 2}\n"
    for row in range(80)
)


def test_text_is_one_hot_and_empty_cells_are_filled_from_training_rows_alone(tmp_path):
    data = table(tmp_path, MIXED.replace("red", "RED ", 2).replace("red", "ｒｅｄ", 1), normalize="none")
    ids = data.train.inputs[:, 0]
    median = np.median(ids[ids % 10 != 0] ** 2)
    assert median != np.median([row**2 for row in range(80) if row % 10])
    for row, size, *colour in np.vstack([split.inputs for split in data.splits.values()]).tolist():
        assert size == (row**2 if row % 10 else median)
        assert colour == [
            name == ("red" if row == 7 else COLOURS[int(row) % 4]) for name in ("blue", "Green", "red")
        ]
    assert data.reading == {
        "columns": ["id", "size", "colour=blue", "colour=Green", "colour=red"],
        "one_hot": {"colour": ["blue", "Green", "red"]},
        "fill": {"size": median, "colour": "red"},
    }
    assert "colour ('blue', 'Green', 'red')" in data.notes[0] and "9 empty cells" in data.notes[1]
    assert "8 in size, 1 in colour" in data.notes[1]


def test_columns_and_classes_are_named_in_any_case(tmp_path):
    data = table(tmp_path, CLEAN, target="Label", drop="WIDTH", classes=["MOTH", "Bee", "käfer"])
    assert data.reading["columns"] == ["größe"] and data.class_names == ("MOTH", "Bee", "käfer")


@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(["{!r}", "{:,.3f}", "{:E}"]))
def test_a_number_reads_the_same_with_either_mark(value, form):
    text = form.format(value)
    expected = float(text.replace(",", ""))
    assert parse_number(text, ".") == expected == parse_number(text.translate(str.maketrans(".,", ",.")), ",")


def arrays(folder, **stored):
    np.savez(folder / "a.npz", **stored)
    return load_data(DataSpec(path=str(folder / "a.npz")))


X, Y = np.random.RandomState(0).randint(0, 255, (40, 3, 6, 6), dtype=np.uint8), np.arange(40) % 2


def test_arrays_in_other_layouts_equal_the_plain_ones(tmp_path):
    plain = arrays(tmp_path, x_train=X, y_train=Y, x_test=X[:4], y_test=Y[:4])
    last = X.transpose(0, 2, 3, 1)
    for y in (Y[:, None], np.eye(2)[Y], Y + 1.0, np.array(["cat", "dog"])[Y], 2 * Y - 1):
        other = arrays(tmp_path, X_train=last, y_train=y, X_test=last[:4], y_test=y[:4])
        assert other.fingerprint == plain.fingerprint
    assert other.class_names == ("-1", "1") and "stand for the classes -1, 1" in other.notes[-1]


@pytest.mark.parametrize(
    ("stored", "words"),
    [
        ({"x_train": X, "y_train": Y, "x_test": X, "y_test": Y + 1}, "'2' is in the test split, but missing"),
        ({"x_train": X, "y_train": Y, "x_test": X}, "only one of x_test and y_test"),
        ({"x": X, "y": Y[1:]}, "40 inputs and 39 labels"),
        ({"x": X, "y": Y.astype(object)}, "never unpickled"),
        ({"x": np.where(X[7, 0, 0, 0] == X, np.nan, X), "y": Y}, "holds NaN"),
        ({"images": X}, "holds images"),
    ],
)
def test_faulty_arrays_name_the_cause(stored, words, tmp_path):
    with pytest.raises(InputError, match=words):
        arrays(tmp_path, **stored)


FACTORY = """
import random, torch
from torch.utils.data import DataLoader, Dataset, random_split

class Points(Dataset):
    def __init__(self, noise): self.noise = noise
    def __len__(self): return 100
    def __getitem__(self, row):
        return torch.tensor([row % 2, row / 100 + self.noise * random.random()]), ("even", "odd")[row % 2]

def load(noise=0):
    train, test = random_split(Points(noise), [80, 20])
    return DataLoader(train), test
"""


def test_a_factorys_datasets_are_taken_as_they_are_and_random_transforms_stay_random(tmp_path):
    (tmp_path / "data.py").write_text(FACTORY)
    spec = {"factory": f"{tmp_path}/data.py:load"}
    plain = load_data(DataSpec(**spec))
    inputs, labels = next(plain.test.batches())
    assert (
        plain.class_names == ("even", "odd")
        and inputs[:, 0].tolist() == labels.tolist()
        and len(labels) == 20
    )

    task = task_from(data=spec | {"args": {"noise": 1}})
    epochs = [
        next(task.data.train.batches(100, seeded_generator(seed)))[0][:, 1].sort()[0] for seed in (0, 0, 1)
    ]
    assert torch.equal(epochs[0], epochs[1]) and not torch.equal(epochs[0], epochs[2])
    assert run_trial(task, "spline", {}, 0.5, tmp_path / "model").status == "complete"


def test_images_that_exceed_memory_are_streamed_with_the_same_result(tmp_path, monkeypatch):
    write_classes(tmp_path / "photos", 20, side=8)
    spec = DataSpec(path=str(tmp_path / "photos"))
    with monkeypatch.context() as patch:
        patch.setattr(stored_images, "room_for_pixels", lambda _: 100)
        streamed = load_data(spec)
    stored = load_data(spec)
    assert isinstance(streamed.train.inputs, Streamed) and not isinstance(stored.train.inputs, Streamed)
    assert streamed.fingerprint == stored.fingerprint
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)  # So that another process reads ahead.
    torch.testing.assert_close(
        *(list(data.train.batches(2, seeded_generator(0))) for data in (streamed, stored))
    )
