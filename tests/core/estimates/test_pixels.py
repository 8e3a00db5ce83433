"""The pixel network and its inputs, against plain NumPy."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ctapipe_3dmodel.core.estimates import pixel_network
from ctapipe_3dmodel.core.estimates.feature_table import (
    PARAMETER_STEP_COLUMNS,
    POOLED_FEATURES,
    FeatureTable,
)
from ctapipe_3dmodel.core.estimates.pixel_inputs import (
    N_INPUTS,
    PIXEL_INPUT_NAMES,
    PixelInputBuffers,
    read_event_pixels,
)
from ctapipe_3dmodel.core.geometry.parameters import shower_axis, shower_barycentre


@pytest.fixture(scope="module")
def refined_model(refined_context):
    return refined_context.engine.setup.refined


@pytest.fixture(scope="module")
def pixels_by_event(refined_model, fitted_gammas):
    """For each valid event: its inputs, levers and time levers, pixel by pixel."""
    prepared = fitted_gammas.final.prepared
    buffers = PixelInputBuffers.for_events(prepared, fitted_gammas.pixels)
    result = {}
    for event in np.flatnonzero(fitted_gammas.valid()).tolist():
        parameters = fitted_gammas.final.fits["parameters"][event]
        n_pixels = read_event_pixels(
            refined_model, prepared, fitted_gammas.pixels, event, parameters, buffers
        )
        result[event] = [
            np.hstack(buffers.input_blocks[name])[:, :n_pixels].astype(float)
            for name in ("inputs", "levers", "time_levers")
        ]
    return result


def name_inputs(inputs):
    return dict(zip(PIXEL_INPUT_NAMES, inputs, strict=True))


def random_network(seed, output_scale):
    rng = np.random.default_rng(seed)
    first, second, last = (
        rng.normal(0, 0.2, (n_units, 1 + n_inputs))
        for n_inputs, n_units in pairwise(pixel_network.LAYER_SIZES)
    )
    limit = np.full(N_INPUTS, 2.0)
    return pixel_network.PixelNetwork(-limit, limit, first, second, output_scale * last)


def apply_network(network, refined_model, fitted_gammas, timed=1):
    table = FeatureTable.blank(len(fitted_gammas.final.fits))
    table.records["converged"] = fitted_gammas.valid()
    table.records["calibration_applies"] = 1
    table.records["timed"] = timed
    packed = pixel_network.pack_pixel_networks([network, None])
    pixel_network.apply_pixel_network(refined_model, packed, fitted_gammas, table)
    steps = np.column_stack([table.records[name] for name in PARAMETER_STEP_COLUMNS])
    pooled = np.column_stack([table.records[name] for name in POOLED_FEATURES])
    return steps, pooled


# The larger scale makes the steps so long that they are limited.
@pytest.mark.parametrize("output_scale", [0.1, 30])
@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
def test_the_kernel_agrees_with_its_numpy_twin(
    refined_model, fitted_gammas, pixels_by_event, output_scale, seed
):
    network = random_network(seed, output_scale)
    steps, pooled = apply_network(network, refined_model, fitted_gammas)
    for event, pixels in pixels_by_event.items():
        covariance = fitted_gammas.final.fits["covariance"][event]
        expected_step, expected_pooled = pixel_network.evaluate_pixel_network(
            network, *pixels, covariance
        )
        sigma = np.sqrt(np.diag(covariance))
        np.testing.assert_allclose(steps[event] / sigma, expected_step / sigma, atol=2e-3)
        np.testing.assert_allclose(pooled[event], expected_pooled, atol=1e-4)


def test_an_event_without_times_is_pooled_but_gets_no_step(refined_model, fitted_gammas):
    steps, pooled = apply_network(random_network(0, 1), refined_model, fitted_gammas, timed=0)
    assert not steps.any()
    assert pooled[fitted_gammas.valid()].any(axis=1).all()


def test_geometry_inputs_follow_from_the_line_of_sight(fitted_gammas, pixels_by_event):
    for event, (inputs, _, _) in pixels_by_event.items():
        pixels = fitted_gammas.pixels.of_events(event, event + 1)
        in_use = pixels.in_use()
        line_of_sight = np.column_stack([pixels.blocks[axis][in_use] for axis in "xyz"])
        telescope = np.column_stack([pixels.blocks[f"telescope_{axis}"][in_use] for axis in "xyz"])

        parameters = fitted_gammas.final.fits["parameters"][event]
        axis = np.array(shower_axis(parameters))
        to_maximum = np.array(shower_barycentre(parameters)) - telescope
        height = to_maximum @ axis
        impact = to_maximum - height[:, None] * axis
        impact_squared = np.square(impact).sum(axis=1)
        along = (line_of_sight * impact).sum(axis=1) / np.sqrt(impact_squared + 1)
        sin_squared = np.square(np.cross(line_of_sight, axis)).sum(axis=1)

        expected = {
            "angle": 0.8 * np.log(sin_squared + 1e-5) + 6,
            "impact": 0.8 * np.log(impact_squared / height**2 + 1e-5) + 6.5,
            "along": np.arcsinh(200 * along) - 1.5,
            "distance": 2.5 * np.log(height / 10e3),
        }
        for name, values in expected.items():
            np.testing.assert_allclose(name_inputs(inputs)[name], values, atol=2e-3, err_msg=name)


def test_neighbour_inputs_are_means_within_each_image(
    refined_model, fitted_gammas, pixels_by_event, subarray
):
    prepared = fitted_gammas.final.prepared
    is_neighbour = subarray.tel[1].camera.geometry.neighbor_matrix
    for event, (inputs, _, _) in pixels_by_event.items():
        fit_frame = prepared.fit_frames.events[event]
        moments = prepared.fit_frames.image_moments[fit_frame["moments_start"] :]
        first = 0
        for image in moments["image"][: fit_frame["n_used_images"]]:
            count = prepared.cleaned.length[image, refined_model.region.rings]
            first_charge = prepared.batch.images["first_charge"][image]
            pixel_ids = prepared.cleaned.pixel[first_charge:][:count]
            named = name_inputs(inputs[:, first : first + count])
            first += count

            neighbours = is_neighbour[pixel_ids]
            averaging = neighbours[:, pixel_ids] / neighbours.sum(axis=1)[:, None]
            weight = named["in_time"] / 2
            expected = {
                "pull_around": 3 * averaging @ named["pull"],
                "height_around": 1.5 * averaging @ (weight * named["height"]),
                "late_around": 6 * averaging @ (weight * named["late"] / 0.7),
            }
            for name, values in expected.items():
                np.testing.assert_allclose(named[name], values, atol=1e-4, err_msg=name)


def test_the_delay_of_a_fitted_pixel_is_its_time_residual_in_the_fit(pixels_by_event):
    named = name_inputs(np.hstack([inputs for inputs, _, _ in pixels_by_event.values()]))
    is_fitted = named["time_pull"] != 0
    assert is_fitted.sum() > 1000
    same_sign = named["late"][is_fitted] * named["time_pull"][is_fitted] > 0
    assert same_sign.mean() > 0.97
