"""What is measured of each image, against what was put into it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.data import GEOMETRY
from support.events import fit, fresh, thinned
from support.fitting import inside

from ctapipe_3dmodel.core.camera.bad_pixels import PIXEL_ABSENT


@pytest.fixture(scope="module")
def refined(build):
    return build(model="refined")


def recorded(original, level, width, seed=0):
    event, rng = fresh(original), np.random.default_rng(seed)
    for tel_id, dl1 in event.dl1.tel.items():
        dl1.image = original.simulation.tel[tel_id].true_image + rng.normal(level, width, 960)
    return event


@settings(max_examples=30)
@given(level=st.floats(-2, 3), width=st.floats(0.7, 4), seed=st.integers(0, 1000))
def test_the_pedestal_is_measured_beside_the_shower(refined, bright, level, width, seed):
    refined(event := recorded(bright[seed % 10], level, width, seed))
    for telescope in event.dl2.tel.values():
        row = telescope.impact[GEOMETRY]
        assert row.pedestal_level == pytest.approx(level, abs=0.1 + 0.15 * width)
        assert row.pedestal_width == pytest.approx(width, abs=0.15 + 0.12 * width)
        assert row.picture_threshold == pytest.approx(level + 5.6 * width, abs=width)


def test_the_pedestal_may_vary_across_a_camera(refined, subarray, bright):
    x = subarray.tel[1].camera.geometry.pix_x.value
    level, width = 3 * x, np.where(x > 0, 2.5, 1.0)
    pedestals, inner = (
        inside(refined, recorded(bright[0], level, width)).pedestals,
        np.abs(x) > 0.25,
    )
    assert np.median(np.abs(pedestals.level[:960] - level)) < 0.4
    assert np.median(np.abs(pedestals.width[:960] / width - 1)[inner]) < 0.15


def test_traits_win_over_what_is_measured_which_is_still_written(build, bright):
    reconstructor = build(model="refined", pedestal_level_pe=0, pedestal_width_pe=1.15)
    event = recorded(bright[0], 1.5, 2.0)
    pedestals = inside(reconstructor, event).pedestals
    assert (set(pedestals.level), set(pedestals.width)) == ({0}, {np.float32(1.15)})
    reconstructor(event)
    assert event.dl2.tel[1].impact[GEOMETRY].pedestal_level == pytest.approx(1.5, abs=0.3)


def test_thresholds_are_the_published_ones_on_a_quiet_night_or_when_set(build, bright):
    def thresholds(event, **traits):
        fit(build(**traits), event)
        row = event.dl2.tel[1].impact[GEOMETRY]
        return row.picture_threshold, row.boundary_threshold

    assert thresholds(recorded(bright[0], 0, 1.15)) == (7, 5)
    assert thresholds(recorded(bright[0], 0, 3))[0] > 14
    assert thresholds(recorded(bright[0], 0, 3), picture_threshold_pe=7) == (7, 5)


def test_hot_and_dead_pixels_are_found_unflagged(refined, bright):
    original = max(bright, key=lambda event: np.sort(event.dl1.tel[1].image)[-12])
    event = fresh(original)
    image = event.dl1.tel[1].image
    dead, hot = image.argmax(), image.argmin()
    assert not (inside(refined, event).pedestals.state[:960] == PIXEL_ABSENT).any()
    image[dead], image[hot] = 0.3, 400
    assert set(np.flatnonzero(inside(refined, event).pedestals.state[:960] == PIXEL_ABSENT)) == {
        dead,
        hot,
    }


@pytest.mark.parametrize("shared", [True, False])
def test_a_star_is_what_all_cameras_see_in_one_direction(refined, subarray, event, shared):
    neighbours = subarray.tel[1].camera.geometry.neighbors
    for tel_id, dl1 in event.dl1.tel.items():
        pixel = 100 if shared else 20 + 30 * tel_id
        dl1.image[[pixel, *neighbours[pixel][:2]]] += [14, 9, 8]
    absent = inside(refined, event).pedestals.state.reshape(4, 960) == PIXEL_ABSENT
    assert absent[:, 100].all() if shared else not absent.any()


def test_the_extractor_is_told_from_the_times(refined, bright):
    def kind(event):
        condition = inside(refined, event).pedestals.images[0]
        return condition["timed"], condition["windowed"], condition["own_peak"]

    rng, own = np.random.default_rng(0), fresh(bright[0])
    own.dl1.tel[1].image += 1.5
    own.dl1.tel[1].peak_time = rng.uniform(0, 40, 960)
    assert kind(fresh(bright[0])) == (1, 1, 0)
    assert kind(own) == (1, 1, 1)
    assert kind(thinned(bright[0], 1.0, rng)) == (0, 0, 0)
