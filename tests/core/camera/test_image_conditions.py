"""What is measured of each image, against what was put into it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.data import GEOMETRY
from support.events import fit, fresh, thinned
from support.fitting import inside

from ctapipe_3dmodel.core.camera.bad_pixels import (
    PIXEL_ABSENT,
    PIXEL_GOOD,
    PIXEL_SUPPRESSED,
    PIXEL_ZERO,
)
from ctapipe_3dmodel.core.camera.image_conditions import measure_image_conditions
from ctapipe_3dmodel.core.camera.stars import mask_stars

N_PIXELS = 960


@pytest.fixture(scope="module")
def refined(build):
    return build(model="refined")


def with_pedestal(simulated_event, level, width, seed=0):
    """Return an event whose images are the true light plus a Gaussian pedestal."""
    event = fresh(simulated_event)
    rng = np.random.default_rng(seed)
    for tel_id, dl1 in event.dl1.tel.items():
        true_image = simulated_event.simulation.tel[tel_id].true_image
        dl1.image = true_image + rng.normal(level, width, N_PIXELS)
    return event


def measure(toy, *charges, time=0.0):
    return measure_image_conditions(toy.array(), toy.batch(*charges, time=time), True)


@settings(max_examples=30)
@given(level=st.floats(-2, 3), width=st.floats(0.7, 4), seed=st.integers(0, 1000))
def test_the_pedestal_is_measured_beside_the_shower(refined, bright, level, width, seed):
    event = with_pedestal(bright[seed % 10], level, width, seed)
    refined(event)
    for telescope in event.dl2.tel.values():
        row = telescope.impact[GEOMETRY]
        assert row.pedestal_level == pytest.approx(level, abs=0.1 + 0.15 * width)
        assert row.pedestal_width == pytest.approx(width, abs=0.15 + 0.12 * width)
        assert row.picture_threshold == pytest.approx(level + 5.6 * width, abs=width)


def test_the_pedestal_has_the_moments_of_the_pixels_outside_the_shower(toy):
    noise = np.random.default_rng(0).poisson(4, toy.n_pixels) - 3.1
    conditions = measure(toy, noise + toy.shower()).images[0]
    third_cumulant = np.mean((noise - noise.mean()) ** 3)
    assert conditions["level"] == pytest.approx(noise.mean(), abs=0.06)
    assert conditions["width"] == pytest.approx(noise.std(), rel=0.02)
    assert conditions["noise_skew"] == pytest.approx(third_cumulant / noise.var(), abs=0.15)


def test_an_even_camera_gets_one_pedestal(toy):
    pedestals = measure(toy, toy.noise() + toy.shower())
    assert len(set(pedestals.level)) == len(set(pedestals.width)) == 1


def test_the_pedestal_may_vary_across_a_camera(refined, subarray, bright):
    x = subarray.tel[1].camera.geometry.pix_x.value
    level = 3 * x
    width = np.where(x > 0, 2.5, 1.0)
    pedestals = inside(refined, with_pedestal(bright[0], level, width)).pedestals
    is_far_from_step = np.abs(x) > 0.25
    assert np.median(np.abs(pedestals.level[:N_PIXELS] - level)) < 0.4
    assert np.median(np.abs(pedestals.width[:N_PIXELS] / width - 1)[is_far_from_step]) < 0.15


def test_traits_win_over_what_is_measured_which_is_still_written(build, bright):
    reconstructor = build(model="refined", pedestal_level_pe=0, pedestal_width_pe=1.15)
    event = with_pedestal(bright[0], 1.5, 2.0)
    pedestals = inside(reconstructor, event).pedestals
    assert set(pedestals.level) == {0}
    assert set(pedestals.width) == {np.float32(1.15)}
    reconstructor(event)
    assert event.dl2.tel[1].impact[GEOMETRY].pedestal_level == pytest.approx(1.5, abs=0.3)


def test_thresholds_are_the_published_ones_at_low_nsb_or_when_set(build, bright):
    def thresholds(pedestal_width, **traits):
        event = with_pedestal(bright[0], 0, pedestal_width)
        # Without times nothing shows a window, so the charges count as true photoelectrons.
        for dl1 in event.dl1.tel.values():
            dl1.peak_time = None
        fit(build(**traits), event)
        row = event.dl2.tel[1].impact[GEOMETRY]
        return row.picture_threshold, row.boundary_threshold

    assert thresholds(pedestal_width=1.15) == (7, 5)
    assert thresholds(pedestal_width=3)[0] > 14
    assert thresholds(pedestal_width=3, picture_threshold_pe=7) == (7, 5)


@pytest.mark.parametrize(
    ("level", "width", "is_lit"), [(16, 4, True), (16, 1, False), (60, 1, True), (3, 3, False)]
)
def test_a_raised_level_is_light_if_it_scatters_like_photons(toy, level, width, is_lit):
    assert measure(toy, toy.noise(level, width)).images["lit"][0] == is_lit


def test_a_zero_means_dead_rounded_or_suppressed_by_how_common_it_is(toy):
    image = toy.noise() + toy.shower()
    image[0] = 0
    assert measure(toy, image).state[0] == PIXEL_ZERO
    assert measure(toy, image.round()).state[0] == PIXEL_GOOD
    assert measure(toy, np.where(image > 1, image, 0)).state[0] == PIXEL_SUPPRESSED


def test_an_image_of_only_cleaned_pixels_shows_its_threshold(toy):
    shower = toy.shower()
    assert not measure(toy, np.where(shower > 1, shower, 0)).images["cleaned"][0]
    conditions = measure(toy, np.where(shower > 10, shower, 0)).images[0]
    assert conditions["cleaned"]
    assert 3.4 * conditions["width"] == pytest.approx(10, rel=0.2)


def test_hot_and_dead_pixels_are_found_unflagged(refined, bright):
    def absent_pixels(event):
        state = inside(refined, event).pedestals.state[:N_PIXELS]
        return set(np.flatnonzero(state == PIXEL_ABSENT))

    with_large_image = max(bright, key=lambda event: np.sort(event.dl1.tel[1].image)[-12])
    event = fresh(with_large_image)
    assert not absent_pixels(event)

    image = event.dl1.tel[1].image
    dead = image.argmax()
    hot = image.argmin()
    image[dead] = 0.3
    image[hot] = 400
    assert absent_pixels(event) == {dead, hot}


def test_a_pixel_beside_an_unreadable_one_is_not_taken_as_hot(toy):
    image = toy.noise()
    image[[500, 501]] = [400, np.nan]
    assert list(measure(toy, image).state[[500, 501]]) == [PIXEL_GOOD, PIXEL_ABSENT]


@pytest.mark.parametrize("same_direction", [True, False])
def test_a_star_is_what_all_cameras_see_in_one_direction(refined, subarray, event, same_direction):
    neighbours = subarray.tel[1].camera.geometry.neighbors
    for tel_id, dl1 in event.dl1.tel.items():
        pixel = 100 if same_direction else 20 + 30 * tel_id
        dl1.image[[pixel, *neighbours[pixel][:2]]] += [14, 9, 8]
    is_absent = inside(refined, event).pedestals.state.reshape(4, N_PIXELS) == PIXEL_ABSENT
    if same_direction:
        assert is_absent[:, 100].all()
    else:
        assert not is_absent.any()


@pytest.mark.parametrize(
    ("contents", "is_masked"),
    [
        (["star shower", "star shower", "star"], [True, True, True]),
        (["star shower", "star shower", "shower"], [False, False, False]),
        (["star shower", "star", "star"], [False, False, False]),
        (["star shower", "star shower", "star overlap"], [True, True, False]),
    ],
)
def test_a_star_needs_all_cameras_and_two_showers_and_yields_to_a_shower(toy, contents, is_masked):
    star = 200
    images = []
    for index, content in enumerate(contents):
        image = toy.noise(seed=index)
        if "star" in content:
            image[[star, *toy.neighbours(star)[:2]]] += [14, 9, 8]
        if "shower" in content:
            image += toy.shower(x=0.012 * index, y=0.02)
        if "overlap" in content:
            image += toy.shower(x=toy.x[star], y=toy.y[star])
        images.append(image)
    pedestals = measure(toy, *images)
    mask_stars(toy.array(), toy.batch(*images), pedestals)
    assert list(pedestals.state[star :: toy.n_pixels] == PIXEL_ABSENT) == is_masked


def test_the_extractor_is_told_from_the_times(refined, bright):
    def extractor_kind(event):
        conditions = inside(refined, event).pedestals.images[0]
        return conditions["timed"], conditions["windowed"], conditions["own_peak"]

    rng = np.random.default_rng(0)
    local_peak = fresh(bright[0])
    local_peak.dl1.tel[1].image += 1.5
    local_peak.dl1.tel[1].peak_time = rng.uniform(0, 40, N_PIXELS)
    without_times = thinned(bright[0], 1.0, rng)
    assert extractor_kind(fresh(bright[0])) == (1, 1, 0)
    assert extractor_kind(local_peak) == (1, 1, 1)
    assert extractor_kind(without_times) == (0, 0, 0)


@pytest.mark.parametrize(("time_unit", "is_timed"), [(1e-3, False), (1, True), (1e3, False)])
def test_times_in_another_unit_are_not_used(toy, time_unit, is_timed):
    conditions = measure(toy, toy.noise(), time=time_unit * toy.noise(20, 5, seed=1)).images[0]
    assert conditions["timed"] == is_timed
    assert conditions["odd_times"] != is_timed


@pytest.mark.parametrize(
    ("skew", "level", "own_peak"), [(0.7, 1.5, 1), (0.7, 0, 0), (1.3, 1.5, 0), (0.1, 1.5, 0)]
)
def test_without_times_a_peak_search_shows_in_skew_and_level(toy, skew, level, own_peak):
    # A gamma distribution has the variance shape × scale², and the skew 2 × scale.
    scale = skew / 2
    shape = 1.5**2 / scale**2
    noise = np.random.default_rng(0).gamma(shape, scale, (3, toy.n_pixels)) - shape * scale
    assert list(measure(toy, *(noise + level)).images["own_peak"]) == [own_peak] * 3
