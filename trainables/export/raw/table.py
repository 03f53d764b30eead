"""The steps from a table's cells to a model's inputs."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from search_spaces.records.facts import HeldInputs, number_columns
from trainables.checkpoint.signature import ONE_INPUT, TEXT_INPUT
from trainables.data.sources.table.reading.cells import EMPTY
from trainables.data.sources.table.spelling import folded
from trainables.export.raw.steps import RawInputs
from trainables.runtime.batches import Inputs
from trainables.runtime.nested import leaves, map_leaves

EMPTY_CELL = -1

_OTHER = "(any other text)"


class RawTable(RawInputs):
    """Steps for a table, whose columns of numbers are one tensor and whose columns of text another.

    A text is its position among its column's `categories`, `EMPTY_CELL`, or else unknown.
    """

    fills: Tensor
    order: Tensor

    def __init__(
        self, normalization: dict[str, Any], example: Tensor, reading: dict[str, Any], held: HeldInputs | None
    ) -> None:
        super().__init__(normalization, example)
        self.categories: dict[str, list[str]] = reading.get("one_hot", {})
        self.fill: dict[str, Any] = (held.fills if held else {}) | reading.get("fill", {})
        self.spellings = held.spellings if held else {}
        encoded = [f"{column}={each}" for column, values in self.categories.items() for each in values]
        self.numbers = number_columns(reading)
        names = [ONE_INPUT] * bool(self.numbers) + [TEXT_INPUT] * bool(self.categories)
        self.names = names[0] if len(names) == 1 else tuple(names)
        places = {name: place for place, name in enumerate([*self.numbers, *encoded])}
        self.register_buffer("order", torch.tensor([places[name] for name in reading["columns"]]))
        fills = [self.fill.get(name, torch.nan) for name in self.numbers]
        self.register_buffer("fills", torch.tensor(fills, dtype=self.exact))

    def forward(self, *held: Tensor) -> Tensor:
        parts = []
        if self.numbers:
            parts.append(torch.where(held[0].isnan(), self.fills, held[0]) if self.fill else held[0])
        for place, (column, values) in enumerate(self.categories.items()):
            chosen = held[-1][:, place : place + 1]
            if column in self.fill:
                chosen = torch.where(chosen == EMPTY_CELL, values.index(self.fill[column]), chosen)
            parts.append((chosen == torch.arange(len(values))).to(self.exact))
        joined = torch.cat(parts, dim=1).index_select(1, self.order) if self.categories else parts[0]
        return self._normalised(joined, self._wanted)

    def held(self, inputs: Tensor) -> Inputs:
        values = self._restored(inputs).flatten(1)[:, self.order.argsort()]
        numbers, *one_hot = values.split([len(self.numbers), *map(len, self.categories.values())], dim=1)
        held = {ONE_INPUT: numbers.to(self.exact).contiguous()}
        if one_hot:
            with_other = [torch.nn.functional.pad(each, (0, 1), value=0.5) for each in one_hot]
            held[TEXT_INPUT] = torch.stack([each.argmax(dim=1) for each in with_other], dim=1)
        return map_leaves(held.__getitem__, self.names)

    def batches_of(self, stored: list[np.ndarray]) -> list[Inputs]:
        parts = iter(each.astype(object) if each.dtype.kind == "U" else torch.tensor(each) for each in stored)
        return [map_leaves(lambda _: next(parts), self.names)]

    def as_tensors(self, given: Inputs) -> Inputs:
        """Turn texts that are strings into positions, ignoring case and spaces, and all into tensors."""
        parts = dict(zip(leaves(self.names), leaves(given), strict=True))
        if isinstance(cells := parts.get(TEXT_INPUT), np.ndarray) and cells.dtype.kind in "OU":
            columns = zip(self.categories.values(), cells.reshape(len(cells), -1).T, strict=True)
            parts[TEXT_INPUT] = np.array([_positions(*each) for each in columns], np.int64).T
        return super().as_tensors(map_leaves(parts.__getitem__, self.names))

    def spelt_out(self, positions: np.ndarray) -> np.ndarray:
        """Turn positions among the categories into the strings that an ONNX file takes."""
        columns = zip(self.categories.values(), positions.T, strict=True)
        return np.stack([np.array([*values, _OTHER], object)[chosen] for values, chosen in columns], axis=1)


def _positions(categories: list[str], cells: np.ndarray) -> list[int]:
    """Each cell's position among the categories. None and NaN count as empty cells."""
    known = dict.fromkeys(EMPTY, EMPTY_CELL) | {folded(each): n for n, each in enumerate(categories)}
    return [known.get("" if cell is None else folded(str(cell)), len(categories)) for cell in cells]
