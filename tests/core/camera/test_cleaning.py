import numpy as np
import pytest
from ctapipe.image import dilate, tailcuts_clean
from hypothesis import assume, given
from hypothesis import strategies as st
from support.events import fit, fresh
from support.fitting import inside

from ctapipe_3dmodel.core.camera.bad_pixels import PIXEL_ABSENT


@pytest.fixture(scope="module")
def plain(build):
    return build(stray_pair_distance="180 deg", picture_threshold_pe=7)


@given(seed=st.integers(0, 10_000), noise=st.floats(1, 4))
def test_cleaning_and_rings_are_those_of_ctapipe(plain, subarray, event, seed, noise):
    noisy = fresh(event)
    for dl1 in noisy.dl1.tel.values():
        dl1.image = (
            (dl1.image + np.random.default_rng(seed).normal(0, noise, 960))
            .round()
            .astype(np.float32)
        )
    fitted = inside(plain, noisy)
    assume((fitted.pedestals.state != PIXEL_ABSENT).all())
    cleaned, geometry = fitted.cleaned, subarray.tel[1].camera.geometry
    for index, dl1 in enumerate(noisy.dl1.tel.values()):
        mask = tailcuts_clean(geometry, dl1.image, 7, 5)
        for length in cleaned.length[index, :2]:
            assert sorted(cleaned.pixel[960 * index :][:length]) == list(np.flatnonzero(mask))
            mask = dilate(geometry, mask)


def test_only_a_small_island_far_from_a_larger_island_is_dropped(build, plain, subarray, event):
    geometry = subarray.tel[1].camera.geometry
    distance = (
        np.hypot(geometry.pix_x - geometry.pix_x[0], geometry.pix_y - geometry.pix_y[0]).value / 15
    )

    def island(degrees, size):
        pixel = int(np.argmin(np.abs(np.degrees(distance) - degrees)))
        return [pixel, *geometry.neighbors[pixel][: size - 1]]

    def kept(reconstructor, *islands):
        event.dl1.tel[1].image = 20.0 * np.isin(np.arange(960), np.concatenate(islands)) + 0.1
        cleaned = inside(reconstructor, event).cleaned
        return sorted(cleaned.pixel[: cleaned.length[0, 0]])

    main, near, far, large = island(0.2, 5), island(0.9, 2), island(2, 3), island(4, 4)
    assert kept(build(), main, near, far, large) == sorted(main + near + large)
    assert kept(plain, main, far) == sorted(main + far)
    assert kept(build(), near, far) == sorted(near + far)


def test_the_events_mask_counts_only_when_asked_for(build, subarray, event):
    geometry, own = subarray.tel[1].camera.geometry, fit(build(), fresh(event)).omega
    for dl1 in event.dl1.tel.values():
        dl1.image_mask = tailcuts_clean(geometry, dl1.image, 20, 15)
    assert fit(build(), event).omega == own
    masked = fit(build(use_event_mask=True), event).omega
    assert masked != own
    assert masked == fit(build(picture_threshold_pe=20, boundary_threshold_pe=15), event).omega
