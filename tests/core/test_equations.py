"""Each kernel gives what its twin in plain NumPy gives."""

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
    ROLE_TIMES,
    PixelBlocks,
)
from ctapipe_3dmodel.core.fitting.objective import evaluate_all, evaluate_workspaces
from ctapipe_3dmodel.core.geometry.atmosphere_table import ALTITUDES
from ctapipe_3dmodel.core.paper import equations as paper
from ctapipe_3dmodel.core.paper.model import PaperModel
from ctapipe_3dmodel.core.refined import equations as refined
from ctapipe_3dmodel.core.refined.arrival_times import refractivity_along_axis
from ctapipe_3dmodel.core.refined.geomagnetism import apply_geomagnetic_stretch
from ctapipe_3dmodel.reconstructor import get_engine

N, SEEDS = 64, st.integers(0, 10**6)


@pytest.fixture(scope="module")
def second_stage(build):
    """The shipped model in flat air, without its priors."""
    model = get_engine(build(model="refined")).setup.refined
    air = model.air._replace(curvature=0.0)
    return model._replace(air=air, prior=model.prior[:0], bounded_field=False)


class Drawn:
    """A random shower, and one telescope's lines of sight across it."""

    def __init__(self, seed, air=None, role=ROLE_CHARGES):
        rng = self.rng = np.random.default_rng(seed)
        self.fit_frame, block = np.zeros(1, FIT_FRAME_DTYPE), np.zeros(1, BLOCK_DTYPE)
        altitude = self.fit_frame["altitude"] = rng.uniform(0.6, np.pi / 2)
        self.fit_frame["n_used_images"], distance = 1, rng.uniform(6000, 13_000) / np.sin(altitude)
        slopes, telescope = rng.normal(0, 0.01, (2, 2)), rng.normal(0, [120, 120, 20])
        self.where = np.array([*slopes.ravel(), np.log(distance), *rng.normal([0, 0, 15], 1)])
        self.axis = np.append(slopes[0], 1) / np.linalg.norm(np.append(slopes[0], 1))
        self.centre = distance * np.append(slopes[1], 1) - telescope
        aim = self.centre + rng.normal(0, 0.2 * distance, (N, 1)) * self.axis
        aim += rng.normal(0, 25, (N, 3))
        self.sight = aim / np.linalg.norm(aim, axis=1)[:, None]
        self.line = paper.sightline(self.sight, self.axis, self.centre)
        self.pixels = PixelBlocks(block, np.arange(2))
        self.put(
            count=N, role=role, weight=1, acceptance=1e-3, width=0.4, ceiling=MAX_EXPECTED_CHARGE
        )
        self.put(fano=1.3, relative_variance=0.01)
        for name, own, place in zip("xyz", self.sight.T, telescope, strict=True):
            self.put(**{name: own, f"telescope_{name}": place})
        if air is not None:
            up = np.array([-np.cos(altitude), 0, np.sin(altitude)])
            height, cos_zenith = air.ground + up @ (self.centre + telescope), up @ self.axis
            self.density = np.exp(np.interp(height, ALTITUDES, air.log_density))
            depths = np.exp(np.interp([height, air.ground], ALTITUDES, air.log_depth))
            self.depth, self.ground_depth = depths / cos_zenith

    def put(self, **rows):
        for name, values in rows.items():
            column = self.pixels.blocks[name]
            (column[0, :N] if column.ndim > 1 else column)[:] = values

    def row(self, name):
        return self.pixels.blocks[name][0, :N].astype(float)

    def light(self, model):
        return evaluate_workspaces(model, self.fit_frame, self.pixels, self.where[None])["light"][
            0, :N
        ]

    def value(self, model):
        return evaluate_all(model, self.fit_frame, self.pixels, self.where[None])["value"][0]


@given(SEEDS)
def test_the_papers_light(seed):
    drawn = Drawn(seed)
    drawn.where[5:7] = np.log(drawn.rng.uniform([1000, 8], [6000, 40]))
    eta = 0.015 * np.sqrt(np.sin(drawn.fit_frame["altitude"][0]))
    twin = 1e-3 * paper.photon_density(drawn.line, *np.exp(drawn.where[5:]), eta)
    np.testing.assert_allclose(np.exp(drawn.light(PaperModel())), twin, rtol=2e-3, atol=1e-6)


@given(SEEDS)
def test_the_papers_likelihood(seed):
    drawn, model, ours, twins = Drawn(seed), PaperModel(), [], []
    drawn.where[5:7] = np.log([2700, 40])
    drawn.put(measured=drawn.rng.exponential(30, N))
    for size in (14, 16):  # the kernel leaves out what depends on the charge alone
        drawn.where[7] = size
        pairs = zip(drawn.row("measured"), np.exp(drawn.light(model).astype(float)), strict=True)
        twins.append(sum(paper.pixel_cost(q, expected, 0.4) for q, expected in pairs))
        ours.append(drawn.value(model))
    assert np.diff(ours) == pytest.approx(np.diff(twins), rel=1e-4, abs=0.02)


@given(seed=SEEDS, blur=st.floats(0, 2e-3))
def test_the_refined_light(second_stage, seed, blur):
    drawn = Drawn(seed, second_stage.air)
    drawn.put(blur2=blur**2)
    x = refined.features(drawn.density, drawn.depth, drawn.ground_depth, drawn.where[5:])
    scale = drawn.depth / drawn.density
    twin = 1e-3 * refined.photon_density(drawn.line, blur**2, second_stage.shape, x, scale)
    assert twin.max() > 1e-3
    np.testing.assert_allclose(drawn.light(second_stage), twin, rtol=3e-3, atol=1e-5)


@given(seed=SEEDS, fading=st.floats(0, 3), width=st.floats(0.5, 3))
def test_the_refined_likelihood(second_stage, seed, fading, width):
    drawn = Drawn(seed)
    light = drawn.light(second_stage).astype(float)
    drawn.put(fading=fading, width=width, measured=drawn.rng.normal(light, 2 + light / 2))
    noise = width, 1.3, 0.01
    twin = refined.charge_cost(drawn.row("measured"), light, fading, noise, second_stage.tail)
    assert drawn.value(second_stage) == pytest.approx(twin.sum(), rel=2e-3)


@given(SEEDS)
def test_the_times_and_their_likelihood(second_stage, seed):
    drawn = Drawn(seed, role=ROLE_TIMES)
    air = refractivity_along_axis(second_stage.air, drawn.fit_frame.view(np.recarray)[0])
    twin, ours = (
        refined.arrival_time(drawn.line, second_stage.delay, *air),
        drawn.light(second_stage),
    )
    np.testing.assert_allclose(ours - ours.mean(), twin - twin.mean(), atol=0.02)

    drawn.put(measured=twin + 7 + 0.4 * drawn.rng.standard_t(4, N))
    late = drawn.row("measured") - twin
    best = minimize_scalar(lambda zero: refined.time_cost(late - zero, 0.4), (6, 8)).fun
    assert drawn.value(second_stage) == pytest.approx(second_stage.delay.weight * best, rel=0.01)


@given(SEEDS)
def test_the_stretch_by_the_earths_field(second_stage, seed):
    drawn = Drawn(seed, second_stage.air)
    constants, field = drawn.rng.normal(0, 0.1, 9), drawn.rng.normal(0, 25, 3)
    drawn.fit_frame["field"], force = field, np.cross(field, drawn.axis)
    drawn.put(blur2=1e-6)
    apply_geomagnetic_stretch(
        constants, second_stage.air, drawn.fit_frame, drawn.where[None], drawn.pixels
    )

    impact = np.linalg.norm(normal := np.cross(drawn.axis, drawn.centre))
    phi = np.arctan2(normal @ force, np.cross(normal, drawn.axis) @ force)
    epsilon = np.linalg.norm((drawn.sight - drawn.axis)[:, :2], axis=1)
    arguments = np.linalg.norm(force), phi, impact, epsilon, drawn.density
    brighter, blur2, turn = refined.stretch(constants, *arguments)
    moved = np.transpose([drawn.row(name) for name in "xyz"]) - drawn.sight
    np.testing.assert_allclose(np.log(drawn.row("acceptance") / 1e-3), brighter, atol=2e-3)
    np.testing.assert_allclose(drawn.row("blur2"), 1e-6 + blur2, rtol=1e-3)
    np.testing.assert_allclose(moved @ normal / impact, turn, atol=1e-6)
