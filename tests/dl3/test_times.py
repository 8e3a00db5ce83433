import astropy.units as u
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ctapipe_3dmodel.dl3.times import dead_time_of, good_intervals, within
from ctapipe_3dmodel.irf.simulated_sample import merged_bins


@given(st.floats(0, 2e-3), st.integers(0, 100))
def test_the_dead_time_is_read_from_the_intervals(dead_time, seed):
    times = np.cumsum(dead_time + np.random.default_rng(seed).exponential(5e-3, 20_000))
    assert dead_time_of(times, times[-1]) == pytest.approx(dead_time, abs=3e-5)


@given(st.floats(0, 90), st.floats(2, 50), st.integers(0, 100))
def test_a_pause_is_no_good_time(begins, lasts, seed):
    times = np.sort(np.random.default_rng(seed).uniform(0, 100, 10_000))
    times = times[(times < begins) | (times > begins + lasts)]
    intervals = good_intervals(times, 0, 100)
    assert np.diff(intervals).sum() == pytest.approx(100 - min(lasts, 100 - begins), abs=0.2)
    assert within(times, intervals).all()
    assert not within(np.array([begins + 1]), intervals).any()


@given(st.lists(st.integers(0, 20), min_size=1, max_size=30), st.integers(1, 30))
def test_merged_bins_span_the_range_and_hold_enough(counts, least):
    edges = merged_bins(np.arange(len(counts) + 1) * u.one, np.array(counts), least).value.astype(
        int
    )
    assert (edges[0], edges[-1]) == (0, len(counts))
    assert np.add.reduceat(counts, edges[:-1]).min() >= min(least, sum(counts))
