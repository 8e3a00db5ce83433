import numpy as np
import pytest
from scipy.stats import mannwhitneyu

from ctapipe_3dmodel.performance.event_sample import EventSample
from ctapipe_3dmodel.performance.gamma_hadron_separation import survival
from ctapipe_3dmodel.performance.statistics import bootstrap, fit_double_gaussian, one_minus_auc


def test_repeated_throws_of_a_shower_do_not_shrink_the_error():
    values = np.random.default_rng(0).normal(size=100)
    sample = EventSample({"shower": np.arange(100).repeat(25), "x": values.repeat(25)})
    assert bootstrap(lambda s: s["x"].mean(), [sample], 400)[1] == pytest.approx(0.1, rel=0.2)


def test_two_gaussians_are_recovered_from_a_truncated_sample():
    rng = np.random.default_rng(0)
    theta = rng.rayleigh(np.where(rng.random(40_000) < 0.6, 0.04, 0.25))
    assert fit_double_gaussian(theta, 0.5) == pytest.approx((0.04, 0.25, 0.6), rel=0.04)


def test_a_yes_or_no_score_gives_a_straight_roc_curve():
    gammas, protons = (
        EventSample(
            {"shower": np.arange(10), "weight": np.ones(10), "s": 1.0 * (np.arange(10) < n)}
        )
        for n in (8, 2)
    )
    assert survival(gammas, protons, "s")[[19, 39, 44]] == pytest.approx([0.1, 0.2, 0.6])


def test_one_minus_auc_is_one_minus_the_area_under_the_roc_curve():
    rng = np.random.default_rng(0)
    gammas, protons = rng.normal(1, 1, 300).round(), rng.normal(0, 1, 200).round()
    assert one_minus_auc(gammas, protons) == pytest.approx(
        mannwhitneyu(protons, gammas).statistic / 60_000
    )
