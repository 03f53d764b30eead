"""Verdicts in words, the same in the report, the tables and the terminal."""

from collections.abc import Mapping, Sequence

import pandas as pd

from search_spaces.sections.metrics import Metric

from ..statistics.contests import (
    BASELINE,
    BETTER,
    NO_BASELINE,
    ON_THIS_SEED,
    ONE_SEED,
    OTHER_EPOCHS,
    OTHER_SIZE,
    UNCLEAR,
    WORSE,
    Line,
)
from ..statistics.intervals import BOTH, MOST_SEEDS
from ..wording import KINDS, between, difference, difference_unit, digits, epochs, seeds

_SAMPLES_ONLY = "that interval covers test samples only"


def verdict(line: Line) -> str:
    """For a table."""
    if pd.isna(line["verdict"]):
        return ""
    if line["verdict"] == OTHER_EPOCHS:
        return f"no claim{_epochs(line, 1)}"
    return line["verdict"] + ("" if line["verdict"] in (ONE_SEED, OTHER_SIZE) else _epochs(line, 1))


def sureness(rivals: Sequence[Line], metric: Metric) -> str:
    """How far test data backs the first of a contest's lines, which are in order of validation score."""
    best, others = rivals[0], rivals[1:]
    if not others:
        return "It is the only method of this kind with a result here."
    if best["verdict"] == NO_BASELINE:
        return "No baseline of this kind has a result here, so nothing is claimed."
    if best["verdict"] == BASELINE:
        said = "It is a baseline. " + _against(others[0], -1, f"{others[0]['method']}, the runner-up", metric)
    else:
        said = _against(best, 1, f"{best['baseline']}, the best baseline", metric)
    if ahead := _ahead_on_test_data(rivals):
        said += f" On test data, {ahead} clearly beat the baseline."
    return said


def sureness_in_brief(rivals: Sequence[Line], metric: Metric) -> str:
    """What `sureness` says, as a clause without the interval."""
    best, others = rivals[0], rivals[1:]
    if not others:
        return "the only result of its kind"
    if best["verdict"] == NO_BASELINE:
        return "no baseline to compare it with"
    is_baseline = best["verdict"] == BASELINE
    line, sign = (others[0], -1) if is_baseline else (best, 1)
    other = line["method" if is_baseline else "baseline"]
    if line["verdict"] == ONE_SEED:
        said = "one seed gives no claim"
    elif line["verdict"] == OTHER_SIZE:
        said = f"no claim against {other}, whose size differs"
    elif line["verdict"] == OTHER_EPOCHS:
        said = f"no claim against {other}{_epochs(line, sign)}"
    elif line["verdict"] == UNCLEAR:
        said = f"no clear difference from {other}{_epochs(line, sign)}"
    else:
        gap = f"{BETTER if metric.merit(sign * line['difference']) > 0 else WORSE} than {other}"
        said = f"clearly {gap}" if line["verdict"] in (BETTER, WORSE) else gap + ON_THIS_SEED
        said += _epochs(line, sign)
    if ahead := _ahead_on_test_data(rivals):
        said += f"; on test data, {ahead} clearly beat the baseline"
    return said


def no_better_than_constant(lines: Sequence[Line], constant: Mapping[str, float], metric: Metric) -> str:
    """Why none of these lines is recommended, and what might help."""
    where = ", ".join(f"{KINDS[line['kind']]} at {line['budget']:g}" for line in lines)
    return (
        f"No model is recommended for {where}: the best does no better than a constant answer, whose "
        f"{metric.title} is {metric.show(constant['val'])} on validation data and "
        f"{metric.show(constant['test'])} on test data. Train for longer, allow a larger size, or check "
        "the data."
    )


def _ahead_on_test_data(rivals: Sequence[Line]) -> str:
    """The methods that clearly beat the baseline, where the recommended one does not."""
    if rivals[0]["verdict"] == BETTER:
        return ""
    return ", ".join(
        line["method"] + _epochs(line, 1, " ({})") for line in rivals[1:] if line["verdict"] == BETTER
    )


def _against(line: Line, sign: int, other: str, metric: Metric) -> str:
    """With a `sign` of -1 it speaks for the line's baseline."""
    if line["verdict"] == ONE_SEED:
        return "One seed gives no interval and no claim."
    if line["verdict"] == OTHER_SIZE:
        own, theirs = map(digits, (line["size"], line["baseline_size"])[::sign])
        return f"No verdict against {other}: its size is {own} against {theirs}, over a tenth apart."
    if line["verdict"] == OTHER_EPOCHS:
        return f"No verdict against {other}{_epochs(line, sign)}. `effort: equal` trains them alike."
    low, high = sorted((sign * line["difference_low"], sign * line["difference_high"]))
    mean, ends = sign * line["difference"], between(difference(low, metric), difference(high, metric))
    gap = f"{other}{_epochs(line, sign)}: {difference(mean, metric)} {difference_unit(metric)} ({ends})"
    if line["verdict"] == UNCLEAR:
        return f"No clear difference from {gap}; {_remedy(line)}."
    way = BETTER if metric.merit(mean) > 0 else WORSE
    if line["verdict"] in (BETTER, WORSE):
        return f"Clearly {way} than {gap}."
    return f"On this one seed, {way} than {gap}; {_SAMPLES_ONLY}, so another seed may differ."


def _remedy(line: Line) -> str:
    if pd.isna(needed := line["seeds_needed"]):
        return _SAMPLES_ONLY
    if needed > MOST_SEEDS and line["covers"] == BOTH:
        return f"with these test samples, even {MOST_SEEDS} seeds would not settle it"
    return f"{seeds(needed)} seeds would settle it"


def _epochs(line: Line, sign: int, form: str = ", with {}") -> str:
    """Empty if it has as many as its baseline, or if the study has not recorded them."""
    own, theirs = map(epochs, (line["epochs"], line["baseline_epochs"])[::sign])
    if not own or not theirs or own == theirs:
        return ""
    return form.format(f"{own} epoch{'s' * (own != '1')} against {theirs}")
