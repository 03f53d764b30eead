"""Judges the paper of You, Balestriero et al.: table 5, and figures 2b, 3 and 9."""

import math
from typing import Any

import pandas as pd

from ..diagnostics.pictures import draw_diagnostics
from ..statistics.contests import are_alike
from .judging import Evidence, Findings, gaps, spread

_RHO = 0.05
# Table 5, VGG-16 on CIFAR-10, by the share of the units pruned: slimming, spline and early-bird spline.
_PAPER = {"30%": (93.29, 93.21, 92.83), "50%": (91.85, 92.13, 92.23), "70%": (88.52, 89.68, 88.65)}
_BUDGETS = {0.495: "30%", 0.255: "50%", 0.092: "70%"}  # The parameters that spline keeps at those shares.
_SIZE = "budget (spline's units pruned)"
_PAPER_DENSE = 92.71
_PICTURED = (0.6, 0.2)


def judge(studies: dict[str, Evidence]) -> Findings:
    findings = Findings()
    _against_slimming(studies["cnn"], findings)
    _early_bird(studies["cnn"], findings)
    _rho(studies["cnn"], findings)
    _toy(studies["x-shape"], findings)
    return findings


def _against_slimming(study: Evidence, findings: Findings) -> None:
    entries: dict[str, dict[str, Any]] = {"slimming": {}, "spline": {"rho": _RHO}, "early-bird": {}}
    leads: dict[str, list[float]] = {"spline": [], "early-bird": []}
    rows = []
    for budget in study.budgets:
        ours = {label: study.accuracy(label, budget, **each) for label, each in entries.items()}
        keeps = {label: study.column("keep", label, budget, **each).mean() for label, each in entries.items()}
        papers = [f" ({each})" for each in _PAPER[_BUDGETS[budget]]] if budget in _BUDGETS else [""] * 3
        cells = [spread(own) + theirs for own, theirs in zip(ours.values(), papers, strict=True)]
        rows.append([_size(budget), *cells, "; ".join(f"{keep:.3f}" for keep in keeps.values())])
        for label in leads:
            alike = are_alike(keeps[label], keeps["slimming"])
            leads[label] += gaps([(ours[label], ours["slimming"])]) if alike else [math.nan]
    findings.table(
        f"Table 5: test %, dense {spread(study.accuracy('dense'))} ({_PAPER_DENSE}). "
        "In brackets, the paper's for VGG-16 on CIFAR-10",
        [_SIZE, "slimming", "spline", "early bird", "keep of each"],
        rows,
    )
    # The margins are the worst cases of table 5.
    findings.claim(
        "At equal size, spline is at most 0.08 behind slimming", leads["spline"], lambda gap: gap >= -0.08
    )
    findings.claim(
        "Early-bird spline is at most 0.46 behind it", leads["early-bird"], lambda gap: gap >= -0.46
    )


def _size(budget: float) -> str:
    return f"{budget:g}" + (f" ({_BUDGETS[budget]})" if budget in _BUDGETS else "")


def _early_bird(study: Evidence, findings: Findings) -> None:
    rows, savings, epochs = [], [], pd.Series(dtype=float)
    for budget in study.budgets:
        early, late = study.rows("early-bird", budget), study.rows("spline", budget, rho=_RHO)
        epochs = early.get("param.epoch", epochs)
        savings.append(100 * (1 - early["train_macs"] / late["train_macs"]))
        rows.append([_size(budget), spread(epochs, 1), spread(savings[-1], 1)])
    findings.table("The early-bird ticket", [_SIZE, "its epoch", "% of spline's training MACs saved"], rows)
    distances = _first_diagnostic(
        study, "partition_distances", "early-bird", max(study.budgets, default=None)
    )
    shares = [epochs.mean() / len(each["matrix"]) for each in distances.values()]
    findings.claim(
        "The ticket comes within the first 20% of training", shares, lambda share: share <= 0.2, ".0%"
    )
    findings.claim(
        "It saves training MACs (%)", (each.mean() for each in savings), lambda saved: saved > 0, ".1f"
    )
    for svg in draw_diagnostics(distances).values():
        findings.pictures["spline-distances"] = svg


def _rho(study: Evidence, findings: Findings) -> None:
    rhos = study.tried("spline", "rho")
    accuracy = {
        budget: [study.accuracy("spline", budget, rho=rho) for rho in rhos] for budget in study.budgets
    }
    rows = ([_size(budget), *map(spread, each)] for budget, each in accuracy.items())
    findings.table("Figure 9: test % by ρ", [_SIZE, *(f"{rho:g}" for rho in rhos)], rows)
    means = [pd.Series([values.mean() for values in each], dtype=float) for each in accuracy.values()]
    ranges = (each.max(skipna=False) - each.min() for each in means)
    findings.claim(
        "ρ from 0.01 to 0.4 moves the accuracy by at most 1 point", ranges, lambda gap: gap <= 1, ".2f"
    )


def _toy(study: Evidence, findings: Findings) -> None:
    rows = [["0%", spread(study.accuracy("dense"))]]
    rows += [[f"{1 - budget:.0%}", spread(study.accuracy("spline", budget))] for budget in study.budgets]
    findings.table("Figure 2b: the X-shaped task", ["units pruned", "test %"], rows)
    means = (study.accuracy("spline", budget).mean() for budget in study.budgets if budget >= 0.2)
    findings.claim("The X survives (95% or more) until 80% are pruned", means, lambda mean: mean >= 95, ".2f")
    for budget in _PICTURED:
        for svg in draw_diagnostics(_first_diagnostic(study, "partition", "spline", budget)).values():
            findings.pictures[f"spline-x-{100 * (1 - budget):.0f}-pruned"] = svg


def _first_diagnostic(study: Evidence, name: str, label: str, budget: float | None) -> dict[str, Any]:
    """The first seed's diagnostic under its name. Empty if there is no such trial, or if it has none."""
    trials = study.rows(label, budget)["trial"].tolist()
    found = study.diagnostics(trials[0]) if trials else {}
    return {name: found[name]} if name in found else {}
