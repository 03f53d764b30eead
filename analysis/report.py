"""report.html: one file that works offline."""

import base64
from collections.abc import Mapping, Sequence
from pathlib import Path

import jinja2
import pandas as pd

from .diagnostics import Pictures
from .leaderboard import leaderboard
from .plots import accuracy_against_size

_MOST_REASONS = 50


def render_report(
    trials: pd.DataFrame,
    name: str,
    labels: Sequence[str],
    measure: str,
    study_text: str,
    pictures: Mapping[int, Pictures] | None = None,
) -> str:
    board = leaderboard(trials)
    plot = accuracy_against_size(board, labels, measure) if len(board) else ""
    unranked = trials[~trials["status"].isin(["complete", "stopped"])]
    reasons = unranked.groupby(["method", "status", "message"], sort=False).size().reset_index(name="trials")
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    templates.tests["known"] = pd.notna
    templates.filters["embedded"] = lambda svg: (
        f"data:image/svg+xml;base64,{base64.b64encode(svg.encode()).decode()}"
    )
    return templates.get_template("report.html").render(
        name=name,
        measure=measure,
        counts=trials["status"].value_counts().to_dict(),
        plot=plot,
        diagnostics=[
            trials[trials["trial"] == trial].iloc[0].to_dict() | {"pictures": drawn}
            for trial, drawn in (pictures or {}).items()
        ],
        has_budgets=board["budget"].notna().any(),
        board=[line | {"settings": _settings(trials, line["trial"])} for line in board.to_dict("records")],
        reasons=reasons.head(_MOST_REASONS).to_dict("records"),
        more_reasons=max(0, len(reasons) - _MOST_REASONS),
        study_text=study_text,
    )


def _settings(trials: pd.DataFrame, trial: int) -> str:
    """The settings in which the trial's method varied, since the others are in the study file."""
    row = trials[trials["trial"] == trial].iloc[0]
    searched = trials[(trials["method"] == row["method"]) & (trials["status"] == "complete")]
    varied = searched.filter(like="param.").drop(columns="param.keep", errors="ignore").nunique() > 1
    values = {name.removeprefix("param."): row[name] for name in varied.index[varied] if pd.notna(row[name])}
    return ", ".join(
        f"{name} {f'{value:.4g}' if isinstance(value, float) else value}" for name, value in values.items()
    )
