import astropy.units as u
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from support.events import fit, miss
from support.photosphere import drawn_event, image_of, shower

from ctapipe_3dmodel.core.camera.fit_frame import FIT_FRAME_DTYPE
from ctapipe_3dmodel.core.camera.pixel_blocks import BLOCK_DTYPE, MAX_EXPECTED_CHARGE, PixelBlocks
from ctapipe_3dmodel.core.fitting.objective import evaluate_workspaces
from ctapipe_3dmodel.core.paper.model import PaperModel
from ctapipe_3dmodel.core.paper.photosphere import angular_distribution_terms
from ctapipe_3dmodel.core.pipeline import PAPER_WIDENING


def angular_distribution(epsilon, eta):
    factor, exponent, _ = angular_distribution_terms(np.float64(epsilon), np.float64(eta))
    return factor * np.exp(exponent)


@given(st.floats(0.005, 0.03))
def test_angular_distribution_is_normalised(eta):
    def probability_per_radian(epsilon):
        return 2 * np.pi * epsilon * angular_distribution(epsilon, eta)

    total, _ = quad(probability_per_radian, 0, 200 * eta, points=[eta])
    assert total == pytest.approx(1, rel=1e-6)


def log_charge_of_vertical_shower(sight, impact, distance, sigma_l, sigma_t):
    """Return the kernel's ln q_th, for one photon and a pixel with an acceptance of 1."""
    block = np.zeros(1, BLOCK_DTYPE)
    block["x"], block["y"], block["z"] = sight
    block["count"] = 8
    block["acceptance"] = 1
    block["width"] = 0.4
    block["ceiling"] = MAX_EXPECTED_CHARGE
    pixels = PixelBlocks(block, np.arange(2))
    fit_frame = np.zeros(1, FIT_FRAME_DTYPE)
    fit_frame["altitude"] = np.pi / 2
    parameters = np.array([[0, 0, impact / distance, 0, *np.log([distance, sigma_l, sigma_t, 1])]])
    return evaluate_workspaces(PaperModel(), fit_frame, pixels, parameters)["light"][0, 0]


@given(
    impact=st.floats(0, 300),
    distance=st.floats(3000, 20000),
    sigma_l=st.floats(500, 6000),
    sigma_t=st.floats(3, 60),
    along=st.floats(-0.6, 2),
    across=st.floats(-2, 2),
)
def test_closed_form_equals_quadrature_along_the_line_of_sight(
    impact, distance, sigma_l, sigma_t, along, across
):
    target_height = max(distance + along * sigma_l, 2000)
    target = np.array([impact + across * sigma_t, across * sigma_t, target_height])
    sight = target / np.linalg.norm(target)
    closed_form = log_charge_of_vertical_shower(sight, impact, distance, sigma_l, sigma_t)

    barycentre = np.array([impact, 0, distance])
    r = np.linspace(0, distance + 10 * sigma_l, 200_001)
    sigmas = np.array([sigma_t, sigma_t, sigma_l])
    chi2 = sum(((r * sight[k] - barycentre[k]) / sigmas[k]) ** 2 for k in range(3))
    density = np.exp(-0.5 * chi2) / ((2 * np.pi) ** 1.5 * sigma_l * sigma_t**2)
    quadrature = np.trapezoid(density, r) * angular_distribution(np.arccos(sight[2]), 0.015)
    assert closed_form == pytest.approx(np.log(quadrature), abs=2e-3)


def test_fit_recovers_a_shower_drawn_from_the_model(build, subarray):
    true = shower(69.2 * u.deg, 122 * u.deg, n=3e7)
    pointing = (70 * u.deg, 120 * u.deg)
    event = drawn_event(true, subarray, dict.fromkeys(subarray.tel, pointing))
    reconstructor = build()
    fitted = fit(reconstructor, event)
    core = (fitted.core_x.value, fitted.core_y.value)
    assert miss(fitted, true) < 0.01
    assert core == pytest.approx(true.core, abs=2)
    assert fitted.sigma_t.value == pytest.approx(true.sigma_t, rel=0.03)
    assert fitted.sigma_l.value == pytest.approx(true.sigma_l, rel=0.04)
    assert fitted.n_cherenkov == pytest.approx(true.n, rel=0.03)

    height = (fitted.h_max - subarray.reference_location.height).to_value(u.m)
    fitted_shower = shower(
        fitted.alt,
        fitted.az,
        core=core,
        distance=height / np.sin(fitted.alt).value,
        sigma_l=fitted.sigma_l.value,
        sigma_t=fitted.sigma_t.value,
        n=fitted.n_cherenkov,
    )
    eta = 0.015 * np.sqrt(np.sin(pointing[0]).value)
    for tel_id, image in reconstructor.expected_images(event).items():
        reference = image_of(fitted_shower, subarray, tel_id, pointing, eta)
        np.testing.assert_allclose(image, reference, rtol=1e-4, atol=1e-6)


UNCERTAINTY_COLUMNS = {
    "alt": "alt_uncert",
    "az": "az_uncert",
    "core_x": "core_uncert_x",
    "core_y": "core_uncert_y",
    "h_max": "h_max_uncert",
    "sigma_l": "sigma_l_uncert",
    "n_cherenkov": "n_cherenkov_uncert",
    "slant_depth": "slant_depth_uncert",
    "omega": "omega_uncert",
}


def test_covariance_matches_the_scatter_of_repeated_draws(build, subarray):
    # A shower that is 10⁴ times too bright gives the mean images nearly without noise.
    bright_shower = shower(70.4 * u.deg, 181 * u.deg, n=2e11)
    pointings = dict.fromkeys(subarray.tel, (70 * u.deg, 180 * u.deg))
    event = drawn_event(bright_shower, subarray, pointings)
    mean_images = {tel_id: dl1.image / 1e4 for tel_id, dl1 in event.dl1.tel.items()}

    reconstructor = build()
    rng = np.random.default_rng(1)
    results = []
    for _ in range(200):
        for tel_id, mean_image in mean_images.items():
            event.dl1.tel[tel_id].image = rng.poisson(mean_image).astype(float)
        results.append(fit(reconstructor, event))

    # The stated uncertainties are widened for real showers: by a constant, and by the deviance.
    deviances = np.array([max(result.goodness_of_fit, 1) for result in results])
    widening = PAPER_WIDENING * np.sqrt(deviances)
    for column, uncertainty_column in UNCERTAINTY_COLUMNS.items():
        scatter = np.std(u.Quantity([result[column] for result in results]))
        stated = u.Quantity([result[uncertainty_column] for result in results])
        ratio = (scatter / np.mean(stated / widening)).to_value(u.one)
        assert ratio == pytest.approx(1, abs=0.3), column
