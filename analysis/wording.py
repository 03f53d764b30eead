"""Numbers and verdicts in words, the same in the report, the tables and the terminal."""

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd

from search_spaces.metrics import Metric

from .contests import BASELINE, BETTER, NO_BASELINE, ONE_SEED, UNCLEAR, WORSE, Line
from .intervals import MOST_SEEDS

MEASURES = {"params": "parameters", "macs": "MACs", "units": "hidden units"}
KINDS = {"structured": "structured", "mask": "masked", "dense": "dense"}


def score(value: Any, metric: Metric) -> str:
    return "" if pd.isna(value) else metric.number(value).replace("-", "−")


def difference(gap: Any, metric: Metric) -> str:
    """With its sign. For a metric in percent, in points."""
    if pd.isna(gap):
        return ""
    size = metric.number(abs(gap))
    return size if not size.strip("0.") else f"{'+' if gap > 0 else '−'}{size}"


def difference_unit(metric: Metric) -> str:
    return "points" if metric.percent else f"in {metric.title}"


def capitalised(text: str) -> str:
    """Unlike str.capitalize, it leaves the rest of a name such as IoU alone."""
    return text[:1].upper() + text[1:]


def between(low: str, high: str) -> str:
    return f"{low} to {high}" if low else ""


def digits(number: Any) -> str:
    """Three significant ones, and never an exponent."""
    if pd.isna(number):
        return ""
    return f"{number:,.{max(0, 2 - math.floor(math.log10(abs(number))))}f}" if number else "0"


def scaled(number: Any, unit: str = "") -> str:
    """As in 1.25 M, or 340 kB."""
    if pd.isna(number):
        return ""
    power = min(6, int(math.log10(max(1, number)) // 3))
    prefix = " kMGTPE"[power].strip()
    return f"{digits(number / 1000**power) if power else f'{number:.0f}'} {prefix}{unit}".strip()


def setting(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def seeds(needed: Any) -> str:
    if pd.isna(needed):
        return ""
    return f"over {MOST_SEEDS}" if needed > MOST_SEEDS else f"about {int(needed)}"


def sureness(rivals: Sequence[Line], metric: Metric) -> str:
    """How far test data backs the first of a contest's lines, which are in order of validation score."""
    best, others = rivals[0], rivals[1:]
    if not others:
        return "It is the only method of this kind with a result here."
    if best["verdict"] == NO_BASELINE:
        return "No baseline of this kind has a result here, so nothing is claimed."
    if best["verdict"] == BASELINE:
        said = f"It is a baseline. {_against(others[0], others[0]['method'], -1, 'the runner-up', metric)}"
    else:
        said = _against(best, best["baseline"], 1, "the best baseline", metric)
    if best["verdict"] != BETTER and (
        ahead := [line["method"] for line in others if line["verdict"] == BETTER]
    ):
        said += f" On test data, {', '.join(ahead)} clearly beat the baseline."
    return said


def _against(line: Line, other: str, sign: int, role: str, metric: Metric) -> str:
    if line["verdict"] == ONE_SEED:
        return "One seed gives no interval and no claim."
    low, high = sorted((sign * line["difference_low"], sign * line["difference_high"]))
    mean, ends = sign * line["difference"], between(difference(low, metric), difference(high, metric))
    gap = f"{difference(mean, metric)} {difference_unit(metric)} ({ends})"
    if line["verdict"] == UNCLEAR:
        needed = seeds(line["seeds_needed"])
        return f"No clear difference from {other}, {role}: {gap}; {needed} seeds would settle it."
    return f"Clearly {BETTER if metric.merit(mean) > 0 else WORSE} than {other}, {role}: {gap}."
