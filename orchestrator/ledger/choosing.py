"""Which trial's model to take away. Only validation data has a say."""

from collections.abc import Sequence
from dataclasses import dataclass

from orchestrator.ledger.ranking import best, front
from orchestrator.ledger.rows import Row
from search_spaces.errors import InputError, unknown
from search_spaces.letter_case import spelt_as
from search_spaces.metrics import ACCURACY, Metric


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


def choose(rows: Sequence[Row], limits: ExportLimits) -> Row:
    """The best model that fits. With a score to reach, the smallest that reaches it."""
    labels = dict.fromkeys(row.spec.label for row in rows)
    if (method := spelt_as(limits.method, labels)) is not None and method not in labels:
        raise InputError(f"--method: among the finished models, {unknown('method', method, labels)}")
    if method is None:
        rows = [row for row in rows if row.spec.kind == "structured"]
    else:
        rows = [row for row in rows if row.spec.label == method]
    # On one seed, or the choice would be of the luckiest seed.
    rows = [row for row in rows if row.spec.phase != "confirm"]
    if not rows:
        raise InputError(
            "the study has no finished structured model. Name a --method or a --trial, or resume it."
        )
    rows = [row for row in rows if row.spec.seed == rows[0].spec.seed]

    for figure, most in (("keep", limits.max_keep), ("size", limits.max_size)):
        least = min(row.outcome.figures[figure] for row in rows)
        if most is not None and not (rows := [row for row in rows if row.outcome.figures[figure] <= most]):
            raise InputError(
                f"--max-{figure}: the smallest model has {least:.4g}. Allow that, or add a smaller budget."
            )
    if not (demands := _demands(limits, rows[0])):
        return best(rows)
    for name, figure, metric, wanted in demands:
        reached = max((row.outcome.figures[figure] for row in rows), key=metric.merit)
        rows = [row for row in rows if metric.merit(row.outcome.figures[figure]) >= metric.merit(wanted)]
        if not rows:
            raise InputError(
                f"{_flag(name)}: the best model that fits has {reached:#.4g} on validation data. "
                "Ask for less, or allow a larger model."
            )
    return front(rows)[0]


def _demands(limits: ExportLimits, example: Row) -> list[tuple[str, str, Metric, float]]:
    """For each score that is to be reached: the limit's name, its column, its metric and its value."""
    metric, demands = example.metric, []
    suiting, other = ("min_score", "max_score") if metric.higher_is_better else ("max_score", "min_score")
    remedy = f"{metric.legend} Use {_flag(suiting)}."
    if getattr(limits, other) is not None:
        raise InputError(f"{_flag(other)}: it would ask for a worse model. {remedy}")
    if limits.min_accuracy is not None:
        if "val_accuracy" not in example.outcome.figures:
            raise InputError(f"--min-accuracy: this study has no accuracy. {remedy}")
        demands.append(("min_accuracy", "val_accuracy", ACCURACY, limits.min_accuracy))
    if (wanted := getattr(limits, suiting)) is not None:
        if metric.percent and not 0 <= wanted <= 1:
            raise InputError(f"{_flag(suiting)}: expected a fraction such as 0.9, got {wanted:g}.")
        demands.append((suiting, "val_score", metric, wanted))
    return demands


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"
