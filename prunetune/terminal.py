"""What the commands print about results."""

import math
import shlex
import sys

from rich import box
from rich.console import Console
from rich.padding import Padding
from rich.table import Table

from orchestrator.ledger.folder import StudyFolder
from orchestrator.ledger.rows import only_failed
from orchestrator.standings import standings, tally
from orchestrator.tracking.store import outside_uri
from prunetune.exporting import Export
from prunetune.results import Results
from search_spaces.credentials import without_credentials
from search_spaces.study import Study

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


def show_results(console: Console, results: Results) -> None:
    console.print()
    if len(results.leaderboard):
        console.print(_leaderboard(results))
    for line in results.recommendations.itertuples():
        console.print(
            f"Best {line.kind} model at {line.budget:g}: {line.method}, trial {line.trial}.", style="bold"
        )
        console.print(Padding.indent(line.sureness, 2))
    console.print(tally(results._rows))
    _show_empty_cells(console, results)
    folder, uri = StudyFolder(results.path), outside_uri(results.study)
    console.print()
    for what, where in (
        ("Report", folder.report_file),
        ("All trials", folder.table_file),
        ("MLflow", without_credentials(uri) if uri else f"prunetune ui {folder.quoted}"),
        ("A model", f"prunetune export {folder.quoted} --out model.pt2"),
    ):
        console.print(f"{what:<11} {where}", soft_wrap=True)


def show_status(console: Console, results: Results) -> None:
    running = StudyFolder(results.path).is_running
    state = "running" if running else "finished" if results.finished else "interrupted"
    console.print(f"{results.study.name} is {state}; {tally(results._rows)}\n")
    console.print(standings(results.study, results._rows))
    if running:
        for row in results._rows:
            if not row.finished:
                console.print(f"Under way: {row}")
    elif not results.finished:
        console.print(
            f"Go on with: {resume_command(StudyFolder(results.path), results.study)}", soft_wrap=True
        )


def show_interrupted(console: Console, results: Results, study: Study, address: str | None) -> None:
    command = resume_command(StudyFolder(results.path), study, address)
    console.print(f"\nInterrupted; {tally(results._rows)}.\nGo on with: {command}", soft_wrap=True)


def show_export(console: Console, export: Export) -> None:
    about = export.description
    lines = [
        f"Trial {export.trial} ({about['method']}): {about['params']:,} parameters, "
        f"{about['keep']:.1%} of the dense "
        f"model's; validation {about['val_accuracy']:.2%}, test {about['test_accuracy']:.2%}.",
        f"Wrote {export.path} ({export.path.stat().st_size:,} bytes). Its outputs are within "
        f"{about['largest_difference']:.1g} of the trial's.",
        f"Its classes and preprocessing are in {export.description_path}.",
    ]
    if about["kind"] == "mask":
        lines.append("This model is masked: it holds zeros, but is no smaller or faster than the dense one.")
    console.print("\n".join(lines), soft_wrap=True)


def failed_methods(results: Results) -> list[str]:
    return only_failed(results._rows)


def resume_command(folder: StudyFolder, study: Study, address: str | None = None) -> str:
    command = f"prunetune resume {folder.quoted}" + (f" --address {shlex.quote(address)}" if address else "")
    for key, uri in (("storage", study.storage), ("tracking.uri", study.tracking.uri)):
        if uri and uri != without_credentials(uri):
            command += f" --set {key}=URI_WITH_ITS_CREDENTIALS"
    return command


def _leaderboard(results: Results) -> Table:
    budgeted = bool(results.study.budgets)
    numbers = ("test %", "val %", "size", "params", "seeds", "trial")
    headings = [*(["budget"] if budgeted else []), "method", "kind", *numbers]
    board = table("Leaderboard (mean ± standard deviation over seeds)", *headings, numbers=numbers)
    last_group = None
    for line in results.leaderboard.itertuples():
        budget = "" if math.isnan(line.budget) else f"{line.budget:g}"
        group = budget if budgeted else line.method
        if last_group not in (None, group):
            board.add_section()
        last_group = group
        spread = "" if math.isnan(line.test_accuracy_std) else f" ± {100 * line.test_accuracy_std:.2f}"
        board.add_row(
            *([budget] if budgeted else []),
            line.method,
            line.kind,
            f"{100 * line.test_accuracy:.2f}{spread}",
            f"{100 * line.val_accuracy:.2f}",
            f"{line.size:.3f}",
            f"{line.params:,.0f}",
            str(line.seeds),
            str(line.trial),
        )
    return board


def _show_empty_cells(console: Console, results: Results) -> None:
    """Say why a method is missing from the leaderboard."""
    with_result = {row.cell for row in results._rows if row.complete}
    reasons = {row.cell: row.outcome for row in reversed(results._rows) if row.cell not in with_result}
    for (label, budget), outcome in reversed(reasons.items()):
        where = label if budget is None else f"{label} @ {budget:g}"
        console.print(
            f"No result for {where}: {outcome.status.replace('_', ' ')}: {outcome.message}", style="yellow"
        )
