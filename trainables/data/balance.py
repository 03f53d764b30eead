"""Whether a classifier's classes are so lopsided that accuracy would mostly measure the commonest one."""

import numpy as np

from search_spaces.sections.metrics import ACCURACY, BALANCED_ACCURACY, CLASSIFICATION, METRICS, Metric
from trainables.data.dataset import Dataset

_LOPSIDED = 0.25  # The share of the samples that would have to change their class, as at 75:25.
_FEWEST_A_CLASS = 10  # Samples, on average. With fewer, equal classes look lopsided by chance.


def suitable_metric(data: Dataset) -> Metric:
    return BALANCED_ACCURACY if _is_lopsided(_class_counts(data)) else ACCURACY


def describe_balance(data: Dataset, metric: Metric) -> list[str]:
    """A note on lopsided classes, if they are so, for a study that ranks by `metric`."""
    if metric not in METRICS[CLASSIFICATION].values() or not _is_lopsided(counts := _class_counts(data)):
        return []
    share, commonest = counts.max() / counts.sum(), data.class_names[counts.argmax()]
    ranking = f"Models are ranked by {metric.title}."
    if metric == ACCURACY:
        ranking = "Accuracy hides the rare ones; `metric: balanced_accuracy` weighs all classes alike."
    return [f"The classes are lopsided: {share:.1%} of the training samples are {commonest!r}. {ranking}"]


def _class_counts(data: Dataset) -> np.ndarray:
    return np.bincount(np.asarray(data.train.targets))


def _is_lopsided(counts: np.ndarray) -> bool:
    present = counts[counts > 0]
    surplus = (present - present.mean()).clip(min=0).sum()
    return bool(present.mean() >= _FEWEST_A_CLASS and surplus >= _LOPSIDED * present.sum())
