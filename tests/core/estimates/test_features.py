"""Features against their definitions, on which stored calibrations rely."""

import numpy as np
import pytest
from astropy.coordinates import angular_separation

from ctapipe_3dmodel.core.estimates.condition_features import compute_condition_features
from ctapipe_3dmodel.core.estimates.feature_table import CalibrationScope
from ctapipe_3dmodel.core.geometry.parameters import CENTRE_X, CENTRE_Y, SOURCE_X, SOURCE_Y

SOURCE = [SOURCE_X, SOURCE_Y]
CENTRE = [CENTRE_X, CENTRE_Y]


def test_away_is_the_major_axis_of_the_error_ellipse(fitted_gammas, feature_table):
    is_valid = fitted_gammas.valid()
    rows = feature_table.records[is_valid]
    fits = fitted_gammas.final.fits[is_valid]
    variances, axes = np.linalg.eigh(fits["covariance"][:, SOURCE][:, :, SOURCE])
    maximum_to_source = fits["parameters"][:, SOURCE] - fits["parameters"][:, CENTRE]
    major_axis = axes[:, :, 1]
    major_axis *= np.sign((major_axis * maximum_to_source).sum(axis=1))[:, None]

    np.testing.assert_allclose(np.c_[rows["away_x"], rows["away_y"]], major_axis, atol=1e-6)
    np.testing.assert_allclose(rows["away_error"], np.sqrt(variances[:, 1]))


def test_image_features_are_weighted_by_intensity_and_signed_outwards(fitted_gammas, feature_table):
    fit_frames = fitted_gammas.final.prepared.fit_frames
    for event in np.flatnonzero(fitted_gammas.valid()):
        fit_frame = fit_frames.events[event]
        images = fit_frames.image_moments[fit_frame["moments_start"] :]
        images = images[: fit_frame["n_used_images"]]
        source_x, source_y = fitted_gammas.final.fits["parameters"][event, SOURCE]
        alpha = np.arctan2(images["y"] - source_y, images["x"] - source_x) - images["psi"]
        per_image = {
            "image_width": np.log(images["width"] / 1e-3),
            "skewness": np.cos(alpha) * images["skewness"],
            "time_slope": np.cos(alpha) * images["time_slope"] / (images["length"] / 1e-3),
            "displacement": np.hypot(images["x"] - source_x, images["y"] - source_y) / 10e-3,
            "askew": np.abs(np.sin(alpha)),
        }
        row = feature_table.records[event]
        for name, values in per_image.items():
            mean = np.average(values, weights=images["intensity"])
            assert row[name] == pytest.approx(mean, abs=2e-3), name
        relative_intensity = images["intensity"] / images["intensity"].mean()
        assert row["faintest"] == pytest.approx(np.log(relative_intensity.min()))


def test_disagreement_is_the_angle_between_the_two_fits(fitted_gammas, feature_table):
    has_both = fitted_gammas.valid() & (fitted_gammas.paper.fits["n_pixels"] > 0)
    paper = fitted_gammas.paper.showers.events[has_both]
    refined = fitted_gammas.final.showers.events[has_both]
    angle = angular_separation(paper["az"], paper["alt"], refined["az"], refined["alt"])
    expected = np.log(0.5 + angle / refined["ang_distance_uncert"])
    found = feature_table.records["disagreement"][has_both]
    # The feature treats the sky as flat, which is right only for small angles.
    is_small = angle < np.radians(0.5)
    assert is_small.sum() > 40
    np.testing.assert_allclose(found[is_small], expected[is_small], atol=0.01)


@pytest.mark.parametrize(
    ("zenith_deg", "applies"), [((18.0, 22.0), True), ((0.0, 18.0), False), ((22.0, 90.0), False)]
)
def test_a_calibration_applies_only_in_its_range_of_zenith(fitted_gammas, zenith_deg, applies):
    table = compute_condition_features(fitted_gammas.final, CalibrationScope(zenith_deg=zenith_deg))
    is_valid = fitted_gammas.valid()
    np.testing.assert_array_equal(table.records["calibration_applies"], is_valid & applies)
    assert not table.numbers[~is_valid].any()
