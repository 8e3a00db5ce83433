"""Pixel maps from images that are drawn here, whose delays and gains are known."""

import numpy as np
import pytest

from ctapipe_3dmodel.datacheck.image_sample import PIXEL
from ctapipe_3dmodel.datacheck.pixel_maps import delays, gains
from ctapipe_3dmodel.reconstructor import get_engine


@pytest.fixture(scope="module")
def camera(build):
    return get_engine(build()).setup.array.pixels[:960]


def drawn(camera, delay, gain):
    rng, places, parts = np.random.default_rng(0), camera["direction"][:, :2], []
    for image in range(1500):
        offsets = places - places[rng.integers(960)]
        light = 300 * np.exp(-0.5 * (offsets**2).sum(axis=1) / 0.004**2)
        charge = gain * light * rng.lognormal(0, 0.25, 960)
        own = np.zeros(len(lit := np.flatnonzero(light > 6)), PIXEL)
        beside = camera["neighbours"][lit]
        own["image"], own["pixel"], own["n_beside"] = image, lit, (beside >= 0).sum(axis=1)
        own["charge"] = own["height"] = charge[lit]
        own["around"] = (charge[beside] * (beside >= 0)).sum(axis=1) / own["n_beside"]
        own["along"] = offsets[lit] @ rng.normal(size=2)
        own["late"] = (
            delay[lit]
            + rng.normal(0, 300) * own["along"]
            + rng.normal(rng.normal(0, 5), 1, len(lit))
        )
        parts.append(own)
    return np.concatenate(parts)


def test_delays_and_gains_are_found(camera):
    delay, log_gain = np.random.default_rng(1).normal(size=(2, 960)) * [[1.5], [0.2]]
    pixels = drawn(camera, delay, np.exp(log_gain))
    for measure, true in ((delays, delay), (gains, log_gain)):
        found = measure(pixels, camera, np.zeros(960))
        assert np.corrcoef(found.values, true)[0, 1] > 0.75
        assert found.rms == pytest.approx(true.std(), rel=0.35)
        assert 0.55 < np.mean(np.abs(found.values - true) < found.errors) < 0.97


def test_a_sound_camera_shrinks_to_nothing(camera):
    found = delays(drawn(camera, np.zeros(960), 1.0), camera, np.zeros(960))
    assert np.abs(found.values).max() < 0.1
