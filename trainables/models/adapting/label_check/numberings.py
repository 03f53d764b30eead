"""Which output of a classifier each label means, as far as its answers on some samples show."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

FOLDS = 4  # An assignment is judged on each part of the samples after it was chosen on the other parts.

_SLACK = 2  # The samples by which an assignment must beat a rule, which also covers the unseen classes.


@dataclass(frozen=True)
class Numbering:
    """An output for each label, and how it does on the samples."""

    outputs: dict[int, int]
    hits: np.ndarray  # For each sample, whether the model's answer is right under this numbering.
    rule: str = ""  # The name of the rule behind it. It is empty for an assignment, which follows none.

    @property
    def moved(self) -> dict[int, int]:
        return {label: output for label, output in self.outputs.items() if label != output}


@dataclass(frozen=True)
class Answers:
    """Some samples' labels, and the output that a classifier with `classes` outputs chose for each."""

    labels: np.ndarray
    chosen: np.ndarray
    classes: int

    @cached_property
    def hits(self) -> np.ndarray:
        return self.labels == self.chosen

    @cached_property
    def chance(self) -> float:
        """The share that would be right if the same answers were dealt to the samples at random."""
        return float((self.labels[:, None] == self.chosen).mean())

    @property
    def beat_chance(self) -> bool:
        return _at_least(int(self.hits.sum()), len(self.hits), self.chance) < 0.01

    @property
    def are_at_chance(self) -> bool:
        """True if they do not beat chance, on enough samples to show that the model is not a good one."""
        wrong, wrong_if_good = int((~self.hits).sum()), (1 - self.chance) / 4
        return not self.beat_chance and _at_least(wrong, len(self.hits), wrong_if_good) < 0.01

    @property
    def look_right(self) -> bool:
        """True if most are right, beyond chance, and no two classes mostly go to a wrong output."""
        if self.labels.min() < 0 or self.labels.max() >= self.classes:
            return False
        _, counts = self._counts(np.ones_like(self.hits))
        _, wrong = self._counts(~self.hits)
        astray = wrong.max(axis=1) > np.maximum(counts.sum(axis=1) / 2, 1)
        return bool(self.hits.mean() > 0.5 and self.beat_chance and astray.sum() < 2)

    def best_numbering(self, present: Sequence[int], names: Sequence[str]) -> Numbering:
        """The numbering that gets most right. `present` holds the labels of all the data, in order."""
        ruled = [
            Numbering(outputs, _mapped(self.labels, outputs) == self.chosen, rule)
            for rule, outputs in _rules(present, names)
            if all(0 <= output < self.classes for output in outputs.values())
        ]
        return max([*ruled, self._assignment()], key=lambda each: each.hits.sum() + _SLACK * bool(each.rule))

    def recalls_of_the_moved(self, other: Numbering) -> list[float]:
        """For each label of the samples that `other` moves, the share of its samples that is then right."""
        moved = other.moved.keys() & set(self.labels.tolist())
        return [float(other.hits[self.labels == label].mean()) for label in moved]

    def _assignment(self) -> Numbering:
        folds, hits = places_in_class(self.labels) % FOLDS, np.zeros(len(self.labels), bool)
        for fold in range(FOLDS):
            hits |= (folds == fold) & (_mapped(self.labels, self._assigned(folds != fold)) == self.chosen)
        return Numbering(self._assigned(folds >= 0), hits)

    def _assigned(self, among: np.ndarray) -> dict[int, int]:
        """The distinct outputs that get most of these samples right. In a tie, a label keeps its own."""
        from scipy.optimize import linear_sum_assignment  # It is slow to import, and right labels need none.

        labels, counts = self._counts(among)
        own = labels[:, None] == np.arange(self.classes)
        rows, outputs = linear_sum_assignment(counts + own / 2, maximize=True)
        return dict(zip(labels[rows].tolist(), outputs.tolist(), strict=True))

    def _counts(self, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distinct labels, and the confusion matrix of these samples, with a row for each label."""
        labels, rows = np.unique(self.labels, return_inverse=True)
        counts = np.zeros((len(labels), self.classes))
        np.add.at(counts, (rows[among], self.chosen[among]), 1)
        return labels, counts


def _rules(present: Sequence[int], names: Sequence[str]) -> Iterator[tuple[str, dict[int, int]]]:
    """The numberings that need no samples to be chosen, so that they show even with one sample a class."""
    yield "as they are", {label: label for label in present}
    yield "minus one", {label: label - 1 for label in present}
    yield "plus one", {label: label + 1 for label in present}
    yield "in order", {label: place for place, label in enumerate(present)}
    if present[0] >= 0 and present[-1] < len(names):
        by_text = sorted(range(len(names)), key=names.__getitem__)
        places = np.argsort(by_text).tolist()
        yield "to text order", {label: places[label] for label in present}
        yield "from text order", {label: by_text[label] for label in present}


def luck_of_lead(hits: np.ndarray, others: np.ndarray) -> float:
    """The probability that `hits` leads `others` so clearly on the same samples, if it is no better."""
    return _at_least(int((hits & ~others).sum()), int((hits != others).sum()), 0.5)


def places_in_class(labels: np.ndarray) -> np.ndarray:
    """For each sample, how many samples of its class come before it."""
    order = labels.argsort(kind="stable")
    places = np.empty(len(labels), int)
    places[order] = np.arange(len(labels)) - labels[order].searchsorted(labels[order])
    return places


def _mapped(labels: np.ndarray, outputs: dict[int, int]) -> np.ndarray:
    return np.array([outputs.get(label, -1) for label in labels.tolist()])


def _at_least(count: int, draws: int, each: float) -> float:
    """The binomial probability of `count` or more successes."""
    return sum(math.comb(draws, k) * each**k * (1 - each) ** (draws - k) for k in range(count, draws + 1))
