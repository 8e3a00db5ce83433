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
from ctapipe_3dmodel.training.estimator_training import TrainedNetworks
from ctapipe_3dmodel.training.training_events import TrainingFile, select_rows


def fitted(path, **traits):
    context = get_reader_context(
        ShowerModel3DReconstructor.from_file(path, model="refined", **traits)
    )
    events = TrainingFile(path, context, path == GAMMAS, 1).fit(
        context.engine, no_augmentation, 1.0
    )
    calibration = context.engine.estimator.calibration
    return TrainedNetworks(calibration.networks, calibration.pixel_networks["stereo"]).predicted(
        events
    )


@pytest.fixture(scope="module")
def events():
    return fitted(GAMMAS)


def test_training_sees_the_rows_that_users_get(events, dl2):
    rows = ours(dl2["refined", "gamma"])
    valid = np.asarray(rows[f"{GEOMETRY}_is_valid"])
    # Training keeps each input in a byte.
    apart = table_miss(rows, truth(GAMMAS))[valid] - np.degrees(np.abs(events["miss"]))
    assert np.quantile(np.abs(apart), 0.95) < 0.001
    assert np.median(np.abs(events["step_size"])) > 0.003
    for column, expected in (
        (np.log(rows[f"{ENERGY}_energy"]), events["log_energy"]),
        (rows[f"{GAMMANESS}_prediction"], events["gammaness"]),
    ):
        assert np.nanquantile(np.abs(np.asarray(column)[valid] - expected), 0.9) < 0.01


def test_without_times_there_is_no_step():
    assert not fitted(GAMMAS, use_times=False)["step_size"].any()


def test_its_gradients_are_those_of_its_loss(events):
    rng, rows = np.random.default_rng(0), np.arange(5)
    shapes = [*pairwise(LAYER_SIZES), (LAYER_SIZES[2], 3), (LAYER_SIZES[2] + 3, 2)]
    weights = [rng.normal(0, 0.1, (units, 1 + inputs)) for inputs, units in shapes]
    weights[0] /= 10
    scales, misses = np.tile([[1e-3], [1e-3], [9], [9], [0.1]], 5), rng.normal(size=(5, 5))

    def loss(weights):
        _, _, pooled, _, steps = pixel_network_training._forward(weights, events, rows)
        terms = np.vstack([np.ones(5), pixel_network_training._POOL * pooled])
        odds, energy = weights[4] @ np.vstack([terms, np.tanh(weights[3] @ terms)])
        steps[4] += pixel_network_training._ENERGY * energy / scales[4]
        x, y, core_x, core_y, size = (misses - steps) ** 2
        spans = x + y + 2.25, core_x + core_y + 2 + 25 / 81, (size + 2.64) ** 2
        return np.log(spans).sum() + 3 * np.logaddexp(0, -odds).sum()

    training_set = pixel_network_training.TrainingSet(events, np.ones(5), scales, misses)
    for index, gradient in enumerate(
        pixel_network_training._gradients(weights, 3.0, training_set, rows)
    ):
        step = 1e-3 * gradient / np.square(gradient).sum()
        up, down = (
            loss([w + sign * step if k == index else w for k, w in enumerate(weights)])
            for sign in (1, -1)
        )
        assert up - down == pytest.approx(2e-3, rel=0.03), index


def test_it_learns_the_particle_from_pixels_alone(events, monkeypatch):
    monkeypatch.setattr(pixel_network_training, "_PASSES", 25)
    both = events, fitted(PROTONS)
    teach = [select_rows(own, own["shower"] % 3 > 0) for own in both]
    judge = [select_rows(own, own["shower"] % 3 == 0) for own in both]
    count = len(teach[0]["shower"])
    training_sets = (
        pixel_network_training.TrainingSet(
            teach[0], np.ones(count), np.ones((5, count)), np.zeros((5, count))
        ),
        pixel_network_training.TrainingSet(teach[1], np.ones(len(teach[1]["shower"]))),
    )
    (network, heads), (again, _) = (
        pixel_network_training.train_pixels(*training_sets, n) for n in (1, 3)
    )
    np.testing.assert_array_equal(network.first, again.first)
    head = heads["pixel_gammaness"]
    pooled = [
        dict(zip(head.inputs, pixel_network_training.look(network, own)[0], strict=True))
        for own in judge
    ]
    assert one_minus_auc(*(head(own)[0] for own in pooled)) < 0.15
