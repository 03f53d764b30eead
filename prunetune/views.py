"""Writing the files that show a study: its report, figures, leaderboard and table."""

from __future__ import annotations

import importlib.util
import sys
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from orchestrator.ledger.folder import StudyFolder
from orchestrator.ledger.snapshot import Snapshot
from orchestrator.tracking.messages import Publication, SweptGrid, SweptPoint
from search_spaces.methods.registry import BASELINES, SETTINGS, additions, in_effect, own_settings
from search_spaces.reading.study_file import published_text
from trainables.outcome import FINETUNING
from trainables.storage.locations import Location

if TYPE_CHECKING:
    from analysis import StudyData

_OUR_FIGURES = (
    *("ranking", "accuracy", "score", "finetuning", "search", "setting", "widths", "diagnostics", "sweep"),
)
_ANALYSIS = "prunetune._analysis"


def load_analysis() -> ModuleType:
    """Import our `analysis` package under a private name, so that it never meets a user's analysis.py."""
    if _ANALYSIS not in sys.modules:
        spec = importlib.util.spec_from_file_location(
            _ANALYSIS, Path(__file__).parents[1] / "analysis/__init__.py"
        )
        if spec is None or spec.loader is None:
            raise ImportError("prunetune's installation is incomplete. Install it again.")
        sys.modules[_ANALYSIS] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[_ANALYSIS])
        except BaseException:
            del sys.modules[_ANALYSIS]
            raise
    return sys.modules[_ANALYSIS]


def study_data(snapshot: Snapshot) -> StudyData:
    """The study as `analysis` takes it."""
    from orchestrator.ledger.table import trials_table

    study, rows = snapshot.study, snapshot.rows
    return load_analysis().StudyData(
        name=study.name,
        trials=trials_table(rows),
        labels=list(study.methods),
        baselines={label for label, entry in study.methods.items() if entry.method in BASELINES},
        additions={row.trial: additions(row.spec.method, row.spec.values) for row in rows},
        measure=study.size,
        study_text=published_text(study),
        facts=snapshot.facts,
        widths={row.trial: row.outcome.widths for row in rows},
        finetuned={
            row.trial for row in rows if any(epoch.segment == FINETUNING for epoch in row.outcome.history)
        },
        diagnostics=lambda trial: snapshot.folder.files(trial).read_diagnostics(),
        sample_scores=lambda trial: snapshot.folder.files(trial).read_sample_scores(),
        blind_spots=[*snapshot.facts.cautions, *study.blind_spots],
        latency=study.latency,
        constant=next((row.outcome.constant for row in rows if row.outcome.constant), {}),
        asked={row.trial: row.spec.values for row in rows},
        in_effect={row.trial: in_effect(row.spec.method, row.spec.values) for row in rows},
        own_settings={row.trial: own_settings(row.spec.method, row.settings) for row in rows},
        stopped_at={
            row.trial: row.outcome.history[-1].val_score
            for row in rows
            if row.outcome.status == "stopped" and row.outcome.history
        },
        users_methods={label for label, entry in study.methods.items() if entry.method not in SETTINGS},
        is_sweep=study.is_sweep,
    )


def write_views(study: StudyData, folder: StudyFolder, in_full: bool = True) -> Publication:
    """Write the tables, the report and, if `in_full`, the figures. Return what MLflow should get of them."""
    from orchestrator.ledger.table import write_table

    write_table(study.trials, folder.table_file)
    analysis = load_analysis()
    report = (analysis.SweepReport if study.is_sweep else analysis.Report)(study, in_full)
    files = {folder.report_file: report.page().encode()}
    if study.is_sweep:
        write_table(report.table, table := folder.sensitivity_file)
    else:
        write_table(study.leaderboard, table := folder.path / "leaderboard.csv")
        files[table.with_suffix(".md")] = analysis.as_markdown(study).encode()
        files[table.with_suffix(".tex")] = analysis.as_latex(study).encode()
    for picture in report.pictures if in_full else ():
        files[folder.figures / f"{picture.name}.svg"] = picture.svg.encode()
        files[folder.figures / f"{picture.name}.pdf"] = picture.pdf
    for path, content in files.items():
        Location(path).write(content)
    for old in folder.figures.glob("*-*.*"):
        if old not in files and old.name.partition("-")[0] in _OUR_FIGURES and old.suffix in (".svg", ".pdf"):
            old.unlink(missing_ok=True)
    return _publication(study, report, [table, *files])


def _publication(study: StudyData, report: Any, files: list[Path]) -> Publication:
    pictures = {
        each.line["trial"]: {name: picture.svg for name, picture in each.pictures.items()}
        for each in (() if study.is_sweep else report.details.diagnostics)
    }
    recommended = study.recommendations["trial"].tolist()
    first = study.recommended["trial"] if study.recommended else None
    swept = [*map(_swept, report.grids)] if study.is_sweep else []
    return Publication(files, study.study_text, pictures, recommended, first, swept)


def _swept(grid: Any) -> SweptGrid:
    analysis, columns = load_analysis(), ("pruned_score", "val_score", "test_score", "size")
    points = {
        int(line["trial"]): SweptPoint({name: line[name] for name in columns}, line["best"], line["as_good"])
        for line in grid.lines
        if line["seeds"]
    }
    scales = {name: setting.log for name, setting in grid.settings.items()}
    return SweptGrid(grid.label, analysis.title_of(grid), analysis.finding(grid), scales, points)
