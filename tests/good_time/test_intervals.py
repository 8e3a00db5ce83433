"""The arithmetic of intervals agrees with that of sets of points."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ctapipe_3dmodel.good_time.intervals import Intervals

#: Whole numbers as edges, so that the points between them stand for all times.
PAIRS = st.lists(st.tuples(st.integers(0, 30), st.integers(0, 30)), max_size=6)
POINTS = np.arange(-1, 31) + 0.5


def intervals_of(pairs):
    return Intervals.union_of([start for start, _ in pairs], [stop for _, stop in pairs])


def points_in(pairs):
    return np.array([any(start < point < stop for start, stop in pairs) for point in POINTS])


@given(PAIRS)
def test_a_union_holds_the_points_of_its_parts(pairs):
    union = intervals_of(pairs)
    np.testing.assert_array_equal(union.contains(POINTS), points_in(pairs))
    assert union.duration == points_in(pairs).sum()
    assert (union.starts[1:] > union.stops[:-1]).all()


@given(PAIRS, PAIRS)
def test_difference_and_intersection(first, second):
    difference = intervals_of(first).without(intervals_of(second))
    intersection = intervals_of(first).within(intervals_of(second))
    np.testing.assert_array_equal(
        difference.contains(POINTS), points_in(first) & ~points_in(second)
    )
    np.testing.assert_array_equal(
        intersection.contains(POINTS), points_in(first) & points_in(second)
    )


@given(PAIRS.filter(lambda pairs: points_in(pairs).any()))
def test_the_elapsed_time_counts_only_the_intervals(pairs):
    intervals = intervals_of(pairs)
    inside = POINTS[points_in(pairs)]
    elapsed = intervals.to_elapsed(inside)
    assert elapsed == pytest.approx(np.arange(len(inside)) + 0.5)
    assert intervals.from_elapsed(elapsed) == pytest.approx(inside)


def test_the_ends_belong_to_an_interval_and_nan_does_not():
    assert Intervals.union_of(1, 2).contains(np.array([1, 2, np.nan])).tolist() == [1, 1, 0]
