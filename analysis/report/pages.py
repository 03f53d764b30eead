"""The HTML pages, each one file that works offline: a study's report, and several studies side by side."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ..diagnostics.pictures import diagnostic_pictures
from ..plots.rankings import before_finetuning, rankings
from ..plots.search import progress
from ..plots.settings import MOST_POINTS, against_other_settings, against_own_settings
from ..plots.style import Palette, Picture
from ..plots.winners import against_costs, against_size, remaining_widths
from ..statistics.contests import Line
from ..statistics.fronts import COSTS, curve_crossings, curve_summaries, pareto_fronts
from ..statistics.search import FEWEST_FOR_IMPORTANCES, gains, importances
from ..study_data import StudyData
from .rendering import render, render_study

_MOST_CROSSINGS = 200


@dataclass(frozen=True)
class Searched:
    """One method's search trials against its settings, and which of those mattered."""

    label: str
    statuses: dict[str, int]
    importances: dict[str, float]
    own: list[Picture]
    others: list[Picture]


@dataclass(frozen=True)
class Illustrated:
    """A winner, and the pictures of its diagnostics."""

    line: Line
    pictures: dict[str, Picture]


@dataclass
class Details:
    """The parts of a report that take long to draw."""

    finetuning: list[Picture] = field(default_factory=list)
    progress: list[Picture] = field(default_factory=list)
    settings: list[Searched] = field(default_factory=list)
    widths: list[Picture] = field(default_factory=list)
    diagnostics: list[Illustrated] = field(default_factory=list)


class Report:
    """One study's page, and the pictures in it."""

    def __init__(self, study: StudyData, in_full: bool = True) -> None:
        """Prepare a report. Without `in_full` it has no details, so an interrupted study ends quickly."""
        self._study, self._in_full, self._palette = study, in_full, Palette(study.labels)
        self._rankings = list(rankings(study, self._palette))
        self._costs = list(against_costs(study, self._palette))
        self.details = _details(study, self._palette) if in_full else Details()

    @property
    def pictures(self) -> list[Picture]:
        details = self.details
        return [
            *self._rankings,
            *self._costs,
            *details.finetuning,
            *details.progress,
            *(picture for each in details.settings for picture in (*each.own, *each.others)),
            *details.widths,
            *(picture for each in details.diagnostics for picture in each.pictures.values()),
        ]

    def page(self) -> str:
        study, board = self._study, self._study.leaderboard
        crossings = curve_crossings(study)
        return render_study(
            "report.html",
            study,
            self._palette,
            self._in_full,
            search_seed=next(iter(study.searches["seed"]), None),
            by_seed={
                winner: list(zip(runs["seed"], runs["test_score"], strict=True))
                for winner, runs in study.runs.groupby("winner")
            },
            recommendations=study.recommendations.to_dict("records"),
            contests=study.contests.to_dict("records"),
            board=board.to_dict("records"),
            rankings=self._rankings,
            costs=self._costs,
            cost_names=COSTS,
            fronts=pareto_fronts(study),
            curves=curve_summaries(study),
            crossings=crossings[:_MOST_CROSSINGS],
            crossing_count=len(crossings),
            gains=gains(study.searches, study.metric),
            details=self.details,
            most_points=MOST_POINTS,
            fewest_for_importances=FEWEST_FOR_IMPORTANCES,
        )


def _details(study: StudyData, palette: Palette) -> Details:
    return Details(
        list(before_finetuning(study, palette)),
        list(progress(study, palette)),
        list(_searched(study, palette)),
        list(remaining_widths(study, palette)),
        list(_illustrated(study, palette)),
    )


def _searched(study: StudyData, palette: Palette) -> Iterator[Searched]:
    for label in study.labels:
        own, others = (
            [*draw(study, palette, label)] for draw in (against_own_settings, against_other_settings)
        )
        if own or others:
            trials = study.searches[study.searches["method"] == label]
            found = importances(trials[trials["status"] == "complete"], study.searched(label), study.metric)
            yield Searched(label, trials["status"].value_counts().to_dict(), found, own, others)


def _illustrated(study: StudyData, palette: Palette) -> Iterator[Illustrated]:
    """For each method, its winner of middle size. Drawing every trial's diagnostics would be slow."""
    for label, complete in study.complete_searches.items():
        winners = complete[complete["selected"]].sort_values(["size", "trial"]).to_dict("records")
        line, prefix = winners[len(winners) // 2], f"diagnostics-{palette.slug(label)}-"
        data = study.diagnostics(line["trial"])
        if pictures := dict(diagnostic_pictures(data, prefix, palette.colours[label])):
            yield Illustrated(line, pictures)


def cautions(studies: Mapping[str, StudyData]) -> list[str]:
    """The reasons why the studies' figures may not be comparable. The keys are the names to show."""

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
    found += [
        f"{name} is a sweep, so only its best points on the first seed are shown."
        for name, study in studies.items()
        if study.is_sweep
    ]
    return found + [
        f"{name} has not finished." for name, study in studies.items() if not study.facts.finished
    ]


def render_comparison(studies: Mapping[str, StudyData]) -> str:
    palette = Palette(label for study in studies.values() for label in study.labels)
    drawable = {name: study for name, study in studies.items() if len(study.leaderboard)}

    def frame(study: StudyData) -> pd.DataFrame:
        """The lines of all studies with this study's metric, which share their axes."""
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
