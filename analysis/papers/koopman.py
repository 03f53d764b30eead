"""Judges Redman et al.'s figures 1 to 3, as far as they are about MnistNet. The paper has no tables."""

from typing import Any

from .judging import Evidence, Findings, gaps, spread

# Before and after refinement: which accuracy is taken, and the gap that counts as none.
_MOMENTS = {"before": ("pruned", 2), "after": ("test", 1)}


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
            _leads(study, "test", rival, above=8, **settings),
            lambda gap: gap > 0,
        )
    _overlap(converged, early, last, findings)
    return findings


def _accuracies(title: str, study: Evidence, rivals: list[str], findings: Findings, **settings: Any) -> None:
    labels = ("kmp", "magnitude", *rivals)
    columns = {f"{label}, {when}": (label, of) for when, (of, _) in _MOMENTS.items() for label in labels}
    rows = (
        [f"{1 / b:g}", *(spread(study.accuracy(label, b, of, **settings)) for label, of in columns.values())]
        for b in study.budgets
    )
    dense = spread(study.accuracy("dense"))
    title += f": validation % before refinement, and test % after. Dense at the end: {dense}"
    findings.table(title, ["compression", *columns], rows)


def _equality(title: str, study: Evidence, findings: Findings, **settings: Any) -> None:
    for when, (of, margin) in _MOMENTS.items():
        leads = _leads(study, of, "magnitude", **settings)
        findings.joint_claim(
            f"{title}, {when} refinement, KMP is within {margin} of magnitude",
            [(lead, abs(lead) <= margin) for lead in leads],
        )


def _leads(study: Evidence, of: str, rival: str, above: float = 1, **settings: Any) -> list[float]:
    """KMP's lead over `rival` in points, at each compression that is greater than `above`."""
    return gaps(
        (study.accuracy("kmp", budget, of, **settings), study.accuracy(rival, budget, of, **settings))
        for budget in study.budgets
        if 1 / budget > above
    )


def _overlap(converged: Evidence, early: Evidence, last: int, findings: Findings) -> None:
    cases: list[tuple[str, Evidence, dict[str, Any]]] = [
        ("epoch 1", early, {"epoch": 1}),
        (f"epoch {last}", early, {"epoch": last}),
        ("convergence", converged, {}),
    ]
    budgets, shares, rows = early.budgets, [], []
    for name, study, settings in cases:
        distance = study.column("fixed_point_distance", "kmp", min(budgets, default=1), **settings)
        shares.append([study.diagnostic("magnitude_overlap", "kmp", each, **settings) for each in budgets])
        rows.append([name, *(spread(each, 3) for each in (distance, *shares[-1]))])
    findings.table(
        "Figure 3: overlap of KMP's mask with magnitude's",
        ["when", "fixed point's distance", *(f"compression {1 / budget:g}" for budget in budgets)],
        rows,
    )
    findings.claim(
        f"The overlap is lowest early: at epoch 1 it is below that at epoch {last} (figure 3)",
        gaps(zip(shares[0], shares[1], strict=True)),
        lambda gap: gap < 0,
        "+.3f",
    )
