"""Redman et al.: figures 1 to 4. The paper gives plots and words, and no tables."""

import pandas as pd

from .evidence import Evidence, gaps, spread
from .findings import Findings

_AT_ANY_EPOCH = ["kmp", "magnitude", "layer_shuffle"]


def judge(studies: dict[str, Evidence]) -> Findings:
    findings, pruned, refined = Findings(), studies["pruned"], studies["refined"]
    last = int(max(pruned.tried("kmp", "epoch"), default=1))
    _overlap(pruned, studies["whole-epoch"], last, findings)
    for when, study, margin in (("before", pruned, 2), ("after", refined, 1)):
        for epoch in (1, last):
            others = [
                label
                for label in ("random", "kgp", "jgp", "ggp")
                if epoch == last and label in set(study.trials["method"])
            ]
            labels = _AT_ANY_EPOCH + others
            rows = (
                [f"{1 / b:g}", *(spread(_at(study, label, b, epoch)) for label in labels)]
                for b in study.budgets
            )
            findings.table(f"Epoch {epoch}: test % {when} refinement", ["compression", *labels], rows)
            findings.claim(
                f"At epoch {epoch}, {when} refinement, KMP is within {margin} of magnitude",
                _leads(study, "kmp", "magnitude", epoch),
                lambda gap, margin=margin: abs(gap) <= margin,  # type: ignore[misc]
            )
    for rival, epoch in (("layer_shuffle", 1), ("layer_shuffle", last), ("random", last)):
        findings.claim(
            f"At epoch {epoch}, after refinement, KMP beats {rival} above compression 8",
            _leads(refined, "kmp", rival, epoch, above=8),
            lambda gap: gap > 0,
        )
    findings.claim(
        "After refinement, KGP is within 2 of pruning by the gradient alone (the paper: on ResNet-20)",
        _leads(refined, "kgp", "jgp", last),
        lambda gap: abs(gap) <= 2,
    )
    return findings


def _at(study: Evidence, label: str, budget: float, epoch: int) -> pd.Series:
    return study.accuracy(label, budget) if label == "random" else study.accuracy(label, budget, epoch=epoch)


def _leads(study: Evidence, label: str, rival: str, epoch: int, above: float = 1) -> list[float]:
    budgets = [budget for budget in study.budgets if 1 / budget > above]
    return gaps((_at(study, label, budget, epoch), _at(study, rival, budget, epoch)) for budget in budgets)


def _overlap(pruned: Evidence, whole: Evidence, last: int, findings: Findings) -> None:
    cases = {"epoch 1 on all of MNIST": (whole, 1), "epoch 1": (pruned, 1), f"epoch {last}": (pruned, last)}
    shares = {
        name: [study.diagnostic("magnitude_overlap", "kmp", budget, epoch=epoch) for budget in pruned.budgets]
        for name, (study, epoch) in cases.items()
    }
    rows = (
        [f"{1 / budget:g}", *(spread(each[n], 3) for each in shares.values())]
        for n, budget in enumerate(pruned.budgets)
    )
    dense = spread(pruned.accuracy("dense"))
    title = f"Figure 3: overlap of KMP's mask with magnitude's. Dense test %: {dense}"
    findings.table(title, ["compression", *shares], rows)
    for name, each in shares.items():
        means = (values.mean() for values in each)
        findings.claim(f"At {name}, the overlap is at least 0.9", means, lambda share: share >= 0.9, ".3f")
