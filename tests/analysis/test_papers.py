import math

import pandas as pd
import pytest

from analysis import JUDGES, Evidence
from analysis.papers.findings import Findings
from analysis.papers.hgnp import area, crossings
from orchestrator.ledger.rows import Row, TrialSpec
from orchestrator.ledger.table import trials_table
from search_spaces.study_file import REPRODUCTIONS, read_study
from trainables.outcome import Outcome


def evidence(accuracies, diagnostics=lambda trial: {}):
    """From the test accuracy on each seed, by label and budget."""
    rows = []
    for (label, budget), by_seed in accuracies.items():
        for seed, accuracy in enumerate(by_seed):
            spec = TrialSpec(
                label, label, "structured", budget, seed, "dense" if label == "dense" else "confirm"
            )
            rows.append(Row(len(rows), spec, Outcome("complete", figures={"test_accuracy": accuracy / 100})))
    return Evidence(trials_table(rows), diagnostics)


def test_every_paper_has_valid_studies_and_a_judge():
    assert REPRODUCTIONS.keys() == JUDGES.keys()
    assert all(len(read_study(path).seeds) >= 3 for paths in REPRODUCTIONS.values() for path in paths)


@pytest.mark.parametrize("paper", JUDGES)
def test_without_results_no_claim_is_judged(paper):
    findings = JUDGES[paper]({path.stem: evidence({}) for path in REPRODUCTIONS[paper]})
    assert findings.claims and {claim.held for claim in findings.claims} == {None}


def test_a_claim_must_hold_for_every_figure():
    findings = Findings()
    for values in ([1, 2], [1, -2], [1, math.nan]):
        findings.claim("positive", values, lambda value: value > 0)
    assert [claim.held for claim in findings.claims] == [True, False, None]
    assert "| positive | +1.00, -2.00 | did not hold |" in findings.as_markdown()


def test_verdicts_follow_the_results():
    def study(pre, post):
        return evidence(
            {("dense", None): [88, 90], ("pre", 0.1): pre, ("post", 0.3): post, ("l1", 0.3): [60, 62]}
        )

    findings = JUDGES["spectral"](
        {"one-layer": study([87, 88], [50, 70]), "three-layers": study([86, 87], [70, 60])}
    )
    verdicts = [(claim.measured, claim.held) for claim in findings.claims]
    assert verdicts == [("-1.50", True), ("-1.00", False), ("-2.50", False), ("+4.00", True)]
    assert findings.tables[1].rows[0] == [
        "70",
        "61.00 ± 1.41 (17.7)",
        "65.00 ± 7.07 (69.7)",
        "no result (88.5)",
    ]


def test_areas_and_crossings_worked_out_by_hand():
    assert area(pd.DataFrame({0.5: [90], 0.1: [70], 0.2: [80]}))[0] == pytest.approx((7.5 + 25.5) / 0.4)
    assert crossings([0.5, 0.2, 0.1], [-2, 1, 3]) == [pytest.approx(0.3)]
