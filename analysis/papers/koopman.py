"""Redman et al.: figures 1 to 3, as far as they are about MnistNet. The paper gives plots, and no tables."""

from typing import Any

import pandas as pd

from .judging import Evidence, Findings, gaps, spread

# By when the accuracy is taken: its column, and the gap that counts as none.
_MOMENTS = {"before": ("pruned_accuracy", 2), "after": ("test_accuracy", 1)}


def judge(studies: dict[str, Evidence]) -> Findings:
    findings, converged, early = Findings(), studies["converged"], studies["early"]
    last = int(max(early.tried("kmp", "epoch"), default=1))
    _accuracies("At convergence", converged, ["random"], findings)
    _accuracies("At epoch 1", early, ["layer_shuffle"], findings, epoch=1)
    _accuracies(f"At epoch {last}", early, [], findings, epoch=last)
    _equality("At convergence (figure 1)", converged, findings)
    _equality(f"At epoch {last} (figure 2)", early, findings, epoch=last)
    for when, study, rival, settings in (
        ("At convergence", converged, "random", {}),
        ("As early as epoch 1", early, "layer_shuffle", {"epoch": 1}),
    ):
        findings.claim(
            f"{when}, after refinement, KMP beats {rival} above compression 8",
            _leads(study, "test_accuracy", rival, above=8, **settings),
            lambda gap: gap > 0,
        )
    _overlap(converged, early, last, findings)
    return findings


def _accuracies(title: str, study: Evidence, rivals: list[str], findings: Findings, **settings: Any) -> None:
    columns = [(when, label) for when in _MOMENTS for label in ("kmp", "magnitude", *rivals)]

    def cell(when: str, label: str, budget: float) -> str:
        return spread(100 * study.column(_MOMENTS[when][0], label, budget, **settings))

    findings.table(
        f"{title}: validation % before refinement, and test % after. Dense at the end: "
        + spread(study.accuracy("dense")),
        ["compression", *(f"{label}, {when}" for when, label in columns)],
        ([f"{1 / budget:g}", *(cell(*column, budget) for column in columns)] for budget in study.budgets),
    )


def _equality(title: str, study: Evidence, findings: Findings, **settings: Any) -> None:
    for when, (column, margin) in _MOMENTS.items():
        leads = _leads(study, column, "magnitude", **settings)
        findings.joint_claim(
            f"{title}, {when} refinement, KMP is within {margin} of magnitude",
            [(lead, abs(lead) <= margin) for lead in leads],
        )


def _leads(study: Evidence, column: str, rival: str, above: float = 1, **settings: Any) -> list[float]:
    def percent(label: str, budget: float) -> pd.Series:
        return 100 * study.column(column, label, budget, **settings)

    return gaps((percent("kmp", each), percent(rival, each)) for each in study.budgets if 1 / each > above)


def _overlap(converged: Evidence, early: Evidence, last: int, findings: Findings) -> None:
    cases: list[tuple[str, Evidence, dict[str, Any]]] = [
        ("epoch 1", early, {"epoch": 1}),
        (f"epoch {last}", early, {"epoch": last}),
        ("convergence", converged, {}),
    ]
    shares = [
        [study.diagnostic("magnitude_overlap", "kmp", budget, **settings) for budget in early.budgets]
        for _, study, settings in cases
    ]
    findings.table(
        "Figure 3: overlap of KMP's mask with magnitude's",
        ["when", "fixed point's distance", *(f"compression {1 / b:g}" for b in early.budgets)],
        (
            [
                name,
                spread(
                    study.column("fixed_point_distance", "kmp", min(early.budgets, default=1), **settings), 3
                ),
                *(spread(each, 3) for each in own),
            ]
            for (name, study, settings), own in zip(cases, shares, strict=True)
        ),
    )
    findings.claim(
        f"The overlap is lowest early: at epoch 1 it is below that at epoch {last} (figure 3)",
        gaps(zip(shares[0], shares[1], strict=True)),
        lambda gap: gap < 0,
        "+.3f",
    )
