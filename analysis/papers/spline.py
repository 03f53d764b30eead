"""You, Balestriero et al.: table 5, and figures 2b, 3 and 9."""

import pandas as pd

from ..diagnostics import draw_diagnostics
from .evidence import Evidence, gaps, spread
from .findings import Findings

_RHO = 0.05
# Table 5, VGG-16 on CIFAR-10: slimming, spline and early-bird spline.
_PAPER = {0.7: (93.29, 93.21, 92.83), 0.5: (91.85, 92.13, 92.23), 0.3: (88.52, 89.68, 88.65)}
_PAPER_DENSE = 92.71
_PICTURED = (0.6, 0.2)


def judge(studies: dict[str, Evidence]) -> Findings:
    findings = Findings()
    _against_slimming(studies["cnn"], findings)
    _early_bird(studies["cnn"], findings)
    _rho(studies["cnn"], findings)
    _toy(studies["x-shape"], findings)
    return findings


def _pruned(budget: float) -> str:
    return f"{1 - budget:.0%}"


def _against_slimming(study: Evidence, findings: Findings) -> None:
    slimming, by_layer, early = (
        [study.accuracy(label, budget) for budget in _PAPER]
        for label in ("slimming", "slimming-by-layer", "early-bird")
    )
    spline = [study.accuracy("spline", budget, rho=_RHO) for budget in _PAPER]
    rows = []
    for (budget, paper), *ours, own_widths in zip(
        _PAPER.items(), slimming, spline, early, by_layer, strict=True
    ):
        cells = [f"{spread(own)} ({theirs})" for own, theirs in zip(ours, paper, strict=True)]
        keeps = (study.rows(label, budget)["keep"].mean() for label in ("slimming", "early-bird"))
        rows.append([_pruned(budget), *cells, spread(own_widths), "{:.3f}; {:.3f}".format(*keeps)])
    findings.table(
        f"Table 5: test %, dense {spread(study.accuracy('dense'))} ({_PAPER_DENSE}). "
        "In brackets, the paper's for VGG-16 on CIFAR-10",
        [
            "units pruned",
            "slimming",
            "spline",
            "early bird",
            "slimming by layer",
            "keep: slimming; the others",
        ],
        rows,
    )
    # The margins are the worst cases of table 5.
    for name, rival in (("slimming", slimming), ("slimming by layer", by_layer)):
        leads = gaps(zip(spline, rival, strict=True))
        findings.claim(f"Spline is at most 0.08 behind {name}", leads, lambda gap: gap >= -0.08)
        leads = gaps(zip(early, rival, strict=True))
        findings.claim(f"Early-bird spline is at most 0.46 behind {name}", leads, lambda gap: gap >= -0.46)


def _early_bird(study: Evidence, findings: Findings) -> None:
    rows, savings, epochs = [], [], pd.Series(dtype=float)
    for budget in study.budgets:
        early, later_values = study.rows("early-bird", budget), study.rows("spline", budget, rho=_RHO)
        epochs = early.get("param.epoch", epochs)
        savings.append(100 * (1 - early["train_macs"] / later_values["train_macs"]))
        rows.append([_pruned(budget), spread(epochs, 1), spread(savings[-1], 1)])
    findings.table(
        "The early-bird ticket", ["units pruned", "its epoch", "% of spline's training MACs saved"], rows
    )
    first = study.rows("early-bird", 0.5)["trial"].head(1).map(study.diagnostics).tolist()
    trained = [len(each["partition_distances"]["matrix"]) for each in first if "partition_distances" in each]
    shares = [epochs.mean() / total for total in trained]
    findings.claim(
        "The ticket comes within the first 20% of training", shares, lambda share: share <= 0.2, ".0%"
    )
    findings.claim(
        "It saves training MACs (%)", (each.mean() for each in savings), lambda saved: saved > 0, ".1f"
    )
    for diagnostics in first:
        _picture("spline-distances", diagnostics, "partition_distances", findings)


def _rho(study: Evidence, findings: Findings) -> None:
    rhos = study.tried("spline", "rho")
    accuracy = {
        budget: [study.accuracy("spline", budget, rho=rho) for rho in rhos] for budget in study.budgets
    }
    rows = ([_pruned(budget), *map(spread, each)] for budget, each in accuracy.items())
    findings.table("Figure 9: test % by ρ", ["units pruned", *(f"{rho:g}" for rho in rhos)], rows)
    means = [pd.Series([values.mean() for values in each], dtype=float) for each in accuracy.values()]
    ranges = (each.max(skipna=False) - each.min() for each in means)
    findings.claim(
        "ρ from 0.01 to 0.4 moves the accuracy by at most 1 point", ranges, lambda gap: gap <= 1, ".2f"
    )


def _toy(study: Evidence, findings: Findings) -> None:
    rows = [["0%", spread(study.accuracy("dense"))]]
    rows += [[_pruned(budget), spread(study.accuracy("spline", budget))] for budget in study.budgets]
    findings.table("Figure 2b: the X-shaped task", ["units pruned", "test %"], rows)
    means = (study.accuracy("spline", budget).mean() for budget in study.budgets if budget >= 0.2)
    findings.claim("The X survives (95% or more) until 80% are pruned", means, lambda mean: mean >= 95, ".2f")
    for budget in _PICTURED:
        for trial in study.rows("spline", budget)["trial"].head(1):
            _picture(
                f"spline-x-{100 * (1 - budget):.0f}-pruned", study.diagnostics(trial), "partition", findings
            )


def _picture(title: str, diagnostics: dict[str, object], name: str, findings: Findings) -> None:
    if name in diagnostics:
        findings.pictures[title] = draw_diagnostics({name: diagnostics[name]})[name]
