"""Sugishita, Kinjo and Ohkubo, Extraction of nonlinearity in neural networks and model compression with
Koopman operator, section 3.1.

A span of layers is one step of a dynamical system. Replace it by a linear map on functions of its input.
"""

from dataclasses import replace
from functools import cached_property

from search_spaces.domains import Space, Values
from search_spaces.methods import EdmdSettings
from trainables.methods.base import Method, Pruned
from trainables.methods.edmd.fit import fit_block
from trainables.methods.edmd.layout import Layout, choose_layout, narrow_space
from trainables.methods.edmd.moments import Moments
from trainables.stages import Stage, fetch
from trainables.task import Task

_FEWEST_SHARED_CENTRES = 256


class Edmd(Method[EdmdSettings]):
    @classmethod
    def narrow(cls, space: Space, task: Task, budget: float | None) -> Space:
        return narrow_space(space, task, budget)

    @cached_property
    def layout(self) -> Layout:
        return choose_layout(self.settings, self.task, self.budget)

    def check(self) -> None:
        self.stages()

    def stages(self) -> list[Stage]:
        span, shape = self.layout.span, self.layout.shape
        if shape.degree is not None:
            return [Moments(self.seed, str(span), 0, shape.degree, None)]
        # Rounded up to a power of two, so that dictionaries of many sizes share one pass over the data.
        centres = max(_FEWEST_SHARED_CENTRES, 1 << (shape.centres - 1).bit_length())
        return [Moments(self.seed, str(span), centres, None, self.settings.epsilon)]

    def prune(self) -> Pruned:
        span, shape, dense = self.layout.span, self.layout.shape, self.dense()  # step (i)
        moments = fetch(self.stages()[0], self.task).get("moments")  # step (ii)
        notes = []
        if shape.centres > (available := len(moments["centres"])):
            shape = replace(shape, centres=available)
            notes.append(f"only {available} samples could be centres, so L is {shape.functions}.")
        block, ridge = fit_block(shape, moments, self.settings.truncation)  # steps (iii) and (iv)
        span.replace(dense.model, block)  # step (v)
        if ridge:
            notes.append(f"a ridge of {ridge:g} keeps the fit accurate in float32.")

        solved: Values = {"span": str(span), "dictionary_size": shape.functions}
        if shape.degree is None:
            solved["epsilon"] = block.scale
        return Pruned(dense.model, dense.macs, solved=solved, notes=notes)
