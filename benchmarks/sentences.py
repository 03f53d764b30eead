"""DistilBERT on SST-2, by examples/sst2.yaml: accuracy, the exports' speed, and a short distillation."""

import os
import statistics
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import onnxruntime

import prunetune
from benchmarks import transformer_peers
from benchmarks.harness import Effort, Finding, Lead, require_same
from benchmarks.one_shot import lowrank_against_peers, obs_with_factors
from benchmarks.sentence_distillation import after_distillation
from search_spaces.reading.study_file import read_study
from trainables.data.sources.table.reading.files import read_table
from trainables.data.sources.text.tokenizing import Tokenizer
from trainables.task import Task

STUDY = Path(__file__).parents[1] / "examples" / "sst2.yaml"
TARGETS = {0.5: (90.3, 1.6), 0.25: (88.8, 2.7), 0.125: (87, 4)}  # Accuracy, and speed-up.
TARGETS_WITH_FACTORS = {0.5: 90.0, 0.125: 88.5}  # What obs reaches alone, as the mean of three seeds.
TIMED_SENTENCES = 200
JUDGED = 256


def _with_the_data() -> list[str]:
    data = Path(os.environ["PRUNETUNE_DATA"], "sst2").resolve()
    return [f"data.path={data / 'train.tsv'}", f"data.test={data / 'dev.tsv'}"]


def with_factors(effort: Effort) -> Iterator[Lead]:
    with tempfile.TemporaryDirectory() as cache:
        task = Task.of_study(read_study(STUDY, _with_the_data()), Path(cache))
        for keep, least in TARGETS_WITH_FACTORS.items():
            yield from obs_with_factors(task, "DistilBERT", keep, least)
        for keep, least in TARGETS_WITH_FACTORS.items():
            yield from lowrank_against_peers(
                task, "DistilBERT", keep, least, transformer_peers.peers(task, JUDGED)
            )


def against_dense(effort: Effort) -> Iterator[Finding | Lead]:
    with tempfile.TemporaryDirectory() as folder:
        results = prunetune.run(STUDY, Path(folder, "study"), overrides=_with_the_data(), quiet=True)
        yield from findings_of(results)
        yield after_distillation(results)


def findings_of(results: prunetune.Results) -> Iterator[Finding | Lead]:
    trials, table = results.trials, read_table(results.study.data, "test")
    dense = trials[trials["method"] == "dense"]
    with tempfile.TemporaryDirectory() as folder:
        beside = _Exported(results, dense["trial"].iloc[0], folder, table.columns["sentence"].to_pylist())
        for budget, (accuracy, speed) in TARGETS.items():
            rows, work = trials[trials["budget"] == budget], f"obs at {budget} of the MACs"
            scores = (100 * each["test_accuracy"].mean() for each in (rows, dense))
            yield Lead(work, "The dense model", *scores, least=accuracy)
            models = [
                _Exported(results, trial, folder, table.columns["sentence"].to_pylist())
                for trial in rows["trial"]
            ]
            for model, reported in zip(models, rows["test_accuracy"], strict=True):
                right = model.predictions() == np.array(table.columns["label"].to_pylist(), int)
                require_same(abs(right.mean() - reported) < 0.002, f"the export has {right.mean():.4f}")
            ours, theirs = zip(*(model.milliseconds_beside(beside) for model in models), strict=True)
            yield Finding(
                f"{work}, one sentence", "The dense model", [*ours], [*theirs], least=speed, unit="ms"
            )


class _Exported:
    def __init__(self, results: prunetune.Results, trial: int, folder: str, sentences: list[str]) -> None:
        export, options = results.export(Path(folder, "model.onnx"), int(trial)), onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self._session = onnxruntime.InferenceSession(export.path.read_bytes(), options)
        tokenizer = Tokenizer.read(Path(folder, export.description["preprocessing"]["tokenizer"])).own
        self._inputs = [dict(tokenizer([each], return_tensors="np")) for each in sentences]

    def predictions(self) -> np.ndarray:
        return np.array([self._session.run(None, each)[0].argmax() for each in self._inputs])

    def milliseconds_beside(self, dense: "_Exported") -> tuple[float, float]:
        """The mean for one sentence. The two take turns, so that a busy moment slows both alike."""
        turns = [(self._timed(start), dense._timed(start)) for start in range(0, TIMED_SENTENCES, 20)]
        return statistics.mean(own for own, _ in turns), statistics.mean(other for _, other in turns)

    def _timed(self, start: int) -> float:
        self._session.run(None, self._inputs[-1])
        started = time.perf_counter()
        for inputs in self._inputs[start : start + 20]:
            self._session.run(None, inputs)
        return 1000 * (time.perf_counter() - started) / 20
