"""What is subtracted from the inputs, and what they are divided by. Only training data has a say."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from search_spaces.errors import InputError
from search_spaces.sections.data import DataSpec
from trainables.data.dataset import Dataset, Scale

IMAGENET = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)

_PART_VALUES = 1 << 16
_SAMPLE = 2000  # So many inputs stand for a set that is not in memory.


def as_asked(data: Dataset, spec: DataSpec) -> Dataset:
    """Normalise the data as the study's `normalize`, `mean` and `std` say."""
    if data.has_several_inputs:
        if spec.mean or spec.normalize not in ("auto", "none"):
            raise InputError(
                "data: several inputs reach the model as they are. Normalise them in the factory, and drop "
                "normalize, mean and std."
            )
        return data
    if spec.mean:
        return with_values(data, spec.mean, spec.std)
    if spec.normalize == "auto":  # A factory's transforms have had their say.
        return normalized(data, "none" if spec.factory else "standard", marked=False)
    return normalized(data, spec.normalize, marked=spec.normalize not in ("standard", "unit"))


def normalized(data: Dataset, how: str, marked: bool = True) -> Dataset:
    """Normalise in a named way. `marked` moves its fingerprint, so no other way shares its stages."""
    if how == "imagenet":
        return with_values(data, *IMAGENET)
    if how == "none":
        return _scaled(data, 0.0, 1.0, marked)
    inputs = data.train.inputs
    if not isinstance(inputs, np.ndarray):
        inputs = inputs[np.arange(0, len(inputs), math.ceil(len(inputs) / _SAMPLE))]
    # A table's columns have units of their own.
    axis = 0 if inputs.ndim == 2 and inputs.dtype != np.uint8 else None
    if how == "unit":
        shift = inputs.min(axis).astype(np.float64)
        spread = inputs.max(axis) - shift
    else:
        shift = inputs.mean(axis, dtype=np.float64)
        # In parts, since NumPy's `std` would make a float64 copy, eight times the size of an image set.
        parts = np.array_split(inputs, math.ceil(inputs.size / _PART_VALUES))
        squares = sum(np.square(part - shift).sum(axis) for part in parts)
        spread = np.sqrt(squares / (inputs.size if axis is None else len(inputs)))
    if axis is None:
        return _scaled(data, float(shift), float(spread) or 1.0, marked)
    return _scaled(data, _as_scale(shift, data), _as_scale(np.where(spread > 0, spread, 1), data), marked)


def with_values(data: Dataset, mean: Sequence[float], std: Sequence[float]) -> Dataset:
    """Normalise each channel or column by given values. As in torchvision, pixels count from 0 to 1."""
    channels, *rest = data.input_shape
    if {len(mean), len(std)} - {1, channels}:
        raise InputError(
            f"data: the inputs have {channels} channels or columns, "
            f"but the normalisation has {len(mean)} means "
            f"and {len(std)} deviations. Give data.mean and data.std one value each, or {channels}."
        )
    full = 255 if has_pixels(data) else 1
    shift, spread = (_as_scale(values, data).view(-1, *[1] * len(rest)) * full for values in (mean, std))
    return _scaled(data, shift, spread, marked=True)


def with_reversed_channels(data: Dataset) -> Dataset:
    """Turn RGB into BGR, after any normalisation."""
    return _marked(data.with_splits(lambda split: replace(split, reversed_channels=True)))


def has_pixels(data: Dataset) -> bool:
    return data.train.inputs[np.arange(1)].dtype == np.uint8


def _as_scale(values: Sequence[float] | np.ndarray, data: Dataset) -> torch.Tensor:
    return torch.tensor(values, dtype=torch.float64 if data.is_in_float64 else torch.float32)


def _scaled(data: Dataset, mean: Scale, std: Scale, marked: bool) -> Dataset:
    data = data.with_splits(lambda split: replace(split, mean=mean, std=std))
    return _marked(data) if marked else data


def _marked(data: Dataset) -> Dataset:
    return replace(
        data, fingerprint=hashlib.sha256(repr((data.fingerprint, data.normalization)).encode()).hexdigest()
    )
