"""Running and loading studies from Python. The command line calls the same functions."""

from collections.abc import Callable, Sequence
from pathlib import Path

from rich.console import Console

from orchestrator.environment import STAY_LOCAL, environment
from orchestrator.folder import StudyFolder
from prunetune import terminal
from prunetune.results import Results
from search_spaces.changes import check_extension
from search_spaces.study import Study
from search_spaces.study_file import StudySource, read_study


def run(
    study: StudySource, out: str | Path | None = None, *, overrides: Sequence[str] = (), quiet: bool = False
) -> Results:
    """Run a study file, a preset, a dict or a `Study` in the folder `out` (default: studies/NAME).

    `overrides` are KEY=VALUE, as for `--set`. If `out` already holds this study, it goes on from there.
    Raises `InputError` for anything that the caller can mend.
    """
    checked = read_study(study, overrides)
    folder = StudyFolder.for_study(checked, out)
    return _carry_out(checked, folder, quiet, recheck=lambda: folder.check_accepts(checked))


def resume(path: str | Path, *, overrides: Sequence[str] = (), quiet: bool = False) -> Results:
    """Finish the study in `path`. `overrides` may add trials, seeds, budgets or methods."""
    folder = StudyFolder.existing(path)
    extended = folder.read_study(overrides)
    check_extension(folder.read_study(), extended)
    return _carry_out(extended, folder, quiet, recheck=lambda: check_extension(folder.read_study(), extended))


def load(path: str | Path) -> Results:
    """Open the study in `path`, even while it runs."""
    return Results(StudyFolder.existing(path))


def _carry_out(study: Study, folder: StudyFolder, quiet: bool, recheck: Callable[[], None]) -> Results:
    console: Console = terminal.console(quiet)
    with environment(**STAY_LOCAL):
        # Imported late, so that bad input is reported before torch and Ray have loaded.
        from orchestrator.plan import make_plan

        plan = make_plan(study, say=console.print)
        from orchestrator.driver import drive
        from orchestrator.local_ray import trials_at_once

        workers = trials_at_once(study)
        with folder.locked():
            recheck()  # Another process may have written the folder in the meantime.
            console.print(
                f"{study.name}: {len(plan.cells)} cells, {workers} trials at a time, in {folder.path}",
                soft_wrap=True,
            )
            if not folder.holds_study:
                folder.write_study(study)
            try:
                drive(plan, folder, console, illustrate=lambda: Results(folder)._illustrations())
            except KeyboardInterrupt:
                terminal.show_interrupted(console, _reported(folder))
                raise
            results = _reported(folder)
    terminal.show_results(console, results)
    return results


def _reported(folder: StudyFolder) -> Results:
    results = Results(folder)
    results.write_report()
    return results
