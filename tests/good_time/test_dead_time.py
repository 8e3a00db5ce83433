"""The dead time and the busy time are read from the intervals between events."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ctapipe_3dmodel.good_time.dead_time import (
    collect_event_intervals,
    estimate_busy_fraction,
    estimate_dead_time,
)
from ctapipe_3dmodel.good_time.intervals import Intervals


@given(st.floats(0, 2e-3), st.integers(0, 100))
def test_the_dead_time_is_read_from_the_intervals(dead_time, seed):
    intervals = dead_time + np.random.default_rng(seed).exponential(5e-3, 20_000)
    estimate = estimate_dead_time(intervals)
    assert estimate == pytest.approx(dead_time, abs=3e-5)
    assert not estimate_busy_fraction(intervals, estimate, tick=0).is_significant


@pytest.mark.parametrize("busy_period", [0.03, 0.1])
def test_busy_periods_that_are_too_short_to_be_cut_are_measured(busy_period):
    times = np.sort(np.random.default_rng(0).uniform(0, 600, 60_000))
    intervals = np.diff(times[times % (5 * busy_period) > busy_period])
    busy_fraction = estimate_busy_fraction(intervals, estimate_dead_time(intervals), tick=0)
    assert busy_fraction.is_significant
    assert busy_fraction.value == pytest.approx(0.2, abs=0.045)


def test_intervals_across_a_cut_or_beside_a_repeated_time_are_left_out():
    times = np.array([0, 1, 3, 6, 6, 10, 15, 30, 36], float)
    intervals = collect_event_intervals(times, Intervals.union_of([0, 30], [15, 40]))
    assert intervals.lengths.tolist() == [1, 2, 5, 6]
    assert intervals.n_repeated == 1
