"""The same showers, described another way, give the same answer."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import AltAz, SkyCoord
from ctapipe.coordinates import CameraFrame
from ctapipe.instrument import (
    CameraDescription,
    CameraGeometry,
    CameraReadout,
    TelescopeDescription,
)
from support.data import ENERGY, GEOMETRY
from support.events import fit, fresh, make_event, miss, parts, rebuilt, times_of
from support.photosphere import drawn_event, shower

N_EVENTS = 6


def with_camera(telescope, x, y, area=None, focal_length=15 * u.m, **options):
    old = telescope.camera.geometry
    options = {"pix_type": old.pix_type, "neighbors": old.neighbors} | options
    area = old.pix_area if area is None else area
    geometry = CameraGeometry(
        "other",
        np.arange(len(x)),
        x,
        y,
        area,
        frame=CameraFrame(focal_length=focal_length),
        **options,
    )
    readout = CameraReadout("other", 1 * u.GHz, np.ones((1, 4)), 1 * u.ns, 1, len(x), 16)
    return TelescopeDescription(
        "other", telescope.optics, CameraDescription("other", geometry, readout)
    )


def square(telescope):
    x, y = (axis.ravel() * 0.04 * u.m for axis in np.mgrid[-17.5:18, -17.5:18])
    return with_camera(
        telescope, x, y, np.full(x.size, 0.0016) * u.m**2, pix_type="square", neighbors=None
    )


# The default tolerance allows for single precision, in which the order of the telescopes counts.
def assert_same(
    reconstructor, other, bright, change=fresh, turn=0 * u.deg, tolerance=2e-4, energy=True
):
    """Compare events, changed for the other reconstructor, whose ground is turned."""
    for original in bright[:N_EVENTS]:
        one, two = fresh(original), change(original)
        expected, found = fit(reconstructor, one), fit(other, two)
        assert 0 <= found.az.value < 360
        found.az = found.az - turn
        assert miss(found, expected) < tolerance
        core = (found.core_x + 1j * found.core_y).value * np.exp(1j * turn.to_value(u.rad))
        assert abs(core - (expected.core_x + 1j * expected.core_y).value) < 500 * tolerance
        assert found.omega == pytest.approx(expected.omega, rel=20 * tolerance)
        if energy:
            assert u.isclose(
                *(e.dl2.stereo.energy[ENERGY].energy for e in (one, two)), rtol=20 * tolerance
            )
    return two


def test_other_ids_in_another_order(reconstructor, build, model, subarray, bright):
    ids = {1: 120, 2: 7, 3: 33, 4: 5}

    def renamed(by_id):
        return {ids[tel_id]: value for tel_id, value in by_id.items()}

    other = build(
        rebuilt(subarray, renamed(subarray.positions), renamed(subarray.tel)), model=model
    )
    event = assert_same(
        reconstructor, other, bright, lambda e: make_event(*map(renamed, (*parts(e), times_of(e))))
    )
    assert (
        sorted(event.dl2.stereo.geometry[GEOMETRY].telescopes)
        == sorted(event.dl2.tel)
        == [5, 7, 33, 120]
    )


def test_rotated_cameras(reconstructor, build, model, subarray, bright):
    telescope, descriptions = subarray.tel[1], {}
    for tel_id, angle in zip(subarray.tel, [10, -100.9, 45, 180] * u.deg, strict=True):
        places = (telescope.camera.geometry.pix_x + 1j * telescope.camera.geometry.pix_y) * np.exp(
            1j * angle.to_value(u.rad)
        )
        descriptions[tel_id] = with_camera(telescope, places.real, places.imag, cam_rotation=angle)
    assert_same(
        reconstructor, build(rebuilt(subarray, descriptions=descriptions), model=model), bright
    )


def test_the_focal_length_is_that_of_the_cameras_frame(
    reconstructor, build, model, subarray, bright
):
    old = subarray.tel[1].camera.geometry
    longer = with_camera(
        subarray.tel[1], 1.05 * old.pix_x, 1.05 * old.pix_y, 1.05**2 * old.pix_area, 15.75 * u.m
    )
    other = build(rebuilt(subarray, descriptions=dict.fromkeys(subarray.tel, longer)), model=model)
    assert_same(reconstructor, other, bright)


@pytest.mark.parametrize("turn", [37, 90, 180, 179.9, 285] * u.deg, ids=str)
def test_any_azimuth(build, model, subarray, bright, turn):
    cos, sin = np.cos(turn).value, np.sin(turn).value
    rotation = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
    field, positions = np.array([12.5, 0, 25.9]), subarray.positions.items()
    reconstructor = build(model=model, geomagnetic_field_ut=field.tolist())
    other = build(
        rebuilt(subarray, {t: rotation @ p for t, p in positions}),
        model=model,
        geomagnetic_field_ut=(rotation @ field).tolist(),
    )

    def turned(event):
        images, pointings = parts(event)
        return make_event(
            images, {t: (alt, az + turn) for t, (alt, az) in pointings.items()}, times_of(event)
        )

    assert_same(reconstructor, other, bright, turned, turn)


def test_a_hundred_telescopes(reconstructor, build, model, subarray, bright):
    positions = {
        t: [300 + 100 * (t % 10), 100 * (t // 10), 0] * u.m for t in range(5, 101)
    } | subarray.positions
    other = build(
        rebuilt(subarray, positions, dict.fromkeys(positions, subarray.tel[1])), model=model
    )
    assert_same(reconstructor, other, bright, energy=False)


def test_divergent_pointing(build, model, subarray, bright):
    """Each telescope is turned away, and its pixels are moved so that they see the same sky."""
    old, (altitude, azimuth) = subarray.tel[1].camera.geometry, parts(bright[0])[1][1]

    def frame(alt, az):
        return CameraFrame(
            focal_length=15 * u.m, telescope_pointing=SkyCoord(alt=alt, az=az, frame=AltAz())
        )

    sky = SkyCoord(old.pix_x, old.pix_y, frame=frame(altitude, azimuth)).transform_to(AltAz())
    shifts = {1: (1, 0), 2: (-1, 0), 3: (0, 3), 4: (0, -3)}
    pointings = {
        t: (altitude + up * u.deg, azimuth + aside * u.deg) for t, (up, aside) in shifts.items()
    }
    places = {t: sky.transform_to(frame(*pointing)) for t, pointing in pointings.items()}
    descriptions = {
        t: with_camera(subarray.tel[1], place.x, place.y) for t, place in places.items()
    }
    sharp = {"model": model, "optical_blur_growth": 0}
    other = build(rebuilt(subarray, descriptions=descriptions), **sharp)
    assert_same(
        build(**sharp),
        other,
        bright,
        lambda e: make_event(parts(e)[0], pointings, times_of(e)),
        tolerance=2e-3,
        energy=False,
    )


@pytest.mark.parametrize(("altitude", "azimuth"), [(90, 0), (90, 217), (89.6, 0)])
def test_the_zenith_itself(reconstructor, subarray, altitude, azimuth):
    true = shower(90 * u.deg, 0 * u.deg, n=2e7)
    event = drawn_event(
        true, subarray, dict.fromkeys(subarray.tel, (altitude * u.deg, azimuth * u.deg))
    )
    fitted = fit(reconstructor, event)
    assert miss(fitted, true) < 0.04
    assert np.hypot(fitted.core_x.value - 60, fitted.core_y.value + 40) < 8
    assert fitted.az_uncert <= 180 * u.deg


def test_square_pixels_beside_hexagonal_ones_off_axis(build, model, subarray):
    mixed = rebuilt(
        subarray, descriptions=subarray.tel | dict.fromkeys((1, 2), square(subarray.tel[1]))
    )
    true = shower(60.8 * u.deg, 43 * u.deg, distance=10_000, n=2e7)
    fitted = fit(
        build(mixed, model=model),
        drawn_event(true, mixed, dict.fromkeys(mixed.tel, (60 * u.deg, 45 * u.deg))),
    )
    assert fitted.telescopes == [1, 2, 3, 4]
    assert miss(fitted, true) < 0.04


def test_a_shower_in_a_hundred_telescopes(build, model, subarray):
    positions = {t + 1: [40 * (t % 10) - 180, 40 * (t // 10) - 180, 0] * u.m for t in range(100)}
    large = rebuilt(subarray, positions, dict.fromkeys(positions, subarray.tel[1]))
    true = shower(70.5 * u.deg, 1 * u.deg, n=2e7)
    fitted = fit(
        build(large, model=model),
        drawn_event(true, large, dict.fromkeys(positions, (70 * u.deg, 0 * u.deg))),
    )
    assert len(fitted.telescopes) > 90
    assert miss(fitted, true) < 0.02
