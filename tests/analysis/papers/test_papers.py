import math

import pandas as pd
import pytest

from analysis import JUDGES, Evidence
from analysis.papers.hgnp import area, crossings, hybrid, switch_point
from analysis.papers.judging import Findings
from orchestrator.ledger.rows import Row, TrialSpec
from orchestrator.ledger.table import trials_table
from search_spaces.reading.study_file import REPRODUCTIONS, read_study
from tests.support.synthetic import Rows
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
    assert verdicts[:3] == [("-1.50", True), ("-1.00", False), ("-29.00", False)]
    assert verdicts[3:] == [("-2.50", False), ("+4.00", True), ("no result", None)]
    assert findings.tables[1].rows[0] == [
        "70",
        "61.00 ± 1.41 (17.7)",
        "65.00 ± 7.07 (69.7)",
        "no result (88.5)",
    ]


def test_areas_and_crossings_worked_out_by_hand():
    assert area(pd.DataFrame({0.5: [90], 0.1: [70], 0.2: [80]}))[0] == pytest.approx((7.5 + 25.5) / 0.4)
    assert crossings([0.5, 0.2, 0.1], [-2, 1, 3]) == [pytest.approx(0.3)]


@pytest.mark.parametrize(
    ("hgnp", "switch", "best"), [([80, 79, 70], 0.2, [90, 79, 70]), ([80, 70, 50], 0, [90, 75, 60])]
)
def test_the_hybrid_takes_taylors_curve_above_its_switch_and_hgnps_below(hgnp, switch, best):
    curves = [pd.DataFrame([each], columns=[0.5, 0.2, 0.1]) for each in (hgnp, [90, 75, 60])]
    assert switch_point(*curves) == switch and hybrid(*curves, switch).to_numpy().tolist() == [best]


@pytest.mark.parametrize(
    ("errors", "held"), [([8, 6, 5, 5], True), ([5, 5, 5, 5], False), ([8, 6, 5, 4], False)]
)
def test_degree_3_is_enough_only_after_a_fall(errors, held):
    rows = Rows()
    for degree in (1, 2, 3, 4):
        rows.add("tensor-train", 0.9, 0.9, None, values={"degree": degree})
    studies = {path.stem: evidence({}) for path in REPRODUCTIONS["edmd"]}
    studies["tensor-train"] = Evidence(trials_table(rows), lambda trial: {"prediction_error": errors[trial]})
    assert [claim.held for claim in JUDGES["edmd"](studies).claims if "Degree 3" in claim.text] == [held]


@pytest.mark.parametrize(("size", "held"), [(0.24, True), (0.1, None)])
def test_spline_is_judged_against_slimming_only_at_its_size(size, held):
    rows = Rows().add("slimming", 0.8, 0.8, 0.255, size).add("spline", 0.9, 0.9, 0.255, values={"rho": 0.05})
    studies = {"cnn": Evidence(trials_table(rows), lambda trial: {}), "x-shape": evidence({})}
    assert JUDGES["spline"](studies).claims[0].held is held
