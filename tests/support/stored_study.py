"""A study's folder with real trials, made in this process and without Ray."""

import io
from contextlib import closing

from rich.console import Console

import prunetune
from orchestrator.ledger.folder import StudyFolder
from orchestrator.ledger.ledger import Ledger
from orchestrator.ledger.rows import TrialSpec
from orchestrator.provenance import record_start
from orchestrator.search.plan import make_plan
from prunetune.export.summary import show_export
from search_spaces.reading.study_file import read_study
from search_spaces.sections.metrics import ACCURACY
from tests.support.helpers import small_study
from trainables.trial import Trial, perform


def stored_study(path, *pruned, **changes):
    """Trial 0 is the dense model. Each of `pruned` is a method, its kind, its budget and its settings."""
    plan = make_plan(read_study(small_study(**{"methods": ["magnitude"]} | changes)))
    folder = StudyFolder(path)
    path.mkdir()
    with closing(Ledger(folder.ledger_file)) as ledger:
        record_start(plan, ledger, folder)
        for method, kind, budget, values in [("dense", "dense", None, {}), *pruned]:
            row = ledger.add(TrialSpec(method, method, kind, budget, 0, "dense", values))
            *_, outcome = perform(Trial(method, values, 0, budget, folder.files(row.trial)), plan.task)
            assert outcome.status == "complete", outcome.message
            ledger.finish(row, outcome)
    return prunetune.load(path)


def printed(export, metric=ACCURACY):
    show_export(console := Console(file=io.StringIO(), width=200, markup=False), export, metric)
    return console.file.getvalue()
