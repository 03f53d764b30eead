"""Judges Ebrahimi and Klabjan's figures 1 to 5 and table 4, and whether the penalty flattens the minimum."""

from itertools import pairwise

import numpy as np
import pandas as pd

from .judging import Evidence, Findings, gaps, spread

_ABLATIONS = ["scoring-only", "training-only"]
# Table 4: the area's gain over Taylor's in percent, from the worst of four networks to the best.
_PAPER_GAINS = "the paper's are -0.29 to 9.20 for HGNP, and 0.08 to 9.33 for the hybrid"


def judge(studies: dict[str, Evidence]) -> Findings:
    findings = Findings()
    _curves("BatchNorm CNN", studies["cnn"], studies["cnn-equal"], findings, is_judged=True)
    # The paper has only CNNs, so an MLP neither bears its claims out nor refutes them.
    _curves("MLP", studies["mlp"], studies["mlp-equal"], findings, is_judged=False)
    _curvature(studies["curvature"], findings)
    return findings


def area(curves: pd.DataFrame) -> pd.Series:
    """The mean height of each row's curve: the area under it, divided by the range of its sizes."""
    curves = curves.sort_index(axis=1)
    sizes = curves.columns.to_numpy(float)
    width = np.diff(sizes).sum() or np.nan
    return pd.Series(np.trapezoid(curves.to_numpy(float), sizes) / width, curves.index)


def crossings(sizes: list[float], leads: list[float]) -> list[float]:
    """The sizes at which a lead changes sign, along straight lines between its points."""
    steps = pairwise(zip(sizes, leads, strict=True))
    return [x0 + (x1 - x0) * y0 / (y0 - y1) for (x0, y0), (x1, y1) in steps if y0 * y1 < 0]


def switch_point(hgnp: pd.DataFrame, taylor: pd.DataFrame) -> float:
    """The size at which switching to HGNP gives the hybrid its largest mean area. 0 means never."""
    return max([0.0, *sorted(hgnp.columns)], key=lambda size: area(hybrid(hgnp, taylor, size)).mean())


def hybrid(hgnp: pd.DataFrame, taylor: pd.DataFrame, switch: float) -> pd.DataFrame:
    """The hybrid of section 4.4: Taylor's curve above the size `switch`, and HGNP's from there down."""
    return pd.DataFrame({size: (hgnp if size <= switch else taylor)[size] for size in hgnp})


def _curve(study: Evidence, label: str, sizes: list[float], part: str = "test") -> pd.DataFrame:
    """A method's accuracies in percent, with a row for each seed and a column for each size."""
    return pd.DataFrame({size: study.accuracy(label, size, part) for size in sizes})


def _curves(network: str, paper: Evidence, equal: Evidence, findings: Findings, is_judged: bool) -> None:
    """Compares HGNP with Taylor on one network. The study `equal` has Taylor alone, with HGNP's epochs."""
    sizes, epochs = paper.budgets, paper.epochs("hgnp")
    own = {label: _curve(paper, label, sizes) for label in ["hgnp", *_ABLATIONS * is_judged]}
    columns, rows = [], []
    for protocol, study in (("the paper's protocol", paper), ("equal training", equal)):
        taylor = _curve(study, "taylor", sizes)
        columns.append((f"taylor, {study.epochs('taylor')} epochs", taylor))
        switch = switch_point(_curve(paper, "hgnp", sizes, "val"), _curve(study, "taylor", sizes, "val"))
        areas = [area(each) for each in (own["hgnp"], hybrid(own["hgnp"], taylor, switch))]
        leads = gaps((own["hgnp"][size], taylor[size]) for size in sizes)
        terms = f"{protocol} ({epochs} epochs against {study.epochs('taylor')})"
        gains = [spread(100 * (each / area(taylor) - 1)) for each in areas]
        crossed = " and ".join(f"{size:.2g}" for size in crossings(sizes, leads))
        rows.append([terms, *gains, f"{switch:g}" if switch else "never", crossed or "nowhere"])
        for text, values in (
            ("HGNP beats Taylor at the smallest size", leads[-1:]),
            ("HGNP's area is above Taylor's", gaps([(areas[0], area(taylor))])),
            ("The hybrid's area is above Taylor's", gaps([(areas[1], area(taylor))])),
        ):
            if is_judged:
                findings.claim(f"{text}, with {terms}", values, lambda gap: gap > 0)
    if is_judged:
        leads = gaps((own["hgnp"][size], own[label][size]) for label in _ABLATIONS for size in sizes)
        findings.claim("HGNP is above both ablations at sizes below 0.58", leads, lambda gap: gap > 0)

    columns += own.items()
    findings.table(
        f"{network}: test %, dense {spread(paper.accuracy('dense'))}. HGNP has {epochs} epochs",
        ["keep", *(heading for heading, _ in columns)],
        ([f"{size:g}", *(spread(curve[size]) for _, curve in columns)] for size in sizes),
    )
    findings.table(
        f"{network}: % by which the area is above Taylor's; {_PAPER_GAINS}",
        ["terms", "hgnp", "hybrid", "it switches at", "the curves cross at"],
        rows,
    )


def _curvature(study: Evidence, findings: Findings) -> None:
    tops = {mu: study.diagnostic("hessian_top_eigenvalue", "hgnp", mu=mu) for mu in study.tried("hgnp", "mu")}
    rows = ([f"{mu:g}", spread(top), spread(study.accuracy("hgnp", mu=mu))] for mu, top in tops.items())
    findings.table("The Hessian's true top eigenvalue, without pruning", ["μ", "eigenvalue", "test %"], rows)
    changes = gaps((later, earlier) for earlier, later in pairwise(tops.values()))
    findings.claim("Ours: the top eigenvalue falls with each step of μ", changes, lambda change: change < 0)
