"""Single steps of Fisher scoring on a quadratic cost, whose minimum and Hessian are known."""

import numpy as np
import pytest
from support.fitting import zero_record

from ctapipe_3dmodel.core.fitting.line_of_sight import POINT_DTYPE
from ctapipe_3dmodel.core.fitting.scoring_step import (
    DESCENT_DTYPE,
    judge_step,
    propose_restart,
    propose_step,
    reset_descent,
)
from ctapipe_3dmodel.core.geometry.parameters import LOG_LENGTH, N_PARAMETERS, PARAMETER_STEP_SCALES


def random_precision_matrix(seed):
    rows = np.random.default_rng(seed).normal(size=(40, N_PARAMETERS)) / PARAMETER_STEP_SCALES
    return 100 * rows.T @ rows


INFORMATION = random_precision_matrix(seed=0)
HESSIAN = INFORMATION + 0.3 * random_precision_matrix(seed=1)


def point_at(parameters, hessian=HESSIAN):
    """Evaluate a quadratic cost whose minimum lies at zero."""
    point = zero_record(POINT_DTYPE)
    point.parameters[:] = parameters
    point.value = 0.5 * parameters @ hessian @ parameters
    point.gradient[:] = hessian @ parameters
    point.information[:] = INFORMATION
    return point


@pytest.fixture
def descent():
    descent = zero_record(DESCENT_DTYPE)
    descent.lower[:] = -100
    descent.upper[:] = 100
    reset_descent(descent)
    return descent


def take_step(current, descent, hessian=HESSIAN):
    trial = zero_record(POINT_DTYPE)
    assert propose_step(current, descent, trial)
    return point_at(trial.parameters, hessian)


def test_an_undamped_step_is_newtons(descent):
    descent.damping = 0
    current = point_at(0.3 * PARAMETER_STEP_SCALES, INFORMATION)
    trial = take_step(current, descent, INFORMATION)
    np.testing.assert_allclose(trial.parameters / PARAMETER_STEP_SCALES, 0, atol=1e-5)
    assert descent.predicted_decrease == pytest.approx(current.value)


@pytest.mark.parametrize("parameter", range(N_PARAMETERS))
def test_a_step_is_at_most_one_step_scale_long(descent, parameter):
    descent.damping = 0
    start = np.zeros(N_PARAMETERS)
    start[parameter] = 5 * PARAMETER_STEP_SCALES[parameter]
    trial = take_step(point_at(start, INFORMATION), descent, INFORMATION)
    assert trial.parameters[parameter] == pytest.approx(0.8 * start[parameter], rel=1e-4)


def test_the_corrected_hessian_satisfies_the_secant_equation(descent):
    current = point_at(0.3 * PARAMETER_STEP_SCALES)
    for _ in range(3):
        trial = take_step(current, descent)
        assert judge_step(current, trial, descent)
        step = trial.parameters - current.parameters
        explained = (INFORMATION + descent.correction) @ step
        np.testing.assert_allclose(explained, HESSIAN @ step, rtol=1e-8)
        np.testing.assert_allclose(descent.correction, descent.correction.T, rtol=1e-8)
        current = trial


@pytest.mark.parametrize(
    ("gain_ratio", "is_accepted", "damping_rises"),
    [(1.0, True, False), (0.4, True, False), (0.1, True, True), (-0.1, False, True)],
)
def test_the_damping_rises_after_a_poor_step(descent, gain_ratio, is_accepted, damping_rises):
    damping_before = descent.damping
    current = point_at(0.3 * PARAMETER_STEP_SCALES)
    trial = take_step(current, descent)
    trial.value = current.value - gain_ratio * descent.predicted_decrease
    assert judge_step(current, trial, descent) == is_accepted
    assert (descent.damping > damping_before) == damping_rises


@pytest.mark.parametrize("n_sigma", [2.0, -2.0])
def test_a_restart_lies_on_the_profile_of_the_length(descent, n_sigma):
    start = zero_record(POINT_DTYPE)
    assert propose_restart(point_at(np.zeros(N_PARAMETERS)), n_sigma, descent, start)
    length_sigma = np.sqrt(np.linalg.inv(INFORMATION)[LOG_LENGTH, LOG_LENGTH])
    chi2 = start.parameters @ INFORMATION @ start.parameters
    assert start.parameters[LOG_LENGTH] == pytest.approx(n_sigma * length_sigma, rel=1e-4)
    assert chi2 == pytest.approx(n_sigma**2, rel=1e-4)
