import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import EarthLocation
from ctapipe.core import ToolConfigurationError
from support.data import GAMMAS, GEOMETRY, reconstruct
from support.events import fit, fresh, rebuilt

from ctapipe_3dmodel.core.geometry.atmosphere_table import refraction_angles
from ctapipe_3dmodel.instrument.site import (
    choose_ground_altitude,
    convert_header_field,
    find_simulated_altitude,
    look_up_site_field,
)
from ctapipe_3dmodel.reconstructor import get_engine

NOWHERE = EarthLocation(lon=0 * u.deg, lat=0 * u.deg, height=0 * u.m)


def test_the_field_of_a_header_and_of_a_known_site_agree(subarray):
    from_header = convert_header_field(28.76 * u.uT, -64.24 * u.deg, 0 * u.deg)
    from_site = look_up_site_field(subarray.reference_location)

    np.testing.assert_allclose(from_header, from_site, atol=0.05)
    assert np.isnan(look_up_site_field(NOWHERE)).all()


def test_a_positive_declination_turns_the_field_to_the_east():
    towards_east = convert_header_field(30 * u.uT, 0 * u.deg, 90 * u.deg)
    without_declination = convert_header_field(30 * u.uT, 0 * u.deg, np.nan * u.deg)

    np.testing.assert_allclose(towards_east, [0, -30, 0], atol=1e-9)
    np.testing.assert_allclose(without_declination, [30, 0, 0], atol=1e-9)


def test_the_field_is_the_simulations_unless_it_is_set():
    def fit_altitudes(**traits):
        events = reconstruct(GAMMAS, model="refined", **traits)
        return np.asarray(events[f"{GEOMETRY}_alt"])

    by_default = fit_altitudes()
    with_same_field = fit_altitudes(geomagnetic_field_ut=[12.5, 0, 25.9])
    with_other_field = fit_altitudes(geomagnetic_field_ut=[0, 50, 0])

    assert np.nanmedian(np.abs(with_same_field - by_default)) < 1e-4
    assert np.nanmedian(np.abs(with_other_field - by_default)) > 1e-3


def test_refraction_lifts_a_shower_by_what_the_simulations_show(build):
    atmosphere = get_engine(build(model="refined")).setup.refined.air
    axis_lift = refraction_angles(atmosphere, 11_500.0, np.cos(np.radians(46)))[0]
    assert np.degrees(axis_lift) == pytest.approx(0.008, abs=0.002)


def test_an_array_that_stands_nowhere_is_asked_for_its_altitude(build, subarray, event):
    unlocated_subarray = rebuilt(subarray, location=NOWHERE)
    with pytest.raises(ToolConfigurationError, match="ground_altitude"):
        build(unlocated_subarray)

    with_altitude = build(unlocated_subarray, ground_altitude="1800 m")
    assert fit(with_altitude, fresh(event)).h_max == fit(build(), event).h_max


def test_the_altitude_is_the_users_else_the_sites_else_the_simulations():
    site = EarthLocation(lon=10 * u.deg, lat=20 * u.deg, height=2200 * u.m)

    assert choose_ground_altitude(site, 0.0, 1800.0) == 0
    assert choose_ground_altitude(site, None, 1800.0) == 2200
    assert choose_ground_altitude(NOWHERE, None, 1800.0) == 1800


def test_simulation_runs_give_an_altitude_only_if_they_agree():
    assert find_simulated_altitude([np.nan * u.m, 1800 * u.m, 1.8 * u.km]) == 1800
    assert find_simulated_altitude([1800 * u.m, 1835 * u.m]) is None
    assert find_simulated_altitude([]) is None
