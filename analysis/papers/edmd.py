"""Judges the paper of Sugishita, Kinjo and Ohkubo: tables 2 and 3, and figures 2, 7 and 10."""

from typing import Any

from .judging import Evidence, Findings, gaps, spread

_PAPER_DENSE = 95.62
# Each row of tables 2 and 3: its name, our label and settings, and the paper's accuracy and error.
_TABLES: list[tuple[str, str, dict[str, Any], float, float]] = [
    ("monomial, degree 1", "monomial", {"degree": 1}, 79.71, 6.6181),
    ("monomial, degree 2", "monomial", {"degree": 2}, 93.54, 3.2294),
    ("monomial, degree 3", "monomial", {"degree": 3}, 95.67, 2.0043),
    ("RBF, L = 231", "rbf", {"dictionary_size": 231}, 94.69, 2.3843),
    ("RBF, L = 1771", "rbf", {"dictionary_size": 1771}, 96.01, 1.3154),
]
_PARAMS, _SPAN_PARAMS = 17_590, 1_680
_BASELINES = ("unstructured", "structured")


def judge(studies: dict[str, Evidence]) -> Findings:
    findings = Findings()
    _dictionaries(studies["dictionaries"], findings)
    _compression(studies["compressed"], studies["fine-tuned"], findings)
    _tensor_train(studies["tensor-train"], findings)
    _truncation(studies["dictionaries"], findings)
    return findings


def _dictionaries(study: Evidence, findings: Findings) -> None:
    dense = study.accuracy("dense")
    rows, accuracy_gaps, error_gaps = [["dense", f"{_PAPER_DENSE}", spread(dense), "", ""]], [], []
    for name, label, settings, paper_accuracy, paper_error in _TABLES:
        accuracy = study.accuracy(label, **settings)
        error = study.diagnostic("prediction_error", label, **settings)
        rows.append([name, f"{paper_accuracy}", spread(accuracy), f"{paper_error:.2f}", spread(error)])
        accuracy_gaps.append(accuracy.mean() - paper_accuracy)
        error_gaps.append(error.mean() / paper_error - 1)
    findings.table("Tables 2 and 3", ["dictionary", "paper: test %", "ours", "paper: error", "ours"], rows)
    findings.claim("Degree 1 is within 3 points of table 2", accuracy_gaps[:1], lambda gap: abs(gap) <= 3)
    others = [dense.mean() - _PAPER_DENSE, *accuracy_gaps[1:]]
    findings.claim("Every other row is within 1.5 points", others, lambda gap: abs(gap) <= 1.5)
    findings.claim("Every error is within 15% of table 3", error_gaps, lambda gap: abs(gap) <= 0.15, "+.1%")


def _compression(before: Evidence, after: Evidence, findings: Findings) -> None:
    def ratio(budget: float) -> float:
        return round(1 - (1 - budget) * _PARAMS / _SPAN_PARAMS, 2)

    def leads(study: Evidence, rivals: tuple[str, ...], small: bool) -> list[float]:
        budgets = [budget for budget in reversed(study.budgets) if (ratio(budget) < 0.5) == small]
        return gaps(
            (study.accuracy("edmd", b), study.accuracy(rival, b)) for rival in rivals for b in budgets
        )

    for title, study, labels in (
        ("Figure 7: test % before fine-tuning", before, ["edmd", "edmd-data", *_BASELINES]),
        ("Figure 10: test % after fine-tuning", after, ["edmd", *_BASELINES]),
    ):
        rows = (
            [f"{ratio(b):g}", *(spread(study.accuracy(label, b)) for label in labels)]
            for b in study.budgets[::-1]
        )
        findings.table(title, ["ratio of the span", *labels], rows)
    findings.claim(
        "Before fine-tuning, EDMD beats both kinds of pruning at ratios below 0.5",
        leads(before, _BASELINES, small=True),
        lambda gap: gap > 0,
    )
    findings.claim(
        "There it reaches about 80% (75 or more)",
        (before.accuracy("edmd", budget).mean() for budget in before.budgets[::-1] if ratio(budget) < 0.5),
        lambda accuracy: accuracy >= 75,
        ".2f",
    )
    findings.claim(
        "After fine-tuning, it is like structured pruning there (within 1 point)",
        leads(after, ("structured",), small=True),
        lambda gap: abs(gap) <= 1,
    )
    findings.claim(
        "It is behind both at larger ratios", leads(after, _BASELINES, small=False), lambda gap: gap < 0
    )


def _tensor_train(study: Evidence, findings: Findings) -> None:
    errors = {n: study.diagnostic("prediction_error", "tensor-train", degree=n) for n in (1, 2, 3, 4)}
    rows = (
        [str(n), spread(error), spread(study.accuracy("tensor-train", degree=n))]
        for n, error in errors.items()
    )
    findings.table("Figure 2: the tensor train", ["degree", "error", "test %"], rows)
    fall, change = (errors[high].mean() / errors[low].mean() - 1 for low, high in ((1, 3), (3, 4)))
    findings.joint_claim(
        "Degree 3 is enough: the error falls by over 5% from degree 1 to 3, and by under 5% from 3 to 4",
        [(fall, fall < -0.05), (change, change > -0.05)],
        "+.1%",
    )


def _truncation(study: Evidence, findings: Findings) -> None:
    pairs = {
        rank: (
            study.accuracy("truncated", rank=rank, truncation="data"),
            study.accuracy("truncated", rank=rank, truncation="svd"),
        )
        for rank in study.tried("truncated", "rank")
    }
    rows = (
        [f"{rank:g}", spread(svd), spread(data), spread(data - svd)] for rank, (data, svd) in pairs.items()
    )
    findings.table("Beyond the paper: test % by truncation, at L = 40", ["rank", "svd", "data", "gain"], rows)
    findings.claim("Ours: `truncation: data` gains at every rank", gaps(pairs.values()), lambda gap: gap > 0)
