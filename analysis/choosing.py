"""Which trial's model to take away: the recommended one, or the best within the user's limits."""

from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from search_spaces.errors import InputError, unknown
from search_spaces.reading.letter_case import spelt_as
from search_spaces.sections.metrics import ACCURACY, Metric

from .report.verdicts import no_better_than_constant
from .statistics.contests import Line, by_validation
from .study_data import StudyData

_BY_NAME = "To export a model all the same, name a --method or a --trial."


@dataclass(frozen=True)
class ExportLimits:
    """What the user asks of the model. Each field is a flag of `prunetune export`."""

    method: str | None = None
    max_keep: float | None = None
    max_size: float | None = None
    min_accuracy: float | None = None
    min_score: float | None = None
    max_score: float | None = None

    def __post_init__(self) -> None:
        for name in ("max_keep", "max_size", "min_accuracy"):
            if (value := getattr(self, name)) is not None and not 0 < value <= 1:
                raise InputError(f"{_flag(name)}: expected a fraction such as 0.9, got {value:g}.")


def choose(study: StudyData, limits: ExportLimits, is_kept: Callable[[int], bool]) -> int:
    """Returns the trial of the best model within the limits, or of the smallest that reaches a score."""
    if limits == ExportLimits():
        if study.recommended:
            return study.recommended["trial"]
        if study.is_sweep:
            raise InputError(
                "a sweep recommends no model. Put its best values in your study and run that, or name a "
                "--method or a --trial."
            )
        if study.unrecommended:
            raise InputError(f"{study.unrecommended} {_BY_NAME}")
    models = [each for each in _candidates(study, limits.method) if is_kept(each["trial"])]
    if not models:
        raise InputError(
            "the study has no finished structured model. Name a --method or a --trial, or resume it."
        )
    for figure, most in (("keep", limits.max_keep), ("size", limits.max_size)):
        least = min(each[figure] for each in models)
        if most is not None and not (models := [each for each in models if each[figure] <= most]):
            raise InputError(
                f"--max-{figure}: the smallest model has {least:.4g}. Allow that, or add a smaller budget."
            )
    for name, figure, metric, wanted in (demands := _demands(limits, study.metric, models[0])):
        reached = max((each[figure] for each in models), key=metric.merit)
        if not (models := [each for each in models if metric.merit(each[figure]) >= metric.merit(wanted)]):
            raise InputError(
                f"{_flag(name)}: the best model that fits has {reached:#.4g} on validation data. "
                "Ask for less, or allow a larger model."
            )
    chosen = min(models, key=lambda each: each["size"]) if demands else models[0]
    if limits.method is None and not study.beats_constant(chosen):
        line = chosen | {"budget": chosen["size"]}
        raise InputError(f"{no_better_than_constant([line], study.constant, study.metric)} {_BY_NAME}")
    return chosen["trial"]


def _candidates(study: StudyData, method: str | None) -> list[Line]:
    """The trials to choose from: first the winners, ranked on validation data, then the other search trials.

    All are of the first seed, or the choice would be of the luckiest seed.
    """
    complete = study.trials[study.trials["status"] == "complete"]
    labels = dict.fromkeys(complete["method"])
    if (method := spelt_as(method, labels)) is not None and method not in labels:
        raise InputError(f"--method: among the finished models, {unknown('method', method, labels)}")
    wanted = complete["kind"] == "structured" if method is None else complete["method"] == method
    own = complete[wanted].set_index("trial", drop=False).to_dict("index")
    lines = [line for line in study.leaderboard.to_dict("records") if line["trial"] in own]
    ranked = by_validation(lines, study.runs, study.baselines, study.metric)
    losers = [each for each in own.values() if each["phase"] == "search" and not each["selected"]]
    losers.sort(key=lambda each: -study.metric.merit(each["val_score"]))
    return [own[line["trial"]] for line in ranked] + losers


def _demands(limits: ExportLimits, metric: Metric, example: Line) -> list[tuple[str, str, Metric, float]]:
    """For each score that is to be reached: the limit's name, its column, its metric and its value."""
    demands = []
    suiting, other = ("min_score", "max_score") if metric.higher_is_better else ("max_score", "min_score")
    remedy = f"{metric.legend} Use {_flag(suiting)}."
    if getattr(limits, other) is not None:
        raise InputError(f"{_flag(other)}: it would ask for a worse model. {remedy}")
    if limits.min_accuracy is not None:
        if pd.isna(example["val_accuracy"]):
            raise InputError(f"--min-accuracy: this study has no accuracy. {remedy}")
        demands.append(("min_accuracy", "val_accuracy", ACCURACY, limits.min_accuracy))
    if (wanted := getattr(limits, suiting)) is not None:
        if metric.percent and not 0 <= wanted <= 1:
            raise InputError(f"{_flag(suiting)}: expected a fraction such as 0.9, got {wanted:g}.")
        demands.append((suiting, "val_score", metric, wanted))
    return demands


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"
