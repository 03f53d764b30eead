"""A table with all that owners put into one, from `path` and `target` to a file with the reported score."""

import io

import numpy as np
import pandas as pd
import pytest
from rich.console import Console

from orchestrator.search.plan import make_plan
from prunetune.cli.dry_run import show_plan
from search_spaces.reading.study_file import read_study
from tests.support.helpers import small_study, task_from
from tests.support.stored_study import stored_study
from tests.trainables.export.test_raw_inputs import BOTH, outputs

START = 1_700_000_000
TRAIN = {"epochs": 12, "optimizer": "adam", "lr": 0.01, "batch_size": 32}


def orders():
    """Sorted by class, with repeated rows. Only the seconds of `placed` and the `amount` tell the class."""
    draw = np.random.default_rng(0)
    clean = pd.DataFrame(
        {
            "placed": START + draw.integers(0, 60, 400),
            "amount": draw.integers(200, 3000, 400),
            "shop": draw.choice(["north", "south", "Köln"], 400),
            "weight": np.where(draw.random(400) < 0.1, np.nan, draw.normal(size=400).round(4)),
        }
    )
    clean["status"] = np.where(clean["placed"] - START + clean["amount"] / 50 > 62, "late", "on time")
    clean = pd.concat([clean, clean[:40]]).sort_values("status", ignore_index=True)
    clean.loc[::40, "status"] = "NA"
    return clean


@pytest.fixture
def data(tmp_path):
    table = orders()
    total = {"Customer": "Gesamt", "amount": table["amount"].sum(), "weight": table["weight"].sum()}
    table = table.assign(
        OrderID=9000 + table.index,
        Customer=[f"Buyer, no. {row}" for row in table.index],
        remark=[f'called "{row}" times,\nthen left' for row in table.index],
    )
    table = pd.concat([table.astype(object), pd.DataFrame([total], [""])])
    table["amount"] = table["amount"].map("{:,}".format)
    (tmp_path / "t.csv").write_text("Orders of 2023\n\n" + table.to_csv(), "utf-16", newline="\r\n")
    return {"path": str(tmp_path / "t.csv"), "target": "status"}


def test_the_plan_has_a_line_for_each_column(data):
    gaps = orders().query("status != 'NA'")["weight"].isna().sum()
    show_plan(
        console := Console(file=io.StringIO(), width=200, markup=False),
        make_plan(read_study(small_study(data=data, methods=["l1"]))),
    )
    lines = [" ".join(line.replace("│", "").split()) for line in console.file.getvalue().splitlines()]
    for start in (
        "Unnamed: 0 left out: it has no name",
        "placed numbers; standardised in float64",
        "amount numbers, with a comma between thousands",
        "shop 3 categories: 'Köln', 'north', 'south'",
        f"weight numbers; {gaps} empty cells filled",
        "status the target",
        "OrderID left out: it only numbers the rows",
        "Customer left out: it holds names, codes or free text",
        "remark left out: it holds names, codes or free text",
    ):
        assert any(line.startswith(start) for line in lines), start


@pytest.mark.parametrize("suffix", BOTH)
def test_its_export_gives_the_reported_score(suffix, data, tmp_path):
    results = stored_study(tmp_path / "study", data=data, train=TRAIN)
    export = results.export(tmp_path / f"model{suffix}", 0, raw=True)
    about, words = export.description, " ".join(export.description["instructions"])
    assert about["classes"] == ["late", "on time"] and about["inputs"]["input"]["dtype"] == "float64"
    assert "as float64" in words and "amount (numbers, with a comma between thousands)" in words
    assert any("1 row of sums" in note and "line 884" in note for note in results.notes)

    held_out = {(row[0], row[1]) for row in task_from(data=data).data.test.inputs}
    table = orders().query("status != 'NA'")
    test = table[[each in held_out for each in zip(table["placed"], table["amount"], strict=True)]]
    texts = test[["shop"]].to_numpy(object)
    if suffix == ".pt2":
        texts = np.vectorize(about["preprocessing"]["texts"]["shop"].index)(texts)
    found = outputs(export.path, test[about["preprocessing"]["numbers"]].to_numpy(np.float64), texts)
    assert (
        np.mean(np.take(about["classes"], found.argmax(axis=1)) == test["status"])
        == about["test_score"]
        > 0.9
    )


@pytest.mark.parametrize("suffix", BOTH)
def test_large_targets_come_out_distinct_and_small_inputs_stay_float32(suffix, tmp_path):
    x = np.random.default_rng(0).normal(size=300).round(4)
    pd.DataFrame({"x": x, "due": START + 10 * x}).to_csv(tmp_path / "t.csv", index=False)
    data = {"path": str(tmp_path / "t.csv"), "target": "due"}
    results = stored_study(tmp_path / "study", data=data, task="regression", train=TRAIN)
    export = results.export(tmp_path / f"model{suffix}", 0, raw=True)
    assert export.description["input"]["dtype"] == "float32" and export.description["test_score"] < 2
    errors = outputs(export.path, x[:, None].astype(np.float32)).ravel() - (START + 10 * x)
    assert np.sqrt(np.mean(errors**2)) < 2


def test_ticks_and_the_value_na_reach_an_export_as_the_manual_says(tmp_path):
    alley, tick = np.random.default_rng(0).choice(["NA", "paved", "paved", ""], 400), np.arange(400) % 2
    label = (alley == "NA") & (tick == 0)
    cells = {"alley": alley, "smokes": np.where(tick, "x", ""), "drinks": ["1", "", "", ""] * 100, "y": label}
    pd.DataFrame(cells).to_csv(tmp_path / "t.csv", index=False)
    data, texts = {"path": str(tmp_path / "t.csv"), "target": "y"}, ["alley", "smokes"]
    export = stored_study(tmp_path / "study", data=data, train=TRAIN).export(tmp_path / "m.onnx", 0, raw=True)
    assert "In alley, NA or None is a value" in " ".join(export.description["instructions"])
    table = pd.read_csv(tmp_path / "t.csv", dtype=str, keep_default_na=False).query("alley != ''")
    values = table[["drinks"]].apply(pd.to_numeric, errors="coerce")
    found = outputs(export.path, values.to_numpy("float32"), table[texts].to_numpy(object))
    assert (found.argmax(axis=1) == (table["y"] == "True")).all()
