"""Several studies side by side."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from ..plots.scores import against_size
from ..plots.style import Palette
from ..study_data import StudyData
from .pages import render


def cautions(studies: Mapping[str, StudyData]) -> list[str]:
    """Why their figures may not be comparable. `studies` are by the names to show."""

    def differ(values: Iterable[object]) -> bool:
        return len(set(filter(None, values))) > 1

    found, facts = [], [study.facts for study in studies.values()]
    if differ(each.metric for each in facts):
        found.append("The metrics differ, so the scores cannot be compared.")
    if differ(each.contents.get("data") for each in facts):
        found.append("The data or its split differs, so the scores cannot be compared.")
    if differ(each.dense for each in facts):
        found.append("The dense models differ: in their network, weights, data or training recipe.")
    elif len({frozenset(study.trials["seed"]) for study in studies.values()}) > 1:
        found.append("The seeds differ, so the means are over different dense models.")
    if len({study.measure for study in studies.values()}) > 1:
        found.append("The budgets measure different things (`size`).")
    return found + [
        f"{name} has not finished." for name, study in studies.items() if not study.facts.finished
    ]


def render_comparison(studies: Mapping[str, StudyData]) -> str:
    palette = Palette(label for study in studies.values() for label in study.labels)
    drawable = {name: study for name, study in studies.items() if len(study.leaderboard)}

    def frame(study: StudyData) -> pd.DataFrame:
        """Studies of one metric share their axes."""
        return pd.concat([other.leaderboard for other in drawable.values() if other.metric == study.metric])

    rows: dict[tuple[float, str, str], dict[str, Any]] = {}
    for name, study in studies.items():
        for line in study.contests.to_dict("records"):
            rows.setdefault((line["budget"], line["kind"], line["method"]), {})[name] = line
    return render(
        "comparison.html",
        studies=studies,
        cautions=cautions(studies),
        colours=palette.colours,
        rows=sorted(rows.items(), key=lambda row: row[0][:2], reverse=True),
        pictures={name: against_size(study, palette, frame(study)) for name, study in drawable.items()},
    )
