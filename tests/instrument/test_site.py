import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import EarthLocation
from ctapipe.core import ToolConfigurationError
from support.data import GAMMAS, GEOMETRY, reconstruct
from support.events import fit, fresh, rebuilt

from ctapipe_3dmodel.core.geometry.atmosphere_table import refraction_angles
from ctapipe_3dmodel.instrument.site import look_up_site_field, simulated_field
from ctapipe_3dmodel.reconstructor import get_engine

NOWHERE = EarthLocation(lon=0 * u.deg, lat=0 * u.deg, height=0 * u.m)


def test_the_field_of_a_header_and_of_a_known_site_agree(subarray):
    header = simulated_field(28.76 * u.uT, -64.24 * u.deg, 0 * u.deg)
    np.testing.assert_allclose(header, look_up_site_field(subarray.reference_location), atol=0.05)
    assert np.isnan(look_up_site_field(NOWHERE)).all()


def test_the_field_is_the_simulations_unless_it_is_set():
    def altitudes(**traits):
        return np.asarray(reconstruct(GAMMAS, model="refined", **traits)[f"{GEOMETRY}_alt"])

    own, same = altitudes(), altitudes(geomagnetic_field_ut=[12.5, 0, 25.9])
    other = altitudes(geomagnetic_field_ut=[0, 50, 0])
    assert np.nanmedian(np.abs(same - own)) < 1e-4 < 1e-3 < np.nanmedian(np.abs(other - own))


def test_refraction_lifts_a_shower_by_what_the_simulations_show(build):
    air = get_engine(build(model="refined")).setup.refined.air
    lift = refraction_angles(air, 11_500.0, np.cos(np.radians(46)))[0]
    assert np.degrees(lift) == pytest.approx(0.008, abs=0.002)


def test_an_array_that_stands_nowhere_is_asked_for_its_altitude(build, subarray, event):
    with pytest.raises(ToolConfigurationError, match="ground_altitude"):
        build(rebuilt(subarray, location=NOWHERE))
    stated = build(rebuilt(subarray, location=NOWHERE), ground_altitude="1800 m")
    assert fit(stated, fresh(event)).h_max == fit(build(), event).h_max
