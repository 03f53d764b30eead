"""What the search gained, and which settings mattered."""

import logging
import warnings
from collections.abc import Mapping
from typing import Any

import optuna
import pandas as pd
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution

from search_spaces.domains import is_number
from search_spaces.sections.metrics import Metric

FEWEST_FOR_IMPORTANCES = 8
_BEST_SHARE = 0.25  # The share of trials that count as good. Optuna's tenth is one trial of a small search.
_MOST_FOR_IMPORTANCES = 1000


def gains(searches: pd.DataFrame, metric: Metric) -> list[dict[str, Any]]:
    """For each cell, what its winner gained over its first trial, which has the paper's settings.

    On a front, the winner is the best point that is no larger than the first trial.
    """
    found = []
    for _, cell in searches.groupby(["method", "budget"], dropna=False, sort=False):
        first, winners = cell.iloc[0], cell[cell["selected"]]
        if pd.isna(first["budget"]) and first["status"] == "complete":
            winners = winners[winners["size"] <= first["size"]]
        if len(cell) > 1 and len(winners):
            best = winners.loc[metric.merit(winners["val_score"]).idxmax()]
            gain = {
                f"{part}_gain": metric.merit(best[f"{part}_score"] - first[f"{part}_score"])
                for part in ("val", "test")
            }
            winner = {"winner": best["trial"], "best_test_score": best["test_score"]}
            found.append(first.to_dict() | gain | winner | {"trials": len(cell)})
    return found


def _is_numeric(values: pd.Series) -> bool:
    return all(map(is_number, values.dropna().tolist()))


def importances(complete: pd.DataFrame, searched: Mapping[str, bool], metric: Metric) -> dict[str, float]:
    """Optuna's importance of each setting, over one method's complete search trials.

    `searched` tells which scales are logarithmic. Budgets are pooled, each trial scored by its rank within
    its own. The result is empty when there is too little to tell.
    """
    complete = complete.iloc[:: 1 + len(complete) // _MOST_FOR_IMPORTANCES]
    scores = complete.groupby("budget", dropna=False)["val_score"].transform(
        lambda cell: (metric.merit(cell).rank() - 0.5) / len(cell)
    )
    columns: dict[str, list[Any]] = {}
    distributions: dict[str, BaseDistribution] = {}
    for name, log in searched.items():
        if (values := complete.get(f"param.{name}")) is None or values.nunique() < 2:
            continue
        if _is_numeric(values) and values.notna().all():
            columns[name] = values.astype(float).tolist()
            distributions[name] = FloatDistribution(
                min(columns[name]), max(columns[name]), log and values.min() > 0
            )
        else:
            columns[name] = [str(value) for value in values]
            distributions[name] = CategoricalDistribution(sorted(set(columns[name])))
    if len(complete) < FEWEST_FOR_IMPORTANCES or len(columns) < 2 or scores.nunique() < 2:
        return {}

    level = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(logging.ERROR)
    try:
        study = optuna.create_study(direction="maximize", sampler=optuna.samplers.RandomSampler())
        for score, *row in zip(scores, *columns.values(), strict=True):
            params = dict(zip(columns, row, strict=True))
            study.add_trial(optuna.create_trial(value=score, params=params, distributions=distributions))
        with warnings.catch_warnings(action="ignore"):
            evaluator = optuna.importance.PedAnovaImportanceEvaluator(target_quantile=_BEST_SHARE)
            return optuna.importance.get_param_importances(study, evaluator=evaluator)
    finally:
        optuna.logging.set_verbosity(level)
