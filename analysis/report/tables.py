"""The leaderboard as Markdown and LaTeX. Names stay text in both."""

import re

import pandas as pd

from .. import wording
from ..study_data import StudyData
from .verdicts import verdict

_NUMBERS = {"Budget", "Size", "Parameters", "MACs", "Epochs", "Seeds", "Difference"}
_LATEX = {
    **{sign: f"\\{sign}" for sign in "#$%&_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*-`"},  # Or they would extend a row's end, or form a ligature.
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "−": "$-$",
    "²": "$^2$",
}


def as_markdown(study: StudyData) -> str:
    rows = _cells(study)
    rule = ["---:" if _is_number(heading) else "---" for heading in rows[0]]
    headings, *escaped = [[re.sub(r"([\\`*_\[\]<>|&~$])", r"\\\1", cell) for cell in row] for row in rows]
    return "".join(f"| {' | '.join(row)} |\n" for row in [headings, rule, *escaped])


def as_latex(study: StudyData) -> str:
    cells = _cells(study)
    columns = "".join("r" if _is_number(heading) else "l" for heading in cells[0])
    headings, *rows = [
        " & ".join(cell.translate(str.maketrans(_LATEX)) for cell in row) + r" \\" for row in cells
    ]
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", headings, r"\hline", *rows, r"\hline"]
    return "\n".join([*lines, r"\end{tabular}", ""])


def _is_number(heading: str) -> bool:
    return heading in _NUMBERS or heading.startswith("Test ")


def _cells(study: StudyData) -> list[list[str]]:
    """The table as text: the headings, then the rows. A column with nothing in it is left out."""
    metric = study.metric
    rows = [
        {
            "Budget": f"{line['budget']:g}" if pd.notna(line["budget"]) else "",
            "Method": line["method"],
            "Kind": wording.KINDS[line["kind"]],
            "Own settings": ", ".join(study.own_settings_of(line)),
            "Our additions": study.added(line["trial"]),
            f"Test {metric.heading}": wording.score(line["test_score"], metric),
            "95% interval": wording.interval(line, metric),
            "Size": wording.digits(line["size"]),
            "Parameters": f"{line['params']:,.0f}",
            "MACs": f"{line['macs']:,.0f}",
            "Epochs": wording.epochs(line["epochs"]),
            "Seeds": str(line["seeds"]),
            "Difference": wording.difference(line["difference"], metric),
            "Its interval": wording.between(
                *(wording.difference(line[end], metric) for end in ("difference_low", "difference_high"))
            ),
            "Against the best baseline": verdict(line),
        }
        for line in study.leaderboard.to_dict("records")
    ]
    headings = [name for name in rows[0] if any(row[name] for row in rows)] if rows else ["Method"]
    return [headings, *([row[name] for name in headings] for row in rows)]
