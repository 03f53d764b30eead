"""What all figures share: their colours in light and dark, and how they are saved."""

import io
import itertools
import re
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import matplotlib
import matplotlib.rcsetup
from matplotlib.figure import Figure

# Okabe and Ito's colour-blind-safe set, then further hues. All stand out on white and on near black.
COLOURS = (
    *("#1F83C6", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"),
    *("#7B68D9", "#888888", "#C2456B", "#999933", "#44AA99", "#3F9B3F", "#AA4499"),
)
MARKERS = "osD^vPX"
INK = "black"
# Black and white change places in dark mode. These two stay, for text on a colour that stays too.
ON_LIGHT, ON_DARK = "#111111", "#fefefe"
MOST_NAMED_LAYERS = 12

# An SVG file has no fill where that is black. A viewer that ignores this style shows the light figure.
_DARK_MODE = """<style>@media (prefers-color-scheme: dark) {
svg { fill: #e6edf3 }
[style*="fill: #ffffff"] { fill: #0d1117 !important }
[style*="stroke: #000000"] { stroke: #e6edf3 !important }
[style*="stroke: #ffffff"] { stroke: #0d1117 !important }
}</style>"""
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # Labels are the user's text, never mathematics.
    "text.usetex": False,
    "svg.hashsalt": "prunetune",  # The same plot gives the same file.
    "svg.fonttype": "none",
    "font.size": 10,
    "axes.titlesize": 10,
    "figure.titlesize": 11,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.prop_cycle": matplotlib.rcsetup.cycler(color=COLOURS),
    "figure.constrained_layout.w_pad": 0.07,  # A browser's letters may be a little wider than ours.
    "legend.frameon": False,
    "legend.fontsize": 9,
}


@dataclass(frozen=True)
class Picture:
    """A figure that is drawn when one of its formats is first asked for."""

    name: str  # It is safe as a file's name.
    title: str
    draw: Callable[[Figure], object]
    inches: tuple[float, float] = (4.4, 3.2)  # At this width, its letters can be read on a phone.
    narrow: "Picture | None" = None  # What a phone shows in place of a wider figure.

    @cached_property
    def svg(self) -> str:
        text = self._saved("svg", ("Date", "Creator", "Type", "Format")).decode()
        return text.replace("<defs>", f"<defs>{_DARK_MODE}", 1)

    @cached_property
    def pdf(self) -> bytes:
        return self._saved("pdf", ("CreationDate", "Creator", "Producer"))

    def _saved(self, kind: str, unwanted: tuple[str, ...]) -> bytes:
        # Matplotlib warns of each letter that its own font lacks. A browser has others.
        with matplotlib.rc_context(_STYLE), warnings.catch_warnings(action="ignore"):
            self._figure.savefig(file := io.BytesIO(), format=kind, metadata=dict.fromkeys(unwanted))
        return file.getvalue()

    @cached_property
    def _figure(self) -> Figure:
        self.draw(figure := Figure(figsize=self.inches, layout="constrained"))
        if layout := figure.get_layout_engine():
            layout.execute(figure)  # The layout is computed once, not for each format.
        figure.set_layout_engine(None)
        return figure


class Palette:
    """Each label keeps one colour and marker. A masked model's marker is hollow, and its line dashed."""

    def __init__(self, labels: Iterable[str]) -> None:
        self.colours = dict(zip(dict.fromkeys(labels), itertools.cycle(COLOURS)))
        self._markers = dict(zip(self.colours, itertools.cycle(MARKERS)))

    def line(self, label: str, kind: str, **changes: Any) -> dict[str, Any]:
        look = {
            "color": self.colours[label],
            "marker": self._markers[label],
            "markersize": 5,
            "linewidth": 1.3,
        }
        return look | ({"linestyle": "--", "markerfacecolor": "white"} if kind == "mask" else {}) | changes

    def slug(self, label: str) -> str:
        """The label as part of a file's name. A number keeps apart labels that differ in signs or case."""
        return f"{list(self.colours).index(label) + 1}-{slug(label)}"


def slug(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9]+", "-", text).strip("-")[:40]


def short(text: object, longest: int = 22) -> str:
    printable = "".join(sign if sign.isprintable() else " " for sign in str(text))
    half = longest // 2
    return printable if len(printable) <= longest else f"{printable[:half]}…{printable[1 - half :]}"
