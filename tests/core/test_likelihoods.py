import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp
from scipy.stats import nbinom, norm, poisson
from support.events import fresh
from support.fitting import inside

from ctapipe_3dmodel.core.camera.pixels import BLOCK, LOG_CEILING
from ctapipe_3dmodel.core.fitting.objective import inspect_blocks
from ctapipe_3dmodel.core.fitting.sightlines import SHEET
from ctapipe_3dmodel.core.geometry.parameters import STRIDE
from ctapipe_3dmodel.core.paper import likelihood as paper
from ctapipe_3dmodel.core.refined import likelihood as refined
from ctapipe_3dmodel.core.refined.shape_slopes import property_slopes


def one_pixel(expected, **values):
    block, sheet = np.zeros(1, BLOCK).view(np.recarray), np.zeros(1, SHEET).view(np.recarray)
    for name, value in ({"count": 1, "weight": 1, "log_ceiling": LOG_CEILING} | values).items():
        block[name] = value
    sheet["log_expected"] = np.log(expected)
    return block, sheet[0]


@given(
    charge=st.floats(0, 5000),
    width=st.floats(0.2, 3),
    first=st.floats(1e-9, 6000),
    second=st.floats(0.1, 100),
)
def test_paper_likelihood_is_the_sum_of_appendix_2(charge, width, first, second):
    def ours(expected):
        block, sheet = one_pixel(expected, charge=charge, charge_width=width)
        return paper.compare(block[0], paper.tabulate(np.asarray(block).view(BLOCK))[0], sheet)

    def printed(expected):
        n = np.arange(max(np.ceil(charge - 3 * width), 0), np.floor(charge + 3 * width) + 1)
        return -logsumexp(poisson.logpmf(n, expected) + norm.logpdf(charge, n, width))

    assert ours(first) - ours(second) == pytest.approx(
        printed(first) - printed(second), rel=1e-8, abs=1e-6
    )


@given(count=st.integers(1, 3000), expected=st.floats(0.1, 3000), variance=st.floats(0.003, 0.3))
def test_refined_deviance_is_that_of_a_negative_binomial(count, expected, variance):
    noise, k = refined.Noise(0.0, variance, 10.0), 1 / variance
    block, sheet = one_pixel(expected, charge=count)
    ours = refined.compare(
        noise, block[0], refined.tabulate(noise, np.asarray(block).view(BLOCK))[0], sheet
    )
    deviance = 2 * (
        nbinom.logpmf(count, k, k / (k + count)) - nbinom.logpmf(count, k, k / (k + expected))
    )
    assert ours == pytest.approx(5 * np.log1p(deviance / 10), abs=1e-7)


@settings(max_examples=25)
@given(number=st.integers(0, 30), shift=st.lists(st.floats(-0.1, 0.1), min_size=8, max_size=8))
def test_gradient_agrees_with_finite_differences(reconstructor, bright, number, shift):
    fitted = inside(reconstructor, fresh(bright[number]))
    where, likelihood = fitted.fit["parameters"] + STRIDE * shift, fitted.likelihood
    steps = np.diag(1e-6 * STRIDE)
    numeric = (
        np.array([likelihood(where + step) - likelihood(where - step) for step in steps]) / 2e-6
    )
    analytic = likelihood.at(where)["gradient"][0] * STRIDE
    np.testing.assert_allclose(
        analytic, numeric, rtol=2e-4, atol=2e-4 * np.abs(numeric).max() + 0.02
    )


def test_slopes_by_the_components_properties_agree_with_finite_differences(build, event):
    fitted = inside(build(model="refined"), event)
    model, arguments = (
        fitted.model,
        (fitted.scenes.events, fitted.pixels, fitted.fit["parameters"][None]),
    )
    used, base = fitted.pixels.in_use(), inspect_blocks(model, *arguments)["log_expected"]
    slopes = property_slopes(model, *arguments, base)
    for component, which in np.ndindex(model.shape.shape[:2]):
        shape = model.shape.copy()
        shape[component, which, 0] += 1e-6
        numeric = (
            inspect_blocks(model._replace(shape=shape), *arguments)["log_expected"] - base
        ) / 1e-6
        np.testing.assert_allclose(
            slopes[:, component, which][used], numeric[used], rtol=1e-3, atol=1e-4
        )
