"""Whole studies, from the command to its exit, on all cores."""

import json
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import optuna

import prunetune
from analysis.statistics.fronts import hypervolume
from benchmarks.bare_loop import CORES, limit
from benchmarks.harness import Effort, Finding, in_turns, require_same
from benchmarks.processes import ROOT, Ran, run_python
from orchestrator.ledger.folder import sqlite_url
from search_spaces.reading.study_file import read_study
from search_spaces.reading.yaml_text import dump
from search_spaces.sections.data import DataSpec
from trainables.data.sources.loading import load_data
from trainables.storage.stage_files import MANIFEST, STAGES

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
_TENFOLD = {"many": 3000, "few": 300}
WORK = f"{TRIALS} trials on Fashion-MNIST, cold cache"
LIMIT = "Its work in a bare loop, over the cores"


class Bench(tempfile.TemporaryDirectory[str]):
    def ours(self, study: dict[str, Any], cache: Path | None = None) -> Ran:
        folder = Path(tempfile.mkdtemp(dir=self.name))
        (folder / "study.yaml").write_text(dump(study))
        shutil.copy(ROOT / "benchmarks/empty_method.py", folder)
        ranges = "--set", "search.ranges=published"  # The peers do not refit.
        command = "-m", "prunetune", "run", "study.yaml", "--out", "out", *ranges
        return run_python(*command, folder=folder, cache=cache)

    def script(self, name: str, *arguments: object) -> Ran:
        return run_python(
            "-m", f"benchmarks.scripts.{name}", *arguments, folder=Path(tempfile.mkdtemp(dir=self.name))
        )

    def fashion_file(self) -> Path:
        """Our own splits, for a script."""
        data, file = load_data(DataSpec(name="fashion-mnist")), Path(self.name, "data.npz")
        arrays: dict[str, Any] = {f"x_{name}": split.inputs for name, split in data.splits.items()}
        arrays |= {f"y_{name}": split.targets for name, split in data.splits.items()}
        np.savez(file, **arrays, mean=float(data.train.mean), std=float(data.train.std))
        return file


def against_the_careful_script(effort: Effort) -> Iterator[Finding]:
    with (bench := Bench()):
        file = bench.fashion_file()
        studies: list[Ran] = []

        def ours() -> Ran:
            studies.append(ran := bench.ours(MAGNITUDE))
            return ran

        seconds, ran = in_turns(
            effort.in_pairs(),
            careful=lambda: bench.script("careful", file, TRIALS, EPOCHS),
            ours=ours,
            limit=lambda: limit(studies[-1].folder / "out"),
        )
        for each, theirs in zip(studies, ran["careful"], strict=True):
            _require_same_front(each, theirs)
            workers = len(set(_results(theirs)["pid"]))
            require_same(workers > 1 or CORES == 1, "the careful script ran all its trials on one worker")
        for peer, theirs in (("The careful script", seconds["careful"]), (LIMIT, ran["limit"])):
            yield Finding(WORK, peer, seconds["ours"], theirs, as_speedup=True, paired=True)

        cache = studies[0].folder / "cache"
        before = _dense_runs(cache)
        require_same(len(before) == 1, "the first study trained no dense model")
        bench.ours(MAGNITUDE | {"name": "second", "trials": 2}, cache=cache)
        yield Finding("A second study", "", [len(_dense_runs(cache) - before)], [], most=0, unit="dense runs")


def against_the_usual_script(effort: Effort) -> Iterator[Finding]:
    with (bench := Bench()):
        file = bench.fashion_file()
        seconds, ran = in_turns(
            effort,
            ours=lambda: bench.ours(MAGNITUDE),
            usual=lambda: bench.script("usual", file, TRIALS, EPOCHS),
        )
        _require_same_front(ran["ours"][0], ran["usual"][0])
        yield Finding(WORK, "The usual script", seconds["ours"], seconds["usual"], least=10)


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


def tenfold_trials(effort: Effort) -> Iterator[Finding]:
    """The whole command's time, and each trial's from the first one's end, which leaves out the start."""
    with (bench := Bench()):
        seconds, ran = in_turns(
            effort,
            few=lambda: bench.ours(EMPTY | {"trials": 300}),
            many=lambda: bench.ours(EMPTY | {"trials": 3000}),
        )
        work, peer = "3,000 empty trials", "Our own 300"
        yield Finding(work, peer, seconds["many"], seconds["few"], most=10)
        many, few = ([_milliseconds_a_trial(each, n) for each in ran[side]] for side, n in _TENFOLD.items())
        yield Finding(f"{work}, for each", peer, many, few, most=1, unit="ms")
        many, few = ([each.peak_megabytes for each in ran[side]] for side in _TENFOLD)
        yield Finding(f"{work}, driver's memory", peer, many, few, most=1.2, unit="MB")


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


def _require_same_front(ours: Ran, script: Ran) -> None:
    trials, theirs = prunetune.load(ours.folder / "out").trials.query("phase == 'search'"), _results(script)
    volumes = [hypervolume(each["size"], each["val_accuracy"]) for each in (trials, theirs)]
    same = len(theirs["size"]) == len(trials) and abs(volumes[0] - volumes[1]) < 0.02
    require_same(same, f"the fronts' hypervolumes are {volumes}")


def _dense_runs(cache: Path) -> set[tuple[Path, int]]:
    """Each with the time at which it was finished."""
    return {(file, file.stat().st_mtime_ns) for file in (cache / STAGES).glob(f"DenseRun-*/{MANIFEST}")}


def _results(ran: Ran) -> dict[str, list[float]]:
    return json.loads((ran.folder / "results.json").read_text())


def _milliseconds_a_trial(ran: Ran, count: int) -> float:
    trials = prunetune.load(ran.folder / "out").trials
    tracked = trials.query("phase == 'search' and status == 'complete' and mlflow_run_id != ''")
    require_same(len(tracked) == count, f"only {len(tracked)} of our trials were completed and tracked")
    cell = optuna.load_study(study_name="empty @ 0.6", storage=sqlite_url(ran.folder / "out/study.db"))
    first = min(trial.datetime_complete for trial in cell.trials if trial.datetime_complete)
    return 1000 * (ran.ended - first.timestamp()) / count
