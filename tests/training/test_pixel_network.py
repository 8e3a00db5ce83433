from itertools import pairwise

import numpy as np
import pytest
from support.data import ENERGY, GAMMANESS, GAMMAS, GEOMETRY, PROTONS, ours, truth
from support.events import table_miss

from ctapipe_3dmodel import ShowerModel3DReconstructor
from ctapipe_3dmodel.core.estimates.pixel_network import LAYER_SIZES
from ctapipe_3dmodel.performance.statistics import one_minus_auc
from ctapipe_3dmodel.reconstructor import get_reader_context
from ctapipe_3dmodel.training import pixel_network_training
from ctapipe_3dmodel.training.augmentation import no_augmentation
from ctapipe_3dmodel.training.event_columns import count_events, select_rows
from ctapipe_3dmodel.training.pixel_backpropagation import (
    ENERGY_OUTPUT_SCALE,
    POOLED_SCALE,
    PixelWeights,
    TrainingSet,
    compute_gradients,
    evaluate_pixel_network,
    forward_pass,
)
from ctapipe_3dmodel.training.pixel_network_training import train_pixel_network
from ctapipe_3dmodel.training.pixel_sample import Target
from ctapipe_3dmodel.training.trained_networks import TrainedNetworks
from ctapipe_3dmodel.training.training_events import TrainingFile


def predict_with_shipped_networks(path, **traits):
    reconstructor = ShowerModel3DReconstructor.from_file(path, model="refined", **traits)
    context = get_reader_context(reconstructor)
    file = TrainingFile(path, context, gammas=path == GAMMAS, n_jobs=1)
    events = file.fit(context.engine, no_augmentation, pixel_fraction=1.0)
    calibration = context.engine.estimator.calibration
    networks = TrainedNetworks(calibration.networks, calibration.pixel_networks["stereo"])
    return networks.predict(events)


@pytest.fixture(scope="module")
def events():
    return predict_with_shipped_networks(GAMMAS)


def test_training_sees_the_rows_that_users_get(events, dl2):
    rows = ours(dl2["refined", "gamma"])
    valid = np.asarray(rows[f"{GEOMETRY}_is_valid"])
    # The results differ a little, because the training stores each input in one byte.
    difference = table_miss(rows, truth(GAMMAS))[valid] - np.degrees(events["theta"])
    assert np.quantile(np.abs(difference), 0.95) < 0.001
    assert np.median(np.abs(events["step_size"])) > 0.003
    for column, expected in (
        (np.log(rows[f"{ENERGY}_energy"]), events["log_energy"]),
        (rows[f"{GAMMANESS}_prediction"], events["gammaness"]),
    ):
        assert np.nanquantile(np.abs(np.asarray(column)[valid] - expected), 0.9) < 0.01


def test_the_core_residual_is_that_of_the_rows_that_users_get(events, dl2):
    rows = ours(dl2["refined", "gamma"])
    valid = np.asarray(rows[f"{GEOMETRY}_is_valid"])
    north = np.asarray(truth(GAMMAS)["true_core_x"] - rows[f"{GEOMETRY}_core_x"])[valid]
    west = np.asarray(truth(GAMMAS)["true_core_y"] - rows[f"{GEOMETRY}_core_y"])[valid]
    # The array points south, 20° from the zenith.
    expected = -north * np.cos(np.radians(20)) - 1j * west
    assert np.median(np.abs(events["core_residual"] - expected) / np.abs(expected)) < 0.02


def test_without_times_there_is_no_step():
    assert not predict_with_shipped_networks(GAMMAS, use_times=False)["step_size"].any()


def test_the_gradients_agree_with_finite_differences_of_the_loss(events):
    rng = np.random.default_rng(0)
    rows = np.arange(5)
    n_pooled = LAYER_SIZES[2]
    sizes = [*pairwise(LAYER_SIZES), (n_pooled, 3), (n_pooled + 3, 2)]
    weights = PixelWeights._make(
        rng.normal(0, 0.1, (n_units, 1 + n_inputs)) for n_inputs, n_units in sizes
    )
    weights.first[:] /= 10
    stds = np.tile([[1e-3], [1e-3], [9], [9], [0.1]], len(rows))
    residuals = rng.normal(size=stds.shape)

    def loss(weights):
        forward = forward_pass(weights, events, rows)
        inputs = np.vstack([np.ones(len(rows)), POOLED_SCALE * forward.pooled])
        units = np.tanh(weights.head_hidden @ inputs)
        log_odds, energy = weights.head_output @ np.vstack([inputs, units])
        steps = forward.steps
        steps[Target.SIZE] += ENERGY_OUTPUT_SCALE * energy / stds[Target.SIZE]
        x, y, core_x, core_y, size = (residuals - steps) ** 2
        regression = np.log([x + y + 2.25, core_x + core_y + 2 + 25 / 81, (size + 2.64) ** 2])
        return regression.sum() + 3 * np.logaddexp(0, -log_odds).sum()

    training_set = TrainingSet(events, np.ones(len(rows)), stds, residuals)
    gradients = compute_gradients(weights, 3.0, training_set, rows)
    for name, gradient in gradients._asdict().items():
        # This step changes the loss by 1e-3 if the gradient is right.
        step = 1e-3 * gradient / np.square(gradient).sum()
        higher = loss(weights._replace(**{name: getattr(weights, name) + step}))
        lower = loss(weights._replace(**{name: getattr(weights, name) - step}))
        assert higher - lower == pytest.approx(2e-3, rel=0.03), name


def test_the_particle_type_is_learned_from_pixels_alone(events, monkeypatch):
    monkeypatch.setattr(pixel_network_training, "_N_EPOCHS", 25)
    samples = (events, predict_with_shipped_networks(PROTONS))
    gammas, protons = (select_rows(sample, sample["shower"] % 3 > 0) for sample in samples)
    n_gammas = count_events(gammas)
    shape = (len(Target), n_gammas)
    gamma_set = TrainingSet(gammas, np.ones(n_gammas), np.ones(shape), np.zeros(shape))
    proton_set = TrainingSet(protons, np.ones(count_events(protons)))

    network, heads = train_pixel_network(gamma_set, proton_set, n_threads=1)
    with_threads, _ = train_pixel_network(gamma_set, proton_set, n_threads=3)
    np.testing.assert_array_equal(network.first, with_threads.first)

    head = heads["pixel_gammaness"]
    log_odds = []
    for sample in samples:
        held_out = select_rows(sample, sample["shower"] % 3 == 0)
        pooled = evaluate_pixel_network(network, held_out).pooled
        log_odds.append(head(dict(zip(head.inputs, pooled, strict=True)))[0])
    assert one_minus_auc(*log_odds) < 0.15
