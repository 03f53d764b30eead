"""Whole studies, from the command to its exit, on all cores."""

import json
import re
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import optuna

import prunetune
from analysis.curves import hypervolume
from benchmarks.bare_loop import limit
from benchmarks.harness import Effort, Finding, in_turns, require_same
from benchmarks.processes import ROOT, Ran, run_python
from orchestrator.ledger.folder import sqlite_url
from search_spaces.data import DataSpec
from search_spaces.study_file import read_study
from search_spaces.yaml_text import dump
from trainables.data import load_data

TRIALS, EPOCHS = 24, 4
MAGNITUDE = {
    "model": {"name": "mlp", "hidden": [256, 256, 256]},
    "data": "fashion-mnist",
    "train": {"epochs": EPOCHS},
    "finetune": {"epochs": 1},
    "trials": TRIALS,
    "seeds": [0],
    "methods": {"magnitude": {"epoch": EPOCHS, "keep": {"low": 0.02, "high": 0.8, "log": True}}},
}
EMPTY = {
    "model": {"name": "mlp", "hidden": [4]},
    "data": "digits",
    "train": {"epochs": 1},
    "finetune": 0,
    "budgets": [0.6],
    "seeds": [0],
    "methods": {"empty": {"method": "empty_method.py:Empty", "x": {"low": 0, "high": 1}}},
}
_METHODS = "spline, hgnp, edmd, spectral, koopman, magnitude, l1, random"
PRESET = read_study(
    "fashion-mlp", ["effort=own", "search.ranges=published", f"methods=[{_METHODS}]"]
).as_stored()
LIMIT = "Its work in a bare loop, over the cores"


class Bench(tempfile.TemporaryDirectory[str]):
    def ours(self, study: dict[str, Any], cache: Path | None = None) -> Ran:
        folder = Path(tempfile.mkdtemp(dir=self.name))
        (folder / "study.yaml").write_text(dump(study))
        shutil.copy(ROOT / "benchmarks/empty_method.py", folder)
        options = "--out", "out", "--set", "search.ranges=published"  # The peers do not refit.
        return run_python("-m", "prunetune", "run", "study.yaml", *options, folder=folder, cache=cache)

    def script(self, name: str, *arguments: object) -> Ran:
        return run_python(
            "-m", f"benchmarks.scripts.{name}", *arguments, folder=Path(tempfile.mkdtemp(dir=self.name))
        )


def against_scripts(effort: Effort) -> Iterator[Finding]:
    with (bench := Bench()) as home:
        data, file = load_data(DataSpec(name="fashion-mnist")), Path(home, "data.npz")
        arrays: dict[str, Any] = {f"x_{name}": split.inputs for name, split in data.splits.items()}
        arrays |= {f"y_{name}": split.targets for name, split in data.splits.items()}
        np.savez(file, **arrays, mean=float(data.train.mean), std=float(data.train.std))
        seconds, ran = in_turns(
            effort,
            ours=lambda: bench.ours(MAGNITUDE),
            careful=lambda: bench.script("magnitude", "careful", file, TRIALS, EPOCHS),
            usual=lambda: bench.script("magnitude", "usual", file, TRIALS, EPOCHS),
        )
        first, work = ran["ours"][0].folder, f"{TRIALS} trials on Fashion-MNIST, cold cache"
        trials = prunetune.load(first / "out").trials.query("phase == 'search'")
        for name, target in (("usual", 10), ("careful", 2)):
            theirs = _results(ran[name][0])
            volumes = [hypervolume(each["size"], each["val_accuracy"]) for each in (trials, theirs)]
            same = len(theirs["size"]) == len(trials) and abs(volumes[0] - volumes[1]) < 0.02
            require_same(same, f"the fronts' hypervolumes are {volumes}")
            yield Finding(work, f"The {name} script", seconds["ours"], seconds[name], least=target)
        yield Finding(work, LIMIT, seconds["ours"], [limit(first / "out")], least=0.8)

        second = bench.ours(MAGNITUDE | {"name": "second", "trials": 2}, cache=first / "cache")
        require_same("dense training" in ran["ours"][0].output, "the first study trained no dense model")
        yield Finding(
            "A second study", "", [second.output.count("dense training")], [], most=0, unit="dense runs"
        )


def preset(effort: Effort) -> Iterator[Finding]:
    with (bench := Bench()):
        seconds, ran = in_turns(effort, ours=lambda: bench.ours(PRESET))
        limits = [limit(each.folder / "out") for each in ran["ours"]]
        yield Finding("Eight methods on fashion-mlp, cold cache", LIMIT, seconds["ours"], limits, least=0.8)


def empty_trials(effort: Effort) -> Iterator[Finding]:
    """From the first trial's end to the program's, so the last MLflow writes and our report count."""
    with (bench := Bench()):
        _, ran = in_turns(
            effort, ours=lambda: bench.ours(EMPTY | {"trials": 300}), peer=lambda: bench.script("empty", 300)
        )
        ours = [_milliseconds_a_trial(each, 300) for each in ran["ours"]]
        require_same(all(len(_results(each)["ended"]) == 300 for each in ran["peer"]), "the peer lost trials")
        theirs = [1000 * (each.ended - min(_results(each)["ended"])) / 300 for each in ran["peer"]]
        yield Finding(
            "300 empty trials, for each",
            "Tuner, OptunaSearch, MLflow's callback",
            ours,
            theirs,
            least=2,
            unit="ms",
        )

        _, more = in_turns(effort, ours=lambda: bench.ours(EMPTY | {"trials": 3000}))
        longer = [_milliseconds_a_trial(each, 3000) for each in more["ours"]]
        yield (
            finding := Finding(
                "3,000 empty trials, for each", "Our own 300", longer, ours, most=1.5, unit="ms"
            )
        )
        peaks = [[each.peak_megabytes for each in runs["ours"]] for runs in (more, ran)]
        yield replace(
            finding,
            work="3,000 empty trials, driver's memory",
            ours=peaks[0],
            theirs=peaks[1],
            most=1.2,
            unit="MB",
        )


def quick_start(effort: Effort) -> Iterator[Finding]:
    with tempfile.TemporaryDirectory() as home:
        Path(home, "wrong.yaml").write_text("model: mlp\ndata: digits\ntrails: 3\n")
        for work, arguments, status in (
            ("--help", ["--help"], 0),
            ("An error in the study file", ["run", "wrong.yaml"], 2),
        ):
            output = run_python(
                "-X", "importtime", "-m", "prunetune", *arguments, folder=Path(home), status=status
            ).output
            imported = set(re.findall(r"\| +(\w+)$", output, re.MULTILINE))
            require_same("typer" in imported, "no imports were seen")
            yield Finding(work, "", [len(imported & {"torch", "ray"})], [], most=0, unit="of torch and Ray")


def _results(ran: Ran) -> dict[str, list[float]]:
    return json.loads((ran.folder / "results.json").read_text())


def _milliseconds_a_trial(ran: Ran, count: int) -> float:
    trials = prunetune.load(ran.folder / "out").trials
    tracked = trials.query("phase == 'search' and status == 'complete' and mlflow_run_id != ''")
    require_same(len(tracked) == count, f"only {len(tracked)} of our trials were completed and tracked")
    cell = optuna.load_study(study_name="empty @ 0.6", storage=sqlite_url(ran.folder / "out/study.db"))
    first = min(trial.datetime_complete for trial in cell.trials if trial.datetime_complete)
    return 1000 * (ran.ended - first.timestamp()) / count
