"""An int8 export: quantised from the float file, and measured beside it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from orchestrator.ledger.snapshot import Snapshot
from prunetune.export.study_inputs import data_at_hand
from search_spaces.errors import WorkError
from trainables.data.dataset import Split
from trainables.export.quantising import write_int8
from trainables.export.raw.steps import RawInputs
from trainables.export.running import OnnxRunner
from trainables.latency.stopwatch import Clock, Patience, in_turns
from trainables.models.adapting.adoption import outputs_of
from trainables.outcome import Diverged
from trainables.runtime.batches import Inputs, Outputs, first_samples, sample_count
from trainables.runtime.nested import leaves, map_leaves
from trainables.runtime.seeds import seeded_everywhere, seeded_generator

_MOST_TEST_SAMPLES = 10_000
_TIMED_BATCH = 16
_PATIENCE = Patience(fewest_rounds=7, most_rounds=200, seconds=2)
_NOISY = 0.1  # A speed-up is called noisy if its uncertainty exceeds this share of it.


class Int8Export:
    """Writes and measures an int8 file. `raw` are the steps that the files have in front of the model."""

    def __init__(
        self,
        snapshot: Snapshot,
        model: nn.Module,
        probes: Inputs,
        raw: RawInputs | None,
        say: Callable[[str], None],
    ) -> None:
        """Raises an InputError if the study's data is not at hand."""
        self.data, self.objective = data_at_hand(snapshot)
        self.probes, self.expected = probes, outputs_of(model, probes)
        self.raw, self.say = raw, say

    def write(self, exact: Path, out: Path) -> dict[str, Any]:
        """Quantise the float file `exact`, and return how it was done."""
        return write_int8(exact, out, self.data, self.raw, self.say)

    def largest_difference(self, path: Path) -> float:
        pairs = zip(OnnxRunner(path, self.raw)(self._held(self.probes)), leaves(self.expected), strict=True)
        return max(float((found.double() - wanted.double()).abs().max()) for found, wanted in pairs)

    def compare(self, exact: Path, quantised: Path) -> dict[str, Any]:
        """Score both files on test data, and time them in turns."""
        test = self.data.test
        if len(test) > _MOST_TEST_SAMPLES:
            test = test.sample(_MOST_TEST_SAMPLES, seeded_generator(0, "int8"))
        self.say(f"Scoring both files on {len(test):,} test samples, and timing them.")
        files = {"float": exact, "int8": quantised}
        figures = {
            name: {"test_score": self._score(path, test), "bytes": path.stat().st_size}
            for name, path in files.items()
        }
        runners = [OnnxRunner(path, self.raw, threads=1) for path in files.values()]
        batch = self._held(test.typical(test.fitting(_TIMED_BATCH))[0])
        speedups, noisy = {}, False
        for prefix, inputs in (("", first_samples(batch, 1)), ("batch_", batch)):
            of_float, of_int8 = ([each.prepared(inputs)] for each in runners)
            turns = in_turns(Clock(), of_int8, of_float, _PATIENCE)
            for name, seconds in zip(files, (turns.dense, turns.own), strict=True):
                figures[name][f"{prefix}latency_ms"] = 1000 * float(np.median(seconds))
            speedups[f"{prefix}speedup"] = 1 / turns.share
            noisy |= turns.error > _NOISY * turns.share
        return {
            "test_samples": len(test),
            "timed_batch": sample_count(batch),
            **speedups,
            "noisy": noisy,
            "measured": figures,
        }

    def _score(self, path: Path, split: Split) -> float:
        run = OnnxRunner(path, self.raw)
        batches = (
            (self._as_in_training(run(self._held(inputs))), targets) for inputs, targets in split.batches()
        )
        try:
            with seeded_everywhere(0, "int8"):  # Both files get the same draw of any random transforms.
                return self.objective.judge(batches)["score"]
        except Diverged:
            raise WorkError(
                "on the test data the file's score is NaN or infinite, so nothing was written. Drop --int8."
            ) from None

    def _held(self, inputs: Inputs) -> Inputs:
        return self.raw.held(inputs) if self.raw else inputs

    def _as_in_training(self, outputs: list[torch.Tensor]) -> Outputs:
        """Nest a file's outputs as the model does, and take a regression's out of the targets' units."""
        if scale := self.objective.output_scale:
            outputs = [(outputs[0] - outputs[0].new_tensor(scale[0])) / outputs[0].new_tensor(scale[1])]
        each = iter(outputs)
        return map_leaves(lambda _: next(each), self.expected)
