"""Writing the files that show a study: its report, figures, leaderboard and table."""

from __future__ import annotations

import importlib.util
import sys
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from orchestrator.ledger.folder import StudyFolder
from orchestrator.ledger.snapshot import Snapshot
from orchestrator.tracking.messages import Publication
from search_spaces.methods.registry import BASELINES, additions
from search_spaces.reading.study_file import published_text
from trainables.outcome import FINETUNING
from trainables.storage.locations import Location

if TYPE_CHECKING:
    from analysis import StudyData

_OUR_FIGURES = ("accuracy", "score", "search", "setting", "widths", "diagnostics")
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
    )


def write_views(study: StudyData, folder: StudyFolder, in_full: bool = True) -> Publication:
    """Write the tables, the report and, if `in_full`, the figures. Return what MLflow should get of them."""
    from orchestrator.ledger.table import write_table

    write_table(study.trials, folder.table_file)
    write_table(study.leaderboard, leaderboard := folder.path / "leaderboard.csv")
    analysis = load_analysis()
    report = analysis.Report(study, in_full)
    files = {
        folder.report_file: report.page().encode(),
        leaderboard.with_suffix(".md"): analysis.as_markdown(study).encode(),
        leaderboard.with_suffix(".tex"): analysis.as_latex(study).encode(),
    }
    for picture in report.pictures if in_full else ():
        files[folder.figures / f"{picture.name}.svg"] = picture.svg.encode()
        files[folder.figures / f"{picture.name}.pdf"] = picture.pdf
    for path, content in files.items():
        Location(path).write(content)
    for old in folder.figures.glob("*-*.*"):
        if old not in files and old.name.partition("-")[0] in _OUR_FIGURES and old.suffix in (".svg", ".pdf"):
            old.unlink(missing_ok=True)
    pictures = {
        each.line["trial"]: {name: picture.svg for name, picture in each.pictures.items()}
        for each in report.details.diagnostics
    }
    recommended = study.recommendations["trial"].tolist()
    first = study.recommended["trial"] if study.recommended else None
    return Publication([leaderboard, *files], study.study_text, pictures, recommended, first)
