"""Filling the templates, and the values that every page about one study gets."""

import base64
import inspect
import shlex
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from search_spaces.domains import show

from .. import wording
from ..plots.style import Palette, Picture
from ..study_data import StudyData
from .verdicts import verdict

_MOST_REASONS = 50
_STATUSES = {
    "stopped": "Behind the median of their method and budget early in training, so ended to save time.",
    "infeasible": "These settings cannot reach the budget.",
    "not_applicable": "The method cannot work on this network or task.",
    "failed": "An error, a diverged loss, too little memory or too much time. Tracebacks are in logs/.",
}


def render_study(template: str, study: StudyData, palette: Palette, in_full: bool, **values: Any) -> str:
    return render(
        template,
        study=study,
        facts=study.facts,
        metric=study.metric,
        in_full=in_full,
        colours=palette.colours,
        counts=study.trials["status"].value_counts().to_dict(),
        statuses=_STATUSES,
        **_unranked(study.trials),
        **values,
    )


def render(template: str, **values: Any) -> str:
    """Fills a template, with every value escaped. Each function of `wording` is a filter there."""
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.tests["known"] = pd.notna
    templates.filters |= dict(inspect.getmembers(wording, inspect.isfunction))
    templates.filters |= {"verdict": verdict, "embedded": _embedded, "quoted": shlex.quote, "shown": show}
    templates.globals |= {"KINDS": wording.KINDS, "MEASURES": wording.MEASURES, "between": wording.between}
    return templates.get_template(template).render(values)


def _embedded(picture: Picture) -> str:
    return f"data:image/svg+xml;base64,{base64.b64encode(picture.svg.encode()).decode()}"


def _unranked(trials: pd.DataFrame) -> dict[str, Any]:
    """The reasons why trials have no result. Failures come first, so they are never left out."""
    unranked = trials[trials["status"] != "complete"].sort_values("status", kind="stable")
    reasons = unranked.groupby(["status", "method", "message"], sort=False)["trial"].agg(["size", "min"])
    listed = reasons.reset_index().head(_MOST_REASONS).to_dict("records")
    return {"reasons": listed, "more_reasons": len(reasons) - len(listed)}
