"""The cleaning against ctapipe's, and the rules that it adds."""

import numpy as np
import pytest
from ctapipe.image import dilate, tailcuts_clean
from hypothesis import assume, given
from hypothesis import strategies as st
from support.events import fit, fresh
from support.fitting import inside

from ctapipe_3dmodel.core.camera.bad_pixels import PIXEL_ABSENT
from ctapipe_3dmodel.core.camera.cleaning import (
    PAPER_CLEANING,
    REFINED_CLEANING,
    use_fallback_cleaning,
)

N_PIXELS = 960
FOCAL_LENGTH_M = 15
UNIT_PEDESTAL = {"pedestal_level": 0.0, "pedestal_width": 1.0}


@pytest.fixture(scope="module")
def paper(build):
    return build()


@pytest.fixture(scope="module")
def plain_tail_cuts(build):
    """A reconstructor with fixed thresholds that keeps all islands."""
    return build(stray_pair_distance="180 deg", picture_threshold_pe=7)


def first_cleaned_image(prepared):
    cleaned = prepared.cleaned
    return sorted(cleaned.pixel[: cleaned.length[0, 0]])


@given(seed=st.integers(0, 10_000), noise=st.floats(1, 4))
def test_cleaning_and_rings_are_those_of_ctapipe(plain_tail_cuts, subarray, event, seed, noise):
    noisy = fresh(event)
    for dl1 in noisy.dl1.tel.values():
        image = dl1.image + np.random.default_rng(seed).normal(0, noise, N_PIXELS)
        dl1.image = image.round().astype(np.float32)
    fitted = inside(plain_tail_cuts, noisy)
    assume((fitted.pedestals.state != PIXEL_ABSENT).all())

    geometry = subarray.tel[1].camera.geometry
    for index, dl1 in enumerate(noisy.dl1.tel.values()):
        pixel_list = fitted.cleaned.pixel[N_PIXELS * index :]
        mask = tailcuts_clean(geometry, dl1.image, 7, 5)
        for length in fitted.cleaned.length[index, :2]:
            assert sorted(pixel_list[:length]) == list(np.flatnonzero(mask))
            mask = dilate(geometry, mask)


def test_only_a_small_island_far_from_a_larger_island_is_dropped(
    paper, plain_tail_cuts, subarray, event
):
    geometry = subarray.tel[1].camera.geometry
    distance = np.hypot(geometry.pix_x - geometry.pix_x[0], geometry.pix_y - geometry.pix_y[0])
    degrees_from_first_pixel = np.degrees(distance.value / FOCAL_LENGTH_M)

    def island(degrees, size):
        pixel = int(np.argmin(np.abs(degrees_from_first_pixel - degrees)))
        return [pixel, *geometry.neighbors[pixel][: size - 1]]

    def kept(reconstructor, *islands):
        is_bright = np.isin(np.arange(N_PIXELS), np.concatenate(islands))
        event.dl1.tel[1].image = np.where(is_bright, 20.1, 0.1)
        return first_cleaned_image(inside(reconstructor, event))

    main = island(degrees=0.2, size=5)
    near = island(degrees=0.9, size=2)
    far = island(degrees=2, size=3)
    large = island(degrees=4, size=4)
    assert kept(paper, main, near, far, large) == sorted(main + near + large)
    assert kept(plain_tail_cuts, main, far) == sorted(main + far)
    assert kept(paper, near, far) == sorted(near + far)


def test_the_events_mask_counts_only_when_asked_for(build, paper, subarray, event):
    geometry = subarray.tel[1].camera.geometry
    omega_without_mask = fit(paper, fresh(event)).omega
    for dl1 in event.dl1.tel.values():
        dl1.image_mask = tailcuts_clean(geometry, dl1.image, 20, 15)
    assert fit(paper, event).omega == omega_without_mask

    omega_with_mask = fit(build(use_event_mask=True), event).omega
    assert omega_with_mask != omega_without_mask
    same_thresholds = build(picture_threshold_pe=20, boundary_threshold_pe=15)
    assert omega_with_mask == fit(same_thresholds, event).omega


@pytest.mark.parametrize(
    ("rule", "charge", "delay", "is_kept"),
    [
        (REFINED_CLEANING, 8, 3, True),
        (REFINED_CLEANING, 8, 5, False),
        (REFINED_CLEANING, 12, 5, True),
        (REFINED_CLEANING, [30, 8], 3, True),
        (REFINED_CLEANING, [30, 8], 5, False),
        (PAPER_CLEANING, 8, 5, True),
    ],
)
def test_faint_neighbours_must_agree_in_time(toy, rule, charge, delay, is_kept):
    image = toy.noise(width=0.5)
    image[[500, 501]] = charge
    time = toy.noise(level=20, width=5, seed=1)
    time[[500, 501]] = [20, 20 + delay]
    prepared = toy.prepare(toy.batch(image, time=time), rule, **UNIT_PEDESTAL)
    assert first_cleaned_image(prepared) == ([500, 501] if is_kept else [])


def test_of_distant_small_islands_the_refined_cleaning_keeps_the_brightest_beside_its_peak(toy):
    image = toy.noise(width=0.5)
    image[[100, 101]] = [40, 6]
    image[[800, 801]] = [10, 10]
    assert first_cleaned_image(toy.prepare(toy.batch(image), **UNIT_PEDESTAL)) == [800, 801]


@pytest.mark.parametrize(("second_charge", "is_replaced"), [(6, True), (9, False)])
def test_the_fallback_serves_only_events_without_two_images(toy, second_charge, is_replaced):
    faint = toy.noise(width=0.5)
    faint[[500, 501]] = second_charge
    batch = toy.batch(toy.shower() + toy.noise(), faint)
    cleaned = toy.prepare(batch, PAPER_CLEANING, **UNIT_PEDESTAL).cleaned
    fallback = toy.prepare(batch, REFINED_CLEANING, **UNIT_PEDESTAL).cleaned
    assert cleaned.length[0, 0] < fallback.length[0, 0]

    expected = (fallback if is_replaced else cleaned).length[:, [0, 1, 1, 1, 1]]
    use_fallback_cleaning(batch, cleaned, fallback)
    np.testing.assert_array_equal(cleaned.length, expected)
    assert sorted(cleaned.pixel[toy.n_pixels :][:2]) == [500, 501]
