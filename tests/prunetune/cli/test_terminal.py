import io
import re
from pathlib import Path

import pytest
from rich.console import Console

import prunetune
from orchestrator.ledger.folder import StudyFolder
from orchestrator.ledger.snapshot import Snapshot
from prunetune.cli import terminal
from search_spaces.reading.study_file import read_study
from search_spaces.records.facts import StudyFacts
from tests.support.helpers import small_study
from tests.support.synthetic import Rows

OWN_SETTINGS = {
    "hgnp": {"mu": 0.000123, "bound": 0.456},
    "edmd": {"rank": 12},
    "spectral": {"percentile": 38.54},
}


def printed(show, rows, study):
    console = Console(file=io.StringIO(), width=80, markup=False)
    folder = StudyFolder(Path("studies/quickstart"))
    show(console, Snapshot(folder, read_study(study), rows, StudyFacts(finished=True, test_samples=1000)))
    return console.file.getvalue()


def quickstart_rows():
    """In each kind, the method that comes last in the study does best on validation data."""
    study, rows = read_study("quickstart"), Rows()
    rows.add("dense", 0.9, [0.90, 0.91, 0.92], None)
    for budget in study.budgets:
        for number, label in enumerate(study.methods):
            tests = [budget + each / 100 for each in (0, number, 2 * number)]
            rows.add(label, 0.5 + number / 100, tests, budget, values=OWN_SETTINGS.get(label))
            rows[-3].outcome.solved = {"dictionary_size": round(500 * budget)} if label == "edmd" else {}
    return rows.add("dense+finetune", 0.9, [0.93, 0.93, 0.93], None)


def test_the_quickstart_ends_on_one_screen():
    ending = printed(terminal.show_results, quickstart_rows(), "quickstart")
    lines = ending.splitlines()
    assert len(lines) < 24 and max(map(len, lines)) <= 80  # The prompt takes the last line.
    assert re.search(r"structured +obs +59.00 ± 9.00 \* +29.00 ± 9.00 \*", ending)
    assert re.search(r"masked +koopman +54.00 ± 4.00 +24.00 ± 4.00", ending)
    assert re.search(r"edmd .* dictionary_size 250 \| 100 *\n +rank 12 \| 12", ending)
    assert "percentile 38.5 | 38.5" in ending and "mu 0.000123 | 0.000123" in ending
    assert "Unpruned: dense 91.00 ± 1.00, dense+finetune 93.00 ± 0.00" in lines
    assert "Best structured at 0.5: obs, trial 30; no clear difference from scratch." in lines
    assert sum(line.startswith("Best ") for line in lines) == 4
    assert lines[-1] == "Export   prunetune export studies/quickstart --trial 30 --out model.pt2"


def test_the_full_results_have_a_line_for_each_winner():
    full = printed(terminal.show_results_in_full, quickstart_rows(), "quickstart")
    assert len(re.findall(r"\d ±", full)) == 22 and "the runner-up" in full
    assert "dictionary_size 250" in full and max(map(len, full.splitlines())) <= 80


def test_with_many_budgets_the_own_settings_go_below_the_scores():
    rows, budgets = Rows(), [0.8, 0.6, 0.4, 0.2, 0.1, 0.05]
    for budget in budgets:
        rows.add("hgnp", 0.5, 0.5, budget, values={"mu": budget / 100})
    ending = printed(terminal.show_results, rows, small_study(methods=["hgnp"], budgets=budgets))
    assert "hgnp: mu 0.008 | 0.006 | 0.004 | 0.002 | 0.001 | 0.0005; bound" in ending


@pytest.mark.parametrize(
    ("spline", "l1", "words"),
    [
        ((0.9, [0.90, 0.91, 0.92]), (0.8, [0.50, 0.51, 0.52]), "spline, trial 0; clearly better than l1."),
        ((0.9, [0.50, 0.51, 0.52]), (0.8, [0.90, 0.91, 0.92]), "spline, trial 0; clearly worse than l1."),
        ((0.8, [0.50, 0.51, 0.52]), (0.9, [0.90, 0.91, 0.92]), "l1, trial 3; clearly better than spline."),
        (
            (0.8, [0.90, 0.91, 0.92]),
            (0.9, [0.50, 0.51, 0.52]),
            "l1, trial 3; clearly worse than spline; on test data, spline clearly beat the baseline.",
        ),
        ((0.9, 0.9), (0.8, 0.5), "spline, trial 0; one seed gives no claim."),
    ],
)
def test_the_ending_says_how_far_test_data_backs_a_recommendation(spline, l1, words):
    rows = Rows().add("spline", *spline).add("l1", *l1)
    assert words in printed(terminal.show_results, rows, small_study(methods=["spline", "l1"]))


def test_the_ending_names_what_failed_and_offers_only_a_model_that_exists():
    study, rows = small_study(methods=["l1", "magnitude"]), Rows().add("l1", 0.5, None)
    ending = printed(terminal.show_results, rows, study)
    assert "No result for l1 @ 0.5: failed" in ending and "export" not in ending
    assert ending.endswith("prunetune resume studies/quickstart --retry-failed\n")
    assert "--trial 1 --out" in printed(terminal.show_results, rows.add("magnitude", 0.5, 0.5), study)


def test_a_reason_that_holds_at_several_budgets_is_given_once():
    rows = Rows().add("l1", 0.5, None, 0.7).add("random", 0.5, None, 0.7).add("l1", 0.5, None, 0.5)
    ending = printed(terminal.show_results, rows, small_study(methods=["l1", "random"], budgets=[0.7, 0.5]))
    assert [line for line in ending.splitlines() if line.startswith("No result")] == [
        "No result for l1 @ 0.7, 0.5: failed: l1",
        "No result for random @ 0.7: failed: random",
    ]


def test_a_study_cannot_be_both_quiet_and_verbose(tmp_path):
    with pytest.raises(prunetune.InputError, match="Choose one"):
        prunetune.run(small_study(), tmp_path, quiet=True, verbose=True)
