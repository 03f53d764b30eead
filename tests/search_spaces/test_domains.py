import pytest
from hypothesis import given
from hypothesis import strategies as st

from search_spaces.domains import Choice, Range, clip, fixed

positive = st.floats(1e-6, 1e6)


def test_clipping():
    assert clip(Range(0.1, 0.9), high=0.5) == Range(0.1, 0.5)
    assert clip(Range(0.6, 0.9), high=0.5) == fixed(0.6)
    assert clip(Range(2, 9, whole=True), low=20) == fixed(9)
    assert clip(Choice((1, 100)), high=5) == Choice((1, 100))


def test_a_search_starts_as_near_the_paper_as_it_may():
    assert Range(0.1, 0.4).nearest(0.05) == 0.1
    assert Choice((0.5, 0.04, 0.2)).nearest(0.05) == 0.04
    assert Range(4, 64, log=True, whole=True).nearest(None) == 16


def test_a_log_grid_is_geometric():
    assert Range(1e-4, 1, log=True).grid() == pytest.approx((1e-4, 1e-3, 1e-2, 1e-1, 1))


@given(positive, positive, st.booleans())
def test_grid_points_lie_in_their_range(a, b, log):
    domain = Range(min(a, b), max(a, b), log)
    assert all(domain.low <= point <= domain.high for point in (*domain.grid(), domain.nearest(None)))
