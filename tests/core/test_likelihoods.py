"""The likelihoods against scipy's distributions, and the derivatives against finite differences."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import nbinom
from support.events import fresh
from support.fitting import inside, zero_record

from ctapipe_3dmodel.core.camera.extractor_bias import mean_reading
from ctapipe_3dmodel.core.camera.pixel_blocks import (
    BLOCK_DTYPE,
    MAX_EXPECTED_CHARGE,
    ROLE_CHARGES,
    ROLE_NON_TRIGGERED,
    ROLE_TIMES,
)
from ctapipe_3dmodel.core.fitting.line_of_sight import POINT_DTYPE, WORKSPACE_DTYPE
from ctapipe_3dmodel.core.fitting.objective import evaluate_workspaces
from ctapipe_3dmodel.core.geometry.parameters import LOG_SIZE, PARAMETER_STEP_SCALES
from ctapipe_3dmodel.core.paper.equations import pixel_cost
from ctapipe_3dmodel.core.paper.likelihood import add_poisson_gauss_cost, tabulate_coefficients
from ctapipe_3dmodel.core.refined.likelihood import (
    add_negative_binomial_cost,
    add_no_trigger_cost,
)
from ctapipe_3dmodel.core.refined.shape import ONE
from ctapipe_3dmodel.core.refined.shape_derivatives import property_derivatives


class OnePixel:
    """Records on which a likelihood runs as plain Python.

    A block holds at least eight pixels, so it has eight copies with a weight of 1/8 each.
    """

    def __init__(self, prediction, **rows):
        self.blocks = np.zeros(1, BLOCK_DTYPE)
        defaults = {"count": 8, "weight": 1 / 8, "ceiling": MAX_EXPECTED_CHARGE}
        for name, value in (defaults | rows).items():
            self.blocks[name] = value
        self.block = self.blocks.view(np.recarray)[0]
        self.workspace = zero_record(WORKSPACE_DTYPE)
        self.workspace.light[:] = prediction
        self.point = zero_record(POINT_DTYPE)


def paper_likelihood(expected, width=0.4, **rows):
    """Return -ln ℓ of one pixel, and its derivative by ln q_th."""
    pixel = OnePixel(np.log(expected), width=width, **rows)
    table = tabulate_coefficients(pixel.blocks, width)[0]
    add_poisson_gauss_cost(pixel.block, table, pixel.workspace, pixel.point)
    return pixel.point.value, pixel.workspace.slope.sum()


def refined_likelihood(expected, **rows):
    """Return -ln ℓ of one pixel for ν = 10, and its derivative by μ."""
    pixel = OnePixel(expected, **rows)
    add_negative_binomial_cost(10.0, pixel.block, pixel.workspace, pixel.point)
    return pixel.point.value, pixel.workspace.slope.sum()


def no_trigger_likelihood(expected):
    """Return -ln ℓ of a telescope with a threshold of 30 p.e., and its derivative by μ."""
    pixel = OnePixel(expected, measured=np.log(30), width=0.3)
    add_no_trigger_cost(pixel.block, pixel.workspace, pixel.point)
    return pixel.point.value, pixel.workspace.slope.sum()


@given(
    charge=st.floats(0, 5000),
    width=st.floats(0.2, 3),
    first=st.floats(1e-9, 6000),
    second=st.floats(0.1, 100),
)
def test_paper_likelihood_is_the_sum_of_appendix_2(charge, width, first, second):
    first_cost, _ = paper_likelihood(first, width, measured=charge)
    second_cost, _ = paper_likelihood(second, width, measured=charge)
    printed_difference = pixel_cost(charge, first, width) - pixel_cost(charge, second, width)
    assert first_cost - second_cost == pytest.approx(printed_difference, rel=1e-8, abs=1e-6)


@pytest.mark.parametrize("charge", [0, 5, 3000])
def test_paper_likelihood_vanishes_for_a_perfect_prediction_without_smearing(charge):
    cost, _ = paper_likelihood(max(charge, 1e-9), width=0.1, measured=charge)
    assert cost == pytest.approx(0, abs=1e-6)


@given(count=st.integers(1, 3000), expected=st.floats(0.1, 3000), variance=st.floats(0.003, 0.3))
def test_refined_deviance_is_that_of_a_negative_binomial(count, expected, variance):
    cost, _ = refined_likelihood(expected, measured=count, fano=1, relative_variance=variance)
    k = 1 / variance
    saturated_model = nbinom.logpmf(count, k, k / (k + count))
    fitted_model = nbinom.logpmf(count, k, k / (k + expected))
    deviance = 2 * (saturated_model - fitted_model)
    assert cost == pytest.approx(5 * np.log1p(deviance / 10), abs=1e-7)


@given(light=st.floats(0, 1000), bias=st.floats(0, 5))
def test_the_charge_deficit_becomes_a_smaller_fraction_as_the_signal_grows(light, bias):
    light = np.float64(light)
    bias = np.float64(bias)
    reading, slope = mean_reading(light, bias)
    assert max(light - bias, 0.25 * light) - 1e-9 <= reading <= light
    next_reading, _ = mean_reading(light + 1e-9, bias)
    assert slope == pytest.approx((next_reading - reading) / 1e-9, abs=2e-3)


@pytest.mark.parametrize(("light", "is_penalised"), [(0.0, False), (1.9, False), (5.0, True)])
def test_a_suppressed_pixel_is_an_upper_limit(light, is_penalised):
    cost, slope = refined_likelihood(
        light, measured=2, floor=2, width=1, fano=1.5, relative_variance=0.03
    )
    assert (cost > 1e-9) == is_penalised
    assert (slope > 0) == is_penalised


@pytest.mark.parametrize("likelihood", [paper_likelihood, refined_likelihood])
def test_a_saturated_pixel_is_a_lower_limit(likelihood):
    rows = {"measured": 100, "ceiling": 100, "width": 0.4, "fano": 1.5, "relative_variance": 0.03}
    cost_at_limit, _ = likelihood(100.0, **rows)
    cost_above, slope_above = likelihood(500.0, **rows)
    cost_below, slope_below = likelihood(50.0, **rows)
    assert cost_above == pytest.approx(cost_at_limit, abs=1e-6)
    assert slope_above == 0
    assert cost_below > cost_at_limit + 1
    assert slope_below < 0


@pytest.mark.parametrize("light", [5.0, 30.0, 100.0])
def test_slope_of_the_no_trigger_cost_agrees_with_finite_differences(light):
    cost, slope = no_trigger_likelihood(light)
    next_cost, _ = no_trigger_likelihood(light + 1e-6)
    assert slope == pytest.approx((next_cost - cost) / 1e-6, rel=1e-4)


def assert_gradient_agrees_with_finite_differences(fitted, parameters):
    numeric = []
    for step in np.diag(1e-5 * PARAMETER_STEP_SCALES):
        above = fitted.point(parameters + step)["value"]
        below = fitted.point(parameters - step)["value"]
        numeric.append((above - below) / 2e-5)
    analytic = fitted.point(parameters)["gradient"] * PARAMETER_STEP_SCALES
    tolerance = 2e-4 * np.abs(numeric).max() + 0.02
    np.testing.assert_allclose(analytic, numeric, rtol=2e-4, atol=tolerance)


@settings(max_examples=20)
@given(number=st.integers(0, 20), shift=st.lists(st.floats(-0.1, 0.1), min_size=8, max_size=8))
def test_gradient_agrees_with_finite_differences(reconstructor, bright, number, shift):
    fitted = inside(reconstructor, fresh(bright[number]))
    parameters = fitted.fit["parameters"] + PARAMETER_STEP_SCALES * shift
    assert_gradient_agrees_with_finite_differences(fitted, parameters)


def test_gradient_is_right_for_a_shower_that_reaches_behind_the_telescopes(build, event):
    # Only then does the paper's C differ from 1.
    fitted = inside(build(), event)
    parameters = fitted.fit["parameters"].copy()
    parameters[4:7] = np.log([2600, 4000, 150])  # the distance, σ_L and σ_T
    assert_gradient_agrees_with_finite_differences(fitted, parameters)


@pytest.fixture(scope="module")
def refined(build):
    return build(model="refined")


def test_a_non_triggered_telescope_asks_for_less_light(refined, event):
    del event.dl1.tel[4]
    event.trigger.tels_with_trigger = np.array([1, 2, 3])
    without_term = inside(refined, event)
    with_term = inside(refined, event, non_triggered=[3])
    assert set(without_term.pixels.blocks["role"]) == {ROLE_CHARGES, ROLE_TIMES}
    assert with_term.pixels.in_use(ROLE_NON_TRIGGERED).sum() == 1

    def no_trigger_cost(parameters):
        return with_term.point(parameters)["value"] - without_term.point(parameters)["value"]

    # The telescope would have seen this shower well, so only dead time explains its silence.
    parameters = without_term.fit["parameters"]
    assert no_trigger_cost(parameters) == pytest.approx(3.5, abs=0.3)
    parameters[LOG_SIZE] -= 5
    assert no_trigger_cost(parameters) < 0.3


def test_derivatives_by_the_components_properties_agree_with_finite_differences(refined, event):
    fitted = inside(refined, event)
    model = fitted.model
    arguments = (fitted.fit_frames.events, fitted.pixels, fitted.fit["parameters"][np.newaxis])
    in_use = fitted.pixels.in_use()
    charges = evaluate_workspaces(model, *arguments)["light"]
    derivatives = property_derivatives(model, *arguments)
    n_components, n_properties, _ = model.shape.shape
    for component, property_index in np.ndindex(n_components, n_properties):
        shape = model.shape.copy()
        shape[component, property_index, ONE] += 1e-6
        changed_charges = evaluate_workspaces(model._replace(shape=shape), *arguments)["light"]
        numeric = (changed_charges - charges) / 1e-6
        analytic = derivatives[:, component, property_index]
        np.testing.assert_allclose(analytic[in_use], numeric[in_use], rtol=1e-3, atol=1e-4)
