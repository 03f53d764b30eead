"""What all figures share."""

import io
from collections.abc import Callable
from typing import Any

import matplotlib
import matplotlib.rcsetup
from matplotlib.figure import Figure

# Okabe and Ito's colour-blind-safe set, then Tol's muted one.
COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"),
    *("#332288", "#888888", "#882255", "#999933", "#44AA99", "#117733", "#AA4499"),
)
MARKERS = "osD^vPX"

_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # Labels are the user's text, never mathematics.
    "svg.hashsalt": "prunetune",  # The same plot gives the same file.
    "svg.fonttype": "none",
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": matplotlib.rcsetup.cycler(color=COLOURS),
    "legend.frameon": False,
}


def as_svg(draw: Callable[[Figure], object], width: float = 4.8, height: float = 3.4) -> str:
    with matplotlib.rc_context(_STYLE):
        figure, svg = Figure(figsize=(width, height), layout="constrained"), io.StringIO()
        draw(figure)
        figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Type", "Format")))
    return svg.getvalue()
