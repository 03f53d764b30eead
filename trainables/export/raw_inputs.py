"""The steps from inputs as the user's data holds them to the model's, as a module that an export includes."""

import io
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from search_spaces.records.facts import REVERSED_CHANNELS, HeldInputs, StudyFacts, TensorType
from trainables.checkpoint.signature import ONE_INPUT, TEXT_INPUT, cuts_photos, number_columns
from trainables.data.sources.images.stored_images import upright_rgb
from trainables.data.sources.table.columns import EMPTY, folded
from trainables.runtime.batches import Inputs, Outputs, forward
from trainables.runtime.nested import leaf_names, leaves, map_leaves

EMPTY_CELL = -1


def is_unscaled(normalization: dict[str, Any]) -> bool:
    return not np.any(normalization["mean"]) and bool(np.all(np.equal(normalization["std"], 1)))


class RawInputs(nn.Module, ABC):
    """The steps in front of a model. `forward` takes the held tensors one by one, and gives its inputs."""

    names: Any = ONE_INPUT  # The held inputs' names, nested as those are.
    free_axes: tuple[str, ...] = ()  # The names of the axes after the batch that may have any size.
    mean: Tensor
    std: Tensor

    def __init__(self, normalization: dict[str, Any], example: Inputs) -> None:
        """`example` is a batch as the model takes it."""
        super().__init__()
        self._wanted = map_leaves(lambda each: each.new_empty([0] * each.dim()), example)
        self.scales = not is_unscaled(normalization)
        self._reverses = REVERSED_CHANNELS in normalization
        for name in ("mean", "std"):
            self.register_buffer(name, torch.tensor(normalization[name], dtype=torch.float32))

    @abstractmethod
    def held(self, inputs: Inputs) -> Inputs:
        """Undo the steps: turn a batch of the model's inputs into what the user would hold."""

    @abstractmethod
    def batches_of(self, stored: list[np.ndarray]) -> list[Inputs]:
        """The study's held probes, as a user would give them to the file. A table's texts are strings."""

    def as_tensors(self, given: Inputs) -> Inputs:
        """Turn what a user gives into the tensors that `forward` takes."""
        return map_leaves(lambda each: each if isinstance(each, Tensor) else torch.tensor(each), given)

    @property
    def allowed_error(self) -> float:
        """How far the steps' results may be from the study's own inputs, on average."""
        return 1e-3

    def of_other_sizes(self, held: Inputs) -> list[Inputs]:
        """Batches like `held` with other sizes along the free axes, to check a file with."""
        return []

    def _normalised(self, values: Tensor, wanted: Tensor) -> Tensor:
        while values.dim() < wanted.dim():  # The data lacks its one channel.
            values = values.unsqueeze(1)
        if self.scales:
            values = (values - self.mean) / self.std
        if self._reverses:
            values = values.flip(1)
        return values if values.dtype == wanted.dtype else values.to(wanted.dtype)

    def _restored(self, values: Tensor) -> Tensor:
        values = values.flip(1) if self._reverses else values
        return values.double() * self.std + self.mean if self.scales else values


class RawArrays(RawInputs):
    """Steps for arrays of any type, with channels last or missing, or several that are stacked."""

    def __init__(self, normalization: dict[str, Any], form: HeldInputs, example: Inputs, names: Any) -> None:
        super().__init__(normalization, example)
        self._form, self._stacks = form, len(form.types) > len(leaves(example))
        self.names = leaf_names(form.types, ONE_INPUT) if self._stacks else names

    def forward(self, *held: Tensor) -> Inputs:
        given = iter(
            [torch.stack([each.to(self._wanted.dtype) for each in held], 1)] if self._stacks else held
        )
        return map_leaves(lambda wanted: self._like(next(given), wanted), self._wanted)

    def _like(self, values: Tensor, wanted: Tensor) -> Tensor:
        values = values if values.dtype == wanted.dtype else values.to(wanted.dtype)
        if self._form.channels_last:
            values = values.permute(0, 3, 1, 2).contiguous()
        return self._normalised(values, wanted)

    def held(self, inputs: Inputs) -> Inputs:
        parts = [self._restored(each) for each in leaves(inputs)]
        if self._stacks:
            parts = [*parts[0].unbind(1)]
        if self._form.channels_last:
            parts = [parts[0].permute(0, 2, 3, 1)]
        held = map(_as_type, parts, self._form.types)
        return map_leaves(lambda _: next(held), self.names)

    def batches_of(self, stored: list[np.ndarray]) -> list[Inputs]:
        native = (each.astype(np.float64 if each.dtype.kind == "f" else np.int64) for each in stored)
        held = map(_as_type, map(torch.from_numpy, native), self._form.types)
        return [map_leaves(lambda _: next(held), self.names)]


class RawPhotos(RawInputs):
    """Steps for RGB pixels with the channels last. If it `cuts` their central square, any size will do."""

    def __init__(self, normalization: dict[str, Any], example: Tensor, cuts: bool) -> None:
        super().__init__(normalization, example)
        self._size, self.free_axes = example.shape[-1], ("height", "width") if cuts else ()

    def forward(self, photos: Tensor) -> Tensor:
        pixels = photos.permute(0, 3, 1, 2).contiguous().float()
        return self._normalised(
            central_square(pixels, self._size) if self.free_axes else pixels, self._wanted
        )

    def held(self, inputs: Tensor) -> Tensor:
        return self._restored(inputs).round().byte().permute(0, 2, 3, 1).contiguous()

    def batches_of(self, stored: list[np.ndarray]) -> list[Tensor]:
        images = (upright_rgb(Image.open(io.BytesIO(file.tobytes()))) for file in stored)
        return [torch.tensor(np.asarray(image))[None] for image in images]

    @property
    def allowed_error(self) -> float:
        return float(1 / self.std.min())  # One level of a pixel.

    def of_other_sizes(self, held: Tensor) -> list[Tensor]:
        return [held[:2].repeat(1, 2, 1, 1), held[:2].repeat(1, 1, 3, 1)] if self.free_axes else []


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
        self.register_buffer("fills", torch.tensor([self.fill.get(name, torch.nan) for name in self.numbers]))

    def forward(self, *held: Tensor) -> Tensor:
        parts = []
        if self.numbers:
            parts.append(torch.where(held[0].isnan(), self.fills, held[0]) if self.fill else held[0])
        for place, (column, values) in enumerate(self.categories.items()):
            chosen = held[-1][:, place : place + 1]
            if column in self.fill:
                chosen = torch.where(chosen == EMPTY_CELL, values.index(self.fill[column]), chosen)
            parts.append((chosen == torch.arange(len(values))).float())
        joined = torch.cat(parts, dim=1).index_select(1, self.order) if self.categories else parts[0]
        return self._normalised(joined, self._wanted)

    def held(self, inputs: Tensor) -> Inputs:
        values = self._restored(inputs).flatten(1)[:, self.order.argsort()]
        numbers, *one_hot = values.split([len(self.numbers), *map(len, self.categories.values())], dim=1)
        held = {ONE_INPUT: numbers.float().contiguous()}
        if one_hot:
            held[TEXT_INPUT] = torch.stack([each.argmax(dim=1) for each in one_hot], dim=1)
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
        return np.stack([np.array(values, object)[chosen] for values, chosen in columns], axis=1)


class WithRawInputs(nn.Module):
    """A model behind the steps that prepare its inputs."""

    def __init__(self, steps: RawInputs, model: nn.Module) -> None:
        super().__init__()
        self.steps, self.model = steps, model

    def forward(self, *held: Any, **named: Any) -> Outputs:
        return forward(self.model, self.steps(*leaves((held, named))))


def raw_inputs(facts: StudyFacts, example: Inputs, names: Any) -> RawInputs | None:
    """The steps for a study's data, or None for texts. `example` and `names` are the model's inputs."""
    if "text" in facts.reading:
        return None
    if "image" in facts.reading:
        return RawPhotos(facts.normalization, example, cuts_photos(facts.reading))
    if "columns" in facts.reading:
        return RawTable(facts.normalization, example, facts.reading, facts.held)
    return RawArrays(facts.normalization, facts.held or as_the_model_takes(example), example, names)


def as_the_model_takes(example: Inputs) -> HeldInputs:
    return HeldInputs.of([each.numpy() for each in leaves(example)])


def _positions(categories: list[str], cells: np.ndarray) -> list[int]:
    """Each cell's position among the categories. None and NaN count as empty cells."""
    known = dict.fromkeys(EMPTY, EMPTY_CELL) | {folded(each): n for n, each in enumerate(categories)}
    return [known.get("" if cell is None else folded(str(cell)), len(categories)) for cell in cells]


def _as_type(values: Tensor, held: TensorType) -> Tensor:
    while values.dim() > 1 + len(held.shape):
        values = values.select(1, 0)
    dtype = getattr(torch, held.dtype, torch.float64)  # torch lacks NumPy's longest float.
    to_whole = values.is_floating_point() and not dtype.is_floating_point
    return (values.round() if to_whole else values).to(dtype).contiguous()


def central_square(photos: Tensor, size: int) -> Tensor:
    """Cut and resize the central square of float photos, channels first, as Pillow does in `Framing`.

    The pixels agree to one level in 255. PyTorch's and ONNX's own resizing would not do: they cannot start
    between two pixels, as Pillow's square often does.
    """
    rows, columns = (torch.arange(length) + 0.5 for length in photos.shape[2:])
    side = torch.minimum(rows[-1], columns[-1]) + 0.5
    narrowed = (photos @ _shares(columns, side, size).T + 0.5).floor()  # Pillow rounds after each pass.
    return (_shares(rows, side, size) @ narrowed + 0.5).floor()


def _shares(centres: Tensor, side: Tensor, size: int) -> Tensor:
    """For each new pixel along one axis, each old pixel's share in it: a triangle, widened to shrink."""
    step, margin = side / size, (centres[-1] + 0.5 - side) / 2
    new_centres = margin + (torch.arange(size) + 0.5) * step
    weights = (1 - (centres - new_centres[:, None]).abs() / step.clamp(min=1)).clamp(min=0)
    return weights / weights.sum(dim=1, keepdim=True)
