"""Judges the paper of Buffoni et al.: figures 3 and 4."""

from .judging import Evidence, Findings, gaps, spread

_LABELS = ("l1", "post", "pre")
# The paper has plots only. These are the authors' stored results for three layers: means of five runs.
_AUTHORS = {
    0.5: (58.5, 87.9, 88.8),
    0.3: (17.7, 69.7, 88.5),
    0.2: (12.3, 52.3, 88.6),
    0.1: (7.4, 28.5, 87.8),
    0.05: (10.0, 13.0, 86.3),
}


def judge(studies: dict[str, Evidence]) -> Findings:
    findings = Findings()
    # With three layers, the paper's `post` begins to fall at about percentile 60.
    for name, study, authors, steady in (
        ("One hidden layer", studies["one-layer"], {}, 0.3),
        ("Three hidden layers", studies["three-layers"], _AUTHORS, 0.5),
    ):
        rows = []
        for budget in study.budgets:
            ours = [spread(study.accuracy(label, budget)) for label in _LABELS]
            if budget in authors:
                ours = [f"{own} ({theirs})" for own, theirs in zip(ours, authors[budget], strict=True)]
            rows.append([f"{100 * (1 - budget):.0f}", *ours])
        dense = study.accuracy("dense")
        title = f"{name}: test %, dense {spread(dense)}" + (". The authors' in brackets" if authors else "")
        findings.table(title, ["percentile", "L1 norm", "post", "pre"], rows)
        findings.claim(
            f"{name}: pre is within 2 points of dense at percentile 90, "
            f"with {study.epochs('pre')} epochs against {study.epochs('dense')}",
            gaps([(study.accuracy("pre", 0.1), dense)]),
            lambda gap: gap >= -2,
        )
        findings.claim(
            f"{name}: post is above the L1 norm at percentile 70",
            gaps([(study.accuracy("post", 0.3), study.accuracy("l1", 0.3))]),
            lambda gap: gap > 0,
        )
        findings.claim(
            f"{name}: post is within 2 points of dense at percentile {100 * (1 - steady):.0f}",
            gaps([(study.accuracy("post", steady), dense)]),
            lambda gap: gap >= -2,
        )
    return findings
