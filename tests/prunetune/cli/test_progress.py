import io
import re
from contextlib import closing

import pytest
from rich.console import Console

from orchestrator.ledger.folder import StudyFolder
from orchestrator.ledger.ledger import Ledger
from orchestrator.search.dispatcher import Dispatcher
from orchestrator.search.plan import make_plan
from prunetune.cli.progress import show_progress
from search_spaces.reading.study_file import read_study
from tests.support.helpers import small_study
from trainables.outcome import Outcome

FIGURES = {"val_score": 0.5, "size": 0.1, "seconds": 1.0}


def progress(folder, verbose, on_terminal):
    """What a study of 17 trials prints, if trial 5 fails."""
    study = read_study(
        small_study(budgets=[0.5], trials=16, finetune=0, methods={"spline": {"refit": False}})
    )
    console = Console(file=io.StringIO(), force_terminal=on_terminal, force_interactive=on_terminal)
    with closing(Ledger(folder / "study.db")) as ledger:
        dispatcher = Dispatcher(make_plan(study), ledger, lambda row: StudyFolder(folder).files(row.trial))
        with show_progress(console, ledger, dispatcher, verbose):
            for assignment in iter(dispatcher.assign, None):
                fails = assignment.row and assignment.row.trial == 5
                dispatcher.report(
                    assignment,
                    Outcome("failed", "a reason") if fails else Outcome("complete", figures=FIGURES),
                )
    return console.file.getvalue()


def test_without_a_terminal_progress_is_a_line_at_each_quarter_and_one_for_each_failure(tmp_path):
    lines = progress(tmp_path, verbose=False, on_terminal=False).splitlines()
    assert lines.pop(2) == "[6/17] #5 spline @ 0.5, seed 0: failed: a reason"
    assert [line.partition(" trials after ")[0] for line in lines] == [
        f"{n} of 17" for n in (1, 5, 9, 13, 17)
    ]


@pytest.mark.parametrize(
    ("verbose", "on_terminal", "trials"),
    [(True, False, range(17)), (True, True, range(17)), (False, True, [5])],
)
def test_verbose_gives_each_trial_a_line_and_a_failure_always_has_one(verbose, on_terminal, trials, tmp_path):
    named = re.findall(r"\[\d+/17\] #(\d+) ", progress(tmp_path, verbose, on_terminal))
    assert list(map(int, named)) == list(trials)
