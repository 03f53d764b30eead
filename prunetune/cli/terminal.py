"""What the commands print about results."""

import shlex
import sys
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.padding import Padding
from rich.table import Table

from orchestrator.ledger.folder import StudyFolder
from orchestrator.ledger.snapshot import Snapshot
from orchestrator.tracking.store import outside_uri
from prunetune.cli import leaderboards
from prunetune.cli.progress import standings, status_counts
from prunetune.views import load_analysis, study_data
from search_spaces.reading.credentials import without_credentials
from search_spaces.study import Study

if TYPE_CHECKING:
    from analysis import StudyData

_PIPE_WIDTH = 160
_UNFINISHED = "This sweep has not finished, so its findings may still change."


def console(quiet: bool = False) -> Console:
    """A console for the terminal. Names are the user's text, so nothing printed is read as markup."""
    # It stays bound to this stdout: while a study runs, sys.stdout is the log file.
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
    """Print a study's ending on one screen. `resume` is the command that goes on with the study."""
    data = study_data(snapshot)
    console.print(status_counts(snapshot.rows))
    if data.is_sweep:
        _show_sweep(console, snapshot, data, resume)
        return
    leaderboards.show_compact(console, data)
    for line, sureness in zip(data.recommendations.itertuples(), data.sureness_in_brief, strict=True):
        console.print(f"{_recommended(line)}; {sureness}.", style="bold", soft_wrap=True)
    leaderboards.show_latencies(console, data)
    _show_gaps(console, snapshot, data)
    report = f"{snapshot.folder.report_file} or prunetune report {snapshot.folder.quoted}"
    _show_next_steps(console, snapshot, data, {"Details": report}, resume)


def show_results_in_full(console: Console, snapshot: Snapshot) -> None:
    """Print every winner on a line of its own, and the figures behind each recommendation."""
    data = study_data(snapshot)
    console.print(status_counts(snapshot.rows))
    if data.is_sweep:
        _show_sweep(console, snapshot, data)
        return
    if len(data.leaderboard):
        leaderboards.show_in_full(console, data)
    for line in data.recommendations.itertuples():
        console.print(f"{_recommended(line)}.", style="bold")
        console.print(Padding.indent(line.sureness, 2))
    leaderboards.show_latencies(console, data)
    _show_gaps(console, snapshot, data)
    files = {"Report": str(snapshot.folder.report_file), "Trials": str(snapshot.folder.table_file)}
    _show_next_steps(console, snapshot, data, files)


def show_status(console: Console, snapshot: Snapshot) -> None:
    running = snapshot.folder.is_running
    state = "running" if running else "finished" if snapshot.facts.finished else "interrupted"
    console.print(f"{snapshot.study.name} is {state}; {status_counts(snapshot.rows)}\n")
    console.print(standings(snapshot.study, snapshot.rows, snapshot.facts.metric))
    if running:
        for row in snapshot.rows:
            if not row.finished:
                console.print(f"Under way: {row}")
    elif not snapshot.facts.finished:
        console.print(f"Go on with: {resume_command(snapshot.folder, snapshot.study)}", soft_wrap=True)


def show_interrupted(console: Console, snapshot: Snapshot, resume: str) -> None:
    console.print(f"\nInterrupted; {status_counts(snapshot.rows)}.\nGo on with: {resume}", soft_wrap=True)


def resume_command(folder: StudyFolder, study: Study, address: str | None = None) -> str:
    command = f"prunetune resume {folder.quoted}" + (f" --address {shlex.quote(address)}" if address else "")
    for key, uri in (("storage", study.storage), ("tracking.uri", study.tracking.uri)):
        if uri and uri != without_credentials(uri):
            command += f" --set {key}=URI_WITH_ITS_CREDENTIALS"
    return command


def _show_sweep(console: Console, snapshot: Snapshot, data: "StudyData", resume: str | None = None) -> None:
    console.print(f"What each setting does, by validation {data.metric.title}", style="bold")
    findings = Table(box=None, show_header=False, pad_edge=False)
    findings.add_column(style="bold", overflow="fold")
    findings.add_column(overflow="fold")
    for method in load_analysis().SweepReport(data, in_full=False).methods:
        findings.add_row(method.label, "\n".join(method.findings))
    console.print(findings)
    for caution in [*data.blind_spots, *[_UNFINISHED] * (not data.facts.finished)]:
        console.print(caution, style="yellow")
    files = {"Report": str(snapshot.folder.report_file), "Table": str(snapshot.folder.sensitivity_file)}
    _show_next_steps(console, snapshot, data, files, resume)


def _recommended(line: Any) -> str:
    return f"Best {leaderboards.KINDS[line.kind]} at {line.budget:g}: {line.method}, trial {line.trial}"


def _show_next_steps(
    console: Console, snapshot: Snapshot, data: "StudyData", files: dict[str, str], resume: str | None = None
) -> None:
    folder, uri = snapshot.folder, outside_uri(snapshot.study)
    steps = files | {"MLflow": without_credentials(uri) if uri else f"prunetune ui {folder.quoted}"}
    if best := data.recommended:
        steps["Export"] = f"prunetune export {folder.quoted} --trial {best['trial']} --out {data.export_name}"
    if any(row.outcome.status == "failed" for row in snapshot.rows):
        steps["Retry"] = f"{resume or resume_command(folder, snapshot.study)} --retry-failed"
    for what, how in steps.items():
        console.print(f"{what:<8} {how}", soft_wrap=True)


def _show_gaps(console: Console, snapshot: Snapshot, data: "StudyData") -> None:
    """Say what the study cannot tell, and why a method is missing from the leaderboard."""
    for caution in data.cautions:
        console.print(caution, style="yellow")
    with_result = {row.cell for row in snapshot.rows if row.complete}
    reasons = {row.cell: row.outcome for row in reversed(snapshot.rows) if row.cell not in with_result}
    budgets_by_reason: dict[tuple[str, str], list[float | None]] = {}
    for (label, budget), outcome in reversed(reasons.items()):
        reason = f"{outcome.status.replace('_', ' ')}: {outcome.message}"
        budgets_by_reason.setdefault((label, reason), []).append(budget)
    for (label, reason), budgets in budgets_by_reason.items():
        listed = ", ".join(f"{budget:g}" for budget in budgets if budget is not None)
        where = f"{label} @ {listed}" if listed else label
        console.print(f"No result for {where}: {reason}", style="yellow")
