"""The demo showers through spoilt cameras give what they give through a good one."""

import numpy as np
import pytest
from ctapipe.image import dilate, tailcuts_clean
from support.data import GAMMANESS
from support.events import fit, fresh, results

from ctapipe_3dmodel import Status
from ctapipe_3dmodel.engine.containers import PARTICLE_TYPE


def raised(image, geometry, rng):
    return image + 1.5


def noisier(image, geometry, rng):
    return image + rng.normal(0, 1.2, len(image))


def starry(image, geometry, rng):
    image[[400, *geometry.neighbors[400][:2]]] += rng.normal(9, 5, 3)
    return image


def with_dead_pixels(image, geometry, rng):
    return np.where(rng.random(len(image)) < 0.03, 0, image)


def suppressed(image, geometry, rng):
    return image * dilate(geometry, tailcuts_clean(geometry, image, 6, 3))


@pytest.fixture(scope="module")
def refined(build):
    return build(model="refined")


@pytest.fixture(scope="module")
def good(refined, gammas):
    events = [event for event in gammas if fit(refined, fresh(event)).average_intensity > 100]
    return events, results(refined, map(fresh, events))


@pytest.mark.parametrize("spoil", [raised, noisier, starry, with_dead_pixels, suppressed])
def test_a_fault_moves_neither_direction_nor_energy_nor_a_cut(refined, subarray, good, spoil):
    (events, clean), rng = good, np.random.default_rng(0)
    events = [fresh(event) for event in events]
    for dl1 in (dl1 for event in events for dl1 in event.dl1.tel.values()):
        dl1.image = spoil(dl1.image, subarray.tel[1].camera.geometry, rng)
    spoilt = results(refined, events)
    assert np.isfinite(spoilt.gammaness + spoilt.log_energy).mean() > 0.95
    assert np.nanquantile(np.abs(spoilt.direction - clean.direction), 0.68) < 0.035
    assert abs(np.nanmedian(spoilt.log_energy - clean.log_energy)) < 0.05
    assert 0.68 < np.mean(spoilt.gammaness > np.quantile(clean.gammaness, 0.2)) < 0.9


@pytest.mark.parametrize("level", [30, 300, 2000])
def test_a_lit_camera_gets_its_status(reconstructor, event, level):
    for tel_id, dl1 in event.dl1.tel.items():
        dl1.image = np.minimum(np.random.default_rng(tel_id).poisson(1.1 * level, 960), 2000.0)
    assert fit(reconstructor, event).status == Status.CAMERA_LIT


def test_a_lit_camera_does_not_lower_the_minimum_number_of_images(build, event):
    lit = event.dl1.tel[1]
    lit.image = np.random.default_rng(0).poisson(300, len(lit.image)).astype(float)
    n_other_images = len(event.dl1.tel) - 1
    assert fit(build(min_images=n_other_images), fresh(event)).is_valid
    assert fit(build(min_images=n_other_images + 1), event).status == Status.CAMERA_LIT


@pytest.mark.parametrize("kind", ["laser", "lamp"])
def test_stray_light_never_looks_like_a_gamma_ray(reconstructor, subarray, event, bright, kind):
    geometry, rng = subarray.tel[1].camera.geometry, np.random.default_rng(0)
    kept = []
    for _ in range(20):
        turn, brightness = rng.uniform(0, 2 * np.pi), 10 ** rng.uniform(1.3, 2.5)
        for dl1 in event.dl1.tel.values():
            z = (geometry.pix_x + 1j * geometry.pix_y).value * np.exp(1j * rng.normal(turn, 0.2))
            apart = (
                (z.real - rng.normal(0, 0.2)) / 0.03 if kind == "laser" else abs(z - 0.65) / 0.17
            )
            dl1.image = rng.poisson(brightness * np.exp(-0.5 * apart**2)) + rng.normal(0, 1, 960)
        if fit(reconstructor, event).is_valid:
            kept.append(event.dl2.stereo[PARTICLE_TYPE][GAMMANESS].prediction)
        else:
            assert fit(reconstructor, event).status != Status.OK
    assert len(kept) >= 3  # Enough of the fits are valid for their gammaness to be tested.
    assert (np.array(kept) < 0.1).all()  # false for NaN
    assert results(reconstructor, map(fresh, bright[:20])).gammaness.mean() > 0.5
