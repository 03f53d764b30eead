"""Ebrahimi and Klabjan: figures 1 to 5 and table 4, and whether the penalty flattens the minimum."""

from itertools import pairwise

import numpy as np
import pandas as pd

from .evidence import Evidence, gaps, spread
from .findings import Findings

_LABELS = ["taylor", "hgnp", "scoring-only", "training-only", "hybrid"]
# Table 4: the area's gain over Taylor's in percent, from the worst of four networks to the best.
_PAPER_GAINS = {"hgnp": "-0.29 to 9.20", "hybrid": "0.08 to 9.33"}


def judge(studies: dict[str, Evidence]) -> Findings:
    findings = Findings()
    _curves(studies["curves"], findings)
    _curvature(studies["curvature"], findings)
    return findings


def area(curves: pd.DataFrame) -> pd.Series:
    """For each row, the area under it over the width of its columns: the mean height of the curve."""
    curves = curves.sort_index(axis=1)
    sizes = curves.columns.to_numpy(float)
    width = np.diff(sizes).sum() or np.nan
    return pd.Series(np.trapezoid(curves.to_numpy(float), sizes) / width, curves.index)


def crossings(sizes: list[float], leads: list[float]) -> list[float]:
    """The sizes at which a lead changes sign, along straight lines between its points."""
    steps = pairwise(zip(sizes, leads, strict=True))
    return [x0 + (x1 - x0) * y0 / (y0 - y1) for (x0, y0), (x1, y1) in steps if y0 * y1 < 0]


def _curves(study: Evidence, findings: Findings) -> None:
    sizes = study.budgets
    curves = {label: pd.DataFrame({size: study.accuracy(label, size) for size in sizes}) for label in _LABELS}
    leads = gaps((curves["hgnp"][size], curves["taylor"][size]) for size in sizes)
    crossed = " and ".join(f"{size:.2g}" for size in crossings(sizes, leads))
    title = f"Test %, dense {spread(study.accuracy('dense'))}. HGNP and Taylor "
    rows = ([f"{size:g}", *(spread(curves[label][size]) for label in _LABELS)] for size in sizes)
    findings.table(
        title + (f"cross at keep {crossed}" if crossed else "do not cross"), ["keep", *_LABELS], rows
    )

    areas = {label: area(curve) for label, curve in curves.items()}
    gains = {
        label: spread(100 * (each / areas["taylor"] - 1))
        for label, each in areas.items()
        if label != "taylor"
    }
    rows = (
        [label, spread(areas[label]), gains.get(label, ""), _PAPER_GAINS.get(label, "")] for label in _LABELS
    )
    findings.table(
        "Table 4: area under the curve", ["method", "area", "% above Taylor's", "the paper's"], rows
    )

    findings.claim("HGNP beats Taylor at the smallest size", leads[-1:], lambda gap: gap > 0)
    for text, label, rivals in (
        ("HGNP's area is above Taylor's", "hgnp", ["taylor"]),
        ("It is above both ablations'", "hgnp", ["scoring-only", "training-only"]),
        ("The hybrid's is above Taylor's", "hybrid", ["taylor"]),
    ):
        findings.claim(text, gaps((areas[label], areas[rival]) for rival in rivals), lambda gap: gap > 0)


def _curvature(study: Evidence, findings: Findings) -> None:
    tops = {mu: study.diagnostic("hessian_top_eigenvalue", "hgnp", mu=mu) for mu in study.tried("hgnp", "mu")}
    rows = ([f"{mu:g}", spread(top), spread(study.accuracy("hgnp", mu=mu))] for mu, top in tops.items())
    findings.table("The Hessian's true top eigenvalue, without pruning", ["μ", "eigenvalue", "test %"], rows)
    changes = gaps((later, earlier) for earlier, later in pairwise(tops.values()))
    findings.claim("The top eigenvalue falls with each step of μ", changes, lambda change: change < 0)
