"""Numbers and verdicts in words, the same in the report, the tables and the terminal."""

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd

from .contests import BASELINE, BETTER, NO_BASELINE, ONE_SEED, UNCLEAR, WORSE, Line
from .intervals import MOST_SEEDS

MEASURES = {"params": "parameters", "macs": "MACs", "units": "hidden units"}
KINDS = {"structured": "structured", "mask": "masked", "dense": "dense"}


def percent(share: Any) -> str:
    return "" if pd.isna(share) else f"{100 * share:.2f}"


def points(difference: Any) -> str:
    if pd.isna(difference):
        return ""
    return "0.00" if round(100 * difference, 2) == 0 else f"{100 * difference:+.2f}".replace("-", "−")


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


def sureness(rivals: Sequence[Line]) -> str:
    """How far test data backs the first of a contest's lines, which are in order of validation accuracy."""
    best, others = rivals[0], rivals[1:]
    if not others:
        return "It is the only method of this kind with a result here."
    if best["verdict"] == NO_BASELINE:
        return "No baseline of this kind has a result here, so nothing is claimed."
    if best["verdict"] == BASELINE:
        said = f"It is a baseline. {_against(others[0], others[0]['method'], -1, 'the runner-up')}"
    else:
        said = _against(best, best["baseline"], 1, "the best baseline")
    if best["verdict"] != BETTER and (
        ahead := [line["method"] for line in others if line["verdict"] == BETTER]
    ):
        said += f" On test data, {', '.join(ahead)} clearly beat the baseline."
    return said


def _against(line: Line, other: str, sign: int, role: str) -> str:
    if line["verdict"] == ONE_SEED:
        return "One seed gives no interval and no claim."
    low, high = sorted((sign * line["difference_low"], sign * line["difference_high"]))
    gap = f"{points(sign * line['difference'])} points ({between(points(low), points(high))})"
    if line["verdict"] == UNCLEAR:
        needed = seeds(line["seeds_needed"])
        return f"No clear difference from {other}, {role}: {gap}; {needed} seeds would settle it."
    return f"Clearly {BETTER if sign * line['difference'] > 0 else WORSE} than {other}, {role}: {gap}."
