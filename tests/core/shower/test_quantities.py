from types import SimpleNamespace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import angular_separation

from ctapipe_3dmodel.core.geometry.parameters import SOURCE_X, SOURCE_Y
from ctapipe_3dmodel.core.shower.quantities import describe_showers, distance_to_axis

UNCERTAINTY_FIELDS = {
    "alt": "alt_uncert",
    "az": "az_uncert",
    "core_x": "core_uncert_x",
    "core_y": "core_uncert_y",
    "core_tilted_x": "core_tilted_uncert_x",
    "core_tilted_y": "core_tilted_uncert_y",
    "h_max": "h_max_uncert",
    "slant_depth": "slant_depth_uncert",
    "omega": "omega_uncert",
    "sigma_t": "sigma_t_uncert",
    "sigma_l": "sigma_l_uncert",
    "n_cherenkov": "n_cherenkov_uncert",
}


def describe(fitted_event, atmosphere=None, **changed_fields):
    fits = fitted_event.fits.copy()
    for name, value in changed_fields.items():
        fits[name] = value
    return describe_showers(fitted_event.prepared, atmosphere or fitted_event.atmosphere, fits)


def test_uncertainties_are_the_scatter_of_showers_drawn_from_the_covariance(fitted_event):
    fit = fitted_event.fits[0]
    # Smaller errors keep the propagation linear.
    covariance = 1e-4 * fit["covariance"]
    stated = describe(fitted_event, covariance=covariance)
    draws = np.random.default_rng(0).multivariate_normal(
        fit["parameters"], covariance, 2000, method="cholesky"
    )
    drawn = [describe(fitted_event, parameters=parameters) for parameters in draws]

    showers = np.concatenate([result.events for result in drawn])
    for name, uncertainty_name in UNCERTAINTY_FIELDS.items():
        scatter = showers[name].std()
        assert stated.events[uncertainty_name][0] == pytest.approx(scatter, rel=0.05), name
    distances = np.array([result.impacts["distance"] for result in drawn])
    np.testing.assert_allclose(stated.impacts["distance_uncert"], distances.std(axis=0), rtol=0.05)


@pytest.mark.parametrize("axis_ratio", [0.01, 0.3, 1.0])
def test_the_containment_radius_holds_68_percent_of_any_error_ellipse(fitted_event, axis_ratio):
    sigmas = 1e-3 * np.array([1, axis_ratio])
    rotation = np.array([[0.8, -0.6], [0.6, 0.8]])
    direction = np.ix_([SOURCE_X, SOURCE_Y], [SOURCE_X, SOURCE_Y])
    covariance = np.zeros_like(fitted_event.fits["covariance"][0])
    covariance[direction] = rotation @ np.diag(sigmas**2) @ rotation.T
    shower = describe(fitted_event, covariance=covariance).events[0]

    errors = np.random.default_rng(0).normal(0, sigmas, (200_000, 2))
    is_inside = np.linalg.norm(errors, axis=1) < shower["ang_distance_uncert"]
    assert is_inside.mean() == pytest.approx(0.68, abs=0.005)
    assert shower["roundness"] == pytest.approx(axis_ratio, rel=0.01)


def test_the_correction_for_refraction_lowers_the_direction(fitted_event, source):
    apparent, corrected = (
        describe(fitted_event, fitted_event.atmosphere._replace(refracts=refracts)).events[0]
        for refracts in (False, True)
    )
    # In flat layers, light bends by the difference of n times tan(zenith). n - 1 = 2.83e-4 for
    # Cherenkov light in air of 1.225 kg/m³.
    altitudes = [fitted_event.atmosphere.ground, apparent["h_max"]] * u.m
    at_ground, at_maximum = source.atmosphere_density_profile(altitudes).to_value(u.kg / u.m**3)
    pointing_altitude = fitted_event.prepared.fit_frames.events["altitude"][0]
    bending = 2.83e-4 * (at_ground - at_maximum) / 1.225 / np.tan(pointing_altitude)
    assert apparent["alt"] - corrected["alt"] == pytest.approx(bending, rel=0.02)


def test_offset_and_mean_impact_summarise_the_event(fitted_event):
    shower = fitted_event.showers.events[0]
    fit_frames = fitted_event.prepared.fit_frames
    pointing = fit_frames.events[0]
    offset = angular_separation(
        shower["az"], shower["alt"], pointing["azimuth"], pointing["altitude"]
    )
    assert shower["offset"] == pytest.approx(offset)

    distances = fitted_event.showers.impacts["distance"]
    intensities = fit_frames.image_moments["intensity"]
    assert shower["nearest_impact"] == distances.min()
    assert shower["mean_impact"] == pytest.approx(np.average(distances, weights=intensities))


def test_an_event_without_a_fit_is_nan(fitted_event):
    showers = describe(fitted_event, n_pixels=0)
    assert np.isnan(showers.events.view(float)).all()
    assert np.isnan(showers.impacts.view(float)).all()


def test_distance_to_axis_is_the_length_of_the_cross_product():
    rng = np.random.default_rng(0)
    alt, az = rng.uniform([0.3, 0], [1.5, 6.28], (20, 2)).T
    core_x, core_y = rng.normal(0, 200, (2, 20))
    point = np.array([30.0, -70.0, 15.0])

    # x points north and y west, and the azimuth runs from north towards east.
    axis = np.c_[np.cos(alt) * np.cos(az), -np.cos(alt) * np.sin(az), np.sin(alt)]
    core = np.c_[core_x, core_y, np.zeros(20)]
    expected = np.linalg.norm(np.cross(core - point, axis), axis=1)
    showers = SimpleNamespace(alt=alt, az=az, core_x=core_x, core_y=core_y)
    np.testing.assert_allclose(distance_to_axis(showers, point), expected)
