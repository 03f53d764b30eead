"""A data set's classes: their numbers, from labels of any kind, and whether their sizes are lopsided."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from search_spaces.errors import InputError, first_few, unknown
from search_spaces.reading.letter_case import spelt_as
from search_spaces.sections.metrics import ACCURACY, BALANCED_ACCURACY, CLASSIFICATION, METRICS, Metric
from trainables.data.dataset import Dataset

ORDER_NOTE = "The outputs 0, 1, ... stand for the classes"

_SHOWN = 8
_LOPSIDED = 0.25  # The share of the samples that would have to change their class, as at 75:25.
_FEWEST_A_CLASS = 10  # Samples, on average. With fewer, equal classes look lopsided by chance.


def number_classes(
    labels: dict[str, np.ndarray], names: Sequence[str], listed: Sequence[str], trained: bool = False
) -> tuple[dict[str, np.ndarray], tuple[str, ...], list[str]]:
    """Each split's class numbers, the classes' names, and what the user should be told."""
    distinct = {split: np.unique(values, return_inverse=True) for split, values in labels.items()}
    texts = {
        split: [_name(value, names) for value in values.tolist()] for split, (values, _) in distinct.items()
    }
    if exact := set(listed):
        texts = {
            split: [name if name in exact else spelt_as(name, listed) for name in found]
            for split, found in texts.items()
        }
    present, notes = {name for found in texts.values() for name in found}, []
    untrained = sorted(present - set(texts.get("train", present)))
    if not trained:
        _require_all_in_training(texts, untrained)

    order = list(listed or names or _sorted(present))
    if unlisted := sorted(present - set(order)):
        raise InputError(f"data.classes: the data has an {unknown('class', unlisted[0], order)}")
    if absent := [name for name in order if name not in present]:
        notes.append(f"The data has no samples of {len(absent)} of its classes, such as {absent[0]!r}.")
    if untrained:
        notes.append(f"Training has no samples of {len(untrained)} of the classes, such as {untrained[0]!r}.")
    if not listed and not names and order != list(map(str, range(len(order)))):
        shown = ", ".join(order[:_SHOWN]) + (", ..." if len(order) > _SHOWN else "")
        notes.append(f"{ORDER_NOTE} {shown}. data.classes sets another order.")
    number = {name: place for place, name in enumerate(order)}
    numbered = {
        split: np.array([number[name] for name in texts[split]], dtype=np.int64)[inverse]
        for split, (_, inverse) in distinct.items()
    }
    return numbered, tuple(order), notes


def only_one_class(name: str) -> InputError:
    return InputError(f"data: there is only one class, {name!r}. A classifier needs two or more.")


def _require_all_in_training(texts: dict[str, list[str]], untrained: list[str]) -> None:
    if untrained:
        split = next(split for split, found in texts.items() if untrained[0] in found)
        raise InputError(
            f"data: class {untrained[0]!r} is in the {split} split, but missing from training, which has "
            f"{first_few([*map(repr, texts['train'])], _SHOWN)}. Spell it alike, add training samples of it, "
            "or remove it."
        )
    if len(set(texts["train"])) < 2:
        raise only_one_class(texts["train"][0])


def _name(label: Any, names: Sequence[str]) -> str:
    """The name of the class that a label stands for."""
    if isinstance(label, bytes):
        label = label.decode(errors="replace")
    if isinstance(label, str):
        if not label.strip():
            raise InputError("data: a label is empty. Fill it in, or remove its sample.")
        return label.strip()
    if not float(label).is_integer():
        raise InputError(
            f"data: the label {label} is no class. Give whole numbers or names, or set `task: regression`."
        )
    return names[int(label)] if names else str(int(label))


def _sorted(names: set[str]) -> list[str]:
    """Sort classes by number if all are numbers, and else by name. Refuse two that differ only in case."""
    spellings: dict[str, str] = {}
    for name in sorted(names):
        if (other := spellings.setdefault(name.casefold(), name)) != name:
            raise InputError(
                f"data: the classes {other!r} and {name!r} differ only in case. Spell them alike, or list "
                "both in data.classes."
            )
    try:
        return sorted(names, key=lambda name: (int(name), name))
    except ValueError:
        return sorted(names)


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
