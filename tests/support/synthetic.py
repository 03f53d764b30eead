"""Studies whose figures are written down, not trained."""

import itertools
from dataclasses import replace

import numpy as np

from analysis import StudyData
from orchestrator.ledger.folder import StudyFolder
from orchestrator.ledger.rows import Row, TrialSpec
from orchestrator.ledger.snapshot import Snapshot
from orchestrator.ledger.table import trials_table
from search_spaces.reading.study_file import read_study
from search_spaces.records.facts import StudyFacts, SweptSetting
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


def as_snapshot(rows, folder, study, **facts):
    """The rows as a finished study's, so that the product itself derives what the report is told."""
    facts = StudyFacts(**{"finished": True, "test_samples": 1000, "metric": rows.metric} | facts)
    return Snapshot(StudyFolder(folder), read_study(study), rows, facts)


def swept_rows(label, grids, val, test=None, budget=0.5, metric=ACCURACY, rows=None):
    """A sweep's rows. `val` has a line for each point, in the order of the grids' product, and a column for
    each seed. NaN is a failed trial. Without a budget, the size falls from point to point.
    """
    rows = Rows(metric).add("dense", 0.9, [0.9] * len(val[0]), None) if rows is None else rows
    for number, point in enumerate(itertools.product(*grids.values())):
        tests = [None if np.isnan(each) else each for each in (val if test is None else test)[number]]
        size = budget or 1 / (number + 2)
        rows.add(label, val[number], tests, budget, size, dict(zip(grids, point, strict=True)))
    return rows


def swept_facts(grids, log=False):
    """The paper has each setting's second value."""
    return {
        name: SweptSetting(values=values, log=log, paper=values[1], centre=values[1])
        for name, values in grids.items()
    }


def swept_study(grids, val, test=None, label="spline", **changes):
    rows = swept_rows(label, grids, val, test, **changes)
    study = rows.study(swept={label: swept_facts(grids)}, val_samples=1000)
    asked = {row.trial: row.spec.values for row in rows}
    return replace(study, asked=asked, in_effect=asked, own_settings=asked, is_sweep=True)
