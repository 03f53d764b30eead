"""`size: latency`: a model's time, read from a table of its layers' times."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from torch import nn

from search_spaces.sections.latency import LatencyTable
from trainables.layers.counting import counted_pass
from trainables.layers.factors import split_of
from trainables.layers.kinds.base import Side
from trainables.layers.kinds.registry import has_weights, kind_of
from trainables.outcome import NotApplicable
from trainables.surgery.costs import NO_MASK_IS_FASTER, Cost, Savings
from trainables.surgery.groups import Group, step_within

_SIDES: tuple[Side, Side] = ("in", "out")
_LOOK_AHEAD = 8  # A unit saves the mean of the next eighth of its group, so that no flat step hides it.


@dataclass(frozen=True)
class TimedLatency(Cost):
    """The sum of the layers' times in nanoseconds. `share` turns it into a share of the whole model's."""

    name = "latency"

    table: LatencyTable
    dense_parameters: frozenset[str]
    is_corrected: bool = False

    def of_model(self, model: nn.Module, masked: bool) -> int:
        widths = self._widths(model)
        present = widths[0] > 0
        total = int(self._times(np.flatnonzero(present), widths[:, present]).round().sum())
        added = {name for name, _ in model.named_parameters()} - self.dense_parameters
        for name, uses in self.structure.factorable.layers.items():
            if isinstance(factors := model.get_submodule(name), nn.Sequential):
                form, weights = (
                    split_of(factors).form,
                    (each.get_parameter("weight").numel() for each in factors),
                )
                total += self.of_factors(name, form, 0, uses.macs(form, *weights))
                added -= dict(factors.named_parameters(name)).keys()
        if added:
            macs = counted_pass(model, self.structure.example).by_weight
            total += math.floor(self.table.nanoseconds_a_mac * sum(macs[name] for name in added))
        return total

    def of_weights(self, dense: nn.Module) -> dict[str, int]:
        raise NotApplicable(NO_MASK_IS_FASTER)

    def of_layers(self, params: int, macs: int) -> int:
        return math.ceil(self.table.nanoseconds_a_mac * macs)

    def of_span(self, names: Iterable[str], params: int, macs: int) -> int:
        layers = self.table.layers
        return sum(round(layers[name].nanoseconds[-1][-1]) for name in names if name in layers)

    def of_layer(self, name: str, layer: nn.Module, params: int, macs: int) -> int:
        widths = np.array([[kind_of(layer).width(layer, side)] for side in _SIDES])
        return round(self._times(np.array([[*self.table.layers].index(name)]), widths)[0])

    def of_factors(self, name: str, form: int, params: int, macs: int) -> int:
        """Their time follows from their MACs, so that it holds for a layer that has lost units too."""
        if (timed := self.table.layers[name].factors.get(form)) is None:
            return self.of_layers(params, macs)
        return round(np.interp(macs, [0, *timed.macs], [0, *timed.nanoseconds]))

    def ranks_up_to(self, most: int) -> list[int]:
        return ranks_in_steps(most, self.table.step, self.structure.round_to)

    def of_units(self, model: nn.Module, groups: list[Group]) -> Savings:
        rows = {name: row for row, name in enumerate(self.table.layers)}
        lost = np.zeros((2, len(rows), len(groups)))  # By side, layer and group: the width of one unit.
        for number, group in enumerate(groups):
            for piece in (piece for piece in group.slices if piece.layer in rows):
                lost[_SIDES.index(piece.side), rows[piece.layer], number] += piece.positions.shape[1]
        layers, owners = np.nonzero(lost.sum(axis=0))
        before, units = self._widths(model), np.array([group.width for group in groups])
        ahead = np.maximum(units / _LOOK_AHEAD, [group.step for group in groups])

        def savings(removed: np.ndarray) -> np.ndarray:
            now, further = (before - lost @ removed)[:, layers], np.clip(units - removed - 1, 1, ahead)
            later = now - lost[:, layers, owners] * further[owners]
            saved = self._times(layers, now) - self._times(layers, later)
            return np.bincount(owners, saved, len(groups)) / further

        return savings

    def share(self, size: int, dense: int) -> float:
        sums, shares = self._curve
        return float(np.interp(size, sums, shares)) if size <= sums[-1] else shares[-1] * size / sums[-1]

    def why_out_of_reach(self, share: float) -> list[str]:
        return [] if self.is_corrected else self.table.why_out_of_reach(share)

    @property
    def identity(self) -> Any:
        return self.table.model_dump()

    def corrected(self, planned: float, measured: float) -> "TimedLatency":
        """A cost that gives the `planned` model its measured share. Points that contradict that go."""
        size = float(np.interp(planned, *self._curve[::-1]))
        points = [*zip(self.table.sums, self.table.shares, strict=True)]
        if not self.is_corrected:  # The model in the middle was cut evenly, and says little about this one.
            points = [points[0], points[-1]]
        points = [(at, share) for at, share in points if (at - size) * (share - measured) > 0]
        sums, shares = map(list, zip(*sorted([*points, (size, measured)]), strict=True))
        table = self.table.model_copy(update={"sums": sums, "shares": shares})
        return replace(self, table=table, is_corrected=True)

    @cached_property
    def _curve(self) -> tuple[list[float], list[float]]:
        """The table's sums and shares from zero on: replaced layers can undercut the narrowest model."""
        sums, shares = self.table.sums, self.table.shares
        return [0, *sums], [max(0, shares[0] - sums[0] * shares[-1] / sums[-1]), *shares]

    @cached_property
    def _grid(self) -> tuple[np.ndarray, np.ndarray]:
        layers = self.table.layers.values()
        widths = np.array([[each.inputs for each in layers], [each.outputs for each in layers]])
        return widths, np.array([each.nanoseconds for each in layers])

    def _widths(self, model: nn.Module) -> np.ndarray:
        """The model's widths, by side and timed layer. A layer that has been replaced has 0."""
        layers = [*map(dict(model.named_modules()).get, self.table.layers)]
        return np.array(
            [
                [
                    kind_of(each).width(each, side) if each is not None and has_weights(each) else 0
                    for each in layers
                ]
                for side in _SIDES
            ]
        )

    def _times(self, layers: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """The layers' times, bilinear between the grid's points: exact if time follows the MACs."""
        grid, times = self._grid[0][:, layers], self._grid[1]
        below = ((widths[..., None] >= grid).sum(axis=-1) - 1).clip(0, grid.shape[-1] - 2)
        low, high = (np.take_along_axis(grid, below[..., None] + up, axis=-1)[..., 0] for up in (0, 1))
        (row, column), (down, right) = below, ((widths - low) / np.maximum(high - low, 1)).clip(0, 1)
        first, second = (
            (1 - right) * times[layers, each, column] + right * times[layers, each, column + 1]
            for each in (row, row + 1)
        )
        return (1 - down) * first + down * second


def ranks_in_steps(most: int, liked: int, round_to: int) -> list[int]:
    step = step_within(most, liked, round_to)
    return [*range(step, most + 1, step)]
