import numpy as np
import pytest

from ctapipe_3dmodel.training.network_training import containment_loss, location_loss, train_network

X = np.random.default_rng(0).uniform(2, 8, 4000)
FEATURES, LAYOUT = {"x": X, "constant": np.ones_like(X)}, (("x", "constant"), 1)


def test_a_curve_is_learned_through_outliers_and_held_beyond_its_range():
    rng = np.random.default_rng(1)
    target = np.sin(X) + rng.normal(0, 0.1, len(X)) + 5 * (rng.random(len(X)) < 0.03)
    network = train_network(LAYOUT, FEATURES, location_loss(target, 0.1), n_units=6, decay=1)
    found = network({"x": np.array([3, 5, 7, 100]), "constant": np.array([1, 1, 9, 1])})[0]
    np.testing.assert_allclose(found, np.sin([3, 5, 7, 8]), atol=0.06)


def test_containment_is_68_percent_for_small_and_large_errors():
    errors = np.random.default_rng(2).normal(0, np.exp(X / 2))
    size = np.exp(
        train_network(LAYOUT, FEATURES, containment_loss(errors), n_units=3, decay=10)(FEATURES)[0]
    )
    for half in (X < 5, X > 5):
        assert np.mean(np.abs(errors[half]) < size[half]) == pytest.approx(0.68, abs=0.02)
