import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import nbinom
from support.events import fresh
from support.fitting import inside

from ctapipe_3dmodel.core.camera.pixel_blocks import (
    DOUBLE_BLOCK_DTYPE,
    MAX_EXPECTED_CHARGE,
    ROLE_CHARGES,
    ROLE_NON_TRIGGERED,
    ROLE_TIMES,
)
from ctapipe_3dmodel.core.fitting.line_of_sight import POINT_DTYPE, workspace_dtype
from ctapipe_3dmodel.core.fitting.objective import evaluate_workspaces
from ctapipe_3dmodel.core.geometry.parameters import PARAMETER_STEP_SCALES
from ctapipe_3dmodel.core.paper import likelihood as paper
from ctapipe_3dmodel.core.paper.equations import pixel_cost
from ctapipe_3dmodel.core.refined import likelihood as refined
from ctapipe_3dmodel.core.refined.shape_derivatives import property_derivatives


def one_pixel(light, **values):
    """Return records for the likelihoods to run on as plain Python."""
    kinds = DOUBLE_BLOCK_DTYPE, workspace_dtype(DOUBLE_BLOCK_DTYPE), POINT_DTYPE
    block, workspace, point = (np.zeros(1, kind).view(np.recarray) for kind in kinds)
    for name, value in (
        {"count": 8, "weight": 1 / 8, "ceiling": MAX_EXPECTED_CHARGE} | values
    ).items():
        block[name] = value
    workspace["light"] = light
    return block, workspace[0], point[0]


@given(
    charge=st.floats(0, 5000),
    width=st.floats(0.2, 3),
    first=st.floats(1e-9, 6000),
    second=st.floats(0.1, 100),
)
def test_paper_likelihood_is_the_sum_of_appendix_2(charge, width, first, second):
    def ours(expected):
        block, workspace, point = one_pixel(np.log(expected), measured=charge, width=width)
        table = paper.tabulate(np.asarray(block).view(DOUBLE_BLOCK_DTYPE), width)[0]
        paper.compare(block[0], table, workspace, point)
        return point.value

    def printed(expected):
        return pixel_cost(charge, expected, width)

    assert ours(first) - ours(second) == pytest.approx(
        printed(first) - printed(second), rel=1e-8, abs=1e-6
    )


@given(count=st.integers(1, 3000), expected=st.floats(0.1, 3000), variance=st.floats(0.003, 0.3))
def test_refined_deviance_is_that_of_a_negative_binomial(count, expected, variance):
    k, values = 1 / variance, {"measured": count, "fano": 1, "relative_variance": variance}
    block, workspace, point = one_pixel(expected, **values)
    refined.compare(10.0, block[0], workspace, point)
    deviance = 2 * (
        nbinom.logpmf(count, k, k / (k + count)) - nbinom.logpmf(count, k, k / (k + expected))
    )
    assert point.value == pytest.approx(5 * np.log1p(deviance / 10), abs=1e-7)


@given(light=st.floats(0, 1000), fading=st.floats(0, 5))
def test_an_extractors_bias_fades_as_the_signal_grows(light, fading):
    light, fading = np.float64(light), np.float64(fading)
    mean, slope = refined.reading(light, fading)
    assert max(light - fading, 0.25 * light) - 1e-9 <= mean <= light
    numeric = (refined.reading(light + 1e-9, fading)[0] - mean) / 1e-9
    assert slope == pytest.approx(numeric, abs=2e-3)


@pytest.mark.parametrize(("light", "pulls"), [(0.0, False), (1.9, False), (5.0, True)])
def test_a_suppressed_pixel_is_an_upper_limit(light, pulls):
    values = {"measured": 2, "floor": 2, "width": 1, "fano": 1.5, "relative_variance": 0.03}
    block, workspace, point = one_pixel(light, **values)
    refined.compare(10.0, block[0], workspace, point)
    assert (point.value > 1e-9, workspace.slope[0] > 0) == (pulls, pulls)


@settings(max_examples=20)
@given(number=st.integers(0, 20), shift=st.lists(st.floats(-0.1, 0.1), min_size=8, max_size=8))
def test_gradient_agrees_with_finite_differences(reconstructor, bright, number, shift):
    fitted = inside(reconstructor, fresh(bright[number]))
    where, steps = (
        fitted.fit["parameters"] + PARAMETER_STEP_SCALES * shift,
        np.diag(1e-5 * PARAMETER_STEP_SCALES),
    )
    ends = [[fitted.point(where + sign * step)["value"] for sign in (1, -1)] for step in steps]
    numeric = np.subtract(*np.transpose(ends)) / 2e-5
    analytic = fitted.point(where)["gradient"] * PARAMETER_STEP_SCALES
    np.testing.assert_allclose(
        analytic, numeric, rtol=2e-4, atol=2e-4 * np.abs(numeric).max() + 0.02
    )


def test_a_non_triggered_telescope_asks_for_less_light(build, event):
    del event.dl1.tel[4]
    event.trigger.tels_with_trigger = np.array([1, 2, 3])
    unknown, non_triggered = (inside(build(model="refined"), event, which) for which in ([], [3]))
    assert set(unknown.pixels.blocks["role"]) == {ROLE_CHARGES, ROLE_TIMES}
    assert non_triggered.pixels.in_use(ROLE_NON_TRIGGERED).sum() == 1
    where = unknown.fit["parameters"]
    # It would have seen this shower well, so only dead time explains that.
    assert non_triggered.point(where)["value"] - unknown.point(where)["value"] == pytest.approx(
        3.5, abs=0.3
    )
    where[-1] -= 5
    assert non_triggered.point(where)["value"] - unknown.point(where)["value"] < 0.3


def test_slopes_by_the_components_properties_agree_with_finite_differences(build, event):
    fitted = inside(build(model="refined"), event)
    model, arguments = (
        fitted.model,
        (fitted.fit_frames.events, fitted.pixels, fitted.fit["parameters"][None]),
    )
    used, base = fitted.pixels.in_use(), evaluate_workspaces(model, *arguments)["light"]
    slopes = property_derivatives(model, *arguments)
    for component, which in np.ndindex(model.shape.shape[:2]):
        shape = model.shape.copy()
        shape[component, which, 0] += 1e-6
        numeric = (
            evaluate_workspaces(model._replace(shape=shape), *arguments)["light"] - base
        ) / 1e-6
        np.testing.assert_allclose(
            slopes[:, component, which][used], numeric[used], rtol=1e-3, atol=1e-4
        )
