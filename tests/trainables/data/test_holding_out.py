"""Splits keep equal inputs and groups together, test on the latest rows, and take files of their own."""

from itertools import combinations

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from search_spaces.errors import InputError
from search_spaces.sections.conditions import PruneArguments
from search_spaces.sections.data import DataSpec
from tests.support.tables import as_text, table
from trainables.data.holding_out import Ties, hold_out
from trainables.data.shared_samples import check_shared_samples
from trainables.data.sources.loading import load_data
from trainables.models.for_prune import fit_to_model

ROWS = np.arange(200)
PLACE = ROWS + 0.5  # An input that shows each sample's row.


def rows_in(data):
    return [split.inputs[:, 0].astype(int) for split in data.splits.values()]


def are_apart(*parts):
    return not any({*first} & {*second} for first, second in combinations(parts, 2))


@given(st.integers(0, 2**32 - 1), st.integers(10, 80), st.booleans())
def test_a_group_is_never_cut_and_the_share_is_near_the_one_asked_for(seed, groups, by_class):
    draw = np.random.default_rng(seed)
    group = draw.permutation(400) % groups
    labels = group % 2 if by_class else draw.integers(2, size=400)
    (rest, _), (held, _) = hold_out((group, labels), 0.2, seed, "data", "ab", ties=Ties(group))
    assert are_apart(rest, held) and len(rest) + len(held) == 400
    assert abs(len(held) - 80) <= 400 / groups + 2


@pytest.mark.parametrize("shape", [(8,), (1, 6, 6)])
@pytest.mark.parametrize("same_labels", [True, False])
def test_equal_inputs_stay_in_one_split(shape, same_labels, tmp_path):
    draw = np.random.default_rng(0)
    x, copies = draw.integers(256, size=(150, *shape), dtype=np.uint8), draw.integers(150, size=300)
    np.savez(tmp_path / "a.npz", x=x[copies], y=(copies if same_labels else np.arange(300)) % 3)
    for allowed in (False, True):
        data = load_data(DataSpec(path=tmp_path / "a.npz", allow_overlap=allowed))
        assert are_apart(*(map(bytes, split.inputs) for split in data.splits.values())) != allowed
        assert [len(split) for split in data.splits.values()] == pytest.approx([216, 24, 60], abs=6)


def test_rows_that_differ_only_in_their_id_are_equal(tmp_path):
    data = table(tmp_path, as_text(id=ROWS, a=PLACE % 100, noise=ROWS % 100 / 7))
    assert are_apart(*rows_in(data))


def test_a_few_discrete_columns_are_split_row_by_row(tmp_path):
    content = as_text(a=ROWS % 3, b=ROWS // 3 % 4, colour=["red", "blue"] * 100, noise=None)
    assert table(tmp_path, content).fingerprint == table(tmp_path, content, allow_overlap=True).fingerprint


def test_a_group_stays_together_in_any_spelling_and_is_no_input(tmp_path):
    patients = [f"{'Pp'[n % 2]}{n // 5}" for n in ROWS]
    data = table(tmp_path, as_text(a=PLACE, patient=patients), group="patient")
    assert are_apart(*(rows // 5 for rows in rows_in(data))) and data.reading["columns"] == ["a", "noise"]
    assert [*map(len, rows_in(data))] == [145, 15, 40]


DAYS = np.datetime64("2023-11-20") + (SHUFFLED := np.random.default_rng(0).permutation(200))


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y %H:%M", "%d %b %Y", "%Y%m%d"])
def test_the_latest_rows_are_the_test_and_those_before_them_validate(form, tmp_path):
    data = table(tmp_path, as_text(a=PLACE, day=[f"{day.item():{form}}" for day in DAYS]), order_by="day")
    ranks = [sorted(SHUFFLED[rows]) for rows in rows_in(data)]
    assert ranks == [[*range(144)], [*range(144, 160)], [*range(160, 200)]]


def test_with_groups_and_times_no_group_is_cut_and_no_held_out_row_is_early(tmp_path):
    data = table(tmp_path, as_text(a=PLACE, user=ROWS // 4, day=ROWS), group="user", order_by="day")
    train, val, test = rows_in(data)
    assert are_apart(train // 4, val // 4, test // 4) and train.max() < val.min() < val.max() < test.min()


@pytest.mark.parametrize(
    ("cells", "key", "words"),
    [
        ([f"{n % 12 + 1}/{n % 11 + 1}/2024" for n in ROWS], "order_by", "dates in several orders"),
        (["", *ROWS[1:]], "order_by", "line 2, column 'c': '' is empty"),
        (["spring", "autumn"] * 100, "order_by", "not all numbers or all dates"),
        ([7] * 200, "order_by", "too few different times"),
        ([f"2{n % 3}-0{n % 9 + 1}-1{n % 7}" for n in ROWS], "order_by", "dates in several orders"),
        ([f"{n % 12 + 1:02}.202{n % 3}" for n in ROWS], "order_by", "end in a year"),
        ([f"{n % 28 + 1:02}03202{n % 3}" for n in ROWS], "order_by", "end in a year"),
        (["Jan-05", "Feb-06"] * 100, "order_by", "not all numbers or all dates"),
        (["one"] * 200, "group", "too few groups"),
    ],
    ids=range(9),
)
def test_a_column_that_cannot_split_the_rows_names_the_cause(cells, key, words, tmp_path):
    with pytest.raises(InputError, match=words):
        table(tmp_path, as_text(a=PLACE, c=cells), **{key: "c"})


def test_files_of_their_own_are_read_like_the_main_one(tmp_path):
    (tmp_path / "test.tsv").write_text(
        as_text("\t", COLOUR=["Red", "green", ""], extra=[1, 2, 3], a=["1,011"] * 3)
    )
    (tmp_path / "val.csv").write_text(as_text(a=[7, 8], colour=["blue", "red"], id=[1, 2]))
    content = as_text(id=ROWS, a=PLACE, colour=["red", "red", "blue", "red"] * 50)
    data = table(tmp_path, content, test=str(tmp_path / "test.tsv"), val=str(tmp_path / "val.csv"))
    assert len(data.train) == 200 and data.val.inputs[:, :3].tolist() == [[7, 1, 0], [8, 0, 1]]
    assert data.test.inputs[:, :3].tolist() == [[1011, 0, 1], [1011, 0, 0], [1011, 0, 1]]
    (tmp_path / "val.csv").write_text(as_text(a=[7, 8]))
    with pytest.raises(InputError, match=r"data\.val: in .*val\.csv, unknown column 'colour'"):
        table(tmp_path, content, val=str(tmp_path / "val.csv"))


def test_groups_that_all_begin_at_once_cannot_be_held_out_by_time(tmp_path):
    with pytest.raises(InputError, match="too few of the groups begin later"):
        table(tmp_path, as_text(a=PLACE, user=ROWS % 20, day=ROWS // 20), group="user", order_by="day")


def test_dates_at_the_calendars_ends_are_ordered(tmp_path):
    days = ["0001-01-01", "2020-01-01", "2021-01-01", "2022-01-01", "9999-12-31"] * 40
    assert {*table(tmp_path, as_text(a=ROWS % 5, day=days), order_by="day").test.inputs[:, 0]} == {4}


def test_another_files_texts_are_matched_counted_or_refused(tmp_path):
    content, file = (
        as_text(kids=["1", "2", "3+", "3+"] * 50, label=["true", "false"] * 100),
        tmp_path / "test.csv",
    )
    file.write_text(as_text(kids=["1.0", "2.0", "7.0"], label=[True, False, True]))
    data = table(tmp_path, content, test=str(file))
    assert data.test.inputs[:, :3].tolist() == [[1, 0, 0], [0, 1, 0], [0, 0, 0]]
    assert data.test.targets.tolist() == [1, 0, 1] and "1 like line 4, column 'kids'" in " ".join(data.notes)
    file.write_text(as_text(kids=["one", "two"], label=[True, False]))
    with pytest.raises(InputError, match=r"data\.test: .*shares no value.*'one' is none of '1', '2', '3\+'"):
        table(tmp_path, content, test=str(file))


def test_groups_that_the_users_files_share_are_a_caution(tmp_path):
    (tmp_path / "test.csv").write_text(as_text(a=[1, 2], user=[3, 99]))
    data = table(tmp_path, as_text(a=PLACE, user=ROWS // 4), test=str(tmp_path / "test.csv"), group="user")
    assert "share 1 group, such as '3'" in data.cautions[0]


def test_prune_holds_no_sample_out_whose_copy_it_repairs_on():
    x = torch.randn(40, 5).repeat(3, 1)
    arguments = PruneArguments.model_construct(task="classification", data=None, check_labels=False)
    data, _ = fit_to_model(torch.nn.Linear(5, 2), arguments, (x, torch.arange(120) % 2), None, holds_out=True)
    assert data.held_out == 15 == 120 - len(data.train)
    assert not np.isin(data.val.inputs[: data.held_out, 0], data.train.inputs[:, 0]).any()


@pytest.mark.parametrize("values", [100, 170, 250, 400])
def test_inputs_that_are_equal_by_chance_are_never_refused(values, tmp_path):
    def houses(count):
        return as_text(area=draw.integers(values, size=count), side=np.arange(count) // 2 % 2, noise=None)

    draw = np.random.default_rng(0)
    (tmp_path / "test.csv").write_text(houses(100))
    for keys in ({}, {"test": str(tmp_path / "test.csv")}):
        data = table(tmp_path, houses(300), **keys)
        assert check_shared_samples(data, refuse=True) == check_shared_samples(data, refuse=False)
