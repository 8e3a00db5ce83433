import numpy as np
import pytest
from scipy.stats import mannwhitneyu

from ctapipe_3dmodel.performance.event_sample import EventSample
from ctapipe_3dmodel.performance.statistics import (
    bootstrap,
    fit_double_gaussian,
    half_central_68,
    has_enough_events,
    one_minus_auc,
)


def test_repeated_throws_of_a_shower_do_not_shrink_the_error():
    values = np.random.default_rng(0).normal(size=100)
    sample = EventSample({"shower": np.arange(100).repeat(25), "x": values.repeat(25)})
    result = bootstrap(lambda events: events["x"].mean(), [sample], 400)
    assert result.error == pytest.approx(1 / np.sqrt(100), rel=0.2)


def test_a_figure_needs_20_events_from_5_showers():
    def sample(n_events, n_showers):
        return EventSample({"shower": np.arange(n_events) % n_showers})

    assert has_enough_events(sample(20, 5))
    assert not has_enough_events(sample(19, 5))
    assert not has_enough_events(sample(100, 4))


def test_half_the_central_68_percent_of_a_gaussian_is_its_sigma():
    values = np.random.default_rng(0).normal(5, 2, 40_000)
    assert half_central_68(values) == pytest.approx(2, rel=0.02)


def test_two_gaussians_are_recovered_from_a_truncated_sample():
    rng = np.random.default_rng(0)
    is_narrow = rng.random(40_000) < 0.6
    theta = rng.rayleigh(np.where(is_narrow, 0.04, 0.25))
    assert fit_double_gaussian(theta, 0.5) == pytest.approx((0.04, 0.25, 0.6), rel=0.04)


def test_one_minus_auc_is_one_minus_the_area_under_the_roc_curve():
    rng = np.random.default_rng(0)
    # Rounding makes ties.
    gammas = rng.normal(1, 1, 300).round()
    protons = rng.normal(0, 1, 200).round()
    expected = mannwhitneyu(protons, gammas).statistic / (300 * 200)
    assert one_minus_auc(gammas, protons) == pytest.approx(expected)
