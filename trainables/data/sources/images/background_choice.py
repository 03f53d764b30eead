"""Choosing the one background on which a data set's transparent images show."""

from collections.abc import Mapping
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


def hidden_shares(image: Image.Image) -> np.ndarray | None:
    """For each background, the share of the drawing's outline that it would hide.

    It is None for an opaque image, and NaN for one that is transparent all over.
    """
    if image.mode != "RGBA" or (alpha := (pixels := np.asarray(image))[..., 3]).min() == 255:
        return None
    if not (outline := (alpha > 0) & (ndimage.minimum_filter(alpha, 3) < 255)).any():
        return np.full(len(_BACKGROUNDS), np.nan)
    ink, weights = pixels[outline][:, :3].astype(np.int16), alpha[outline]
    hidden = [np.abs(ink - colour).max(axis=1) < _LEAST_CONTRAST for colour in _BACKGROUNDS.values()]
    return np.average(hidden, axis=1, weights=weights)


def choose_background(images: Mapping[Path, np.ndarray]) -> tuple[Colour | None, list[str]]:
    """The background for images with these `hidden_shares`, and notes on it."""
    shares = np.array([*images.values()])
    if not len(drawn := shares[~np.isnan(shares[:, 0])]):
        unused = f"Every pixel is transparent in {counted(len(images), 'image')}, so their alpha is ignored."
        return None, [unused]
    mean, worst, lost = drawn.mean(axis=0), drawn.max(axis=0), (drawn > _LOST).mean(axis=0)
    if (suits := ((mean <= 0.05) & (worst <= 0.5))[:-1]).any():
        chosen = int(suits.argmax())
    else:
        harm = lost + mean / 100  # Whole drawings count for far more than parts of them.
        chosen = int((harm if lost[:-1].min() > 0.01 else harm[:-1]).argmin())
    name, colour = [*_BACKGROUNDS.items()][chosen]
    note = f"The transparent pixels of {counted(len(images), 'image')} are laid on a {name} background."
    if unseen := [file for file, hidden in images.items() if not hidden[chosen] <= _LOST]:
        note += f" Little or nothing shows on it in {len(unseen):,} of them, such as {unseen[0]}."
    return colour, [note]
