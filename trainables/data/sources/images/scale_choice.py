"""Choosing the one scale on which a data set's images of more than 8 bits become 256 levels."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from search_spaces.errors import counted
from trainables.data.sources.images.decoding import DeepImage
from trainables.data.sources.images.rendering import Scale

Range = tuple[float, float]

_USUAL_ENDS = (2**8, 2**10, 2**12, 2**14, 2**16)
_MARGIN = 1 / 8  # The share of the range that parts stray values, which are clipped, from all others.
_FEW_LEVELS = 8


@dataclass(frozen=True)
class Values:
    """What one image of more than 8 bits holds."""

    file: Path
    extremes: Range | None  # None if no value is finite.
    bulk: Range | None  # The range without stray values. None if the image has only one or two values.
    are_floats: bool
    has_gaps: bool  # Whether some values are NaN or infinite.
    has_channels: bool
    most_alpha: int

    @classmethod
    def of(cls, file: Path, deep: DeepImage) -> "Values":
        values, alpha = deep.values.astype(np.float64), deep.alpha
        counts = finite = np.isfinite(values)
        if alpha is not None and alpha.any():
            counts = finite & (alpha > 0)[..., None]
        extremes = (float(seen.min()), float(seen.max())) if (seen := values[counts]).size else None
        return cls(
            file,
            extremes,
            extremes and _bulk(values, counts & (values > extremes[0]) & (values < extremes[1])),
            are_floats=deep.values.dtype.kind == "f",
            has_gaps=not finite.all(),
            has_channels=values.shape[2] > 1 or alpha is not None,
            most_alpha=0 if alpha is None else int(alpha.max()),
        )


def _bulk(values: np.ndarray, inner: np.ndarray) -> Range | None:
    """The range of the `inner` values, without a few at each end unless they form a patch of 3x3 pixels.

    An image's own least and greatest value are not inner, since they often stand for "no data" or "too much".
    """
    if not (count := int(inner.sum())):
        return None
    few = max(count // 1000, min(count // 32, 10))
    low, high = np.partition(values[inner], (few, count - 1 - few))[[few, count - 1 - few]]
    darkest_patch = ndimage.maximum_filter(np.where(inner, values, np.inf), (3, 3, 1)).min()
    brightest_patch = ndimage.minimum_filter(np.where(inner, values, -np.inf), (3, 3, 1)).max()
    return float(min(low, darkest_patch)), float(max(high, brightest_patch))


def choose_scale(
    training: Sequence[Values], others: Sequence[Values], beside_8_bits: bool
) -> tuple[Scale, list[str]]:
    """The scale for these images, and notes on it. The `others` decide only if no training image can."""
    every = [*training, *others]
    deciding = [each for each in training if each.extremes] or [each for each in others if each.extremes]
    extremes = _joined([each.extremes for each in deciding if each.extremes] or [(0.0, 1.0)])
    low, high = _without_strays(extremes, deciding)
    are_floats = all(each.are_floats for each in deciding)
    low, high = _usual_range(low, high, are_floats, beside_8_bits) or (low, high if high > low else low + 1)
    most_alpha = max(each.most_alpha for each in every)
    scale = Scale(low, high, most_alpha if most_alpha + 1 in _USUAL_ENDS else Scale.opaque)

    note = (
        f"Images of more than 8 bits ({len(every):,}) share one scale, from black at {low:.7g} to white at "
        f"{high:.7g}."
    )
    if extremes[0] < low or extremes[1] > high:
        note += f" Stray values are clipped: all of them span {extremes[0]:.7g} to {extremes[1]:.7g}."
    note += " NaN is black, and infinity is clipped." * any(each.has_gaps for each in every)
    note += " The 8-bit images keep their own levels." * beside_8_bits
    return scale, [note, *_losses(scale, every)]


def _joined(ranges: Sequence[Range]) -> Range:
    return min(low for low, _ in ranges), max(high for _, high in ranges)


def _without_strays(extremes: Range, images: Sequence[Values]) -> Range:
    """The extremes, with an end moved in if it lies further from the images' bulk than that is wide."""
    ranges = [each.bulk for each in images if each.bulk]
    if len(ranges) <= 0.9 * len(images):  # So many plain images are no faulty frames.
        ranges += [each.extremes for each in images if each.extremes and not each.bulk]
    low, high = _joined(ranges or [extremes])
    if not (width := high - low):
        return extremes
    return (
        extremes[0] if low - extremes[0] <= width else low - _MARGIN * width,
        extremes[1] if extremes[1] - high <= width else high + _MARGIN * width,
    )


def _usual_range(low: float, high: float, are_floats: bool, beside_8_bits: bool) -> Range | None:
    """The range of a bit depth, or 0 to 1, if the values fill enough of it. Given weights expect such a one.

    Less is enough beside 8-bit files, since those are on the whole range of their own depth.
    """
    end = next((end for end in (1,) * are_floats + _USUAL_ENDS if high <= end), None)
    if end is None or low < 0:
        return None
    is_filled = high - low >= end / (8 if beside_8_bits else 2)
    return (0.0, float(end)) if is_filled or high == low else None


def _losses(scale: Scale, images: Sequence[Values]) -> list[str]:
    """Notes on the images that the scale does not suit."""
    step, clipped, flattened = (scale.high - scale.low) / 256, [], []
    for image in images:
        if not (held := image.bulk or image.extremes):
            continue
        if max(scale.low - held[0], held[1] - scale.high) > _FEW_LEVELS * step:
            clipped.append(image.file)
        elif image.bulk and (0 if image.are_floats else _FEW_LEVELS) < held[1] - held[0] < _FEW_LEVELS * step:
            flattened.append(image.file)
    losses = (
        (clipped, "The training images set that scale, and values beyond it are clipped in"),
        (flattened, f"That scale leaves fewer than {_FEW_LEVELS} grey levels in"),
    )
    return [
        f"{loss} {counted(len(files), 'image')}, such as {files[0]}. Check that all have the same units."
        for files, loss in losses
        if files
    ]
