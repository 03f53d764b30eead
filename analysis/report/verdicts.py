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
    """A line's verdict as a table shows it, with the epochs if they differ from the baseline's."""
    if pd.isna(line["verdict"]):
        return ""
    if line["verdict"] == OTHER_EPOCHS:
        return f"no claim{_epochs(line, 1)}"
    return line["verdict"] + ("" if line["verdict"] in (ONE_SEED, OTHER_SIZE) else _epochs(line, 1))


def sureness(rivals: Sequence[Line], metric: Metric) -> tuple[str, str]:
    """How far test data backs the first of a contest's lines: in whole sentences, and as a brief clause.

    The lines are in order of validation score.
    """
    best, others = rivals[0], rivals[1:]
    if not others:
        return "It is the only method of this kind with a result here.", "the only result of its kind"
    if best["verdict"] == NO_BASELINE:
        said = "No baseline of this kind has a result here, so nothing is claimed."
        return said, "no baseline to compare it with"
    if best["verdict"] == BASELINE:
        said, brief = _against(others[0], -1, metric)
        said = f"It is a baseline. {said}"
    else:
        said, brief = _against(best, 1, metric)
    ahead = [line["method"] + _epochs(line, 1, " ({})") for line in others if line["verdict"] == BETTER]
    if ahead and best["verdict"] != BETTER:
        said += f" On test data, {', '.join(ahead)} clearly beat the baseline."
        brief += f"; on test data, {', '.join(ahead)} clearly beat the baseline"
    return said, brief


def no_better_than_constant(lines: Sequence[Line], constant: Mapping[str, float], metric: Metric) -> str:
    """Says why none of these lines is recommended, and what might help."""
    where = ", ".join(f"{KINDS[line['kind']]} at {line['budget']:g}" for line in lines)
    return (
        f"No model is recommended for {where}: the best does no better than a constant answer, whose "
        f"{metric.title} is {metric.show(constant['val'])} on validation data and "
        f"{metric.show(constant['test'])} on test data. Train for longer, allow a larger size, or check "
        "the data."
    )


def _against(line: Line, sign: int, metric: Metric) -> tuple[str, str]:
    """The line against its baseline, in full and in brief. A `sign` of -1 speaks for the baseline."""
    name, role = (line["baseline"], "the best baseline") if sign > 0 else (line["method"], "the runner-up")
    other, other_in_brief = f"{name}, {role}{_epochs(line, sign)}", name + _epochs(line, sign)
    if line["verdict"] == ONE_SEED:
        return "One seed gives no interval and no claim.", "one seed gives no claim"
    if line["verdict"] == OTHER_SIZE:
        own, theirs = map(digits, (line["size"], line["baseline_size"])[::sign])
        said = f"No verdict against {name}, {role}: its size is {own} against {theirs}, over a tenth apart."
        return said, f"no claim against {name}, whose size differs"
    if line["verdict"] == OTHER_EPOCHS:
        said = f"No verdict against {other}. `effort: equal` trains them alike."
        return said, f"no claim against {other_in_brief}"
    low, high = sorted((sign * line["difference_low"], sign * line["difference_high"]))
    mean, ends = sign * line["difference"], between(difference(low, metric), difference(high, metric))
    gap = f"{other}: {difference(mean, metric)} {difference_unit(metric)} ({ends})"
    if line["verdict"] == UNCLEAR:
        said = f"No clear difference from {gap}; {_remedy(line)}."
        return said, f"no clear difference from {other_in_brief}"
    way = BETTER if metric.merit(mean) > 0 else WORSE
    if line["verdict"] in (BETTER, WORSE):
        return f"Clearly {way} than {gap}.", f"clearly {way} than {other_in_brief}"
    said = f"On this one seed, {way} than {gap}; {_SAMPLES_ONLY}, so another seed may differ."
    return said, f"{way} than {name}{ON_THIS_SEED}{_epochs(line, sign)}"


def _remedy(line: Line) -> str:
    if pd.isna(needed := line["seeds_needed"]):
        return _SAMPLES_ONLY
    if needed > MOST_SEEDS and line["covers"] == BOTH:
        return f"with these test samples, even {MOST_SEEDS} seeds would not settle it"
    return f"{seeds(needed)} seeds would settle it"


def _epochs(line: Line, sign: int, form: str = ", with {}") -> str:
    """Words such as "5 epochs against 8". Empty if line and baseline have as many, or if it is unknown."""
    own, theirs = map(epochs, (line["epochs"], line["baseline_epochs"])[::sign])
    if not own or not theirs or own == theirs:
        return ""
    return form.format(f"{own} epoch{'s' * (own != '1')} against {theirs}")
