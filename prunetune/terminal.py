"""What the commands print about results."""

import math
import shlex
import sys
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.padding import Padding
from rich.table import Table

from orchestrator.ledger.folder import StudyFolder
from orchestrator.ledger.snapshot import Snapshot
from orchestrator.standings import standings, tally
from orchestrator.tracking.store import outside_uri
from prunetune.views import study_data
from search_spaces.credentials import without_credentials
from search_spaces.metrics import ACCURACY
from search_spaces.study import Study

if TYPE_CHECKING:
    from analysis import StudyData

_PIPE_WIDTH = 160


def console(quiet: bool = False) -> Console:
    """Names are the user's text, so nothing printed is read as markup."""
    # Bound to this stdout for good: while a study runs, sys.stdout is the log file.
    made = Console(file=sys.stdout, quiet=quiet, markup=False, emoji=False, highlight=False)
    if not made.is_terminal:
        made.width = _PIPE_WIDTH
    return made


def table(title: str, *headings: str, numbers: tuple[str, ...] = ()) -> Table:
    made = Table(title=title, title_justify="left", title_style="bold", box=box.SIMPLE_HEAD)
    for heading in headings:
        made.add_column(heading, justify="right" if heading in numbers else "left", overflow="fold")
    return made


def show_results(console: Console, snapshot: Snapshot, resume: str | None = None) -> None:
    """`resume` is the command that goes on with the study where it has just run."""
    console.print()
    data = study_data(snapshot)
    if len(data.leaderboard):
        console.print(_leaderboard(data))
    for line in data.recommendations.itertuples():
        console.print(
            f"Best {line.kind} model at {line.budget:g}: {line.method}, trial {line.trial}.", style="bold"
        )
        console.print(Padding.indent(line.sureness, 2))
    for blind_spot in data.blind_spots:
        console.print(blind_spot, style="yellow")
    console.print(tally(snapshot.rows))
    _show_empty_cells(console, snapshot)
    folder, uri = snapshot.folder, outside_uri(snapshot.study)
    console.print()
    if any(row.outcome.status == "failed" for row in snapshot.rows):
        resume = resume or resume_command(folder, snapshot.study)
        console.print(f"{'Try again':<11} {resume} --retry-failed", soft_wrap=True)
    for what, where in (
        ("Report", folder.report_file),
        ("All trials", folder.table_file),
        ("MLflow", without_credentials(uri) if uri else f"prunetune ui {folder.quoted}"),
        ("A model", f"prunetune export {folder.quoted} --out model.pt2"),
    ):
        console.print(f"{what:<11} {where}", soft_wrap=True)


def show_status(console: Console, snapshot: Snapshot) -> None:
    running = snapshot.folder.is_running
    state = "running" if running else "finished" if snapshot.facts.finished else "interrupted"
    console.print(f"{snapshot.study.name} is {state}; {tally(snapshot.rows)}\n")
    console.print(standings(snapshot.study, snapshot.rows, snapshot.facts.metric))
    if running:
        for row in snapshot.rows:
            if not row.finished:
                console.print(f"Under way: {row}")
    elif not snapshot.facts.finished:
        console.print(f"Go on with: {resume_command(snapshot.folder, snapshot.study)}", soft_wrap=True)


def show_interrupted(console: Console, snapshot: Snapshot, study: Study, address: str | None) -> None:
    command = resume_command(snapshot.folder, study, address)
    console.print(f"\nInterrupted; {tally(snapshot.rows)}.\nGo on with: {command}", soft_wrap=True)


def resume_command(folder: StudyFolder, study: Study, address: str | None = None) -> str:
    command = f"prunetune resume {folder.quoted}" + (f" --address {shlex.quote(address)}" if address else "")
    for key, uri in (("storage", study.storage), ("tracking.uri", study.tracking.uri)):
        if uri and uri != without_credentials(uri):
            command += f" --set {key}=URI_WITH_ITS_CREDENTIALS"
    return command


def _leaderboard(data: "StudyData") -> Table:
    budgeted, metric = data.has_budgets, data.metric
    numbers = (
        f"test {metric.heading}",
        f"val {metric.heading}",
        "size",
        "params",
        "epochs",
        "seeds",
        "trial",
    )
    headings = [*(["budget"] if budgeted else []), "method", "kind", *numbers]
    headings += ["our additions"] * data.has_additions
    board = table("Leaderboard (mean ± standard deviation over seeds)", *headings, numbers=numbers)
    board.caption, board.caption_justify = None if metric == ACCURACY else metric.legend, "left"
    last_group = None
    for line in data.leaderboard.itertuples():
        budget = "" if math.isnan(line.budget) else f"{line.budget:g}"
        group = budget if budgeted else line.method
        if last_group not in (None, group):
            board.add_section()
        last_group = group
        spread = "" if math.isnan(line.test_score_std) else f" ± {metric.number(line.test_score_std)}"
        board.add_row(
            *([budget] if budgeted else []),
            line.method,
            line.kind,
            metric.number(line.test_score) + spread,
            metric.number(line.val_score),
            f"{line.size:.3f}",
            f"{line.params:,.0f}",
            "" if math.isnan(line.epochs) else f"{line.epochs:.4g}",
            str(line.seeds),
            str(line.trial),
            *[data.added(line.trial)] * data.has_additions,
        )
    return board


def _show_empty_cells(console: Console, snapshot: Snapshot) -> None:
    """Say why a method is missing from the leaderboard."""
    with_result = {row.cell for row in snapshot.rows if row.complete}
    reasons = {row.cell: row.outcome for row in reversed(snapshot.rows) if row.cell not in with_result}
    for (label, budget), outcome in reversed(reasons.items()):
        where = label if budget is None else f"{label} @ {budget:g}"
        console.print(
            f"No result for {where}: {outcome.status.replace('_', ' ')}: {outcome.message}", style="yellow"
        )
