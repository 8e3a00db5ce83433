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
from ctapipe_3dmodel.core.paper.photosphere import angular_law
from ctapipe_3dmodel.core.pipeline import PAPER_WIDENING


def intensity(angle, eta):
    factor, exponent, _ = angular_law(np.float64(angle), np.float64(eta))
    return factor * np.exp(exponent)


@given(st.floats(0.005, 0.03))
def test_angular_law_is_normalised(eta):
    total = quad(
        lambda angle: 2 * np.pi * angle * intensity(angle, eta), 0, 200 * eta, points=[eta]
    )[0]
    assert total == pytest.approx(1, rel=1e-6)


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
    aim = np.array(
        [impact + across * sigma_t, across * sigma_t, max(distance + along * sigma_l, 2000)]
    )
    sight, centre = aim / np.linalg.norm(aim), np.array([impact, 0, distance])
    block = np.zeros(1, BLOCK_DTYPE)
    block["x"], block["y"], block["z"] = sight
    block["count"], block["acceptance"], block["width"], block["ceiling"] = (
        8,
        1,
        0.4,
        MAX_EXPECTED_CHARGE,
    )
    fit_frame = np.zeros(1, FIT_FRAME_DTYPE)
    fit_frame["altitude"] = np.pi / 2
    parameters = np.array([[0, 0, impact / distance, 0, *np.log([distance, sigma_l, sigma_t, 1])]])
    ours = evaluate_workspaces(
        PaperModel(), fit_frame, PixelBlocks(block, np.arange(2)), parameters
    )["light"][0, 0]

    r = np.linspace(0, distance + 10 * sigma_l, 200_001)
    offsets = (r[:, None] * sight - centre) / [sigma_t, sigma_t, sigma_l]
    density = np.exp(-0.5 * (offsets**2).sum(axis=1)) / ((2 * np.pi) ** 1.5 * sigma_l * sigma_t**2)
    expected = np.trapezoid(density, r) * intensity(np.arccos(sight[2]), 0.015)
    assert ours == pytest.approx(np.log(expected), abs=2e-3)


def test_fit_recovers_a_shower_drawn_from_the_model(build, subarray):
    true = shower(69.2 * u.deg, 122 * u.deg, n=3e7)
    pointing = 70 * u.deg, 120 * u.deg
    event = drawn_event(true, subarray, dict.fromkeys(subarray.tel, pointing))
    reconstructor = build()
    fitted = fit(reconstructor, event)
    assert miss(fitted, true) < 0.01
    assert (fitted.core_x.value, fitted.core_y.value) == pytest.approx(true.core, abs=2)
    assert fitted.sigma_t.value == pytest.approx(true.sigma_t, rel=0.03)
    assert fitted.sigma_l.value == pytest.approx(true.sigma_l, rel=0.04)
    assert fitted.n_cherenkov == pytest.approx(true.n, rel=0.03)

    height = (fitted.h_max - subarray.reference_location.height).to_value(u.m)
    core = fitted.core_x.value, fitted.core_y.value
    as_fitted = shower(
        fitted.alt,
        fitted.az,
        core,
        height / np.sin(fitted.alt).value,
        fitted.sigma_l.value,
        fitted.sigma_t.value,
        fitted.n_cherenkov,
    )
    for tel_id, image in reconstructor.expected_images(event).items():
        printed = image_of(
            as_fitted, subarray, tel_id, pointing, 0.015 * np.sqrt(np.sin(pointing[0]).value)
        )
        np.testing.assert_allclose(image, printed, rtol=1e-4, atol=1e-6)


def test_covariance_matches_the_scatter_of_repeated_draws(build, subarray):
    true = shower(70.4 * u.deg, 181 * u.deg, n=2e7)
    mean = drawn_event(
        shower(true.alt, true.az, n=2e11),
        subarray,
        dict.fromkeys(subarray.tel, (70 * u.deg, 180 * u.deg)),
    )
    light = {tel_id: dl1.image / 1e4 for tel_id, dl1 in mean.dl1.tel.items()}
    reconstructor, rng, fits = build(), np.random.default_rng(1), []
    for _ in range(200):
        for tel_id, image in light.items():
            mean.dl1.tel[tel_id].image = rng.poisson(image).astype(float)
        fits.append(fit(reconstructor, mean))
    # The stated errors are widened for real showers, all by one factor.
    pairs = {
        "alt": "alt_uncert",
        "az": "az_uncert",
        "core_x": "core_uncert_x",
        "core_y": "core_uncert_y",
    }
    pairs |= {
        name: f"{name}_uncert"
        for name in ("h_max", "sigma_l", "n_cherenkov", "slant_depth", "omega")
    }
    ratios = np.array(
        [
            np.std(u.Quantity([f[name] for f in fits]))
            / np.mean(u.Quantity([f[error] * max(f.goodness_of_fit, 1) ** -0.5 for f in fits]))
            for name, error in pairs.items()
        ]
    )
    np.testing.assert_allclose(ratios * PAPER_WIDENING, 1, atol=0.3)
