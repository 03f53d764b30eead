"""The tasks that a study can name, and what their models are judged by."""

import math
from dataclasses import dataclass, field, replace
from typing import Annotated, Any

from pydantic import AfterValidator

from search_spaces.errors import unknown
from search_spaces.reading.letter_case import spelt_as
from search_spaces.reading.references import is_reference

CLASSIFICATION, REGRESSION, LANGUAGE = "classification", "regression", "language"

_DIGITS = 4


@dataclass(frozen=True)
class Metric:
    """How scores compare and print. It is plain data, so results are read without the code that scored."""

    name: str  # It appears in the `metric` column, and in MLflow's val_NAME and test_NAME.
    title: str
    higher_is_better: bool = True
    percent: bool = False  # Whether a score is a share from 0 to 1, which prints in percent.
    lowest: float | None = None
    highest: float | None = None
    unit: str = ""
    decimals: int | None = field(default=None, compare=False)  # None gives four significant digits.

    def merit(self, score: Any) -> Any:
        """A score, a difference or a column of either, with the sign that makes more better."""
        return score if self.higher_is_better else -score

    def number(self, score: float) -> str:
        """A score as a table shows it, without the percent sign."""
        if self.percent:
            return f"{100 * score:.2f}"
        decimals = self.with_decimals_of(score).decimals if self.decimals is None else self.decimals
        return f"{score:.{_DIGITS}g}" if decimals is None else f"{score:,.{decimals}f}"

    def with_decimals_of(self, typical: float) -> "Metric":
        """This metric with the decimals of a typical score, so that scores and differences line up.

        Extreme sizes get an exponent instead.
        """
        plain = 1e-4 <= abs(typical) < 1e9
        return replace(
            self, decimals=max(0, _DIGITS - 1 - math.floor(math.log10(abs(typical)))) if plain else None
        )

    def show(self, score: float) -> str:
        return self.number(score) + "%" * self.percent

    @property
    def heading(self) -> str:
        """The words that follow "Test" above a column of scores."""
        return "%" if self == ACCURACY else self.title + " %" * self.percent

    @property
    def legend(self) -> str:
        """A sentence that says how to read the scores."""
        unit = " in percent" if self.percent else f" in the units of {self.unit}" if self.unit else ""
        subject = "The task's own score is shown" if self.title == "score" else f"Scores are {self.title}"
        return f"{subject}{unit}; {'higher' if self.higher_is_better else 'lower'} is better."


def _share(name: str, title: str) -> Metric:
    return Metric(name, title, percent=True, lowest=0, highest=1)


ACCURACY = _share("accuracy", "accuracy")
BALANCED_ACCURACY = _share("balanced_accuracy", "balanced accuracy")
PERPLEXITY = Metric("perplexity", "perplexity", higher_is_better=False, lowest=1)

_BY_TASK = {
    CLASSIFICATION: (
        ACCURACY,
        _share("top5", "top-5 accuracy"),
        BALANCED_ACCURACY,
        _share("f1", "F1"),
        _share("auc", "AUC"),
    ),
    REGRESSION: (
        Metric("rmse", "RMSE", higher_is_better=False, lowest=0),
        Metric("mae", "MAE", higher_is_better=False, lowest=0),
        Metric("r2", "R²", highest=1),
    ),
    LANGUAGE: (PERPLEXITY,),
}
METRICS = {task: {metric.name: metric for metric in metrics} for task, metrics in _BY_TASK.items()}


def _check_task(written: str) -> str:
    if (written := spelt_as(written, METRICS)) not in METRICS and not is_reference(written):
        raise ValueError(f"{unknown('task', written, METRICS)} For your own, write file.py:Class.")
    return written


TaskName = Annotated[str, AfterValidator(_check_task)]


def metric_name(task: str, written: str | None) -> str | None:
    """Checks the written metric against the task. With None, the data or the user's own task decides."""
    if written is None:
        return None
    if task not in METRICS:
        raise ValueError(f"{task.rpartition(':')[2]} has a metric of its own. Drop this key.")
    if written.lower() in METRICS[task]:
        return written.lower()
    for other, names in METRICS.items():
        if written.lower() in names:
            raise ValueError(
                f"{written} is for {other}, and the task is {task}. "
                f"Set `task: {other}`, or choose from: {', '.join(METRICS[task])}."
            )
    raise ValueError(unknown(f"{task} metric", written, METRICS[task]))
