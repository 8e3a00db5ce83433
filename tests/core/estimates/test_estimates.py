"""How the outputs of the networks become estimates, tested with networks of constant output."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from ctapipe_3dmodel.core.estimates import paper_energy, refined_estimates
from ctapipe_3dmodel.core.estimates.feature_table import (
    SEPARATION_FEATURES,
    CalibrationScope,
    FeatureTable,
)
from ctapipe_3dmodel.core.geometry.parameters import LOG_SIZE, SOURCE_X, SOURCE_Y
from ctapipe_3dmodel.core.numerics.neural_network import NeuralNetwork

#: One standard deviation's equivalent, in scales of Student's t with 4 degrees of freedom.
SIGMA = stats.t(4).ppf(0.84)


def constant_network(*outputs):
    """Return a network whose only input, ``depth``, has the training range from -1 to 1."""
    weights = np.c_[outputs, np.zeros(len(outputs))]
    return NeuralNetwork(("depth",), np.array([-1.0]), np.array([1.0]), np.empty((0, 2)), weights)


STEREO_NETWORKS = {
    "energy": constant_network(0.25),
    "energy_spread": constant_network(np.log(0.1)),
    "direction_spread": constant_network(np.log(1.2)),
    "shift": constant_network(5.0),
    "gamma_features": constant_network(*np.zeros(2 * len(SEPARATION_FEATURES))),
    "gammaness": constant_network(3.0),
    "pixel_gammaness": constant_network(1.0),
    "gammaness_cut": constant_network(0.5),
    "pixel_energy": constant_network(0.125),
    "familiar": constant_network(0.0),
}
SINGLE_NETWORKS = STEREO_NETWORKS | {"head": constant_network(2.0)}


def estimate_event(scope=None, n_images=2, **features):
    features["inverse_images"] = 1 / n_images
    table = FeatureTable.from_features({name: [value] for name, value in features.items()})
    networks = refined_estimates.pack_refined_networks(STEREO_NETWORKS, SINGLE_NETWORKS)
    refined_estimates.add_refined_estimates(networks, scope or CalibrationScope(), table)
    return table.records[0]


def test_the_papers_energy_inverts_the_line():
    energy = np.array([0.1, 1.0, 30.0])
    features = {"log_photons": 1.1 * np.log(energy) + 15.3}
    line = constant_network(15.3 - paper_energy.TYPICAL_LOG_PHOTONS, np.log(1.1))
    estimates = paper_energy.predict_paper_estimates({"line": line}, features)
    np.testing.assert_allclose(np.exp(estimates["log_energy"]), energy)


def test_an_ordinary_event_gets_the_outputs_of_all_networks():
    row = estimate_event(size=1.0, step_size=0.5, misfit=2 * SIGMA)
    assert row["log_energy"] == pytest.approx(1.0 + 0.25 + 0.5 + 0.125)
    assert row["energy_spread"] == pytest.approx(0.1)
    assert row["widening"] == pytest.approx(1.2)
    assert row["goodness"] == pytest.approx(2)
    assert row["gammaness"] == pytest.approx(expit((3.0 + 1.0) / 2 - 0.5))
    assert (row["shift"], row["head"], row["widened"]) == (2, 1, 0)


def test_a_calibration_for_other_telescopes_gives_no_gammaness_and_no_shift():
    row = estimate_event(CalibrationScope(classifies=False), size=1.0, misfit=3.0)
    assert np.isnan(row["gammaness"])
    assert (row["shift"], row["goodness"], row["log_energy"]) == (0, 3.0, 1.25)


@pytest.mark.parametrize(("depth", "factor"), [(1.09, 1), (-2.1, 1.75), (100, 3)])
def test_uncertainties_grow_outside_the_training_range(depth, factor):
    row = estimate_event(n_images=1, depth=depth)
    assert row["widening"] == pytest.approx(1.2 * factor)
    assert row["energy_spread"] == pytest.approx(0.1 * factor)
    assert row["head"] == pytest.approx(expit(2.0 / factor))
    assert row["widened"] == (factor > 1)


def test_only_single_images_get_the_minimum_factor_of_an_unknown_telescope():
    scope = CalibrationScope(extrapolation_constants=(1.4, 1.5))
    assert estimate_event(scope, n_images=1)["widening"] == pytest.approx(1.2 * 1.4)
    assert estimate_event(scope, n_images=2)["widening"] == pytest.approx(1.2)


@pytest.mark.parametrize(
    ("name", "n_sigma", "is_outlier"),
    [
        ("misfit", 9, True),
        ("width", 9, True),
        ("image_width", 9, True),
        ("width", 4.9, False),
        ("width", -9, False),
        ("length", 9, False),
    ],
)
def test_a_very_wide_or_badly_fitting_event_loses_its_gammaness(name, n_sigma, is_outlier):
    gammaness = estimate_event(**{name: n_sigma * SIGMA})["gammaness"]
    if is_outlier:
        assert gammaness < 1e-3
    else:
        assert gammaness == estimate_event()["gammaness"]


@pytest.mark.parametrize(
    ("name", "with_feature", "without_feature"),
    [
        ("time_pace", {"timed": 0.5}, {"timed": 0}),
        ("log_omega", {"n_images": 2}, {"n_images": 1}),
        ("no_trigger_cost", {"n_non_triggered": 1}, {"n_non_triggered": 0}),
    ],
)
def test_a_feature_that_an_event_lacks_is_standardised_to_zero(name, with_feature, without_feature):
    rows = np.array(
        [estimate_event(**{name: 4.0}, **features) for features in (with_feature, without_feature)]
    )
    assert rows[f"{name}_standardised"] == pytest.approx([np.arcsinh(2), 0])
    columns = {column: rows[column] for column in rows.dtype.names}
    assert refined_estimates.has_feature(columns, name).tolist() == [True, False]


def test_the_shift_moves_all_parameters_along_the_likelihoods_valley(fitted_gammas, feature_table):
    is_valid = fitted_gammas.valid()
    feature_table.records["shift"] = 1.5
    feature_table.records["step_size"] = 0.25
    fits = fitted_gammas.final.fits.copy()
    refined_estimates.shift_fit_parameters(feature_table, fits)

    moves = (fits["parameters"] - fitted_gammas.final.fits["parameters"])[is_valid]
    moves[:, LOG_SIZE] -= 0.25
    rows = feature_table.records[is_valid]
    for parameter, component in ((SOURCE_X, "away_x"), (SOURCE_Y, "away_y")):
        expected = 1.5 * rows["away_error"] * rows[component]
        np.testing.assert_allclose(moves[:, parameter], expected, atol=1e-9)
    # Only along the valley does a move of 1.5 standard deviations cost no more than 1.5² in χ².
    information = np.linalg.inv(fits["covariance"][is_valid])
    chi2 = np.einsum("ei,eij,ej->e", moves, information, moves)
    np.testing.assert_allclose(chi2, 1.5**2, rtol=1e-4)
