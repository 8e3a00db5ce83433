"""The bins, the overlap of rings with a view cone, and the smoothing of rates."""

import astropy.units as u
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ctapipe_3dmodel.irf.binning import log_centres, make_energy_edges, merge_bins
from ctapipe_3dmodel.irf.smoothing import RateSmoother, Stiffness
from ctapipe_3dmodel.irf.view_cone import ViewCone

ENERGY_EDGES = make_energy_edges(0.15 * u.TeV, 10 * u.TeV)
OFFSET_EDGES = np.linspace(0, 2, 7)
SHAPE = (len(ENERGY_EDGES) - 1, len(OFFSET_EDGES) - 1)
STIFFNESS = Stiffness(0.01, 1, 0.01, 1, 1)


@pytest.fixture(scope="module")
def smoother():
    return RateSmoother(ENERGY_EDGES, OFFSET_EDGES)


@given(st.lists(st.integers(0, 20), min_size=1, max_size=30), st.integers(1, 30))
def test_merged_bins_span_the_range_and_hold_enough(counts, min_count):
    edges = merge_bins(np.array(counts), min_count)
    assert (edges[0], edges[-1]) == (0, len(counts))
    assert np.add.reduceat(counts, edges[:-1]).min() >= min(min_count, sum(counts))


@given(st.floats(1e-3, 10), st.floats(1.01, 1e5))
def test_energy_bins_fill_their_range(lowest, ratio):
    edges = make_energy_edges(lowest * u.TeV, lowest * ratio * u.TeV).to_value(u.TeV)
    assert edges[[0, -1]] == pytest.approx([lowest, lowest * ratio])
    assert len(edges) > 2
    assert (np.diff(edges) > 0).all()
    assert (edges[1:] / edges[:-1]).max() < 1.6


@settings(max_examples=20)
@given(st.floats(0, 2), st.floats(0.5, 8), st.floats(0, 3))
def test_the_rings_hold_the_directions_that_are_drawn_in_a_cone(inner, width, centre_offset):
    rng = np.random.default_rng(0)
    cos_radius = rng.uniform(*np.cos(np.radians([inner + width, inner])), 50_000)
    sideways = np.sqrt(1 - cos_radius**2) * np.cos(rng.uniform(0, 2 * np.pi, len(cos_radius)))
    tilt = np.radians(centre_offset)
    offsets = np.degrees(np.arccos(cos_radius * np.cos(tilt) + sideways * np.sin(tilt)))

    cone = ViewCone(inner, inner + width, centre_offset)
    edges = np.linspace(0, cone.offset_range[1], 10)
    drawn_fractions = np.histogram(offsets, edges)[0] / len(offsets)
    assert cone.fractions_of_showers(edges) == pytest.approx(drawn_fractions, abs=0.01)
    assert offsets.min() == pytest.approx(cone.offset_range[0], abs=0.1)


@given(st.floats(1e-2, 1e3), st.integers(0, 100))
def test_the_smooth_rate_reproduces_the_total_count(smoother, mean_count, seed):
    rng = np.random.default_rng(seed)
    exposure = rng.uniform(0.1, 10, SHAPE)
    counts = rng.poisson(mean_count * rng.random(SHAPE))
    counts[0, 0] += 1
    rate = smoother.fit(counts, exposure, STIFFNESS).rate
    assert np.sum(rate * exposure) == pytest.approx(counts.sum(), rel=2e-3)


def test_a_power_law_times_a_gaussian_is_continued_into_bins_without_exposure(smoother):
    mean_squares = (OFFSET_EDGES[1:] ** 2 + OFFSET_EDGES[:-1] ** 2) / 2
    true_rate = np.exp(-1.5 * log_centres(ENERGY_EDGES)[:, np.newaxis] - mean_squares)
    exposure = np.full(SHAPE, 100.0)
    exposure[-4:] = 0
    exposure[:, 0] = 0
    fitted = smoother.fit(true_rate * exposure, exposure, Stiffness(1e-4, 10, 1e-4, 10, 10))
    np.testing.assert_allclose(fitted.rate, true_rate, rtol=0.01)


def test_a_sharp_threshold_gets_a_softer_fit_than_a_flat_rate(smoother):
    def best_stiffness(rate):
        exposure = np.full(SHAPE, 300.0)
        counts = np.random.default_rng(0).poisson(rate[:, np.newaxis] * exposure)
        return smoother.fit_with_best_stiffness(counts, exposure, STIFFNESS).stiffness

    energies = np.exp(log_centres(ENERGY_EDGES))
    assert best_stiffness(np.ones_like(energies)).energy_curvature > 20
    assert best_stiffness(1 / (1 + (0.4 / energies) ** 6)).energy_curvature < 1
