"""Pauses and rate changes are found in Poisson processes, and are not invented."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import xlogy

from ctapipe_3dmodel.good_time import blocks
from ctapipe_3dmodel.good_time.intervals import Intervals
from ctapipe_3dmodel.good_time.pauses import find_gaps
from ctapipe_3dmodel.good_time.rate import RECONSTRUCTED_SHOWERS, find_rate_changes

HALF_AN_HOUR = 1800


def draw_times(rate, duration, relative_rate=np.ones_like, seed=0):
    """Draw a Poisson process. ``relative_rate`` gets the fraction of the run that has passed."""
    rng = np.random.default_rng(seed)
    highest = relative_rate(np.linspace(0, 1, 1000)).max()
    fractions = np.sort(rng.random(rng.poisson(highest * rate * duration)))
    return duration * fractions[highest * rng.random(len(fractions)) < relative_rate(fractions)]


def find_changes(times, duration, cos_zenith=np.ones_like):
    span = Intervals.union_of(0, duration)
    return find_rate_changes(times, span, cos_zenith, RECONSTRUCTED_SHOWERS).changes


def setting_cos_zenith(times):
    """From 50° to 57° in half an hour, which lowers the cosine by 15 %."""
    return np.cos(np.radians(50 + 7 * times / HALF_AN_HOUR))


@given(st.floats(0, 90), st.floats(2, 50), st.integers(0, 100))
def test_a_pause_is_no_good_time(begins, lasts, seed):
    times = np.sort(np.random.default_rng(seed).uniform(0, 100, 10_000))
    times = times[(times < begins) | (times > begins + lasts)]
    span = Intervals.union_of(0, 100)
    good = span.without(find_gaps(times, span))
    assert good.duration == pytest.approx(100 - min(lasts, 100 - begins), abs=0.2)
    assert good.contains(times).all()
    assert not good.contains(np.array([begins + 1])).any()


def test_many_short_pauses_are_cut_without_a_bias():
    times = draw_times(100, 600)
    times = times[times % 1 > 0.3]
    assert find_gaps(times, Intervals.union_of(0, 600)).duration == pytest.approx(180, abs=1.5)


@pytest.mark.parametrize("n_events", [30, 600, pytest.param(3500, marks=pytest.mark.slow)])
def test_steady_runs_give_no_alarm(n_events):
    span = Intervals.union_of(0, 60)
    for seed in range(30):
        times = draw_times(n_events / 60, 60, seed=seed)
        assert len(find_gaps(times, span)) == 0
        assert find_rate_changes(times, span, np.ones_like, RECONSTRUCTED_SHOWERS) == ([], [])


@given(st.lists(st.integers(0, 60), min_size=1, max_size=7))
def test_the_blocks_are_the_best_of_all_divisions(counts):
    exposures = np.linspace(1, 2, len(counts))

    def score(block):
        block_counts = np.bincount(block, counts)
        log_likelihood = xlogy(block_counts, block_counts / np.bincount(block, exposures)).sum()
        return log_likelihood - blocks.BLOCK_PENALTY * len(block_counts)

    divisions = itertools.product([0, 1], repeat=len(counts) - 1)
    best_score = max(score(np.cumsum([0, *starts_block])) for starts_block in divisions)
    assert score(blocks.find_blocks(np.array(counts), exposures)) == pytest.approx(best_score)


@given(st.lists(st.floats(0, 10, width=16), min_size=1, max_size=40))
def test_the_cells_hold_every_event_once(positions):
    edges, counts = blocks.count_in_cells(np.sort(positions), 10)
    assert (edges[0], edges[-1], counts.sum()) == (0, 10, len(positions))
    assert (np.diff(edges) > 0).all()


@pytest.mark.parametrize(
    ("start", "stop", "level"),
    [
        (0.5, 1, 0.65),
        (0, 0.7, 0.65),
        (0.3, 0.5, 0.5),
        (0.9, 1, 0.1),
        (0.4, 0.5, 2),
        (0.6, 0.61, 30),
    ],
)
def test_a_step_is_found_with_its_level(start, stop, level):
    times = draw_times(100, 60, lambda x: np.where((start <= x) & (x <= stop), level, 1))
    (change,) = find_changes(times, 60)
    assert change.relative_rate == pytest.approx(level, abs=3 * change.error + 0.05 * level)
    assert change.problem.intervals.starts == pytest.approx([60 * start], abs=1.5)
    assert change.problem.intervals.stops == pytest.approx([60 * stop], abs=1.5)


@pytest.mark.parametrize("zenith_index", [0, 1, 2])
def test_a_rate_that_follows_the_zenith_angle_is_steady(zenith_index):
    def relative_rate(fraction):
        return setting_cos_zenith(HALF_AN_HOUR * fraction) ** zenith_index

    times = draw_times(400, HALF_AN_HOUR, relative_rate)
    assert find_changes(times, HALF_AN_HOUR, setting_cos_zenith) == []
    assert find_changes(times, HALF_AN_HOUR, cos_zenith=None) == []


def test_a_drift_does_not_hide_a_small_step():
    def relative_rate(fraction):
        return setting_cos_zenith(HALF_AN_HOUR * fraction) * np.where(fraction > 0.5, 0.88, 1)

    times = draw_times(400, HALF_AN_HOUR, relative_rate)
    (change,) = find_changes(times, HALF_AN_HOUR, setting_cos_zenith)
    assert change.relative_rate == pytest.approx(0.88, abs=0.01)
    assert change.problem.intervals.duration == pytest.approx(900, abs=10)


def test_haze_that_thickens_slowly_is_cut():
    times = draw_times(300, HALF_AN_HOUR, lambda fraction: 1 - 0.4 * fraction)
    (change,) = find_changes(times, HALF_AN_HOUR)
    good = Intervals.union_of(0, HALF_AN_HOUR).without(change.problem.intervals)
    assert good.contains(times).sum() / good.duration > 0.88 * 300


def test_haze_that_is_too_thin_to_be_cut_is_reported():
    times = draw_times(300, HALF_AN_HOUR, lambda fraction: 1 - 0.18 * fraction)
    span = Intervals.union_of(0, HALF_AN_HOUR)
    (warning,) = find_rate_changes(times, span, np.ones_like, RECONSTRUCTED_SHOWERS).warnings
    assert "falls steadily" in warning
