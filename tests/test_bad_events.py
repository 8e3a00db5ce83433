import astropy.units as u
import numpy as np
import pytest
from ctapipe.containers import ArrayEventContainer, EventType
from hypothesis import given, settings
from hypothesis import strategies as st
from support.data import GEOMETRY
from support.events import fit, fresh, make_event, miss, parts

from ctapipe_3dmodel import Status


def containers(event):
    impacts = [tel.impact[GEOMETRY] for tel in event.dl2.tel.values()]
    return [
        container for results in event.dl2.stereo.values() for container in results.values()
    ], impacts


def numbers(container):
    values = (getattr(value, "value", value) for value in container.values())
    return np.array([value for value in values if isinstance(value, float)])


def assert_invalid(reconstructor, event, status):
    assert fit(reconstructor, event).status == status
    rows, impacts = containers(event)
    assert [(row.is_valid, row.telescopes) for row in rows] == [(False, [])] * 3
    assert all(np.isnan(numbers(row)).all() for row in rows + impacts)


def test_one_telescope(reconstructor, event):
    images, pointings = parts(event)
    assert_invalid(reconstructor, make_event({1: images[1]}, pointings), Status.TOO_FEW_IMAGES)


def test_empty_event(reconstructor):
    assert_invalid(reconstructor, ArrayEventContainer(), Status.TOO_FEW_IMAGES)


@pytest.mark.parametrize("charge", [0, -50, np.nan, np.inf])
def test_cameras_without_a_usable_pixel(reconstructor, event, charge):
    for dl1 in event.dl1.tel.values():
        dl1.image[:] = charge
    assert_invalid(reconstructor, event, Status.TOO_FEW_IMAGES)


def test_parallel_images(reconstructor, event):
    images, pointings = parts(event)
    assert_invalid(
        reconstructor, make_event({1: images[1], 3: images[1]}, pointings), Status.PARALLEL_IMAGES
    )


def test_nearly_parallel_images_are_fitted_with_a_large_error(reconstructor, event):
    images, pointings = parts(event)
    noisy = images[1] + np.random.default_rng(0).normal(0, 1, 960)
    shower = fit(reconstructor, make_event({1: images[1], 3: noisy}, pointings))
    assert (
        not shower.is_valid
        or shower.ang_distance_uncert > fit(reconstructor, event).ang_distance_uncert
    )


@pytest.mark.parametrize("kind", ["SKY_PEDESTAL", "PEDESTAL", "FLATFIELD", "SINGLE_PE", "MUON"])
def test_other_event_types(reconstructor, event, kind):
    event.trigger.event_type = EventType[kind]
    assert_invalid(reconstructor, event, Status.NOT_A_SHOWER)


@pytest.mark.parametrize("altitude", [np.nan, np.inf, -5])
def test_no_pointing(reconstructor, event, altitude):
    for monitoring in event.monitoring.tel.values():
        monitoring.pointing.altitude = altitude * u.deg
    assert_invalid(reconstructor, event, Status.NO_POINTING)


def test_missing_images_are_explained_once(build, event, caplog):
    for dl1 in event.dl1.tel.values():
        dl1.image = None
    reconstructor = build()
    for _ in range(2):
        assert_invalid(reconstructor, event, Status.NO_IMAGES)
    assert caplog.text.count("--write-images") == 1


def test_an_image_of_the_wrong_shape_is_left_out(build, event, caplog):
    event.dl1.tel[2].image = np.ones((2, 960))
    assert fit(build(), event).telescopes == [1, 3, 4]
    assert "Select a gain" in caplog.text


def test_a_star_does_not_drag_the_refined_fit(build, subarray, bright):
    geometry, reconstructor, moved = subarray.tel[1].camera.geometry, build(model="refined"), []
    for original in bright[:20]:
        starry = fresh(original)
        starry.dl1.tel[1].image[[100, *geometry.neighbors[100][:2]]] += 60
        moved.append(miss(fit(reconstructor, starry), fit(reconstructor, fresh(original))))
    assert np.quantile(moved, 0.8) < 0.01


ANGLES = st.one_of(st.floats(-1, 4), st.floats(), st.just(np.pi / 2))


@settings(max_examples=150)
@given(
    data=st.data(),
    seed=st.integers(0, 2**31),
    scale=st.sampled_from([0, 1e-3, 1, 1, 1, 30, 1e4, 1e30]),
)
def test_any_images_and_any_pointing_give_finite_or_invalid_rows(
    reconstructor, gammas, data, seed, scale
):
    rng = np.random.default_rng(seed)
    images, pointings = parts(gammas[seed % len(gammas)])
    common = data.draw(st.one_of(st.just((1.2, 3.1)), st.tuples(ANGLES, ANGLES)))
    for tel_id, image in images.items():
        images[tel_id] = image = scale * image.astype(float) + rng.normal(
            0, rng.choice([0, 1, 4, 50]), 960
        )
        for value in data.draw(st.lists(st.floats(), max_size=3)):
            image[rng.choice(960, rng.choice([1, 30, 900]))] = value
        own = data.draw(st.tuples(ANGLES, ANGLES)) if rng.random() < 0.1 else common
        pointings[tel_id] = own[0] * u.rad, own[1] * u.rad
    event = make_event(images, pointings)
    shower = fit(reconstructor, event)
    assert shower.is_valid == (shower.status == Status.OK)
    for row in containers(event)[0]:
        assert (np.isfinite(numbers(row)) == row.is_valid).all()
    for row in containers(event)[1]:
        assert (np.isfinite(numbers(row)) == shower.is_valid).all()


@settings(max_examples=5)
@given(order=st.permutations(range(12)))
def test_results_do_not_depend_on_the_order_of_events(reconstructor, gammas, order):
    in_order = [numbers(fit(reconstructor, fresh(event))) for event in gammas[:12]]
    for index in order:
        np.testing.assert_array_equal(
            numbers(fit(reconstructor, fresh(gammas[index]))), in_order[index]
        )
