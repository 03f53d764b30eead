"""Sugishita, Kinjo and Ohkubo, Extraction of nonlinearity in neural networks and model compression with
Koopman operator, section 3.1.

A span of layers is one step of a dynamical system. Replace it by a linear map on functions of its input.
"""

import copy
from dataclasses import asdict
from functools import cached_property

import torch
from torch import nn

from search_spaces.domains import Space
from search_spaces.methods.edmd import EdmdSettings
from trainables.methods.base import Diagnostics, Method, Pruned
from trainables.methods.edmd.block import KoopmanBlock
from trainables.methods.edmd.fit import fit_block, least_squares
from trainables.methods.edmd.layout import Layout, choose_layout, narrow_space
from trainables.methods.edmd.moments import Moments, TensorTrainMoments, fitted_shape
from trainables.methods.edmd.survey import Survey
from trainables.recovery.damage import Damage
from trainables.task import Task
from trainables.training.stages import Stage, fetch

_FEWEST_SHARED_CENTRES = 256


class Edmd(Method[EdmdSettings]):
    """Fits a block to what enters and leaves a span of the dense model, and puts it in the span's place."""

    added_layers = (KoopmanBlock,)

    @classmethod
    def narrow(cls, space: Space, task: Task, budget: float | None) -> Space:
        return narrow_space(space, task, budget)

    @cached_property
    def layout(self) -> Layout:
        return choose_layout(self.settings, self.task, self.budget)

    @cached_property
    def moments(self) -> Moments | TensorTrainMoments:
        span, shape, settings = str(self.layout.span), self.layout.shape, self.settings
        if settings.dictionary == "tensor_train":
            bounds = settings.snapshots, settings.max_tt_rank, settings.tt_share
            return TensorTrainMoments(self.seed, span, settings.degree, *bounds)
        if settings.dictionary == "monomial":
            return Moments(self.seed, span, 0, settings.degree, None)
        # Rounded up to a power of two, so that dictionaries of many sizes share one pass over the data.
        centres = max(_FEWEST_SHARED_CENTRES, 1 << (shape.centres - 1).bit_length())
        return Moments(self.seed, span, centres, None, settings.epsilon)

    def check(self) -> None:
        self.stages()

    def stages(self) -> list[Stage]:
        return [self.moments]

    def prune(self) -> Pruned:
        span, dense = self.layout.span, self.dense()  # step (i)
        moments = fetch(self.moments, self.task).on_device("moments")  # step (ii)
        shape = fitted_shape(self.layout.shape, moments)
        block, ridge = fit_block(shape, moments, self.settings.truncation)  # steps (iii) and (iv)
        span.replace(dense.model, block)  # step (v)
        self._fitted = copy.deepcopy(block)

        pruned = Pruned(dense.model, dense.spent, solved={"span": str(span)})
        added = frozenset(name for name, _ in block.named_modules(prefix=span.layers[0]))
        self.refit_if_asked(pruned, Damage(added=added))
        if span.size:
            pruned.figures["span_keep"] = (
                Layout(span, shape).block_size(self.task) / span.size
            )  # section 4.2.1
        if not shape.tt_ranks:
            pruned.solved["dictionary_size"] = shape.functions
        if shape.degree is None:
            pruned.solved["epsilon"] = block.scale
        if shape.centres < self.layout.shape.centres:
            pruned.notes.append(f"only {shape.centres} samples could be centres, so L is {shape.functions}.")
        if ridge:
            pruned.notes.append(f"a ridge of {ridge:g} keeps the fit accurate in float32.")
        if self.settings.max_tt_rank in shape.tt_ranks:
            pruned.notes.append(f"the ranks reached their bound of {self.settings.max_tt_rank}.")
        return pruned

    def diagnostic_stages(self) -> list[Stage]:
        return [Survey(self.seed, self.moments, self.settings.truncation)]

    @torch.no_grad()
    def diagnose(self, model: nn.Module) -> Diagnostics:
        """All of the fit, before any fine-tuning."""
        dense, shape = self.dense().model, self._fitted.shape
        pairs = (self.layout.span.ends(dense, inputs) for inputs, _ in self.task.data.test.batches())
        errors = torch.cat([(self._fitted(x) - y).norm(dim=1) for x, y, _ in pairs])
        moments, size = fetch(self.moments, self.task).on_device("moments"), shape.functions
        a = least_squares(moments["gram"][:size, :size], moments["cross"][:size])
        survey = fetch(self.diagnostic_stages()[0], self.task).get("survey")
        metric = {"metric": asdict(self.task.objective.metric)} if "score" in survey else {}
        return {
            "prediction_error": float(errors.mean()),  # table 3
            "singular_values": {"values": torch.linalg.svdvals(a).tolist(), "rank": shape.left_width},
            "edmd_survey": {name: values.tolist() for name, values in survey.items()} | metric,
        }
