"""A contest is one budget and kind. Validation data picks its winner and its baseline; test data judges."""

from collections.abc import Collection, Mapping
from typing import Any

import pandas as pd

from search_spaces.records.columns import CONTEST_COLUMNS
from search_spaces.sections.metrics import Metric

from .intervals import ALPHA, Estimate, Estimator, holm

Line = dict[str, Any]

BASELINE, BETTER, WORSE, UNCLEAR = "baseline", "better", "worse", "no clear difference"
ONE_SEED, NO_BASELINE = "one seed: no claim", "no baseline of this kind"
OTHER_SIZE, OTHER_EPOCHS = "sizes differ: no claim", "epochs differ: no claim"
ON_THIS_SEED = " on this seed"  # One seed's test samples can tell two models apart, but not two methods.

_LIKE_SIZES = 1.1  # The most by which the larger of two models may exceed the smaller.
_LIKE_EPOCHS = 1e-9  # Epochs are means over the seeds, so equal ones may differ by rounding.
_FRONT_BUDGETS = (0.5, 0.2, 0.05, 0.01)


def contests(
    board: pd.DataFrame, runs: pd.DataFrame, baselines: Collection[str], metric: Metric, estimator: Estimator
) -> pd.DataFrame:
    """A leaderboard's line for each method and budget, with CONTEST_COLUMNS added."""
    entries = _entries(board[board["kind"] != "dense"], metric)
    lines = [
        line
        for _, rivals in entries.groupby(["budget", "kind"], sort=False)
        for line in _judged(rivals.to_dict("records"), runs, baselines, metric, estimator)
    ]
    return pd.DataFrame(lines, columns=[*board, *CONTEST_COLUMNS]).astype(
        board.dtypes.to_dict() | CONTEST_COLUMNS
    )


def _entries(pruned: pd.DataFrame, metric: Metric) -> pd.DataFrame:
    """The lines that compete. Without budgets, each method enters its best point under some round sizes."""
    if pruned.empty or pruned["budget"].notna().any():
        return pruned
    lowest_first = not metric.higher_is_better
    best_first = pruned.sort_values(["val_score", "size", "trial"], ascending=[lowest_first, True, True])
    budgets = [budget for budget in _FRONT_BUDGETS if pruned["size"].min() <= budget] or [1.0]
    fitting = [
        best_first[best_first["size"] <= budget].drop_duplicates("method").assign(budget=budget)
        for budget in budgets
    ]
    return pd.concat(fitting).sort_values(
        ["budget", "kind", "test_score"], ascending=[False, False, lowest_first]
    )


def by_validation(
    lines: list[Line], runs: pd.DataFrame, baselines: Collection[str], metric: Metric
) -> list[Line]:
    """The leaderboard's `lines`, with the best on validation data first."""
    by_seed = runs.pivot(index="seed", columns="winner", values="val_score")
    # On the seeds that all have finished, so that none gains by missing a hard one.
    validation = by_seed[[line["trial"] for line in lines]].dropna().mean().map(rounded)

    def standing(line: Line) -> tuple[float, float, bool, int]:
        """A line's sort key. In a dead heat the baseline wins, since it is the simpler choice."""
        return (
            -metric.merit(validation[line["trial"]]),
            line["size"],
            line["method"] not in baselines,
            line["trial"],
        )

    return sorted(lines, key=standing)


def beats_constant(line: Line, constant: Mapping[str, float], metric: Metric) -> bool:
    """Whether the line beats an answer that ignores the input, whose scores by split are `constant`.

    A slight lead on validation data may be the luck of the best of many, so test data must confirm it. One
    that gets halfway from the constant to a perfect score needs no more. Without a `constant`, it is true.
    """
    if not constant:
        return True
    lead = lead_over_constant(line, constant, "val", metric)
    perfect = metric.highest if metric.higher_is_better else metric.lowest
    is_clear = perfect is not None and 2 * lead > metric.merit(perfect - constant["val"])
    return lead > 0 and (is_clear or lead_over_constant(line, constant, "test", metric) > 0)


def lead_over_constant(line: Line, constant: Mapping[str, float], split: str, metric: Metric) -> float:
    return metric.merit(rounded(line[f"{split}_score"]) - rounded(constant[split]))


def _judged(
    lines: list[Line],
    runs: pd.DataFrame,
    baselines: Collection[str],
    metric: Metric,
    estimator: Estimator,
) -> list[Line]:
    ranked = by_validation(lines, runs, baselines, metric)
    baseline = next((line for line in ranked if line["method"] in baselines), None)
    tested: list[tuple[Line, Estimate]] = []
    for rank, line in enumerate(ranked, start=1):
        line |= {"val_rank": rank, "baseline": baseline["method"] if baseline else ""}
        if baseline is None or line is baseline:
            line["verdict"] = BASELINE if baseline else NO_BASELINE
            continue
        paired = estimator.of(line["trial"], less=baseline["trial"])
        line |= {"baseline_epochs": baseline["epochs"], "baseline_size": baseline["size"]}
        line |= {"difference": paired.mean, "verdict": ONE_SEED}
        if paired.covers:
            tested.append((line, paired))

    for (line, paired), p_value in zip(tested, holm([each.p_value for _, each in tested]), strict=True):
        line["difference_low"], line["difference_high"] = paired.interval
        line["p_value"] = p_value
        line["verdict"] = _verdict(line, paired.seeds, metric)
        if line["verdict"] != OTHER_SIZE and p_value >= ALPHA and paired.seeds > 1:
            line["seeds_needed"] = paired.seeds_needed(ALPHA / len(tested))
    return lines


def _verdict(line: Line, seeds: int, metric: Metric) -> str:
    is_clear, leads = line["p_value"] < ALPHA, metric.merit(line["difference"]) > 0

    def wins_with_less(cost: str) -> bool:
        return is_clear and leads == (line[cost] < line[f"baseline_{cost}"])

    if not are_alike(line["size"], line["baseline_size"]) and not wins_with_less("size"):
        return OTHER_SIZE
    if abs(line["epochs"] - line["baseline_epochs"]) > _LIKE_EPOCHS and not wins_with_less("epochs"):
        return OTHER_EPOCHS
    return (BETTER if leads else WORSE) + ON_THIS_SEED * (seeds == 1) if is_clear else UNCLEAR


def are_alike(size: float, other: float) -> bool:
    return rounded(max(size, other)) <= rounded(_LIKE_SIZES * min(size, other))


def rounded(mean: float) -> float:
    """Rounds to 12 significant digits, so that the order of a sum breaks no tie at any scale of scores."""
    return float(f"{mean:.12g}")
