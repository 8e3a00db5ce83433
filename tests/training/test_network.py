import numpy as np
import pytest
from scipy import stats

from ctapipe_3dmodel.core.numerics.neural_network import STUDENT_T_DEGREES, NeuralNetwork
from ctapipe_3dmodel.training.adam import draw_weighted_rows
from ctapipe_3dmodel.training.losses import containment_loss, location_loss, student_t_gradient
from ctapipe_3dmodel.training.network_training import (
    Hyperparameters,
    _find_input_range,
    add_networks,
    make_range_network,
    train_network,
)

X = np.random.default_rng(0).uniform(2, 8, 4000)
FEATURES = {"x": X, "constant": np.ones_like(X)}
LAYOUT = (("x", "constant"), 1)


def random_network(inputs, n_units, rng):
    n_inputs = len(inputs)
    return NeuralNetwork(
        inputs,
        lower=rng.uniform(0, 3, n_inputs),
        upper=rng.uniform(6, 9, n_inputs),
        hidden=rng.normal(size=(n_units, 1 + n_inputs)),
        output=rng.normal(size=(2, 1 + n_inputs + n_units)),
    )


def test_a_curve_is_fitted_through_outliers_and_is_constant_beyond_its_range():
    rng = np.random.default_rng(1)
    target = np.sin(X) + rng.normal(0, 0.1, len(X))
    target[rng.random(len(X)) < 0.03] += 5
    hyperparameters = Hyperparameters(n_units=6, weight_decay=1)
    network = train_network(LAYOUT, FEATURES, location_loss(target, 0.1), hyperparameters)

    (found,) = network({"x": np.array([3, 5, 7, 100]), "constant": np.array([1, 1, 9, 1])})
    np.testing.assert_allclose(found, np.sin([3, 5, 7, 8]), atol=0.06)


def test_containment_is_68_percent_for_small_and_large_errors():
    errors = np.random.default_rng(2).normal(0, np.exp(X / 2))
    hyperparameters = Hyperparameters(n_units=3, weight_decay=10)
    network = train_network(LAYOUT, FEATURES, containment_loss(errors), hyperparameters)

    is_contained = np.abs(errors) < np.exp(network(FEATURES)[0])
    for half in (X < 5, X > 5):
        assert np.mean(is_contained[half]) == pytest.approx(0.68, abs=0.02)


def test_the_weight_decay_counts_showers_and_not_events():
    loss = location_loss(np.sin(X), 1.0)
    hyperparameters = Hyperparameters(n_units=6, weight_decay=10, n_members=2)

    def error_with(n_showers):
        events = FEATURES | {"shower": np.arange(len(X)) % n_showers}
        network = train_network(LAYOUT, events, loss, hyperparameters)
        return np.sqrt(np.mean((network(FEATURES)[0] - np.sin(X)) ** 2))

    assert error_with(n_showers=4000) < 0.15
    assert error_with(n_showers=4) > 0.3


def test_the_student_t_gradient_is_that_of_scipys_density():
    residual = np.array([-7.0, -0.3, 0.1, 2.0])
    log_scale = -0.4
    step = 1e-6

    def cost(residual, log_scale):
        return -stats.t.logpdf(residual, STUDENT_T_DEGREES, scale=np.exp(log_scale))

    by_residual = cost(residual + step, log_scale) - cost(residual - step, log_scale)
    by_log_scale = cost(residual, log_scale + step) - cost(residual, log_scale - step)
    np.testing.assert_allclose(
        student_t_gradient(residual, log_scale),
        np.array([by_residual, by_log_scale]) / (2 * step),
        atol=1e-6,
    )


def test_rows_are_drawn_in_proportion_to_their_weights():
    rows = draw_weighted_rows(np.array([1.0, 0.0, 3.0, 6.0]), 1000, np.random.default_rng(0))
    np.testing.assert_allclose(np.bincount(rows), [100, 0, 300, 600], atol=1)
    assert np.any(np.diff(rows) < 0)


def test_added_networks_give_the_sum_of_their_outputs():
    rng = np.random.default_rng(3)
    features = {"x": X, "y": X[::-1]}
    first = random_network(("x", "y"), 3, rng)
    second = random_network(("y",), 5, rng)
    np.testing.assert_allclose(
        add_networks(first, second)(features), first(features) + second(features), atol=1e-12
    )


def test_the_stored_range_covers_the_events_and_the_pretrained_range():
    features = {"x": X, "narrow": X / 60}
    pretrained = make_range_network(("x",), {"x": X + 3}, None, np.zeros(1))
    network = make_range_network(("narrow", "x"), features, pretrained, np.array([1.0, 0.0]))
    np.testing.assert_allclose(network.lower, [5 / 60 - 0.5, 2], atol=0.01)
    np.testing.assert_allclose(network.upper, [5 / 60 + 0.5, 11], atol=0.01)


@pytest.mark.parametrize("n_events", [20_000, 70_000, 200_000])
def test_the_range_of_an_input_does_not_depend_on_the_size_of_the_sample(n_events):
    lower, upper = _find_input_range(("x",), np.linspace(2, 8, n_events)[np.newaxis])
    assert (lower[0], upper[0]) == pytest.approx((2, 8), abs=0.01)
