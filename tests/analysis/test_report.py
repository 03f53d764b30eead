import base64
import csv
import re
import statistics
from xml.etree import ElementTree

import pytest

from analysis import leaderboard, render_report
from orchestrator.rows import Order, Row
from orchestrator.table import trials_table, write_table
from trainables.outcome import Outcome

ODD = ["<b>x</b>", "=1+1", "_50%$\\frac$"]


def table(*trials):
    """Each trial is (label, phase, seed, confirms, validation accuracy, test accuracy)."""
    rows = []
    for number, (label, phase, seed, confirms, val, test) in enumerate(trials):
        dense = phase == "dense"
        order = Order(
            label, "l1", "dense" if dense else "structured", None if dense else 0.5, seed, phase, {}, confirms
        )
        figures = {
            "val_accuracy": val,
            "test_accuracy": test,
            "size": 0.5,
            "keep": 0.5,
            "params": 9,
            "macs": 9,
        }
        rows.append(
            Row(number, order, Outcome("complete", figures=figures) if val else Outcome("failed", label))
        )
    return trials_table(rows)


def test_the_leaderboard_averages_each_winner_over_its_seeds():
    board = leaderboard(
        table(
            ("dense", "dense", 0, None, 0.9, 0.90),
            ("dense", "dense", 1, None, 0.9, 0.92),
            ("a", "search", 0, None, 0.7, 0.99),
            ("a", "search", 0, None, 0.8, 0.70),
            ("a", "confirm", 1, 3, 0.8, 0.76),
            ("a", "confirm", 2, 3, None, None),
            ("a", "confirm", 1, 2, 0.9, 0.99),
            ("b", "search", 0, None, 0.6, 0.80),
        )
    )
    assert board[["method", "trial", "seeds"]].to_numpy().tolist() == [
        ["dense", 0, 2],
        ["b", 7, 1],
        ["a", 3, 2],
    ]
    assert board["test_accuracy"].tolist() == pytest.approx([0.91, 0.80, 0.73])
    assert board["test_accuracy_std"][2] == pytest.approx(statistics.stdev([0.70, 0.76]))


def test_names_stay_text_in_the_page_the_plot_and_the_csv(tmp_path):
    trials = table(*[(label, "search", 0, None, val, val) for label in ODD for val in (0.5, None)])
    page = render_report(trials, ODD[0], ODD, "params", ODD[0])
    assert "<b>" not in page and "&lt;b&gt;x&lt;/b&gt;" in page
    assert not re.search(r"(src|href)=.(?!data:)", page)
    svg = base64.b64decode(re.search(r"base64,([^\"]+)", page)[1]).decode()
    assert ElementTree.fromstring(svg).tag.endswith("svg") and "_50%$" in svg

    write_table(trials, tmp_path / "trials.csv")
    with (tmp_path / "trials.csv").open() as file:
        lines = list(csv.DictReader(file))
    assert [line["method"] for line in lines[::2]] == [ODD[0], "'=1+1", ODD[2]]
    assert lines[3]["message"] == "'=1+1"


@pytest.mark.parametrize(
    ("trials", "words"), [([], "No trial has finished"), ([("a", "search", 0, None, None, None)], "1 failed")]
)
def test_a_study_without_results_still_has_a_report(trials, words):
    assert words in render_report(table(*trials), "empty", ["a"], "params", "")
