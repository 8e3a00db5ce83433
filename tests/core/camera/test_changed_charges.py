"""The steps that change charges and times, against the images before they were spoilt."""

import numpy as np
import pytest

from ctapipe_3dmodel.core.camera.altered_images import restore_altered_images
from ctapipe_3dmodel.core.camera.image_corrections import ImageCorrections


def restore(toy, charge):
    batch = toy.batch(charge)
    restore_altered_images(toy.array(), batch)
    return batch.charge


def test_clipped_charges_get_their_pedestal_back(toy):
    # This gamma distribution has the mean 0, the width 1.2 and the skew 0.8.
    noise = np.random.default_rng(0).gamma(9, 0.4, toy.n_pixels) - 3.6
    restored = restore(toy, np.maximum(noise, 0))
    is_clipped = noise < 0
    assert (restored[is_clipped] < 0).all()
    assert restored[is_clipped].mean() == pytest.approx(noise[is_clipped].mean(), rel=0.15)
    assert restored[~is_clipped] == pytest.approx(noise[~is_clipped])


def test_shifted_zeros_are_reset(toy):
    is_stored = toy.shower() > 2
    restored = restore(toy, np.where(is_stored, toy.shower(), toy.noise(width=0.1).clip(-0.3, 0.3)))
    assert restored == pytest.approx(np.where(is_stored, toy.shower(), 0))


def test_normal_and_zero_suppressed_images_are_left_alone(toy):
    normal = toy.shower() + toy.noise()
    half_suppressed = np.where(toy.x > 0, np.abs(normal), 0)
    assert restore(toy, normal) == pytest.approx(normal)
    assert restore(toy, half_suppressed) == pytest.approx(half_suppressed)


def test_corrections_undo_gain_and_delay_but_spare_marker_values(toy):
    array = toy.array(saturation_level=100)
    image = np.resize([30.0, 0.0, 100.0], toy.n_pixels)
    batch = toy.batch(image, image, time=np.resize([24.0, 0.0, 24.0], toy.n_pixels))
    corrections = ImageCorrections(
        gain=np.full(len(array.pixels), 1.5),
        delay=np.full(len(array.pixels), 1.0),
        time_scale=np.full(toy.n_telescopes, 2.0),
        excluded=np.array([False, True, True]),
    )
    corrected = corrections(array, batch)
    assert list(corrected.charge[:3]) == [20, 0, 100]
    assert list(corrected.time[:3]) == [11, 0, 11]
    assert list(corrected.images["first_charge"]) == [0, -1]
    assert corrected.events["n_triggered"][0] == 1
    assert not corrected.non_triggered.any()
    assert batch.charge[0] == 30
