"""How fast this machine trains and runs a task's model, from a few timed steps. Nothing is written."""

import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import nn

from search_spaces.sections.recipe import Recipe
from trainables.data.dataset import Split
from trainables.data.tokens import Tokens
from trainables.layers.copying import copied
from trainables.layers.counting import count_macs
from trainables.layers.modes import evaluating
from trainables.runtime.batches import forward
from trainables.surgery.cutting import cut
from trainables.surgery.ordering import even_order, first
from trainables.task import Task
from trainables.training.losses import Term
from trainables.training.trainer import Segment, Trainer

_SECONDS_A_TIMING = 0.25
_HEAVY_SECONDS = 0.06  # For two samples, forward. Of such a model only the dense one is timed.
_FEWEST_SAMPLES, _MOST_SAMPLES, _MOST_STEPS = 8, 512, 16
_MATRIX = 512
_CALLS = 2000


@dataclass(frozen=True)
class _Pace:
    step: float
    first_step: float  # An epoch's first step also counts its MACs.


class _Timed(Exception):
    """Ends an epoch before its pass over the validation data."""


class Speeds:
    """Times each thing when it is first asked for. A `share` is a model's size over the dense one's."""

    def __init__(self, task: Task) -> None:
        self.task, self.steps_timed = task, 0
        self._paces: dict[tuple[object, ...], _Pace] = {}
        before = self._clocks()
        self.dense = task.initial_model(seed=0)
        self.build = self._since(before)
        self.model_bytes = sum(each.nbytes for each in self.dense.state_dict().values())

    def epoch(self, recipe: Recipe, share: float = 1, terms: Sequence[Term] = ()) -> float:
        """With its pass over the validation data."""
        data, pace = self.task.data, self._pace(recipe, terms=terms)
        steps = (data.train.batch_count(recipe.batch_size) - 1) * pace.step + pace.first_step
        full = min(1, len(data.train) / recipe.batch_size)
        return full * steps * self._slimmed(recipe, share) + self.forward(len(data.val), share)

    def step(self, recipe: Recipe, share: float = 1) -> float:
        return self._pace(recipe).step * self._slimmed(recipe, share)

    def forward(self, samples: float, share: float = 1) -> float:
        fixed, each = self._forward
        return fixed + samples * each * _work_left(share)

    def products(self, macs: float, dtype: torch.dtype = torch.float64) -> float:
        """Of large matrices."""
        return macs * self._seconds_a_mac * dtype.itemsize / 4

    def passes(self, size: float) -> float:
        """Over so many bytes of memory, into new memory."""
        return size * self._seconds_a_byte

    def calls(self, count: float) -> float:
        """Of torch on tiny tensors, which stand for the speed of Python."""
        return count * self._seconds_a_call

    @property
    def is_heavy(self) -> bool:
        return self.forward(2) > _HEAVY_SECONDS

    @cached_property
    def counting(self) -> float:
        """Of a model's MACs, which sizing and measuring do several times."""
        return self._seconds(lambda: count_macs(self.dense, self.task.data.example()))

    def _slimmed(self, recipe: Recipe, share: float) -> float:
        """A step's time over the dense model's. Part of it does not shrink with the model."""
        if share >= 1 or self._narrow is None:
            return _work_left(share)
        model, own_share = self._narrow
        saved = 1 - min(1, self._pace(recipe, model).step / self._pace(recipe).step)
        return 1 - saved * min(1, (1 - share) / (1 - own_share))

    @cached_property
    def _narrow(self) -> tuple[nn.Module, float] | None:
        """With a third of the units, and its share."""
        task = self.task
        if self.is_heavy or not task.structure.is_discovered or not task.groups:
            return None
        model, order = task.initial_model(seed=0), even_order(task.groups)
        cut(model, task.groups, first(order, 2 * len(order) // 3, task.groups))
        return (model, share) if (share := task.sizer.size(model) / task.sizer.dense) < 1 else None

    def _pace(self, recipe: Recipe, model: nn.Module | None = None, terms: Sequence[Term] = ()) -> _Pace:
        key = recipe.batch_size, recipe.optimizer, recipe.precision, recipe.augments, model, *map(type, terms)
        if key not in self._paces:
            self._paces[key] = self._time_training(copied(model or self.dense), recipe, terms)
        return self._paces[key]

    def _time_training(self, model: nn.Module, recipe: Recipe, terms: Sequence[Term]) -> _Pace:
        def laps(size: int, steps: int = 1) -> np.ndarray:
            data = replace(self.task.data, train=self._typical(size * steps))
            still = recipe.model_copy(update={"batch_size": size, "epochs": 1, "lr": 1e-12})
            trainer = Trainer(model, Segment("timing", still, terms), self.task.with_data(data), seed=0)
            clocks = [self._clocks()]

            def note(steps_done: int) -> None:
                clocks.append(self._clocks())
                if steps_done == data.train.batch_count(size):
                    raise _Timed

            with suppress(_Timed):
                trainer.epoch(after_step=note)
            self.steps_timed += steps
            return np.diff(clocks, axis=0).min(axis=1)

        fewest = min(2, recipe.batch_size)
        if not self.is_heavy:
            laps(fewest)  # Warms up. For a heavy model that would cost more than it corrects.
        (few,) = laps(fewest)
        size = min(recipe.batch_size, max(_FEWEST_SAMPLES, int(fewest * _SECONDS_A_TIMING / few)))
        steps = int(min(max(_SECONDS_A_TIMING * fewest / few / size, 1), _MOST_STEPS))
        seconds = laps(size, steps)
        if steps == 1 and seconds[0] < _SECONDS_A_TIMING / 2:
            seconds = laps(size, min(math.ceil(_SECONDS_A_TIMING / seconds[0]), _MOST_STEPS))
        step = float(np.median(seconds[1:] if len(seconds) > 1 else seconds))
        # Too slow for whole batches: each further sample costs what those before it did.
        each = max((seconds[0] - few) / max(size - fewest, 1), step / size / 2)
        rest = (recipe.batch_size - size) * min(each, step / size)
        return _Pace(step + rest, float(seconds[0]) + rest)

    @cached_property
    def _forward(self) -> tuple[float, float]:
        """The seconds of any pass, and those of each of its samples."""

        def seconds(samples: int) -> float:
            split = self._typical(samples)
            # Not scored: a metric such as AUC has no value for so few samples.
            with evaluating(self.dense), torch.no_grad():
                return self._seconds(lambda: [forward(self.dense, inputs) for inputs, _ in split.batches()])

        few = min(seconds(2), seconds(2))
        samples = int(min(max(2 * _SECONDS_A_TIMING / few, _FEWEST_SAMPLES), _MOST_SAMPLES))
        many = seconds(samples)
        each = max(many - few, many / 2) / (samples - 2)
        return max(few - 2 * each, 0), each

    def _typical(self, count: int) -> Split:
        """Training samples, repeated if they are too few. Texts are those nearest to the mean length."""
        train = self.task.data.train
        rows = np.random.default_rng(0).permutation(len(train))
        if isinstance(train.inputs, Tokens):
            rows = np.abs(train.inputs.lengths - train.inputs.lengths.mean()).argsort(kind="stable")
        return replace(train.of_rows(np.resize(rows, count)), weights=None)

    @cached_property
    def _seconds_a_mac(self) -> float:
        matrix = torch.ones(_MATRIX, _MATRIX, device=self.task.device)
        return min(self._seconds(lambda: matrix @ matrix) for _ in range(3)) / _MATRIX**3

    @cached_property
    def _seconds_a_byte(self) -> float:
        values = torch.ones(1 << 24, device=self.task.device)
        return min(self._seconds(values.clone) for _ in range(2)) / values.nbytes

    @cached_property
    def _seconds_a_call(self) -> float:
        tiny = torch.ones(2)
        timings = [self._seconds(lambda: deque((tiny + tiny for _ in range(_CALLS)), 0)) for _ in range(9)]
        return float(np.median(timings)) / _CALLS

    def _seconds(self, work: Callable[[], object]) -> float:
        before = self._clocks()
        work()
        return self._since(before)

    def _since(self, before: tuple[float, float]) -> float:
        return max(float(np.subtract(self._clocks(), before).min()), 1e-9)

    def _clocks(self) -> tuple[float, float]:
        """The wall's and the processor's. The lesser lap of the two leaves out other programs' turns."""
        if self.task.device.type == "cuda":
            torch.cuda.synchronize()
            return (now := time.perf_counter()), now
        return time.perf_counter(), time.process_time()


def _work_left(share: float) -> float:
    """Narrow layers use a processor less well, so their time falls more slowly than their size."""
    return float(min(share, 1) ** 0.7)
