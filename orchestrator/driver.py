"""Runs whatever the ledger says is missing. A first run and a resumed one are the same thing."""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing

from rich.console import Console
from rich.text import Text

from orchestrator.chatter import chatter_to
from orchestrator.dispatcher import Assignment, Dispatcher
from orchestrator.environment import environment
from orchestrator.folder import StudyFolder
from orchestrator.halving import Halving
from orchestrator.ledger import Ledger
from orchestrator.local_ray import local_ray, trials_at_once
from orchestrator.mlflow_runs import Illustrations
from orchestrator.plan import Plan
from orchestrator.progress import show_progress
from orchestrator.record import record_start
from orchestrator.rows import selected_trials
from orchestrator.table import trials_table, write_table
from orchestrator.tracking import Tracker
from orchestrator.tuning import run_tuner
from trainables.latency import median_latencies_ms
from trainables.model_file import load_model

_TABLE_SECONDS = 5


def drive(plan: Plan, folder: StudyFolder, console: Console, illustrate: Callable[[], Illustrations]) -> None:
    """The caller holds the folder's lock. `illustrate` draws the pictures for MLflow at the end."""
    with ExitStack() as stack:
        stack.enter_context(chatter_to(folder.logs / "study.log"))
        # MLflow would otherwise try an absent server for minutes.
        stack.enter_context(
            environment(MLFLOW_HTTP_REQUEST_MAX_RETRIES="2", MLFLOW_HTTP_REQUEST_TIMEOUT="20")
        )
        ledger = stack.enter_context(closing(Ledger(folder.ledger_file)))
        record_start(plan.task, ledger, folder)
        tracker = Tracker(plan.study, ledger, folder)
        try:
            _run_trials(plan, ledger, folder, console, tracker.notice)
            _time_models(plan, ledger, folder)
            ledger.set_fact("finished", True)
        finally:
            if problem := tracker.close(illustrate):
                warning = f"MLflow lacks some runs ({problem}). `prunetune resume {folder.path}` adds them."
                console.print(Text(warning, style="yellow"))
            write_table(trials_table(ledger.rows), folder.table_file)


def _run_trials(
    plan: Plan, ledger: Ledger, folder: StudyFolder, console: Console, track: Callable[[Assignment], None]
) -> None:
    study, dispatcher = plan.study, Dispatcher(plan, ledger, folder)
    if not dispatcher.has_work:
        return
    written_at = 0.0

    def refresh_table(assignment: Assignment) -> None:
        nonlocal written_at
        if assignment.row and assignment.row.finished and time.monotonic() - written_at > _TABLE_SECONDS:
            write_table(trials_table(ledger.rows), folder.table_file)
            written_at = time.monotonic()

    dispatcher.listeners += [track, refresh_table]
    # Without budgets ASHA would stop the small models, and `confirm: all` asks for every result.
    halves = study.budgets and study.search.scheduler == "asha" and study.search.confirm == "selected"
    with show_progress(console, study, ledger, dispatcher), local_ray(folder.logs) as scratch:
        run_tuner(
            plan.task, dispatcher, Halving(ledger.rows) if halves else None, trials_at_once(study), scratch
        )


def _time_models(plan: Plan, ledger: Ledger, folder: StudyFolder) -> None:
    """Once Ray has gone, so that no trial runs beside the clock."""
    selected = selected_trials(ledger.rows)
    rows = [
        row for row in ledger.rows if row.trial in selected or (row.complete and row.order.phase == "dense")
    ]
    rows = [row for row in rows if folder.model_file(row.trial).is_file()]
    if any("latency_ms" not in row.late for row in rows):
        models = [load_model(folder.model_file(row.trial), folder.code) for row in rows]
        for row, latency in zip(rows, median_latencies_ms(models, plan.task.data.example()), strict=True):
            ledger.set_late(row, "latency_ms", latency)
