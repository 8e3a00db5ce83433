"""Each goodness-of-fit statistic answers to a known defect in an otherwise perfect event."""

from copy import deepcopy

import numpy as np
import pytest
from support.events import fresh
from support.fitting import inside

from ctapipe_3dmodel.core.camera.fit_pixels import collect_fit_pixels
from ctapipe_3dmodel.core.camera.pixel_blocks import ROLE_TIMES
from ctapipe_3dmodel.core.fitting.objective import evaluate_points
from ctapipe_3dmodel.core.refined.goodness import goodness_of_fit


class PerfectEvent:
    """A fitted event whose measured charges and times are replaced by the model's."""

    def __init__(self, stage):
        self.prepared = deepcopy(stage.prepared)
        self.fits = np.array([stage.fit])
        self.n_rings = stage.model.region.rings
        parameters = self.fits["parameters"]
        self.pixels = collect_fit_pixels(self.prepared, stage.model.region, parameters)
        evaluate_points(stage.model, stage.fit_frames.events, self.pixels, parameters)
        self.blocks = self.pixels.blocks
        self.blocks["measured"] = self.blocks["expected"]
        self.is_charge = self.pixels.in_use()
        self.is_time = self.pixels.in_use(ROLE_TIMES)

    def variance(self, selected):
        """Return V of the manual, for some pixels."""
        fano = self.blocks["fano"][selected]
        mean = self.blocks["expected"][selected] + self.blocks["width"][selected] ** 2 / fano
        return fano * mean + self.blocks["relative_variance"][selected] * mean**2

    def goodness(self):
        return goodness_of_fit(self.prepared, self.n_rings, self.pixels, self.fits)[0]


@pytest.fixture(scope="module")
def stage(refined, bright):
    return inside(refined, fresh(bright[0]))


@pytest.fixture
def perfect(stage):
    return PerfectEvent(stage)


def test_a_perfect_event_shows_no_defect(perfect):
    goodness = perfect.goodness()
    for name in ("worst", "stray", "dark_excess", "surplus", "imbalance", "distortion", "early"):
        assert goodness[name] == pytest.approx(0, abs=1e-3), name
    assert goodness["n_compared"] == perfect.is_charge.sum()
    assert goodness["n_timed"] == perfect.is_time.sum()
    assert goodness["expected_charge"] == pytest.approx(
        perfect.blocks["expected"][perfect.is_charge].sum()
    )


def test_one_image_that_is_too_bright_gives_its_chi2(perfect):
    first_image = perfect.is_charge & (perfect.blocks["image"] == 0)
    perfect.blocks["measured"][first_image] *= 1.3
    expected = perfect.blocks["expected"][first_image]
    chi2 = np.sum((0.3 * expected) ** 2 / perfect.variance(first_image))
    goodness = perfect.goodness()
    assert goodness["imbalance"] == pytest.approx(chi2 / 4, rel=0.02)
    assert goodness["surplus"] == pytest.approx(
        np.log1p(0.3 * expected.sum() / goodness["expected_charge"]), rel=0.01
    )


@pytest.mark.parametrize("pull", [1, -1])
def test_only_an_excess_is_stray_light(perfect, pull):
    expected = np.where(perfect.is_charge, perfect.blocks["expected"], 0)
    brightest = expected == expected.max()
    sigma = np.sqrt(perfect.variance(brightest)[0])
    perfect.blocks["measured"][brightest] += 3 * pull * sigma
    goodness = perfect.goodness()
    stray_charge = goodness["stray"] * perfect.prepared.fit_frames.events["intensity"][0]
    assert stray_charge == pytest.approx(sigma if pull > 0 else 0, rel=1e-3)
    assert (goodness["worst"] > 4) == (pull > 0)
    assert goodness["inside"] > 2 * goodness["outside"]


def test_lumpiness_tells_correlated_residuals_from_independent_ones(perfect):
    sigma = np.sqrt(perfect.variance(perfect.is_charge))
    expected = perfect.blocks["expected"][perfect.is_charge]
    noise = np.random.default_rng(0).choice([-0.5, 0.5], len(sigma))
    perfect.blocks["measured"][perfect.is_charge] = expected + noise * sigma
    assert abs(perfect.goodness()["lumpiness"]) < 1
    perfect.blocks["measured"][perfect.is_charge] = expected + 0.5 * sigma
    goodness = perfect.goodness()
    assert goodness["lumpiness"] > 5
    assert goodness["dark_excess"] > 5


@pytest.mark.parametrize(("pull", "earliness"), [(-4, 2), (4, 0)])
def test_only_light_before_the_model_is_early(perfect, pull, earliness):
    blocks = perfect.blocks
    blocks["measured"][perfect.is_time] += pull * blocks["width"][perfect.is_time]
    n_timed = perfect.is_time.sum()
    goodness = perfect.goodness()
    assert goodness["early"] == pytest.approx(earliness * np.sqrt(n_timed), rel=0.02)
    assert goodness["time_misfit"] == pytest.approx(np.log1p(pull**2 / 4), rel=0.05)


def test_the_times_measure_the_rate_of_the_clock(perfect):
    perfect.blocks["measured"][perfect.is_time] *= 1.2
    goodness = perfect.goodness()
    assert goodness["time_cross_sum"] / goodness["time_norm"] == pytest.approx(1.2, rel=1e-3)


@pytest.mark.parametrize(("delay", "is_in_time"), [(0, True), (10, False)])
def test_far_light_counts_only_if_it_is_in_time(perfect, delay, is_in_time):
    before = perfect.goodness()
    prepared = perfect.prepared
    # Every tenth pixel of the first camera lights up.
    prepared.batch.charge[:960:10] = 20
    prepared.batch.time[:960:10] = prepared.fit_frames.image_moments["time"][0] + delay
    after = perfect.goodness()
    assert (after["far_light"] > before["far_light"] + 3) == is_in_time
    assert (after["ring_light"] > before["ring_light"] + 0.1) == is_in_time
