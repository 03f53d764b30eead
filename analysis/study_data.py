"""All that is known of one study, and the tables that follow from it."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from search_spaces.domains import Values, show_each
from search_spaces.records.columns import CONTEST_COLUMNS, METHOD_COLUMNS
from search_spaces.records.facts import StudyFacts
from search_spaces.sections.latency import SHARE, SHARE_ERROR, Latency
from search_spaces.sections.metrics import Metric
from search_spaces.study import DENSE

from . import wording
from .report import verdicts
from .statistics.contests import Line, beats_constant, contests, lead_over_constant
from .statistics.intervals import Estimate, Estimator
from .statistics.leaderboard import leaderboard, newer_columns_last, own_figures, timed_winners, winning_runs

_ONLY_ON_VALIDATION = (
    "The recommended model does well on validation data, and no better than a constant on test data. Check "
    "that the two are the same kind of data, with the same labels."
)


@dataclass(frozen=True)
class StudyData:
    """A study as the report sees it: its table of trials, and its facts. All else is derived on first use."""

    name: str
    trials: pd.DataFrame
    labels: Sequence[str]
    baselines: Collection[str] = ()
    measure: str = "params"
    study_text: str = ""
    facts: StudyFacts = field(default_factory=StudyFacts)
    widths: Mapping[int, Mapping[str, float]] = field(default_factory=dict)  # By trial, then layer.
    additions: Mapping[int, Sequence[str]] = field(default_factory=dict)  # Our additions, by trial.
    finetuned: Collection[int] = ()  # The trials that had an epoch of fine-tuning.
    diagnostics: Callable[[int], dict[str, Any]] = lambda _: {}
    sample_scores: Callable[[int], Sequence[float]] = lambda _: ()
    blind_spots: Sequence[str] = ()  # What the data or the choice of methods leaves unknown.
    latency: Latency | None = None
    constant: Mapping[str, float] = field(default_factory=dict)  # By split: the score of a constant answer.
    asked: Mapping[int, Values] = field(default_factory=dict)  # By trial: its settings, before any is solved.
    in_effect: Mapping[int, Values] = field(default_factory=dict)  # The same, without the idle ones.
    own_settings: Mapping[int, Values] = field(default_factory=dict)  # By trial: those its method is about.
    stopped_at: Mapping[int, float] = field(default_factory=dict)  # Each stopped trial's last score.
    users_methods: Collection[str] = ()
    is_sweep: bool = False

    @cached_property
    def runs(self) -> pd.DataFrame:
        return winning_runs(self.trials)

    @cached_property
    def searches(self) -> pd.DataFrame:
        return self.trials[self.trials["phase"] == "search"]

    @cached_property
    def complete_searches(self) -> dict[str, pd.DataFrame]:
        complete = self.searches[self.searches["status"] == "complete"]
        return {label: own for label in self.labels if len(own := complete[complete["method"] == label])}

    @cached_property
    def metric(self) -> Metric:
        return self.facts.metric.with_decimals_of(self._typical_score)

    @property
    def has_budgets(self) -> bool:
        return bool(self.trials["budget"].notna().any())

    @cached_property
    def contests(self) -> pd.DataFrame:
        """A line for each method and budget, ranked on validation data and judged against its baseline."""
        return contests(self._board, self.runs, self.baselines, self.metric, self._estimator)

    @cached_property
    def leaderboard(self) -> pd.DataFrame:
        """A line for each winner. Points of fronts differ in size, so only `contests` has their verdicts."""
        judged = self.contests[["trial", *CONTEST_COLUMNS]].iloc[: None if self.has_budgets else 0]
        return self._with_settings(self._board.merge(judged, "left", "trial"))

    @cached_property
    def timed_winners(self) -> list[Line]:
        return timed_winners(self.leaderboard, self.measure) if self.latency else []

    @property
    def export_name(self) -> str:
        """The name that we suggest for an export: in the format that was timed, or a Hugging Face folder."""
        if self.latency and self.latency.runtime == "onnxruntime":
            return "model.onnx"
        return "model/" if self.facts.fits_a_folder else "model.pt2"

    @cached_property
    def unpruned(self) -> list[Line]:
        """The dense model's line and the control's, as far as they have finished."""
        return self.leaderboard[self.leaderboard["kind"] == "dense"].to_dict("records")

    @property
    def dense(self) -> Line | None:
        return next((line for line in self.unpruned if line["method"] == DENSE), None)

    @property
    def reference(self) -> Line | None:
        """The line that "from dense" refers to: dense or the control, whichever validation data prefers."""
        return max(self.unpruned, key=lambda line: self.metric.merit(line["val_score"]), default=None)

    @property
    def intervals_cover(self) -> str:
        """The words that complete "95% intervals over"."""
        if not self._estimator.has_samples:
            return "seeds"
        return "seeds and test samples" if self.runs["seed"].nunique() > 1 else "test samples only"

    @cached_property
    def recommendations(self) -> pd.DataFrame:
        """For each budget and kind, the line that did best on validation data, and how sure that is.

        A line that does no better than a constant is left out. No other takes its place, since test data may
        have a say in that. A sweep recommends nothing: it compares settings, and not methods.
        """
        best = self.contests[self.contests["val_rank"] == 1]
        best = best.assign(sureness=[verdicts.sureness(rivals, self.metric)[0] for rivals in self._rivals])
        is_useful = np.array([self._has_a_recommendation(rivals) for rivals in self._rivals], bool)
        return self._with_settings(best[is_useful].reset_index(drop=True))

    @cached_property
    def recommended(self) -> Line | None:
        """The one model to ship unless the user asks for another: the first structured recommendation.

        That is the largest budget's. A masked model is no faster, so it comes only after all of those.
        """
        lines = self.recommendations.to_dict("records")
        return min(lines, key=lambda line: line["kind"] != "structured", default=None)

    @property
    def sureness_in_brief(self) -> list[str]:
        """For each of the `recommendations`, a clause that says how far test data backs it."""
        useful = filter(self._has_a_recommendation, self._rivals)
        return [verdicts.sureness(rivals, self.metric)[1] for rivals in useful]

    @property
    def unrecommended(self) -> str:
        """Says which budgets and kinds have results but no recommendation, and why. Empty if none has."""
        useless = [rivals[0] for rivals in self._rivals if not self.beats_constant(rivals[0])]
        return verdicts.no_better_than_constant(useless, self.constant, self.metric) if useless else ""

    @property
    def cautions(self) -> list[str]:
        """The warnings that must be read with the results."""
        said = [self.unrecommended] if self.unrecommended else []
        best = self.recommended
        if best and self.constant and lead_over_constant(best, self.constant, "test", self.metric) <= 0:
            said.append(_ONLY_ON_VALIDATION)
        return [*said, *self.blind_spots]

    def beats_constant(self, line: Line) -> bool:
        return beats_constant(line, self.constant, self.metric)

    def own_test_score(self, line: Line) -> float:
        """The test score of the one model that an export writes. The line's own is a mean over seeds."""
        return self._by_trial[line["trial"]]["test_score"]

    def searched(self, label: str) -> Mapping[str, bool]:
        """The settings that were searched, and whether on a logarithmic scale."""
        return self.facts.searched.get(label, {})

    def own_settings_of(self, line: Line) -> list[str]:
        """A text for each setting that the line's method is about. A solved one is that of the first seed."""
        return show_each(self.own_settings.get(line["trial"], {}))

    def settings(self, line: Line) -> str:
        """The line's own settings and then its other searched ones, as text."""
        used = self.in_effect.get(line["trial"], {})
        own = self.own_settings.get(line["trial"], {})
        others = {name: used[name] for name in self.searched(line["method"]) if name in used.keys() - own}
        return wording.as_in_a_study({**own, **others})

    def lead_of(self, line: Line, other: Line) -> Estimate:
        """The line's test score less the other's, paired by seed and by sample."""
        return self._estimator.of(line["trial"], less=other["trial"])

    def added(self, trial: int) -> str:
        """What the trial has beyond the published method, as text."""
        return ", ".join(self.additions.get(trial, ()))

    def message(self, line: Line) -> str:
        """The message of the line's search trial."""
        return self._by_trial[line["trial"]]["message"]

    def figures(self, line: Line) -> str:
        """The line's figures that only some methods or tasks have, as text."""
        names = (*METHOD_COLUMNS, *own_figures(self._board))
        return wording.listed({name: line[name] for name in names if name not in (SHARE, SHARE_ERROR)})

    def as_shares(self, scores: pd.Series) -> pd.Series:
        """The scores on a scale from 0 to 1, where more is better, for a hypervolume.

        A score without such bounds runs from the study's worst complete trial to its best, in its column.
        """
        if self.metric.percent:
            return scores if self.metric.higher_is_better else 1 - scores
        low, high = self.metric.merit(self.trials[scores.name]).agg(["min", "max"])
        return (self.metric.merit(scores) - low) / (high - low) if high > low else scores * 0 + 1

    def _has_a_recommendation(self, rivals: list[Line]) -> bool:
        return not self.is_sweep and self.beats_constant(rivals[0])

    def _with_settings(self, lines: pd.DataFrame) -> pd.DataFrame:
        texts = pd.Series([self.settings(line) for line in lines.to_dict("records")], lines.index, "str")
        return newer_columns_last(lines).assign(settings=texts)

    @cached_property
    def _rivals(self) -> list[list[Line]]:
        """The lines of each contest, in order of validation score."""
        by_contest = self.contests.groupby(["budget", "kind"], sort=False)
        return [each.sort_values("val_rank").to_dict("records") for _, each in by_contest]

    @cached_property
    def _by_trial(self) -> dict[int, Line]:
        return self.runs.set_index("trial").to_dict("index")

    @cached_property
    def _board(self) -> pd.DataFrame:
        return leaderboard(self.runs, self.metric, self._estimator)

    @cached_property
    def _estimator(self) -> Estimator:
        return Estimator(self.runs, self.sample_scores, self.resolution)

    @property
    def resolution(self) -> float:
        """How far one test sample can move a score: its part of 1 for a share, else of a typical score."""
        return (1.0 if self.metric.percent else self._typical_score) / (self.facts.test_samples or math.inf)

    @property
    def _typical_score(self) -> float:
        return 1.0 if self.runs.empty else float(self.runs["test_score"].abs().median())
