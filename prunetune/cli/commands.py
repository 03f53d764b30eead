"""The command line. Exit status: 0 done, 1 failed, 2 bad input, 130 interrupted."""

import atexit
import gc
import importlib.metadata
import io
import sys
from pathlib import Path
from typing import Annotated

import typer

from orchestrator.ledger.folder import StudyFolder
from orchestrator.ledger.rows import only_failed
from orchestrator.ledger.snapshot import Snapshot
from orchestrator.tracking.ui import serve_ui
from prunetune import api
from prunetune.cli import listings, reproduction, terminal
from prunetune.cli.doctor import examine
from prunetune.cli.dry_run import show_dry_run
from prunetune.export.folder import names_a_folder
from prunetune.export.shipping import check_target
from prunetune.export.summary import show_export
from prunetune.results import Results
from search_spaces.errors import InputError, WorkError, counted, unknown
from search_spaces.folders import cache_folder
from search_spaces.reading.credentials import without_credentials
from search_spaces.reading.letter_case import spelt_as
from search_spaces.reading.study_file import PRESETS, REPRODUCTIONS, read_study
from search_spaces.reading.sweep_of import read_sweep
from trainables.storage.buckets import briefly
from trainables.storage.locations import Location

app = typer.Typer(
    help="Find the pruning method and settings that give the best model at the size you can afford.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Source = Annotated[str, typer.Argument(metavar="STUDY", help="A study file, or a preset's name.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Print the plan, and estimate its time and disk.")]
Folder = Annotated[Path, typer.Argument(metavar="DIR", help="A study's folder.")]
Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a key, as in train.epochs=5.")
]
Address = Annotated[
    str | None,
    typer.Option(
        metavar="HOST:PORT", help="A Ray cluster to join, or auto, or local. Default: $RAY_ADDRESS."
    ),
]
Verbose = Annotated[bool, typer.Option("--verbose", help="Print a line for each trial.")]


def _show_version(asked: bool) -> None:
    if asked:
        print(f"prunetune {importlib.metadata.version('prunetune')}")
        raise typer.Exit


@app.callback()
def options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def run(
    study: Source,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where to write. Default: studies/NAME.")
    ] = None,
    address: Address = None,
    changes: Overrides = None,
    verbose: Verbose = False,
    dry_run: DryRun = False,
) -> None:
    """Run a study, or go on with it if its folder exists."""
    if not dry_run:
        _exit_by_outcome(api.run(study, out, address=address, overrides=changes or (), verbose=verbose))
        return
    show_dry_run(terminal.console(), read_study(study, changes or ()), address)


@app.command()
def sweep(
    study: Source,
    methods: Annotated[
        list[str] | None,
        typer.Option("--method", metavar="M", help="Sweep only this method or label. It may be repeated."),
    ] = None,
    refit: Annotated[bool, typer.Option("--refit", help="Run each grid with the refit too.")] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where to write. Default: studies/NAME-sweep.")
    ] = None,
    address: Address = None,
    changes: Overrides = None,
    verbose: Verbose = False,
    dry_run: DryRun = False,
) -> None:
    """Show what each method's own settings do.

    It varies them over a grid, holds all else at the paper's values, and runs every point on every seed.
    A sweep whose folder exists goes on, and gains the methods or the refit that it lacks.
    """
    methods, changes = methods or [], changes or []
    if dry_run:
        show_dry_run(terminal.console(), read_sweep(study, changes, methods, refit), address)
        return
    _exit_by_outcome(
        api.sweep(
            study, out, methods=methods, refit=refit, address=address, overrides=changes, verbose=verbose
        )
    )


@app.command()
def resume(
    folder: Folder,
    address: Address = None,
    changes: Overrides = None,
    verbose: Verbose = False,
    retry_failed: Annotated[
        bool, typer.Option("--retry-failed", help="Run the failed trials again.")
    ] = False,
) -> None:
    """Finish an interrupted study, or extend one.

    --set can add trials, seeds, budgets or methods. No finished trial runs again.
    """
    _exit_by_outcome(
        api.resume(
            folder, address=address, overrides=changes or (), retry_failed=retry_failed, verbose=verbose
        )
    )


@app.command()
def sync(folder: Folder, changes: Overrides = None) -> None:
    """Write a study's missing runs to MLflow, as after an outage."""
    print(f"MLflow has all {counted(len(api.sync(folder, overrides=changes or ()).trials), 'trial')}.")


@app.command()
def cache(
    clear: Annotated[
        bool,
        typer.Option("--clear", help="Delete the stages and decoded images. They are made again if needed."),
    ] = False,
    storage: Annotated[
        str | None, typer.Option(metavar="URI", help="Use this `storage` instead of this machine's cache.")
    ] = None,
) -> None:
    """Show or clear the work that studies have cached."""
    location = Location(storage or cache_folder())
    with briefly():
        (listings.clear_cache if clear else listings.show_cache)(terminal.console(), location)


@app.command()
def doctor(
    address: Address = None,
    storage: Annotated[
        str | None, typer.Option(metavar="URI", help="The `storage` to try. Default: this machine's cache.")
    ] = None,
) -> None:
    """Check that this machine or a cluster can run studies.

    On each node it tries the device, the storage, a tiny trial of every method, and an export.
    """
    if not examine(terminal.console(), address, storage):
        raise typer.Exit(1)


@app.command()
def status(folder: Folder) -> None:
    """Show how far a study has come, even while it runs."""
    terminal.show_status(terminal.console(), _read(folder))


@app.command()
def report(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help="One study's folder, or several.")],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Where a comparison goes. Default: comparison.html.")
    ] = None,
) -> None:
    """Show a study's full results, or compare several studies.

    With one folder, it prints the full leaderboard and writes the report, figures and tables again.
    With several, or with --out, it writes a page that sets the studies side by side.
    """
    console = terminal.console()
    if len(folders) == 1 and out is None:
        Results(snapshot := _read(folders[0])).write_report()
        terminal.show_results_in_full(console, snapshot)
        return
    for caution in api.compare(folders, page := out or Path("comparison.html")):
        console.print(f"Warning: {caution}", style="yellow")
    console.print(f"Comparison  {page}", soft_wrap=True)


@app.command()
def ui(folder: Folder, port: Annotated[int, typer.Option(min=1, max=65535, help="The port.")] = 5000) -> None:
    """Browse a study in MLflow's UI, served to this machine only."""
    serve_ui(StudyFolder.existing(folder), port, say=lambda line: print(line, flush=True))


@app.command()
def export(
    folder: Folder,
    out: Annotated[
        str,
        typer.Option(
            metavar="FILE",
            help="Where to write: a .pt2, .onnx or .safetensors file, or FOLDER/ for transformers.",
        ),
    ],
    trial: Annotated[int | None, typer.Option(metavar="ID", help="This trial's model.")] = None,
    method: Annotated[str | None, typer.Option(metavar="M", help="The best of this method.")] = None,
    max_keep: Annotated[
        float | None, typer.Option(metavar="K", help="At most this share of the parameters.")
    ] = None,
    max_size: Annotated[float | None, typer.Option(metavar="S", help="At most this share in `size`.")] = None,
    min_accuracy: Annotated[
        float | None, typer.Option(metavar="A", help="The smallest model with this validation accuracy.")
    ] = None,
    min_score: Annotated[
        float | None,
        typer.Option(metavar="S", help="The smallest model with at least this validation score."),
    ] = None,
    max_score: Annotated[
        float | None, typer.Option(metavar="S", help="The smallest model with at most this score.")
    ] = None,
    raw: Annotated[
        bool | None,
        typer.Option(
            "--raw/--no-raw",
            help="The file takes inputs as your data holds them, or normalised ones. By default the former, "
            "which a .safetensors file cannot.",
        ),
    ] = None,
    int8: Annotated[
        bool, typer.Option("--int8", help="Quantise an ONNX file, and measure it beside the float one.")
    ] = False,
    force: Annotated[
        bool, typer.Option("--force", help="Replace a file that prunetune did not write.")
    ] = False,
) -> None:
    """Write a model to ship. Unless told otherwise: the first one that the report recommends."""
    if not names_a_folder(out):
        check_target(Path(out), raw, int8, force)
    sizes = {"max_keep": max_keep, "max_size": max_size}
    scores = {"min_accuracy": min_accuracy, "min_score": min_score, "max_score": max_score}
    console, snapshot = terminal.console(), _read(folder)
    written = Results(snapshot).export(
        out, trial, method=method, raw=raw, int8=int8, force=force, say=console.print, **sizes, **scores
    )
    show_export(console, written, snapshot.facts.metric)


@app.command()
def reproduce(
    paper: Annotated[str, typer.Argument(metavar="PAPER", help=f"One of: {', '.join(REPRODUCTIONS)}.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where to write. Default: studies/reproduce-PAPER.")
    ] = None,
    address: Address = None,
    changes: Overrides = None,
    verbose: Verbose = False,
) -> None:
    """Repeat a paper's experiments at a small scale.

    It prints the paper's figures beside the measured ones, and says which claims held.
    """
    for results in reproduction.reproduce(paper, out, changes or (), address, verbose):
        _exit_by_outcome(results)


@app.command()
def init(preset: Annotated[str, typer.Argument(help="The preset to start from.")] = "quickstart") -> None:
    """Copy a preset to study.yaml, to edit and run."""
    if (preset := spelt_as(preset, PRESETS)) not in PRESETS:
        raise InputError(unknown("preset", preset, PRESETS))
    try:
        with Path("study.yaml").open("xb") as file:
            file.write(PRESETS[preset].read_bytes())
    except FileExistsError:
        raise InputError("study.yaml exists already. Move it away, or use another folder.") from None
    print("Wrote study.yaml. Edit it, then: prunetune run study.yaml")


@app.command("list")
def list_all() -> None:
    """List the presets, models, data sets and methods' settings."""
    listings.show_catalogue(terminal.console())


def _read(folder: Path) -> Snapshot:
    return Snapshot.read(StudyFolder.existing(folder))


def _exit_by_outcome(results: Results) -> None:
    if failed := only_failed(results.trials["method"], results.trials["status"]):
        print(
            f"error: every trial of {', '.join(failed)} failed. The reasons are above. "
            "Once they are mended, `prunetune resume --retry-failed` runs those trials again.",
            file=sys.stderr,
        )
        raise typer.Exit(1)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # A Greek letter must not end a study on an ASCII terminal.
    # The libraries' millions of objects live until the end. Collecting among them only costs time.
    gc.set_threshold(50_000, 20, 20)
    atexit.register(gc.freeze)
    try:
        app()
    except (InputError, WorkError) as error:
        print(without_credentials(f"error: {error}"), file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except OSError as error:
        print(
            f"error: {error}. Finished trials are safe; mend this and run the command again.", file=sys.stderr
        )
        sys.exit(1)
