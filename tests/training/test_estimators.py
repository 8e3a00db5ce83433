import numpy as np
import pytest
from ctapipe.core import ToolConfigurationError

from ctapipe_3dmodel.core.estimates.feature_table import COLUMN_NAMES
from ctapipe_3dmodel.core.numerics.neural_network import NeuralNetwork
from ctapipe_3dmodel.training import calibration_report, estimator_training, network_training
from ctapipe_3dmodel.training.augmentation import MISALIGNED_VARIANT
from ctapipe_3dmodel.training.calibration_report import held_out_figures, validate_refined
from ctapipe_3dmodel.training.event_columns import is_held_out, is_in_subsample, make_shower_ids
from ctapipe_3dmodel.training.gammaness_training import (
    balance_classes,
    make_classifier_robust,
    train_cut_shift,
)
from ctapipe_3dmodel.training.losses import location_loss
from ctapipe_3dmodel.training.network_training import Hyperparameters
from ctapipe_3dmodel.training.trained_networks import TrainedNetworks
from ctapipe_3dmodel.training.training_options import TrainingOptions


class PassThroughNetworks(TrainedNetworks):
    def predict(self, events):
        return events


@pytest.fixture(autouse=True)
def short_training(monkeypatch):
    monkeypatch.setattr(network_training, "_MIN_STEPS", 200)


def toy_events(n_events, **columns):
    """Return events of different showers, whose features are zero unless they are given."""
    events = {name: np.zeros(n_events) for name in (*COLUMN_NAMES, "variant", "true_log_energy")}
    events["shower"] = np.arange(n_events)
    for name, values in columns.items():
        events[name] = np.broadcast_to(values, n_events)
    return events


def events_at(*zeniths_deg):
    return toy_events(len(zeniths_deg), log_cos_pointing=np.log(np.cos(np.radians(zeniths_deg))))


def test_the_splits_by_shower_are_fixed_and_independent():
    assert make_shower_ids(np.array([2]), np.array([7])) == [200_013]
    assert np.flatnonzero(is_held_out(np.arange(14))).tolist() == [0, 2, 5, 10, 13]

    showers = make_shower_ids(np.full(4000, 1001), np.arange(4000))
    subsample = showers[is_in_subsample(showers, 0.2)]
    assert len(subsample) == pytest.approx(800, abs=10)
    assert is_held_out(subsample).mean() == pytest.approx(0.25, abs=0.02)


def test_both_classes_have_the_same_weight_at_each_zenith_angle():
    gammas = events_at(20, 20, 20, 20, 50, 65)
    protons = events_at(20, 50, 50, 50, 50)
    weights, is_gamma = balance_classes(gammas, protons)
    np.testing.assert_allclose(weights[is_gamma], [1, 1, 1, 1, 4, 0])
    np.testing.assert_allclose(weights[~is_gamma], [4, 1, 1, 1, 1])

    with pytest.raises(ToolConfigurationError, match="zenith angle"):
        balance_classes(events_at(20), events_at(50))


def test_fine_tuning_follows_many_showers_but_not_a_few():
    x = np.random.default_rng(0).uniform(-1, 1, 2000)
    events = toy_events(len(x), log_noise=x)
    identity = NeuralNetwork(
        ("log_noise",), -np.ones(1), np.ones(1), np.zeros((1, 2)), np.array([[0.0, 1.0, 0.0]])
    )
    options = TrainingOptions(pretrained=TrainedNetworks({"gammaness_cut": identity}))

    def fine_tuned_slope(n_showers):
        events["shower"] = np.arange(len(x)) % n_showers
        loss = location_loss(1.5 * x, 1.0)
        hyperparameters = Hyperparameters(n_units=2, weight_decay=5)
        network = options.train_or_fine_tune("gammaness_cut", events, loss, hyperparameters)
        return np.polyfit(x, network(events)[0], 1)[0]

    assert fine_tuned_slope(n_showers=2000) == pytest.approx(1.5, abs=0.03)
    assert fine_tuned_slope(n_showers=20) == pytest.approx(1.0, abs=0.08)


def test_the_head_tail_odds_are_low_where_the_source_lies_beyond_the_image():
    # The image lies 20 mrad from the fitted source. The true source is 5 or 40 mrad that way.
    is_flipped = np.arange(1000) % 2 == 1
    gammas = toy_events(
        len(is_flipped),
        skewness=np.where(is_flipped, 1.0, 0.0),
        displacement=2.0,
        away_error=0.002,
        direction_per_shift=0.002j,
        fit_direction_residual=np.where(is_flipped, -0.04j, -0.005j),
    )
    networks = estimator_training._train_corrections(gammas, TrainingOptions(single_image=True))
    (log_odds,) = networks["head"](gammas)
    assert log_odds[is_flipped].max() < -2
    assert log_odds[~is_flipped].min() > 2


def test_the_cut_follows_the_quantile_that_keeps_80_percent():
    rng = np.random.default_rng(0)
    log_noise = np.tile([0.0, 1.0], 3000)
    log_odds = rng.normal(0, 1 + log_noise)
    gammas = toy_events(6000, log_noise=log_noise, log_odds=log_odds, log_light=6.0)
    (shift,) = train_cut_shift(gammas, TrainingOptions())(gammas)
    # The 20 % quantile of a normal distribution lies 0.84 standard deviations below its mean.
    assert shift[1] - shift[0] == pytest.approx(-0.84, abs=0.15)


def test_the_misalignment_penalty_raises_the_odds_of_misaligned_gamma_rays():
    variant = np.tile([0, MISALIGNED_VARIANT], 500)
    # Gamma rays and protons are alike, so the cross-entropy alone would give odds of zero.
    events = toy_events(len(variant), variant=variant, width=variant / 3, log_light=6.0)
    zero = NeuralNetwork(("width",), np.zeros(1), np.ones(1), np.zeros((1, 2)), np.zeros((1, 3)))
    trained = PassThroughNetworks({"gammaness": zero})
    (log_odds,) = make_classifier_robust(trained, events, events, TrainingOptions())(events)
    assert log_odds[1] > log_odds[0] + 0.5


def test_a_general_calibration_reads_no_camera_dependent_feature():
    inputs, _ = TrainingOptions(general=True).network_layout("gammaness")
    assert "misfit_standardised" in inputs
    assert not {"log_area", "duration", "duration_standardised"} & set(inputs)


def test_the_report_is_measured_on_original_events_that_were_not_trained_on(monkeypatch):
    events = {
        "shower": np.repeat(np.arange(100), 2),
        "variant": np.tile([0, 1], 100),
        "inverse_images": np.full(200, 0.5),
    }
    seen = {}

    def record_training(gammas, *_):
        seen["training"] = gammas
        return PassThroughNetworks({"energy": None})

    monkeypatch.setattr(calibration_report, "train_networks", record_training)
    monkeypatch.setattr(calibration_report, "held_out_figures", lambda gammas, _: gammas)
    tested = validate_refined(events, None, False, TrainingOptions())["held_out"]

    assert len(tested["shower"]) == pytest.approx(25, abs=3)
    assert not tested["variant"].any()
    assert set(seen["training"]["shower"]) == set(range(100)) - set(tested["shower"])


def test_the_figures_of_a_toy_sample_are_its_known_ones():
    rng = np.random.default_rng(0)
    n_events = 2000
    true_log_energy = rng.uniform(-2, 3, n_events)
    log_energy = true_log_energy + rng.normal(0.05, 0.2, n_events)
    gammas = {
        "shower": np.arange(n_events),
        "true_log_energy": true_log_energy,
        "theta": np.radians(rng.uniform(0, 1, n_events)),
        "radius": np.radians(np.full(n_events, 0.3)),
        "energy_residual": true_log_energy - log_energy,
        "energy_spread": np.full(n_events, 0.4),
    }
    figures = held_out_figures(gammas, None)
    expected = {
        "r68_deg": 0.68,
        "direction_coverage": 0.3,
        "energy_resolution": 0.2,
        "energy_bias": 0.05,
        "energy_coverage": 0.948,
    }
    for name, value in expected.items():
        assert figures[name][0] == pytest.approx(value, abs=0.03), name
