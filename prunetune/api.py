"""Running and loading studies from Python. The command line calls the same functions."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from orchestrator.cluster.address import cluster_address
from orchestrator.ledger.folder import StudyFolder
from orchestrator.ledger.snapshot import Snapshot
from orchestrator.libraries import NO_TELEMETRY, STAY_LOCAL, environment
from orchestrator.tracking.messages import Publication
from orchestrator.tracking.store import with_database_pinned
from prunetune._shadowing import shadowed_for_workers
from prunetune.cli import terminal
from prunetune.cli.progress import show_progress
from prunetune.results import Results
from prunetune.views import load_analysis, study_data, write_views
from search_spaces.errors import InputError, WorkError, counted, dotted, first_few
from search_spaces.reading.changes import all_differences, check_extension
from search_spaces.reading.study_file import StudySource, read_study
from search_spaces.reading.sweep_of import joined, read_sweep
from search_spaces.study import Study
from trainables.storage.locations import Location


def run(
    study: StudySource,
    out: str | Path | None = None,
    *,
    address: str | None = None,
    overrides: Sequence[str] = (),
    quiet: bool = False,
    verbose: bool = False,
) -> Results:
    """Run a study to its end, and return its `Results`.

    - `study`: the path of a study file, a preset's name, a dict with a study file's keys, or a `Study`.
    - `out`: the study's folder; by default `studies/NAME`. If it already holds this study, only the missing
      trials run, and the keys that the study omits keep the folder's values.
    - `address`: a Ray cluster to join. By default `$RAY_ADDRESS`; without either, the study runs on the Ray
      that your program has started, or starts its own.
    - `overrides`: changes to the study as `KEY=VALUE`, such as `["train.epochs=5"]`.
    - `quiet`: print nothing.
    - `verbose`: print a line for each trial.

    Raises `InputError` for bad input, and `WorkError` if the study cannot go on. A failed trial raises
    nothing: look at the `status` column of `results.trials`.
    """
    checked = read_study(study, overrides)
    folder = StudyFolder.for_study(checked, out)
    begun = folder.as_begun(checked)
    if kept := [dotted(path) for path in all_differences(checked, begun) if path != ("metric",)]:
        terminal.console(quiet).print(
            f"Keys that the study omits keep their values in {folder.study_file}: {first_few(kept, 6)}.",
            soft_wrap=True,
        )
    return _carry_out(begun, folder, address, quiet, verbose, recheck=lambda: folder.check_accepts(begun))


def sweep(
    study: StudySource,
    out: str | Path | None = None,
    *,
    methods: str | Sequence[str] = (),
    refit: bool = False,
    address: str | None = None,
    overrides: Sequence[str] = (),
    quiet: bool = False,
    verbose: bool = False,
) -> Results:
    """Vary each method's own settings over a grid, with all else as in its paper, and return the `Results`.

    Their `sensitivity` has a row for each point of each grid.

    - `out`: the sweep's folder; by default `studies/NAME-sweep`. If it already holds a sweep of this study,
      that is extended, and no finished trial runs again.
    - `methods`: the labels or methods to sweep. By default the study's, without its baselines; or the five
      published ones, if that leaves none.
    - `refit`: run each grid with the refit too.
    - `study`, `address`, `overrides`, `quiet`, `verbose`: as for `run`.
    """
    asked = read_sweep(study, overrides, [methods] if isinstance(methods, str) else methods, refit)
    folder = StudyFolder.named(asked, out)
    if not folder.holds_study:
        folder.check_accepts(asked)
        return _carry_out(asked, folder, address, quiet, verbose, lambda: folder.check_accepts(asked))
    if not (begun := StudyFolder.existing(folder.path).read_study()).is_sweep:
        raise InputError(f"{folder.path} holds a study that is no sweep. Choose another folder with --out.")
    return _extend(joined(begun, folder.as_begun(asked)), folder, address, quiet, verbose)


def resume(
    path: str | Path,
    *,
    address: str | None = None,
    overrides: Sequence[str] = (),
    quiet: bool = False,
    retry_failed: bool = False,
    verbose: bool = False,
) -> Results:
    """Finish the study in the folder `path`, and return its `Results`. No finished trial runs again.

    - `overrides`: changes as `KEY=VALUE`. They may add trials, seeds, budgets or methods, or change where the
      study runs. A change that would invalidate finished trials raises `InputError`.
    - `retry_failed`: run each failed trial again, with its number and settings.
    - `address`, `quiet`, `verbose`: as for `run`.
    """
    folder = StudyFolder.existing(path)
    return _extend(folder.read_study(overrides), folder, address, quiet, verbose, retry_failed)


def sync(path: str | Path, *, overrides: Sequence[str] = ()) -> Results:
    """Write to MLflow the runs and files that it lacks of the study in the folder `path`, as after an outage.

    `overrides` may change `tracking.uri` and `tracking.experiment`, as `KEY=VALUE`. No trial runs.
    """
    folder = StudyFolder.existing(path)
    study = with_database_pinned(folder.read_study(overrides))
    if study.model_copy(update={"tracking": folder.read_study().tracking}) != folder.read_study():
        raise InputError(
            "--set: sync changes only tracking.uri and tracking.experiment. For anything else, use "
            "`prunetune resume`."
        )
    with folder.locked(), environment(**STAY_LOCAL):
        from orchestrator.tracking.tracker import sync_runs

        if not (snapshot := Snapshot.read(folder)).facts.id:
            raise InputError(
                f"{folder.path} has no trials yet. Start them with `prunetune resume {folder.quoted}`."
            )
        warn = partial(terminal.console().print, style="yellow", soft_wrap=True)
        sync_runs(study, folder, _publish(snapshot), warn)
        folder.write_study(study)
    return Results(Snapshot.read(folder))


def load(path: str | Path) -> Results:
    """The `Results` of the study in the folder `path`, which may be finished, interrupted or running."""
    return Results(Snapshot.read(StudyFolder.existing(path)))


def compare(paths: Sequence[str | Path], out: str | Path = "comparison.html") -> list[str]:
    """Write the HTML page `out`, which shows the studies in the folders `paths` side by side.

    Returns a sentence for each reason why they may not be comparable, such as different data.
    """
    if (page := Path(out).expanduser()).suffix.lower() not in (".html", ".htm") or page.is_dir():
        raise InputError(f"--out: name a file that ends in .html, not {out}.")
    studies = {str(path): study_data(Snapshot.read(StudyFolder.existing(path))) for path in paths}
    Location(page).write(load_analysis().render_comparison(studies).encode())
    return load_analysis().cautions(studies)


def _extend(
    study: Study,
    folder: StudyFolder,
    address: str | None,
    quiet: bool,
    verbose: bool,
    retry_failed: bool = False,
) -> Results:
    def check() -> None:
        check_extension(folder.read_study(), study)

    check()
    return _carry_out(study, folder, address, quiet, verbose, check, retry_failed)


def _carry_out(
    study: Study,
    folder: StudyFolder,
    address: str | None,
    quiet: bool,
    verbose: bool,
    recheck: Callable[[], None],
    retry_failed: bool = False,
) -> Results:
    if quiet and verbose:
        raise InputError("quiet=True prints nothing, and verbose=True a line for each trial. Choose one.")
    console = terminal.console(quiet)
    study = with_database_pinned(study)
    folder.require_idle()
    if folder.holds_study:
        study = Snapshot.read(folder).reading_as_recorded(study)
    if problem := shadowed_for_workers():
        raise InputError(problem)
    address = cluster_address(address)
    progress = partial(show_progress, console, verbose=verbose)
    resume_command = terminal.resume_command(folder, study, address)
    with environment(**(NO_TELEMETRY if address else STAY_LOCAL)):
        # These are imported late, so that an error in the study file does not wait for torch and Ray.
        from orchestrator.search.plan import make_plan

        plan = make_plan(study, say=console.print)
        from orchestrator.driver import machine_for, preflight, run_study

        if (machine := machine_for(study, address)) and machine.notice:
            console.print(machine.notice, style="yellow", soft_wrap=True)
        where = preflight(plan, address, machine)
        with folder.locked():
            recheck()  # Another process may have written the folder in the meantime.
            console.print(
                f"{study.name}: {counted(len(plan.cells), 'cell')}, {where}, in {folder.path}", soft_wrap=True
            )
            if study.total_epochs > study.train.epochs + study.finetune.epochs:
                console.print(f"With `effort: equal`, every model gets {study.total_epochs} epochs in all.")
            if not folder.holds_study:
                folder.write_study(study)
            try:
                run_study(plan, folder, address or machine, console, progress, _publish, retry_failed)
            except KeyboardInterrupt:
                terminal.show_interrupted(console, _reported_so_far(folder), resume_command)
                raise
            except (WorkError, OSError) as error:
                with suppress(OSError, InputError, WorkError):  # The same fault may forbid it.
                    _reported_so_far(folder)
                reason = study.censor(str(error)).rstrip(".")
                raise WorkError(
                    f"{reason}. Finished trials are safe. Mend this, and go on with: {resume_command}"
                ) from None
    terminal.show_results(console, snapshot := Snapshot.read(folder), resume_command)
    return Results(snapshot)


def _publish(snapshot: Snapshot) -> Publication:
    return write_views(study_data(snapshot), snapshot.folder)


def _reported_so_far(folder: StudyFolder) -> Snapshot:
    snapshot = Snapshot.read(folder)
    write_views(study_data(snapshot), folder, in_full=False)
    return snapshot
