"""Each compiled kernel gives the same result as its twin in plain NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

from ctapipe_3dmodel.core.camera.fit_frame import FIT_FRAME_DTYPE
from ctapipe_3dmodel.core.camera.pixel_blocks import (
    BLOCK_DTYPE,
    MAX_EXPECTED_CHARGE,
    ROLE_CHARGES,
    ROLE_NON_TRIGGERED,
    ROLE_TIMES,
    PixelBlocks,
)
from ctapipe_3dmodel.core.fitting.objective import evaluate_points, evaluate_workspaces
from ctapipe_3dmodel.core.geometry.atmosphere_table import ALTITUDES
from ctapipe_3dmodel.core.geometry.parameters import LOG_LENGTH, LOG_SIZE, LOG_WIDTH
from ctapipe_3dmodel.core.paper import equations as paper
from ctapipe_3dmodel.core.paper.model import PaperModel
from ctapipe_3dmodel.core.refined import equations as refined
from ctapipe_3dmodel.core.refined.arrival_times import refractivity_along_pointing
from ctapipe_3dmodel.core.refined.geomagnetism import apply_geomagnetic_stretch
from ctapipe_3dmodel.reconstructor import get_engine

N_PIXELS = 64
ACCEPTANCE = 1e-3
SEEDS = st.integers(0, 10**6)
LENGTH_WIDTH_SIZE = [LOG_LENGTH, LOG_WIDTH, LOG_SIZE]


@pytest.fixture(scope="module")
def refined_model(build):
    """The shipped model in a flat atmosphere, without its priors."""
    model = get_engine(build(model="refined")).setup.refined
    flat_air = model.air._replace(curvature=0.0)
    return model._replace(air=flat_air, prior=model.prior[:0], bounded_field=False)


class RandomShower:
    """A random shower, and one block of pixels whose lines of sight cross it."""

    def __init__(self, seed, air=None, role=ROLE_CHARGES):
        rng = self.rng = np.random.default_rng(seed)
        altitude = rng.uniform(0.6, np.pi / 2)
        self.fit_frames = np.zeros(1, FIT_FRAME_DTYPE)
        self.fit_frames["altitude"] = altitude
        self.fit_frames["n_used_images"] = 1

        distance = rng.uniform(6000, 13_000) / np.sin(altitude)
        axis_slopes, barycentre_slopes = rng.normal(0, 0.01, (2, 2))
        telescope = rng.normal(0, [120, 120, 20])
        length_width_size = rng.normal([0, 0, 15], 1)
        self.parameters = np.array(
            [*axis_slopes, *barycentre_slopes, np.log(distance), *length_width_size]
        )
        direction = np.append(axis_slopes, 1)
        self.axis = direction / np.linalg.norm(direction)
        # Seen from the telescope.
        self.barycentre = distance * np.append(barycentre_slopes, 1) - telescope

        targets = self.barycentre + rng.normal(0, 0.2 * distance, (N_PIXELS, 1)) * self.axis
        targets += rng.normal(0, 25, (N_PIXELS, 3))
        self.sight = targets / np.linalg.norm(targets, axis=1, keepdims=True)
        self.line = paper.line_of_sight_coordinates(self.sight, self.axis, self.barycentre)

        self.pixels = PixelBlocks(np.zeros(1, BLOCK_DTYPE), np.arange(2))
        self.pixels.blocks["count"] = N_PIXELS
        self.pixels.blocks["role"] = role
        self.set_rows(x=self.sight[:, 0], y=self.sight[:, 1], z=self.sight[:, 2])
        self.set_rows(telescope_x=telescope[0], telescope_y=telescope[1], telescope_z=telescope[2])
        self.set_rows(weight=1, acceptance=ACCEPTANCE, width=0.4, ceiling=MAX_EXPECTED_CHARGE)
        self.set_rows(fano=1.3, relative_variance=0.01)

        if air is not None:
            up = np.array([-np.cos(altitude), 0, np.sin(altitude)])
            height = air.ground + up @ (self.barycentre + telescope)
            cos_zenith = up @ self.axis
            self.density = np.exp(np.interp(height, ALTITUDES, air.log_density))
            vertical_depths = np.exp(np.interp([height, air.ground], ALTITUDES, air.log_depth))
            self.depth, self.ground_depth = vertical_depths / cos_zenith
            self.features = refined.shower_features(
                self.density, self.depth, self.ground_depth, *length_width_size
            )

    def set_rows(self, **rows):
        for name, values in rows.items():
            self.pixels.blocks[name][0, :N_PIXELS] = values

    def row(self, name):
        return self.pixels.blocks[name][0, :N_PIXELS].astype(float)

    def prediction(self, model):
        parameters = self.parameters[np.newaxis]
        workspaces = evaluate_workspaces(model, self.fit_frames, self.pixels, parameters)
        return workspaces["light"][0, :N_PIXELS].astype(float)

    def cost(self, model):
        points = evaluate_points(model, self.fit_frames, self.pixels, self.parameters[np.newaxis])
        return points["value"][0]


@given(SEEDS)
def test_the_papers_light(seed):
    shower = RandomShower(seed)
    shower.parameters[[LOG_LENGTH, LOG_WIDTH]] = np.log(shower.rng.uniform([1000, 8], [6000, 40]))
    sigma_l, sigma_t, n_c = np.exp(shower.parameters[LENGTH_WIDTH_SIZE])
    eta = 0.015 * np.sqrt(np.sin(shower.fit_frames["altitude"][0]))
    twin = ACCEPTANCE * paper.photon_density(shower.line, sigma_l, sigma_t, n_c, eta)
    kernel = np.exp(shower.prediction(PaperModel()))
    np.testing.assert_allclose(kernel, twin, rtol=2e-3, atol=1e-6)


@given(SEEDS)
def test_the_papers_likelihood(seed):
    model = PaperModel()
    shower = RandomShower(seed)
    shower.parameters[[LOG_LENGTH, LOG_WIDTH]] = np.log([2700, 40])
    shower.set_rows(measured=shower.rng.exponential(30, N_PIXELS))
    # The kernel leaves out terms that depend on the charge alone, so only differences agree.
    kernel_costs = []
    twin_costs = []
    for log_size in (14, 16):
        shower.parameters[LOG_SIZE] = log_size
        pixels = zip(shower.row("measured"), np.exp(shower.prediction(model)), strict=True)
        twin_costs.append(sum(paper.pixel_cost(charge, mean, 0.4) for charge, mean in pixels))
        kernel_costs.append(shower.cost(model))
    assert np.diff(kernel_costs) == pytest.approx(np.diff(twin_costs), rel=1e-4, abs=0.02)


@given(seed=SEEDS, blur=st.floats(0, 2e-3))
def test_the_refined_light(refined_model, seed, blur):
    shower = RandomShower(seed, refined_model.air)
    shower.set_rows(blur2=blur**2)
    scale_length = shower.depth / shower.density
    twin = ACCEPTANCE * refined.photon_density(
        shower.line, blur**2, refined_model.shape, shower.features, scale_length
    )
    assert twin.max() > 1e-3
    np.testing.assert_allclose(shower.prediction(refined_model), twin, rtol=3e-3, atol=1e-5)


@given(seed=SEEDS, bias=st.floats(0, 3), pedestal_width=st.floats(0.5, 3))
def test_the_refined_likelihood(refined_model, seed, bias, pedestal_width):
    shower = RandomShower(seed)
    light = shower.prediction(refined_model)
    charge = shower.rng.normal(light, 2 + light / 2)
    shower.set_rows(charge_deficit=bias, width=pedestal_width, measured=charge)
    twin = refined.charge_cost(
        shower.row("measured"),
        light,
        bias,
        pedestal_width,
        fano=1.3,
        relative_variance=0.01,
        degrees_of_freedom=refined_model.tail,
    )
    assert shower.cost(refined_model) == pytest.approx(twin.sum(), rel=2e-3)


@given(seed=SEEDS, softness=st.floats(0.1, 1))
def test_the_likelihood_of_non_triggered_telescopes(refined_model, seed, softness):
    shower = RandomShower(seed, role=ROLE_NON_TRIGGERED)
    # The kernel adds 0.01 p.e., so that the logarithm is finite.
    light = shower.prediction(refined_model) + 0.01
    threshold = light * shower.rng.lognormal(0, 1, N_PIXELS)
    shower.set_rows(measured=np.log(threshold), width=softness)
    twin = -np.log(refined.no_trigger_probability(light, threshold, softness))
    assert shower.cost(refined_model) == pytest.approx(twin.sum(), rel=1e-4)


@given(SEEDS)
def test_the_prior_on_size_and_shape(refined_model, seed):
    shower = RandomShower(seed, refined_model.air)
    shower.set_rows(weight=0)
    prior = shower.rng.normal(0, 0.3, (3, 4))
    twin = refined.prior_cost(prior, shower.features)
    kernel = shower.cost(refined_model._replace(prior=prior))
    assert kernel == pytest.approx(twin, rel=1e-3, abs=1e-3)


@given(SEEDS)
def test_the_times_and_their_likelihood(refined_model, seed):
    shower = RandomShower(seed, role=ROLE_TIMES)
    timing = refined_model.delay
    fit_frame = shower.fit_frames.view(np.recarray)[0]
    refractivity, scale_length = refractivity_along_pointing(refined_model.air, fit_frame)
    twin = refined.arrival_time(shower.line, timing, refractivity, scale_length)
    kernel = shower.prediction(refined_model)
    np.testing.assert_allclose(kernel - kernel.mean(), twin - twin.mean(), atol=0.02)

    shower.set_rows(measured=twin + 7 + 0.4 * shower.rng.standard_t(4, N_PIXELS))
    residuals = shower.row("measured") - twin
    best = minimize_scalar(lambda offset: refined.time_cost(residuals - offset, 0.4), (6, 8))
    assert shower.cost(refined_model) == pytest.approx(timing.weight * best.fun, rel=0.01)

    # Each of n images counts 1 / √n.
    shower.fit_frames["n_used_images"] = 4
    assert shower.cost(refined_model) == pytest.approx(timing.weight * best.fun / 2, rel=0.01)


@given(SEEDS)
def test_the_geomagnetic_stretch(refined_model, seed):
    shower = RandomShower(seed, refined_model.air)
    constants = shower.rng.normal(0, 0.1, 9)
    field = shower.rng.normal(0, 25, 3)
    shower.fit_frames["field"] = field
    shower.set_rows(blur2=1e-6)
    parameters = shower.parameters[np.newaxis]
    apply_geomagnetic_stretch(
        constants, refined_model.air, shower.fit_frames, parameters, shower.pixels
    )

    force = np.cross(field, shower.axis)
    normal = np.cross(shower.axis, shower.barycentre)
    impact = np.linalg.norm(normal)
    phi = np.arctan2(normal @ force, np.cross(normal, shower.axis) @ force)
    epsilon = np.linalg.norm((shower.sight - shower.axis)[:, :2], axis=1)
    twin = refined.geomagnetic_stretch(
        constants, np.linalg.norm(force), phi, impact, epsilon, shower.density
    )
    log_brightening = np.log(shower.row("acceptance") / ACCEPTANCE)
    displacement = np.transpose([shower.row(name) for name in "xyz"]) - shower.sight
    np.testing.assert_allclose(log_brightening, twin.log_brightening, atol=2e-3)
    np.testing.assert_allclose(shower.row("blur2"), 1e-6 + twin.extra_blur2, rtol=1e-3)
    np.testing.assert_allclose(displacement @ normal / impact, twin.shift, atol=1e-6)
