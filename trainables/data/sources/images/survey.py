"""One look at all of a data set's image files, which decides how they are read."""

import statistics
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

from search_spaces.errors import counted
from trainables.data.sources.images.background_choice import Drawing, choose_background
from trainables.data.sources.images.decoding import deep_image, opened
from trainables.data.sources.images.rendering import Rendering
from trainables.data.sources.images.scale_choice import ValueSummary, choose_scale
from trainables.runtime.hardware import usable_cores

T = TypeVar("T")

_LARGEST_NATURAL_SIZE = 224
_FILES_AT_A_TIME = 1024


@dataclass(frozen=True)
class Survey:
    """How a data set's images are read, and what the user should be told of that."""

    natural_size: int  # The default of `image_size`.
    rendering: Rendering
    notes: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class _Look:
    """What one file holds. Only a file of more than 8 bits is decoded for this."""

    file: Path
    shorter_side: int
    has_frames: bool
    may_be_transparent: bool
    values: ValueSummary | None


def survey(training: Sequence[Path], others: Sequence[Path]) -> Survey:
    """Look at the files. Only the training images decide the size and the scale."""
    looks = [*in_parallel(_look_at, [*training, *others])]
    trained, held_out = looks[: len(training)], looks[len(training) :]
    rendering, notes = Rendering(), list[str]()
    if deep := _values_of(looks):
        scale, notes = choose_scale(_values_of(trained), _values_of(held_out), len(deep) < len(looks))
        rendering = Rendering(scale, is_plain=all(each.is_plain for each in deep))

    files = [look.file for look in looks if look.may_be_transparent]
    if drawings := [*filter(None, in_parallel(lambda file: Drawing.of(file, rendering.scaled(file)), files))]:
        background, more = choose_background(drawings)
        rendering, notes = replace(rendering, background=background), notes + more

    if stacks := [look.file for look in looks if look.has_frames]:
        notes.append(
            f"Only the first frame is read of {counted(len(stacks), 'file')} with several, such as "
            f"{stacks[0]}. To use the others, save each as a file."
        )
    side = statistics.median_high(look.shorter_side for look in trained)
    return Survey(min(side, _LARGEST_NATURAL_SIZE), rendering, tuple(notes))


def in_parallel(work: Callable[[Path], T], files: Sequence[Path]) -> Iterator[T]:
    """The results for the files in their order, of which only a limited number wait in memory."""
    with ThreadPoolExecutor(usable_cores() + 2) as pool:
        for start in range(0, len(files), _FILES_AT_A_TIME):
            yield from pool.map(work, files[start : start + _FILES_AT_A_TIME])


def _look_at(file: Path) -> _Look:
    with opened(file) as image:
        # A camera's MPO file is one photo, with previews of it.
        has_frames = image.format != "MPO" and getattr(image, "is_animated", False)
        side, may_be_transparent = min(image.size), image.has_transparency_data
        deep = deep_image(file, image)
    return _Look(file, side, has_frames, may_be_transparent, ValueSummary.of(file, deep) if deep else None)


def _values_of(looks: Sequence[_Look]) -> list[ValueSummary]:
    return [look.values for look in looks if look.values]
