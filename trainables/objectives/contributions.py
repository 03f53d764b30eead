"""What each sample contributes to a score, so that an interval can cover the choice of the samples.

The contributions' mean is the score. To first order, their mean over other samples is the score of those.
"""

from collections.abc import Callable

import numpy as np

_MOST_GROUPS = 20  # Each costs a call of the score.


def to_balanced_accuracy(predicted: np.ndarray, true: np.ndarray) -> np.ndarray:
    _, classes, counts = np.unique(true, return_inverse=True, return_counts=True)
    hits = predicted == true
    recalls = np.bincount(classes, hits) / counts
    return recalls.mean() + (hits - recalls[classes]) * len(true) / (len(counts) * counts[classes])


def to_f1(predicted: np.ndarray, true: np.ndarray, label: int) -> np.ndarray:
    """The contributions to the F1 of one class against the rest, which is a ratio of two sums."""
    said, meant = predicted == label, true == label
    return _to_ratio(2.0 * (said & meant), 1.0 * said + meant)


def to_auc(scores: np.ndarray, positive: np.ndarray) -> np.ndarray:
    """The contributions to AUC, after DeLong et al.: the share of the other class that a sample outranks."""

    def share_below(values: np.ndarray, others: np.ndarray) -> np.ndarray:
        others = np.sort(others)
        return (others.searchsorted(values, "left") + others.searchsorted(values, "right")) / 2 / len(others)

    right = np.empty(len(scores))
    right[positive] = share_below(scores[positive], scores[~positive])
    right[~positive] = 1 - share_below(scores[~positive], scores[positive])
    auc = right[positive].mean()
    return auc + (right - auc) / np.where(positive, positive.mean(), 1 - positive.mean())


def to_regression(name: str, predicted: np.ndarray, true: np.ndarray) -> np.ndarray:
    """The contributions to the RMSE, MAE or R² of one target."""
    squares = (predicted - true) ** 2
    if name == "r2":
        return 1 - _to_ratio(squares, (true - true.mean()) ** 2)
    if name == "rmse" and (root := np.sqrt(squares.mean())):
        return (root + squares / root) / 2
    return abs(predicted - true)


def by_jackknife(score_of: Callable[[np.ndarray], float], count: int) -> np.ndarray:
    """The contributions of groups of samples to a score of unknown form, by leaving out each in turn."""
    groups = min(count, _MOST_GROUPS)
    group_of = np.random.default_rng(0).permutation(count) % groups  # All models get these groups.
    without = np.array([score_of(np.flatnonzero(group_of != group)) for group in range(groups)])
    return score_of(np.arange(count)) + (groups - 1) * (without.mean() - without)


def _to_ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    ratio = above.mean() / below.mean()
    return ratio + (above - ratio * below) / below.mean()
