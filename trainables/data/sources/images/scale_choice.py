"""Choosing the one scale on which a data set's images of more than 8 bits become 256 levels."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from search_spaces.errors import InputError, counted
from trainables.data.sources.images.decoding import DeepImage
from trainables.data.sources.images.rendering import Scale

Range = tuple[float, float]

_USUAL_ENDS = (2**8, 2**10, 2**12, 2**14, 2**16)
_MARGIN = 1 / 8  # If stray values are clipped, the scale ends this share of its width beyond the others.
_FEW_LEVELS = 8


@dataclass(frozen=True)
class ValueSummary:
    """What one image of more than 8 bits holds."""

    file: Path
    extremes: Range | None  # None if no value is finite.
    bulk: Range | None  # The range without stray values. None if the image has only one or two values.
    are_floats: bool
    has_gaps: bool  # Whether some values are NaN or infinite.
    is_plain: bool
    lacks_low_bytes: bool
    most_alpha: int

    @classmethod
    def of(cls, file: Path, deep: DeepImage) -> "ValueSummary":
        values, alpha = deep.values, deep.alpha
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
            is_plain=deep.is_plain,
            lacks_low_bytes=deep.lacks_low_bytes,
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
    darkest_patch = _over_patches(np.maximum, np.where(inner, values, high)).min(initial=low)
    brightest_patch = _over_patches(np.minimum, np.where(inner, values, low)).max(initial=high)
    return float(darkest_patch), float(brightest_patch)


def _over_patches(extreme: np.ufunc, values: np.ndarray) -> np.ndarray:
    """The minimum or maximum of each patch of 3x3 pixels."""
    rows = extreme(extreme(values[:-2], values[1:-1]), values[2:])
    return extreme(extreme(rows[:, :-2], rows[:, 1:-1]), rows[:, 2:])


def choose_scale(
    training: Sequence[ValueSummary], others: Sequence[ValueSummary], beside_8_bits: bool
) -> tuple[Scale, list[str]]:
    """The scale for these images, and notes on it. The `others` decide only if no training image can."""
    every = [*training, *others]
    deciding = [each for each in training if each.extremes] or [each for each in others if each.extremes]
    extremes = _joined([each.extremes for each in deciding if each.extremes] or [(0.0, 1.0)])
    low, high = _without_strays(extremes, deciding)
    are_floats = all(each.are_floats for each in deciding)
    low, high = _usual_range(low, high, are_floats, beside_8_bits) or (low, high if high > low else low + 1)
    if high - low < 2**15 and (coarse := [each.file for each in every if each.lacks_low_bytes]):
        raise InputError(
            f"data: {coarse[0]} would lose most of its levels, since Pillow reads only 8 of the 16 bits of "
            "compressed colours in separate planes. Save such files uncompressed, or as PNG."
        )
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


def _without_strays(extremes: Range, images: Sequence[ValueSummary]) -> Range:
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


def _losses(scale: Scale, images: Sequence[ValueSummary]) -> list[str]:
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
