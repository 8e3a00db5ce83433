import numpy as np
from ctapipe.image import dilate, tailcuts_clean
from hypothesis import given
from hypothesis import strategies as st
from support.events import fit, fresh
from support.fitting import inside


@given(seed=st.integers(0, 10_000), noise=st.floats(1, 4))
def test_cleaning_and_rings_are_those_of_ctapipe(reconstructor, subarray, event, seed, noise):
    noisy = fresh(event)
    for dl1 in noisy.dl1.tel.values():
        dl1.image = (
            (dl1.image + np.random.default_rng(seed).normal(0, noise, 960))
            .round()
            .astype(np.float32)
        )
    cleaned, geometry = inside(reconstructor, noisy).cleaned, subarray.tel[1].camera.geometry
    for index, dl1 in enumerate(noisy.dl1.tel.values()):
        mask = tailcuts_clean(geometry, dl1.image, 7, 5)
        for length in cleaned.length[index]:
            assert sorted(cleaned.pixel[960 * index :][:length]) == list(np.flatnonzero(mask))
            mask = dilate(geometry, mask)


def test_the_events_mask_counts_only_when_asked_for(build, subarray, event):
    geometry, own = subarray.tel[1].camera.geometry, fit(build(), fresh(event)).omega
    for dl1 in event.dl1.tel.values():
        dl1.image_mask = tailcuts_clean(geometry, dl1.image, 20, 15)
    assert fit(build(), event).omega == own
    masked = fit(build(use_event_mask=True), event).omega
    assert masked != own
    assert masked == fit(build(picture_threshold_pe=20, boundary_threshold_pe=15), event).omega
