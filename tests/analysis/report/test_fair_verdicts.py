"""What a verdict must allow for: the test samples, the models' sizes and their epochs."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from analysis import Report, as_markdown
from analysis.statistics.intervals import MOST_SEEDS, SampledEstimate
from tests.simulation import rates
from tests.support.synthetic import Rows


def with_samples(**right):
    """By label: for each seed, which test samples it gets right. The last label wins on validation data."""
    rows = Rows()
    for place, (label, by_seed) in enumerate(right.items()):
        rows.add(label, 0.5 + place / 10, np.mean(by_seed, axis=1))
    stored = [each for by_seed in right.values() for each in by_seed]
    return replace(rows.study(test_samples=len(stored[0])), sample_scores=stored.__getitem__)


def right_but_for(*wrong, samples=1000):
    return [1.0 * ~np.isin(np.arange(samples), each) for each in wrong]


def line_of(study, label="spline"):
    return study.leaderboard.set_index("method").loc[label]


@pytest.mark.parametrize("samples", [100, 2000])
@pytest.mark.parametrize(
    ("world", "seeds"), [("alike", 1), ("alike", 3), ("alike", 10), ("apart", 3), ("apart", 10)]
)
def test_equal_methods_are_called_different_at_most_one_time_in_twenty(world, seeds, samples):
    found = rates(world, seeds, samples, studies=1000)
    assert found["ours"] <= 0.05 and found["covered"] >= 0.95
    if world == "alike" and seeds > 1 and samples > 100:
        assert found["seeds alone"] > 0.3


@pytest.mark.parametrize("seeds", [1, 3, 10])
def test_a_true_gap_is_found(seeds):
    assert rates("apart", seeds, 2000, gap=0.05, studies=100)["ours"] > 0.8


@given(st.integers(0, 999))
def test_the_samples_error_is_the_covariance_between_seeds(seed):
    generator = np.random.default_rng(seed)
    values = generator.normal(size=500) + generator.normal(size=(4, 500))
    found = SampledEstimate.over(values.mean(axis=1), values, 0)
    shared = np.cov(values)[~np.eye(4, dtype=bool)].mean()
    assert found.sample_error**2 == pytest.approx(shared / 500 + found.resolution**2)
    touching = replace(found, mean=found.interval[1] - found.mean)
    assert touching.p_value == pytest.approx(0.05)


@pytest.mark.parametrize(("won", "lost"), [(60, 35), (45, 40), (130, 90)])
def test_one_seed_is_near_mcnemars_exact_test(won, lost):
    gaps = np.array([[1] * won + [-1] * lost + [0] * 5000])
    exact = stats.binomtest(won, won + lost).pvalue
    assert SampledEstimate.over([gaps.mean()], gaps, 0).p_value == pytest.approx(exact, rel=0.1)


def test_a_few_samples_make_no_better_however_alike_the_seeds_are():
    study = with_samples(l1=right_but_for(*[range(100)] * 3), spline=right_but_for(*[range(15, 110)] * 3))
    assert line_of(replace(study, sample_scores=lambda _: []))[["verdict", "covers"]].tolist() == [
        "better",
        "seeds",
    ]
    line = line_of(study)
    assert line[["verdict", "covers", "seeds_needed"]].tolist() == [
        "no clear difference",
        "seeds and samples",
        MOST_SEEDS + 1,
    ]
    assert (line["test_high"] - line["test_low"]) / 2 == pytest.approx(
        1.96 * math.sqrt(0.905 * 0.095 / 1000), rel=0.1
    )
    assert "even 100 seeds would not" in study.recommendations["sureness"][0]
    assert "over seeds and test samples" in Report(study, in_full=False).page()


def test_one_seed_gives_an_interval_and_speaks_of_that_seed_alone():
    study = with_samples(l1=right_but_for(range(200)), spline=right_but_for(range(100)))
    line = line_of(study)
    assert (line["verdict"], line["covers"]) == ("better on this seed", "samples")
    assert line["test_low"] < 0.9 < line["test_high"] and 0 < line["difference_low"] < 0.1
    assert "covers test samples only" in study.recommendations["sureness"][0]
    assert "samples only" in as_markdown(study) and "samples only" in Report(study, in_full=False).page()


def test_where_one_model_lacks_its_samples_all_intervals_cover_seeds():
    study = with_samples(l1=right_but_for([1], [2, 3]), spline=right_but_for([4], [5]))
    lacking = replace(study, sample_scores=lambda trial: study.sample_scores(trial) if trial else [])
    assert set(lacking.leaderboard["covers"]) == {"seeds"}


@pytest.mark.parametrize(
    ("size", "lead", "verdict"),
    [
        (0.44, 0.1, "better"),
        (0.45, 0.1, "sizes differ: no claim"),
        (0.45, -0.1, "worse"),
        (0.45, 0, "sizes differ: no claim"),
        (0.37, -0.1, "worse"),
        (0.36, -0.1, "sizes differ: no claim"),
        (0.36, 0.1, "better"),
    ],
)
def test_of_two_sizes_over_a_tenth_apart_only_the_smaller_can_win(size, lead, verdict):
    scores = np.array([0.7, 0.71, 0.72])
    rows = Rows().add("l1", 0.8, scores, size=0.4)
    study = rows.add("spline", 0.9, scores + lead + [0.001, 0, -0.001], size=size).study()
    assert line_of(study)["verdict"] == verdict
    assert (f"its size is {size:.3f} against 0.400" in study.recommendations["sureness"][0]) == (
        "differ" in verdict
    )


@pytest.mark.parametrize(
    ("test", "epochs", "verdict", "sentence"),
    [
        (0.8, 8, "better", r"Clearly better than l1, the best baseline: \+10.00 points"),
        (0.8, 5, "better", r"Clearly better than l1, the best baseline, with 5 epochs against 8: \+10.00"),
        (0.6, 14, "worse", r"Clearly worse than l1, the best baseline, with 14 epochs against 8"),
        (0.8, 14, "epochs differ: no claim", r"No verdict against l1, .* with 14 epochs against 8"),
        (0.6, 5, "epochs differ: no claim", r"No verdict against l1, .* with 5 epochs against 8"),
        (0.7, 5, "epochs differ: no claim", r"`effort: equal`"),
    ],
)
def test_between_unequal_epochs_only_the_model_that_trained_less_can_win(test, epochs, verdict, sentence):
    rows = Rows().add("l1", 0.8, [0.7, 0.71, 0.72], epochs=8)
    study = rows.add("spectral", 0.9, test + np.array([0.001, 0.01, 0.019]), epochs=epochs).study()
    (best,) = study.recommendations.to_dict("records")
    assert best["verdict"] == verdict and re.search(sentence, best["sureness"])
    for text in (as_markdown(study), Report(study, in_full=False).page(), study.sureness_in_brief[0]):
        assert (f"with {epochs} epochs against 8" in text) == (epochs != 8)


@pytest.mark.parametrize(
    ("val", "words"), [(0.91, "−5.00 points from dense+finetune."), (0.89, "−10.00 points from dense.")]
)
def test_the_control_comes_last_and_validation_data_picks_the_dense_model_to_measure_from(val, words):
    rows = Rows().add("dense", 0.9, [0.9, 0.9], None).add("dense+finetune", val, [0.85, 0.85], None)
    study = rows.add("l1", 0.8, [0.8, 0.8]).study()
    assert study.leaderboard[["method", "seeds"]].to_numpy().tolist() == [
        ["dense", 2],
        ["l1", 2],
        ["dense+finetune", 2],
    ]
    assert words in Report(study, in_full=False).page()
