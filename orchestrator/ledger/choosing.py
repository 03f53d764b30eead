"""Which trial's model to take away. Only validation data has a say."""

from collections.abc import Sequence
from dataclasses import dataclass

from orchestrator.ledger.rows import Row
from search_spaces.errors import InputError, unknown
from search_spaces.study import DENSE


@dataclass(frozen=True)
class ExportLimits:
    method: str | None = None
    max_keep: float | None = None
    max_size: float | None = None
    min_accuracy: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name != "method" and value is not None and not 0 < value <= 1:
                raise InputError(
                    f"--{name.replace('_', '-')}: expected a fraction such as 0.9, got {value:g}."
                )


def choose(rows: Sequence[Row], limits: ExportLimits) -> Row:
    """The most accurate model that fits. With a least accuracy, the smallest that reaches it."""
    labels = dict.fromkeys(row.spec.label for row in rows)
    if limits.method is not None and limits.method not in labels:
        raise InputError(f"--method: among the finished models, {unknown('method', limits.method, labels)}")
    if limits.method is None:
        rows = [row for row in rows if row.spec.kind == "structured"]
    else:
        rows = [row for row in rows if row.spec.label == limits.method]
    # On one seed, or the choice would be of the luckiest seed.
    rows = [row for row in rows if row.spec.phase in ("search", DENSE)]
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
    best = min(rows, key=lambda row: (-_accuracy(row), _size(row), row.trial))
    if limits.min_accuracy is None:
        return best
    if _accuracy(best) < limits.min_accuracy:
        raise InputError(
            f"--min-accuracy: the best model that fits has {_accuracy(best):.4f} on validation data. "
            "Ask for less, or allow a larger model."
        )
    enough = [row for row in rows if _accuracy(row) >= limits.min_accuracy]
    return min(enough, key=lambda row: (_size(row), -_accuracy(row), row.trial))


def _accuracy(row: Row) -> float:
    return row.outcome.figures["val_accuracy"]


def _size(row: Row) -> float:
    return row.outcome.figures["size"]
