"""Sugishita, Kinjo and Ohkubo, Extraction of nonlinearity in neural networks and model compression with
Koopman operator, section 3.1.

A span of layers is one step of a dynamical system. Replace it by a linear map on functions of its input.
"""

import copy
from collections.abc import Iterator
from dataclasses import asdict
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from search_spaces.domains import Space, Values, fixed
from search_spaces.errors import InputError
from search_spaces.methods.base import UNEVEN
from search_spaces.methods.published import HIDDEN_UNITS, EdmdSettings
from trainables.layers.finding import device_of
from trainables.methods.base import Diagnostics, Method, Pruned
from trainables.methods.edmd.block import (
    BothSigns,
    BothSignsOfChannels,
    KoopmanBlock,
    Open,
    PatchBlock,
    Shape,
    TokenBlock,
)
from trainables.methods.edmd.fit import fit_block, least_squares
from trainables.methods.edmd.layout import Layout, choose_layout, highest_rank, narrow_space, span_for
from trainables.methods.edmd.repeated_spans import RepeatedSpan
from trainables.methods.edmd.runs import EdmdOnRuns
from trainables.methods.edmd.snapshot_sums import SnapshotSums, TensorTrainMoments, as_vectors, fitted_shape
from trainables.methods.edmd.spans import ends_of
from trainables.methods.edmd.survey import Survey
from trainables.outcome import NotApplicable
from trainables.recovery.steps import Damage
from trainables.runtime.seeds import seeded_generator
from trainables.task import Task
from trainables.training.forecast import Forecast
from trainables.training.stages import Stage, fetch

_FEWEST_SHARED_CENTRES = 256


class Edmd(Method[EdmdSettings]):
    """Fits a block to what enters and leaves a span of the dense model, and puts it in the span's place."""

    added_layers = (KoopmanBlock, BothSigns, TokenBlock, Open, BothSignsOfChannels, PatchBlock)

    @classmethod
    def of(cls, settings: EdmdSettings, *arguments: Any) -> Method[EdmdSettings]:
        return (EdmdOnRuns if settings.dictionary == HIDDEN_UNITS else cls)(settings, *arguments)

    @classmethod
    def narrow(cls, space: Space, task: Task, budget: float | None) -> Space:
        if not (others := tuple(each for each in space["dictionary"].grid() if each != HIDDEN_UNITS)):
            return EdmdOnRuns.narrow(space, task, budget)
        if task.conditions.uniform:
            raise NotApplicable(f"no config can state the layers of the dictionary {others[0]}. {UNEVEN}")
        if len(others) < len(space["dictionary"].grid()):
            raise InputError(
                "dictionary: hidden_units replaces other spans than the rest. Give it a label of its own."
            )
        return narrow_space(space, task, budget)

    @classmethod
    def held_in_a_sweep(cls, space: Space, task: Task, share: float | None) -> Space:
        return (
            {}
            if space["dictionary"] == fixed(HIDDEN_UNITS)
            else {"span": fixed(span_for(space, task, share))}
        )

    @cached_property
    def layout(self) -> Layout:
        return choose_layout(self.settings, self.task, self.budget)

    @cached_property
    def moments(self) -> SnapshotSums | TensorTrainMoments:
        span, settings = str(self.layout), self.settings
        if settings.dictionary == "tensor_train":
            bounds = settings.snapshots, settings.max_tt_rank, settings.tt_share
            return TensorTrainMoments(self.seed, span, settings.degree, *bounds)
        if settings.dictionary == "monomial":
            return SnapshotSums(self.seed, span, 0, settings.degree, None)
        # The centres are rounded up to a power of two, so that many sizes share one pass over the data.
        most = max(shape.centres for shape in self.layout.shapes.values())
        centres = max(_FEWEST_SHARED_CENTRES, 1 << (most - 1).bit_length())
        return SnapshotSums(self.seed, span, centres, None, settings.epsilon)

    def check(self) -> None:
        self.stages()

    def within_reach(self) -> Values:
        rank = highest_rank(self.settings, self.task, self.budget)
        return {"rank": rank} if rank else {}

    def stages(self) -> list[Stage]:
        return [self.moments]

    def forecast(self) -> Forecast:
        fits = sum(20 * shape.functions**3 for shape in self.layout.shapes.values())
        return super().forecast() + Forecast(products=fits)

    def prune(self) -> Pruned:
        dense = self.dense()  # step (i)
        pruned = Pruned(dense.model, dense.spent, solved={"span": str(self.layout)})
        before, self._fitted = dict(dense.model.named_modules()), {}
        for number, (span, planned) in enumerate(self.layout.shapes.items()):
            moments = self.moments.read(self.task, number)  # step (ii)
            shape = fitted_shape(planned, moments)
            block, ridge = fit_block(shape, moments, self.settings.truncation)  # steps (iii) and (iv)
            self._fitted[span] = copy.deepcopy(block)
            span.replace(dense.model, block.to(device_of(dense.model)))  # step (v)
            pruned.notes += [each for each in self._notes(shape, planned, ridge) if each not in pruned.notes]
        added = frozenset(name for name, _ in dense.model.named_modules() if name not in before)
        self.repaired(pruned, Damage(added=added))

        fitted = Layout({span: each.shape for span, each in self._fitted.items()})
        if fitted.replaced_size:
            pruned.figures["span_keep"] = fitted.block_size(self.task) / fitted.replaced_size  # section 4.2.1
        if not shape.tt_ranks:
            pruned.solved["dictionary_size"] = fitted.functions
        if shape.degree is None and len(self._fitted) == 1:  # Several blocks each have their own.
            pruned.solved["epsilon"] = block.scale
        return pruned

    def _notes(self, shape: Shape, planned: Shape, ridge: float) -> Iterator[str]:
        if shape.centres < planned.centres:
            yield f"only {shape.centres} samples could be centres, so L is {shape.functions}."
        if ridge:
            yield f"a ridge of {ridge:g} keeps the fit accurate in float32."
        if self.settings.max_tt_rank in shape.tt_ranks:
            yield f"the ranks reached their bound of {self.settings.max_tt_rank}."

    def diagnostic_stages(self) -> list[Stage]:
        """The survey, except for repeated spans, where each size and rank would need a pass."""
        are_repeated = any(isinstance(span, RepeatedSpan) for span in self.layout.shapes)
        return [] if are_repeated else [Survey(self.seed, self.moments, self.settings.truncation)]

    @torch.no_grad()
    def diagnose(self, model: nn.Module) -> Diagnostics:
        """Diagnostics of the fit, before any fine-tuning. The singular values are the first block's."""
        shape, moments = next(iter(self._fitted.values())).shape, self.moments.read(self.task)
        a = least_squares(
            moments["gram"][: shape.functions, : shape.functions], moments["cross"][: shape.functions]
        )
        found: Diagnostics = {
            "prediction_error": float(torch.cat([*self._errors()]).mean()),  # table 3
            "singular_values": {"values": torch.linalg.svdvals(a).tolist(), "rank": shape.left_width},
        }
        for stage in self.diagnostic_stages():
            survey = fetch(stage, self.task).get("survey")
            metric = {"metric": asdict(self.task.objective.metric)} if "score" in survey else {}
            found["edmd_survey"] = {name: values.tolist() for name, values in survey.items()} | metric
        return found

    def _errors(self) -> Iterator[Tensor]:
        """The error of each block on each test sample, or on its tokens or positions."""
        dense, generator = self.dense().model, seeded_generator(self.seed, "edmd errors")
        for inputs, _ in self.task.data.test.batches():
            ends, _ = ends_of([*self._fitted], dense, inputs)
            for (span, block), each in zip(self._fitted.items(), ends, strict=True):
                x, y = as_vectors(span.by_snapshot(each, generator), inputs)
                yield (block(x) - y).norm(dim=1)
