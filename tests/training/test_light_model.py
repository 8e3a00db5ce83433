import copy

import numpy as np
import pytest
from scipy.special import expit
from support.data import GAMMAS

from ctapipe_3dmodel import ShowerModel3DReconstructor
from ctapipe_3dmodel.core.camera.pixel_blocks import ROLE_NON_TRIGGERED, ROLE_TIMES
from ctapipe_3dmodel.core.fitting.objective import evaluate_points
from ctapipe_3dmodel.core.refined import prior, shape
from ctapipe_3dmodel.reconstructor import get_reader_context
from ctapipe_3dmodel.training import response_trigger
from ctapipe_3dmodel.training.event_columns import is_held_out
from ctapipe_3dmodel.training.recipe import Recipe
from ctapipe_3dmodel.training.response_noise import fit_noise
from ctapipe_3dmodel.training.response_optics import improve_optics
from ctapipe_3dmodel.training.response_timing import fit_timing
from ctapipe_3dmodel.training.shape_fit import ShapeFitter, fit_feature_prior
from ctapipe_3dmodel.training.shower_parameters import ShowerFits, fit_showers
from ctapipe_3dmodel.training.telescope_response import TelescopeResponses
from ctapipe_3dmodel.training.training_events import TrainingFile

ONE_TYPE = np.zeros(4, int)


@pytest.fixture(scope="module")
def recipe():
    context = get_reader_context(ShowerModel3DReconstructor.from_file(GAMMAS, model="refined"))
    return Recipe([TrainingFile(GAMMAS, context, gammas=True)], [])


@pytest.fixture(scope="module")
def light_model(recipe):
    model = recipe.engine.setup.refined
    return model._replace(prior=model.prior[:0], bounded_field=False)


@pytest.fixture(scope="module")
def shared_sample(recipe):
    return recipe.collect_light_sample(recipe.make_draft(recipe.engine.estimator.calibration.light))


@pytest.fixture(scope="module")
def fits(light_model, shared_sample):
    return fit_showers(light_model, shared_sample, shared_sample.initial_parameters, 6)


@pytest.fixture
def sample(shared_sample):
    return copy.deepcopy(shared_sample)


def test_the_light_sample_has_no_held_out_shower(recipe, sample):
    truth = recipe.gammas[0].truth
    is_in_sample = np.isin(np.log(truth["energy"]), sample.true_log_energy)
    assert is_in_sample.mean() > 0.5
    assert not is_held_out(truth["shower"][is_in_sample]).any()


def test_a_telescope_that_its_event_needed_is_no_trial_of_the_trigger(sample):
    in_use = sample.triggers.in_use(ROLE_NON_TRIGGERED)
    n_successes = np.sum(in_use & sample.triggered, axis=1)
    n_failures = np.sum(in_use & ~sample.triggered, axis=1)
    # If two of four telescopes have not triggered, the event needed both of the others.
    assert np.any(n_failures == 2)
    assert not n_successes[n_failures == 2].any()
    assert n_successes.any()


def test_the_showers_are_fitted_near_their_true_depth_and_energy(sample, fits):
    depth = shape.TYPICAL_DEPTH * np.exp(fits.features[:, shape.DEPTH])
    assert np.median(np.abs(depth / sample.true_depth - 1)) < 0.12
    assert np.median(np.abs(fits.features[:, shape.SIZE] - sample.true_log_energy)) < 0.15
    assert np.median(np.abs(fits.gradient)) < 0.1


def test_a_more_efficient_telescope_type_is_found(light_model, sample, fits):
    # Every other image comes from a second type, which has a smaller mirror but the same charges.
    blocks = sample.pixels.blocks
    is_second_type = sample.pixels.in_use() & (blocks["image"] % 2 == 1)
    blocks["telescope"] = np.where(is_second_type, 1, 0)
    blocks["acceptance"][is_second_type] /= 1.25
    responses = TelescopeResponses(sample, telescope_types=np.array([0, 1]))
    for _ in range(2):
        responses.update_pixels(light_model, fits.parameters)
        fits = fit_showers(light_model, sample, fits.parameters, 2)
        improve_optics(responses, light_model, fits, from_scratch=False)
    first, second = responses.values["light_yield"]
    assert second / first == pytest.approx(1.25, abs=0.05)


def test_a_step_in_the_shape_undoes_a_wrong_width_and_keeps_frozen_values(light_model, sample):
    too_wide = light_model.shape.copy()
    too_wide[:, shape.LOG_SIGMA_T, shape.ONE] += 0.2
    frozen = np.ones(too_wide.shape, bool)
    frozen[:, shape.LOG_SIGMA_T, shape.ONE] = False
    model = light_model._replace(shape=too_wide)
    fits = fit_showers(model, sample, sample.initial_parameters, 6)

    model, new_fits = ShapeFitter(too_wide, frozen, 1.0).take_step(model, sample, fits)
    assert new_fits.cost.sum() < fits.cost.sum()
    assert np.mean((model.shape - too_wide)[~frozen]) < -0.05
    np.testing.assert_array_equal(model.shape[frozen], too_wide[frozen])


def test_one_step_undoes_a_wrong_brightness_that_the_showers_sizes_have_hidden(light_model, sample):
    too_bright = light_model.shape.copy()
    too_bright[:, shape.LOG_LIGHT, shape.ONE] += 0.3
    frozen = np.ones(too_bright.shape, bool)
    frozen[:, shape.LOG_LIGHT, shape.ONE] = False
    model = light_model._replace(shape=too_bright)
    fits = fit_showers(model, sample, sample.initial_parameters, 6)

    model, _ = ShapeFitter(too_bright, frozen, 1.0).take_step(model, sample, fits)
    assert np.mean((model.shape - too_bright)[~frozen]) == pytest.approx(-0.3, abs=0.1)


def test_the_prior_of_a_toy_sample_includes_the_uncertainty_of_latent_variables():
    rng = np.random.default_rng(0)
    features = rng.normal(0, 0.6, (3000, shape.N_FEATURES))
    features[:, shape.DEPTH] += 0.1 + 0.3 * features[:, shape.SIZE]
    information = np.tile(np.eye(4) / 0.8**2, (len(features), 1, 1))
    depth, length, _ = fit_feature_prior(ShowerFits(None, None, None, information, features))
    np.testing.assert_allclose(depth, [0.1, 0.3, np.log(0.6), 0], atol=0.06)
    assert np.exp(length[prior.LOG_SPREAD]) == pytest.approx(np.hypot(0.6, 0.8), abs=0.03)


def test_the_relative_variance_of_toy_charges_is_found(light_model, sample, fits):
    rng = np.random.default_rng(0)
    responses = TelescopeResponses(sample, ONE_TYPE)
    evaluate_points(light_model, sample.fit_frames, sample.pixels, fits.parameters)
    blocks = sample.pixels.blocks
    in_use = sample.pixels.in_use()
    fano = responses.photomultiplier_fano[in_use] + 0.8
    background = blocks["width"][in_use] ** 2 / fano
    mean = np.maximum(blocks["expected"][in_use], 0) + background
    # A gamma distribution with the likelihood's mean and variance, for c = 0.8 and v = 0.1.
    scale = fano + 0.1 * mean
    blocks["measured"][in_use] = rng.gamma(mean / scale, scale) - background

    fit_noise(responses, light_model._replace(tail=1000.0), fits)
    assert responses.values["clumping"][0] == pytest.approx(0.8, abs=0.3)
    assert responses.values["relative_variance"][0] == pytest.approx(0.1, abs=0.025)


def test_the_time_resolution_of_toy_times_is_found(light_model, sample, fits):
    evaluate_points(light_model, sample.fit_frames, sample.times, fits.parameters)
    blocks = sample.times.blocks
    in_use = sample.times.in_use(ROLE_TIMES)
    jitter = 1.5 * np.random.default_rng(0).standard_t(4, in_use.sum())
    blocks["measured"][in_use] = blocks["expected"][in_use] + jitter

    responses = TelescopeResponses(sample, ONE_TYPE)
    fit_timing(responses, light_model, fits, fit_delays=False)
    assert responses.values["time_floor"][0] == pytest.approx(1.5, abs=0.15)


def test_the_threshold_of_a_toy_trigger_is_found(light_model, sample, fits, monkeypatch):
    monkeypatch.setattr(response_trigger, "_MIN_TRIALS", 20)
    evaluate_points(light_model, sample.fit_frames, sample.triggers, fits.parameters)
    in_use = sample.triggers.in_use(ROLE_NON_TRIGGERED)
    log_light = sample.triggers.blocks["expected"][in_use]
    log_threshold = np.median(log_light)
    probability = expit((log_light - log_threshold) / 0.2)
    sample.triggered[in_use] = np.random.default_rng(0).random(len(log_light)) < probability

    responses = TelescopeResponses(sample, ONE_TYPE)
    responses.values["light_yield"][:] = 2
    response_trigger.fit_trigger(responses, light_model, fits)
    assert responses.values["trigger_level"][0] == pytest.approx(2 * np.exp(log_threshold), rel=0.1)
    assert responses.values["trigger_softness"][0] == pytest.approx(0.2, abs=0.07)
