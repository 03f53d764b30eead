"""Choosing the one background on which a data set's transparent images show."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

from search_spaces.errors import counted
from trainables.data.sources.images.rendering import Colour

# In the order of preference. The last is only for sets that have white, black and grey drawings.
_BACKGROUNDS: dict[str, Colour] = {
    "white": (255, 255, 255),
    "black": (0, 0, 0),
    "grey": (128, 128, 128),
    "magenta": (255, 0, 255),
}
_LEAST_CONTRAST = 48
_LOST = 0.9  # A drawing does not show if more than this share of its outline is hidden.


@dataclass(frozen=True)
class Drawing:
    """How an image with transparent pixels would show on each background."""

    file: Path
    hidden: np.ndarray | None  # For each, the share of the outline that it hides. None if nothing is drawn.
    lies_on_black: bool  # Whether its transparent pixels are black to a program that ignores alpha.

    @classmethod
    def of(cls, file: Path, image: Image.Image) -> "Drawing | None":
        """Look at an 8-bit image. Returns None if it is opaque."""
        if image.mode != "RGBA" or (alpha := (pixels := np.asarray(image))[..., 3]).min() == 255:
            return None
        lies_on_black = bool((alpha == 0).any() and pixels[alpha == 0].max() < _LEAST_CONTRAST)
        if not (outline := (alpha > 0) & (ndimage.minimum_filter(alpha, 3) < 255)).any():
            return cls(file, None, lies_on_black)
        ink = pixels[outline][:, :3].astype(np.int16)
        hidden = [np.abs(ink - colour).max(axis=1) < _LEAST_CONTRAST for colour in _BACKGROUNDS.values()]
        return cls(file, np.average(hidden, axis=1, weights=alpha[outline]), lies_on_black)


def choose_background(drawings: Sequence[Drawing]) -> tuple[Colour | None, list[str]]:
    """The background for these drawings, and notes on it. It is None if their alpha is to be ignored."""
    images = counted(len(drawings), "image")
    if not len(hidden := np.array([each.hidden for each in drawings if each.hidden is not None])):
        return None, [f"Every pixel is transparent in {images}, so their alpha is ignored."]
    mean, lost = hidden.mean(axis=0), (hidden > _LOST).mean(axis=0)
    suits = ((mean <= 0.05) & (hidden.max(axis=0) <= 0.5))[:-1]
    black = [*_BACKGROUNDS].index("black")
    if suits[black] and statistics.mode(each.lies_on_black for each in drawings):
        chosen = black  # Given weights have probably learnt them so, since most loaders just drop alpha.
    elif suits.any():
        chosen = int(suits.argmax())
    else:
        harm = lost + mean / 100  # Whole drawings count for far more than parts of them.
        chosen = int((harm if lost[:-1].min() > 0.01 else harm[:-1]).argmin())
    name, colour = [*_BACKGROUNDS.items()][chosen]
    note = f"The transparent pixels of {images} are laid on a {name} background."
    if unseen := [each.file for each in drawings if each.hidden is None or each.hidden[chosen] > _LOST]:
        note += f" Little or nothing shows on it in {len(unseen):,} of them, such as {unseen[0]}."
    return colour, [note]
