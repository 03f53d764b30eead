"""Studies whose figures are written down, not trained."""

import numpy as np

from analysis import StudyData
from orchestrator.ledger.rows import Row, TrialSpec
from orchestrator.ledger.table import trials_table
from search_spaces.records.facts import StudyFacts
from search_spaces.sections.metrics import ACCURACY
from trainables.outcome import Outcome

BASELINES = {"l1", "random", "magnitude"}
UNPRUNED = {"dense": "dense", "dense+finetune": "control"}
MASKS = {"koopman", "magnitude"}


class Rows(list):
    def __init__(self, metric=ACCURACY):
        super().__init__()
        self.metric = metric

    def add(self, label, val, test, budget=0.5, size=None, values=None, epochs=None):
        """`val` and `test` hold a value for each seed. None is a failed trial."""
        first, size = len(self), size or budget or 1
        kind = "dense" if label in UNPRUNED else "mask" if label in MASKS else "structured"
        for seed, (on_val, on_test) in enumerate(
            zip(*np.broadcast_arrays(val, np.atleast_1d(test)), strict=True)
        ):
            phase = UNPRUNED.get(label, "confirm" if seed else "search")
            spec = TrialSpec(
                label, label, kind, budget, seed, phase, values or {}, first if phase == "confirm" else None
            )
            figures = {
                f"{part}_{name}": score
                for part, score in (("val", on_val), ("test", on_test), ("pruned", 0.3))
                for name in ("score", "accuracy")[: 1 + (self.metric == ACCURACY)]
            }
            figures |= {"size": size, "keep": size} | ({"epochs": epochs} if epochs else {})
            figures |= dict.fromkeys(("params", "macs", "executed_macs", "bytes"), round(1000 * size))
            outcome = Outcome("failed", label) if on_test is None else Outcome("complete", figures=figures)
            self.append(Row(len(self), spec, outcome, metric=self.metric))
        return self

    def study(self, name="study", **facts):
        labels = list(dict.fromkeys(row.spec.label for row in self if not row.is_unpruned))
        facts = StudyFacts(**{"finished": True, "test_samples": 1000, "metric": self.metric} | facts)
        return StudyData(name, trials_table(self), labels, BASELINES, study_text=name, facts=facts)


def large_study(trials, budgets=(0.5, 0.1)):
    generator, rows = np.random.default_rng(0), Rows().add("dense", 0.9, [0.9, 0.91], budget=None)
    for number in range(trials):
        budget = budgets[number // 4 % len(budgets)]
        size, rate = budget or generator.uniform(0.02, 0.8), 10 ** generator.uniform(-4, 0)
        accuracy = 0.85 + 0.02 * np.log(size) - 0.01 * (np.log10(rate) + 2) ** 2 + generator.normal(0, 0.001)
        values = {"rate": rate, "idle": ["a", "b", "c"][generator.integers(3)]}
        rows.add(
            ["spline", "l1", "koopman", "magnitude"][number % 4], accuracy, accuracy, budget, size, values
        )
    searched = {label: {"rate": True, "idle": False} for label in ("spline", "l1", "koopman", "magnitude")}
    return rows.study(searched=searched)
