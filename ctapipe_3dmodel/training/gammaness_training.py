"""Training of the gamma/hadron separation of the refined model.

It has three stages, each with a neural network:

1. ``gamma_features`` predicts the centre and the scatter that each separating feature has for
   gamma rays of a given brightness, multiplicity, pointing and observing conditions. The features
   are standardised with these, as in mean scaled width.
2. ``gammaness`` is a binary classifier, trained with the cross-entropy. It gives the log odds of
   a gamma ray.
3. ``gammaness_cut`` shifts the log odds, so that a fixed cut has the same efficiency for bright
   gamma rays under all observing conditions. It is trained by quantile regression.
"""

from typing import NamedTuple

import numpy as np
from ctapipe.core import ToolConfigurationError

from ..core.estimates.feature_table import SEPARATION_FEATURES
from ..core.estimates.refined_estimates import OPTIONAL_FEATURES, has_feature
from ..core.numerics.neural_network import Features, NeuralNetwork
from .augmentation import MISALIGNED_VARIANT, ORIGINAL_VARIANT
from .event_columns import concatenate_events, count_events, select_rows
from .losses import correction_loss, location_scale_loss, logistic_loss, quantile_loss
from .network_training import Hyperparameters, add_networks, train_network
from .trained_networks import TrainedNetworks
from .training_options import TrainingOptions

# The numbers below are chosen values.

#: Size and regularisation of the network ``gamma_features``.
_STANDARDISATION_NETWORK = Hyperparameters(n_units=24, weight_decay=2)
#: Added to a feature's standard deviation, so that a constant feature can be divided by it.
_MIN_FEATURE_STD = 1e-3
#: Bright showers are rare. So from this ln(p.e. per image) upwards, the standardisation is trained
#: with an event weight that grows ...
_RARE_LOG_LIGHT = 5
#: ... as the brightness to this power.
_BRIGHTNESS_WEIGHT_POWER = 0.5

#: Size and regularisation of the classifier.
_CLASSIFIER_NETWORK = Hyperparameters(n_units=16, weight_decay=7, n_members=8)
#: Gamma rays and protons are balanced in bins of these features, with these widths: ln cos(zenith),
#: ln of the pedestal's width, and the fractions of images with times and with zero suppression.
_BALANCE_BIN_WIDTHS = {"log_cos_pointing": 0.2, "log_noise": 0.5, "timed": 1.0, "suppressed": 1.0}
#: The bin numbers of an event are combined as the digits of one number, in this base ...
_BIN_CODE_BASE = 50
#: ... after this offset has made them positive.
_BIN_CODE_OFFSET = 20
#: Weight of an event as it was simulated, relative to its augmented variants.
_ORIGINAL_EVENT_WEIGHT = 2

#: From this many p.e. per image, a gamma ray counts as bright.
_BRIGHT_LIGHT = 110.0
#: Size and regularisation of the correction for misalignment.
_MISALIGNMENT_NETWORK = Hyperparameters(n_units=16, weight_decay=7, n_members=2)
#: Penalty for each unit of log odds that a bright gamma ray loses in a misaligned instrument,
#: relative to the cross-entropy. A larger one costs separation power in a nominal instrument.
_MISALIGNMENT_PENALTY = 0.48

#: Size and regularisation of the network ``gammaness_cut``.
_CUT_NETWORK = Hyperparameters(n_units=6, weight_decay=1)
#: The gamma efficiency, for bright events, of the cut that is held constant.
_GAMMA_EFFICIENCY = 0.8
#: For that cut, gamma rays above this quantile of the brightness count as bright too, so that a
#: faint sample has some.
_BRIGHT_QUANTILE = 0.7
#: Smoothing of the quantile loss of ``gammaness_cut``, in log odds.
_CUT_SMOOTHING = 0.1


class ClassWeights(NamedTuple):
    """Weights and labels of the gamma rays, followed by those of the protons."""

    weights: np.ndarray
    is_gamma: np.ndarray


def balance_classes(gammas: Features, protons: Features) -> ClassWeights:
    """Weight the events so that the observing conditions say nothing about the particle type.

    Gamma rays and protons are often simulated at different zenith angles or NSB levels, and a
    classifier would learn that. So within each bin of the conditions, both classes get the same
    sum of weights, √(n_gammas n_protons). A bin that lacks one class gets no weight. After that,
    the original events count more than their variants.

    Parameters
    ----------
    gammas, protons
        The training events.

    Raises
    ------
    ctapipe.core.ToolConfigurationError
        If no bin has both classes.
    """
    variant = np.append(gammas["variant"], protons["variant"])
    is_gamma = np.arange(len(variant)) < count_events(gammas)
    bin_numbers = [
        np.round(np.append(gammas[name], protons[name]) / width)
        for name, width in _BALANCE_BIN_WIDTHS.items()
    ]
    bin_codes = np.polyval(np.array(bin_numbers) + _BIN_CODE_OFFSET, _BIN_CODE_BASE)
    filled_bins, bin_of_event = np.unique(bin_codes, return_inverse=True)

    n_gammas = np.bincount(bin_of_event[is_gamma], minlength=len(filled_bins))[bin_of_event]
    n_protons = np.bincount(bin_of_event[~is_gamma], minlength=len(filled_bins))[bin_of_event]
    n_same_class = np.where(is_gamma, n_gammas, n_protons)
    n_other_class = np.where(is_gamma, n_protons, n_gammas)
    if not n_other_class.any():
        raise ToolConfigurationError(
            "No gamma rays share the protons' zenith angle and NSB level. Simulate both particle "
            "types under the same observing conditions."
        )
    weights = np.sqrt(n_other_class / n_same_class)
    weights[variant == ORIGINAL_VARIANT] *= _ORIGINAL_EVENT_WEIGHT
    return ClassWeights(weights, is_gamma)


def train_standardisation(gammas: Features, options: TrainingOptions) -> NeuralNetwork:
    """Train ``gamma_features``, by maximum likelihood with a Student-t distribution.

    Parameters
    ----------
    gammas
        The gamma rays that define what is usual.
    options
        How to train.

    Returns
    -------
    NeuralNetwork
        Its outputs are the locations of ``SEPARATION_FEATURES``, followed by ln of their scales.
    """
    features = np.array([gammas[name] for name in SEPARATION_FEATURES])
    is_known = np.ones(features.shape, bool)
    for name in OPTIONAL_FEATURES:
        is_known[SEPARATION_FEATURES.index(name)] = has_feature(gammas, name)

    # Each feature is fitted in units of its overall scatter, so that one weight decay suits all.
    # An actual output is output_offset + output_unit * the fitted one.
    centres, scales = _overall_location_and_scale(features, is_known)
    loss = location_scale_loss((features - centres[:, None]) / scales[:, None], is_known)
    output_offsets = np.append(centres, np.log(scales))
    output_units = np.append(scales, np.ones_like(scales))[:, None]

    pretrained = options.pretrained.networks.get("gamma_features")
    if pretrained is not None:
        baseline = (pretrained(gammas) - output_offsets[:, None]) / output_units
        loss = correction_loss(baseline, loss)
    layout = options.network_layout("gamma_features")
    rarity = np.maximum(gammas["log_light"] - _RARE_LOG_LIGHT, 0)
    weights = np.exp(_BRIGHTNESS_WEIGHT_POWER * rarity)
    network = train_network(layout, gammas, loss, _STANDARDISATION_NETWORK, weights)

    network.output[:] *= output_units
    if pretrained is not None:
        return add_networks(pretrained, network)
    network.output[:, 0] += output_offsets
    return network


def _overall_location_and_scale(
    features: np.ndarray, is_known: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each feature's median and standard deviation; 0 and 1 if no event has the feature."""
    medians = np.zeros(len(features))
    stds = np.ones(len(features))
    for index in np.flatnonzero(is_known.any(axis=1)):
        values = features[index][is_known[index]]
        medians[index] = np.median(values)
        stds[index] = np.std(values)
    return medians, stds + _MIN_FEATURE_STD


def train_classifier(
    gammas: Features, protons: Features, options: TrainingOptions
) -> NeuralNetwork:
    """Train ``gammaness``, which gives the log odds of a gamma ray.

    Parameters
    ----------
    gammas, protons
        Events with their standardised features, from `TrainedNetworks.predict`.
    options
        How to train.
    """
    weights, is_gamma = balance_classes(gammas, protons)
    events = concatenate_events([gammas, protons])
    loss = logistic_loss(is_gamma)
    return options.train_or_fine_tune("gammaness", events, loss, _CLASSIFIER_NETWORK, weights)


def make_classifier_robust(
    trained: TrainedNetworks, gammas: Features, protons: Features, options: TrainingOptions
) -> NeuralNetwork:
    """Return ``gammaness`` with a correction that makes it depend less on the optical PSF.

    Few protons score as high as a usual cut, so the cross-entropy hardly cares how bright gamma
    rays are ordered. A misaligned instrument could then lose many of them at that cut. The
    correction is trained with a further penalty: the mean log odds of bright gamma rays as they
    were simulated, minus their mean in the misaligned variant.

    Parameters
    ----------
    trained
        The networks so far, with the classifier.
    gammas, protons
        The training events, with their misaligned variants.
    options
        How to train.
    """
    gammas = trained.predict(gammas)
    protons = trained.predict(protons)
    weights, is_gamma = balance_classes(gammas, protons)
    events = concatenate_events([gammas, protons])

    is_bright_gamma = is_gamma & (events["log_light"] > np.log(_BRIGHT_LIGHT))
    is_original = is_bright_gamma & (events["variant"] == ORIGINAL_VARIANT)
    is_misaligned = is_bright_gamma & (events["variant"] == MISALIGNED_VARIANT)
    original_weight = max(np.dot(weights, is_original), 1)
    misaligned_weight = np.dot(weights, is_misaligned)
    # The weighted sum of these derivatives is zero, so a common shift of the odds gains nothing.
    penalty_gradient = np.zeros(len(weights))
    penalty_gradient[is_misaligned] = -_MISALIGNMENT_PENALTY
    penalty_gradient[is_original] = _MISALIGNMENT_PENALTY * (misaligned_weight / original_weight)

    cross_entropy = correction_loss(events["log_odds"][None], logistic_loss(is_gamma))

    def loss_gradient(outputs: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return cross_entropy(outputs, rows) + penalty_gradient[rows]

    layout = options.network_layout("gammaness")
    correction = train_network(layout, events, loss_gradient, _MISALIGNMENT_NETWORK, weights)
    return add_networks(trained.networks["gammaness"], correction)


def train_cut_shift(gammas: Features, options: TrainingOptions) -> NeuralNetwork:
    """Train ``gammaness_cut``: how a cut of fixed gamma efficiency moves with the conditions.

    Parameters
    ----------
    gammas
        Gamma rays with their log odds, from `TrainedNetworks.predict`.
    options
        How to train. This network is never fine-tuned.
    """
    log_light = gammas["log_light"]
    min_log_light = min(np.log(_BRIGHT_LIGHT), np.quantile(log_light, _BRIGHT_QUANTILE))
    bright = select_rows(gammas, log_light > min_log_light)

    rejected_fraction = 1 - _GAMMA_EFFICIENCY
    overall_cut = np.quantile(bright["log_odds"], rejected_fraction)
    loss = quantile_loss(bright["log_odds"] - overall_cut, rejected_fraction, _CUT_SMOOTHING)
    return train_network(options.network_layout("gammaness_cut"), bright, loss, _CUT_NETWORK)
