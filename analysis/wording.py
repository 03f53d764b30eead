"""Numbers in words, the same in the report, the tables and the terminal."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from search_spaces.domains import show_each
from search_spaces.sections.metrics import Metric

from .statistics.intervals import MOST_SEEDS, SAMPLES

MEASURES = {"params": "parameters", "macs": "MACs", "units": "hidden units", "latency": "latency"}
KINDS = {"structured": "structured", "mask": "masked", "dense": "dense"}


def score(value: Any, metric: Metric) -> str:
    return "" if pd.isna(value) else metric.number(value).replace("-", "−")


def difference(gap: Any, metric: Metric) -> str:
    """A difference of scores, with its sign. For a metric in percent, it is in points."""
    if pd.isna(gap):
        return ""
    size = metric.number(abs(gap))
    return size if not size.strip("0.") else f"{'+' if gap > 0 else '−'}{size}"


def difference_unit(metric: Metric) -> str:
    return "points" if metric.percent else f"in {metric.title}"


def capitalised(text: str) -> str:
    """The text with a capital first letter. A name such as mAP, or a symbol such as ρ, stays as it is."""
    word = text.partition(" ")[0]
    return text[:1].upper() + text[1:] if word.isascii() and word.islower() else text


def between(low: str, high: str) -> str:
    return f"{low} to {high}" if low else ""


def digits(number: Any) -> str:
    """A number with three significant digits, and never an exponent."""
    if pd.isna(number):
        return ""
    return f"{number:,.{max(0, 2 - math.floor(math.log10(abs(number))))}f}" if number else "0"


def share(part: Any) -> str:
    """A share in percent, with two significant digits."""
    return "" if pd.isna(part) else f"{part:.0%}" if part >= 0.0995 else f"{100 * part:.2g}%"


def scaled(number: Any, unit: str = "") -> str:
    """A number with a metric prefix, as in 1.25 M or 340 kB."""
    if pd.isna(number):
        return ""
    power = min(6, int(math.log10(max(1, number)) // 3))
    prefix = " kMGTPE"[power].strip()
    return f"{digits(number / 1000**power) if power else f'{number:.0f}'} {prefix}{unit}".strip()


def listed(figures: Mapping[str, Any]) -> str:
    """Names with their numbers, as in "span_keep 0.25". Missing ones are left out."""
    return ", ".join(f"{name} {value:.4g}" for name, value in figures.items() if pd.notna(value))


def as_in_a_study(settings: Mapping[str, Any]) -> str:
    """Settings as a study file spells them, as in "rho 0.05, refit true"."""
    return ", ".join(show_each(settings))


def seeds(needed: Any) -> str:
    if pd.isna(needed):
        return ""
    return f"over {MOST_SEEDS}" if needed > MOST_SEEDS else f"about {int(needed)}"


def epochs(count: Any) -> str:
    """A count of epochs. It is a mean over seeds, so it need not be whole."""
    return "" if pd.isna(count) else f"{round(count, 1):g}"


def interval(line: Mapping[str, Any], metric: Metric) -> str:
    ends = between(score(line["test_low"], metric), score(line["test_high"], metric))
    return ends + ", samples only" * (line["covers"] == SAMPLES)
