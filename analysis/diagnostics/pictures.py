"""Pictures of what the methods return as data. One function for each name in a trial's diagnostics."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from ..plots.style import Picture
from . import edmd, hgnp, koopman, spectral, spline

Data = dict[str, Any]

_DRAWERS = {
    name: draw for method in (edmd, hgnp, koopman, spectral, spline) for name, draw in method.DRAWERS.items()
}


def draw_diagnostics(diagnostics: Data, colour: str = "black") -> dict[str, str]:
    """SVG text by name."""
    return {name: picture.svg for name, picture in diagnostic_pictures(diagnostics, "", colour)}


def diagnostic_pictures(diagnostics: Data, prefix: str, colour: str) -> Iterator[tuple[str, Picture]]:
    for name, data in diagnostics.items():
        if name in _DRAWERS:
            draw = partial(_in_colour, _DRAWERS[name], data, colour)
            yield name, Picture(prefix + name, name.replace("_", " "), draw)


def _in_colour(drawer: Callable[[Figure, Data], None], data: Data, colour: str, figure: Figure) -> None:
    """The method's own, so that no picture borrows another method's."""
    with rc_context({"axes.prop_cycle": cycler(color=[colour])}):
        drawer(figure, data)
