import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

from analysis.statistics.fronts import (
    Curve,
    crossings,
    curve_crossings,
    curve_summaries,
    hypervolume,
    on_front,
    pareto_fronts,
    shared_range,
)
from tests.support.synthetic import Rows

POINTS = st.lists(st.tuples(st.integers(1, 12), st.integers(0, 10)), min_size=1, max_size=12)


@given(POINTS)
def test_the_front_and_its_hypervolume_by_brute_force(points):
    costs, accuracies = np.array(points).T
    beaten = [any(c <= p[0] and a >= p[1] and (c, a) != p for c, a in points) for p in points]
    assert (~on_front(costs, accuracies)).tolist() == beaten
    squares = sum(any(c <= x and a > y for c, a in points) for x in range(10) for y in range(10))
    assert hypervolume(costs / 10, accuracies / 10) == pytest.approx(squares / 100)


def test_the_area_is_scipys_integral_over_the_shared_range():
    curve, other = Curve.through([1, 0.01, 0.1], [0.9, 0.5, 0.8]), Curve.through([0.03, 2], [0, 1])
    assert shared_range([curve, other]) == (0.03, 1) and shared_range([]) is None
    integral, _ = integrate.quad(
        lambda x: np.interp(x, [-2, -1, 0], [0.5, 0.8, 0.9]), np.log10(0.03), 0, points=[-1]
    )
    assert curve.area(0.03, 1) == pytest.approx(integral / -np.log10(0.03))


@pytest.mark.parametrize(
    ("accuracies", "found"),
    [([0.4, 0.6, 0.6], [10**-1.5]), ([0.4, 0.5, 0.6], [0.1]), ([0.4, 0.5, 0.4], []), ([0.5] * 3, [])],
)
def test_curves_cross_only_where_the_lead_changes(accuracies, found):
    crossed = crossings(Curve.through([0.01, 1], [0.5, 0.5]), Curve.through([0.01, 0.1, 1], accuracies))
    assert [cost for cost, _ in crossed] == pytest.approx(found) and all(first for _, first in crossed)


def test_kinds_are_kept_apart():
    rows = Rows().add("dense", 0.9, 0.9, None).add("koopman", 0.99, 0.99, 0.1)
    rows.add("l1", 0.6, 0.6, 0.1).add("l1", 0.9, 0.9, 0.4).add("spline", 0.7, 0.7, 0.1).add(
        "spline", 0.8, 0.8, 0.4
    )
    study = rows.study()
    assert sorted(line["trial"] for line in pareto_fronts(study)) == [1, 3, 4]
    assert curve_crossings(study) == [
        {"kind": "structured", "size": pytest.approx(0.2), "below": "spline", "above": "l1"}
    ]
    l1 = curve_summaries(study)[0]
    assert (l1["area"], l1["params"], l1["latency_ms"]) == pytest.approx((0.75, 0.3 * 0.6 + 0.6 * 0.9, None))
