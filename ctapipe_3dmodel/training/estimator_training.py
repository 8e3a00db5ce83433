"""Training of all neural networks that follow the fit of the refined model.

The networks are trained in stages. Each stage uses the results of the earlier ones:

1. Corrections to the energy and the direction, by robust regression with a Student-t likelihood.
2. The gamma/hadron separation, in `gammaness_training`.
3. The pixel network, in `pixel_network_training`.
4. Corrections for rare observing conditions and for misalignment. These are made only for stereo
   events, in a training from scratch, and not for a general calibration.
5. The uncertainties, by quantile regression: 68 % of the residuals must lie within them.
6. The shift of the gammaness with the observing conditions, also in `gammaness_training`.

Stereo events and events with a single image each have a separate set of networks. The size of a
shower is the fit parameter ``LOG_SIZE``, not the Hillas size.
"""

import numpy as np

from ..core.estimates.feature_table import OBSERVING_FEATURES, TELESCOPE_FEATURES
from ..core.numerics.neural_network import Features, NeuralNetwork
from .augmentation import MISALIGNED_VARIANT
from .event_columns import (
    MIN_TRAINING_EVENTS,
    EventColumns,
    count_events,
    count_showers,
    select_rows,
)
from .gammaness_training import (
    balance_classes,
    make_classifier_robust,
    train_classifier,
    train_cut_shift,
    train_standardisation,
)
from .losses import containment_loss, location_loss, logistic_loss
from .network_training import Hyperparameters, add_networks, make_range_network, train_network
from .pixel_backpropagation import TrainingSet
from .pixel_network_training import train_pixel_network
from .pixel_sample import select_events_with_pixels, stack_target_stds
from .trained_networks import TrainedNetworks
from .training_options import TrainingOptions, hard_spectrum_weights

# The sizes and the regularisation of the networks are chosen values.

#: For the correction from the fitted size to ln E.
_ENERGY_NETWORK = Hyperparameters(n_units=32, weight_decay=10, n_members=2)
#: For the energy bias that is left under each observing condition.
_ENERGY_BIAS_NETWORK = Hyperparameters(n_units=8, weight_decay=0.2, n_members=2)
#: For the shift of the direction along the major axis of its error ellipse.
_SHIFT_NETWORK = Hyperparameters(n_units=24, weight_decay=15)
#: For ``head``: the head-tail decision, at which end of a single image the source lies.
_HEAD_TAIL_NETWORK = Hyperparameters(n_units=16, weight_decay=1)
#: In a general calibration, the last two are ensembles of this many networks.
_N_GENERAL_DIRECTION_MEMBERS = 4
#: For the uncertainty of the energy.
_ENERGY_UNCERTAINTY_NETWORK = Hyperparameters(n_units=10, weight_decay=15)
#: For the uncertainty of the direction.
_DIRECTION_UNCERTAINTY_NETWORK = Hyperparameters(n_units=16, weight_decay=15)

#: About the scatter of the fitted size at a fixed ln E, if the fit itself has no error.
_INTRINSIC_SIZE_SCATTER = 0.04
#: The Student-t scale of a fitted quantity, over the fit's standard deviation. A chosen value.
_SCALE_PER_STD = 0.7
#: The Student-t scale for the energy bias: about the scatter of ln E.
_LOG_ENERGY_SCATTER = 0.12
#: The feature ``displacement`` counts the angle between image and source in this unit, in radians.
_DISPLACEMENT_UNIT = 0.01

#: The coverage of the direction's uncertainty is higher by this much for the training showers than
#: for new ones. So it is added to the 68 %, except in a general calibration.
_DIRECTION_COVERAGE_OPTIMISM = 0.012
#: The same for the energy's uncertainty, in every calibration.
_ENERGY_COVERAGE_OPTIMISM = 0.024
#: Added to the 68 % for stereo events in a general calibration. With this value, the coverage was
#: 0.63 to 0.73 in four arrays that the networks were not trained on.
_GENERAL_COVERAGE_OFFSET = -0.02

#: Features that may hardly vary within one simulation, so that their range there says nothing.
_RUN_FEATURES = (
    *OBSERVING_FEATURES,
    *TELESCOPE_FEATURES,
    "field_across",
    "log_cos_zenith",
    "n_non_triggered",
)
#: Their stored range is at least this wide. A chosen value.
_MIN_RUN_FEATURE_RANGE = 1.0

#: With fewer showers of either particle type, a pretrained gammaness is kept. A chosen value.
_MIN_SHOWERS_FOR_GAMMANESS = 100
#: With fewer showers of a particle type, the pixel network would overfit them. A chosen value.
_MIN_SHOWERS_FOR_PIXEL_NETWORK = 250
#: Added to the gamma rays' class weights for the pixel network, so that those at a zenith angle
#: without protons still train the direction. A chosen value.
_PIXEL_GAMMA_WEIGHT_OFFSET = 0.1


def has_single_image(events: Features) -> np.ndarray:
    """Tell which events were fitted with only one image."""
    return events["inverse_images"] == 1


def train_networks(
    gammas: EventColumns,
    protons: EventColumns | None,
    single_image: bool,
    options: TrainingOptions,
) -> TrainedNetworks:
    """Select either the stereo events or those with a single image, and train their networks.

    Parameters
    ----------
    gammas, protons
        Features and labels of events with any number of images, from `TrainingFile.fit`. Protons
        are ignored if too few of them are selected.
    single_image
        True selects the events with a single image, and false the stereo events.
    options
        How to train.

    Returns
    -------
    TrainedNetworks
        The pretrained networks as they are, if too few gamma rays are selected.
    """
    gammas = select_rows(gammas, has_single_image(gammas) == single_image)
    if count_events(gammas) < MIN_TRAINING_EVENTS:
        return options.pretrained
    if protons is not None:
        protons = select_rows(protons, has_single_image(protons) == single_image)
        if count_events(protons) < MIN_TRAINING_EVENTS:
            protons = None
    return train_refined(gammas, protons, options._replace(single_image=single_image))


def train_refined(
    gammas: Features, protons: Features | None, options: TrainingOptions
) -> TrainedNetworks:
    """Train one complete set of networks.

    A pretrained pixel network is kept as it is. So is a pretrained gammaness, if there are no
    protons or only few showers.

    Parameters
    ----------
    gammas, protons
        Features and labels, from `TrainingFile.fit`. Either all events have a single image, or
        none has.
    options
        How to train.

    Returns
    -------
    TrainedNetworks
        Without protons and without a pretrained gammaness, the set has no gammaness.
    """
    pretrained = options.pretrained.networks
    networks = {}
    if "gammaness" in pretrained:
        networks["gammaness"] = pretrained["gammaness"]
    networks |= _train_corrections(_select_nominal(gammas, options), options)

    n_showers = min(count_showers(gammas), count_showers(protons))
    if "gammaness" in pretrained and n_showers < _MIN_SHOWERS_FOR_GAMMANESS:
        # The classifier needs the standardisation that it was trained with.
        networks["gamma_features"] = pretrained["gamma_features"]
        protons = None
    else:
        networks["gamma_features"] = train_standardisation(
            _select_nominal(gammas, options), options
        )
    trained = TrainedNetworks(dict(networks))
    predicted = trained.predict(gammas)
    if protons is not None:
        networks["gammaness"] = train_classifier(predicted, trained.predict(protons), options)

    trained = _add_pixel_network(networks, predicted, protons, options)

    # These corrections need a large sample, and pretrained networks already contain them.
    if not (options.general or options.single_image or pretrained):
        trained.networks["energy"] = _remove_energy_bias(trained, _select_nominal(gammas, options))
        if protons is not None:
            robust_classifier = make_classifier_robust(trained, gammas, protons, options)
            trained.networks["gammaness"] = robust_classifier

    predicted = trained.predict(_select_nominal(gammas, options))
    trained.networks.update(_train_uncertainties(predicted, options))
    if "gammaness" in trained.networks:
        trained.networks["gammaness_cut"] = train_cut_shift(predicted, options)
    return trained


def _select_nominal(gammas: Features, options: TrainingOptions) -> Features:
    """Return the events that define what is usual for gamma rays, and how large the errors are.

    These are all variants except the misaligned one, which only a general calibration includes.
    """
    if options.general:
        return gammas
    return select_rows(gammas, gammas["variant"] != MISALIGNED_VARIANT)


def _train_corrections(gammas: Features, options: TrainingOptions) -> dict[str, NeuralNetwork]:
    """Train the energy, the shift of the direction and, for single images, the head-tail odds."""
    train = options.train_or_fine_tune
    networks = {}

    size_std = np.exp(gammas["log_size_error"])
    energy_scale = np.hypot(_INTRINSIC_SIZE_SCATTER, _SCALE_PER_STD * size_std)
    energy_loss = location_loss(gammas["true_log_energy"] - gammas["size"], energy_scale)
    energy_weights = hard_spectrum_weights(gammas)
    networks["energy"] = train("energy", gammas, energy_loss, _ENERGY_NETWORK, energy_weights)

    # The fit finds the maximum of the posterior, which is skewed along the major axis of the
    # direction's error ellipse. The shift moves the direction towards the posterior's centre. It is
    # trained on the residual along that axis in standard deviations, counted away from the images.
    true_shift = (gammas["fit_direction_residual"] / gammas["direction_per_shift"]).real
    shift_loss = location_loss(true_shift, _SCALE_PER_STD)
    weights = options.direction_weights(gammas)
    n_members = _N_GENERAL_DIRECTION_MEMBERS if options.general else 1
    shift_network = _SHIFT_NETWORK._replace(n_members=n_members)
    networks["shift"] = train("shift", gammas, shift_loss, shift_network, weights)

    if options.single_image:
        # The fit has chosen the right end unless the true source lies beyond the image's centroid.
        centroid_position = -_DISPLACEMENT_UNIT * gammas["displacement"]
        is_right_end = true_shift * gammas["away_error"] > centroid_position
        head_network = _HEAD_TAIL_NETWORK._replace(n_members=n_members)
        networks["head"] = train("head", gammas, logistic_loss(is_right_end), head_network, weights)
    return networks


def _add_pixel_network(
    networks: dict[str, NeuralNetwork],
    predicted_gammas: Features,
    protons: Features | None,
    options: TrainingOptions,
) -> TrainedNetworks:
    """Return the networks with the pretrained pixel network, or with a new one if possible."""
    pretrained = options.pretrained
    if pretrained.pixel_network is not None:
        heads = {
            name: network
            for name, network in pretrained.networks.items()
            if name.startswith("pixel_")
        }
        return TrainedNetworks(networks | heads, pretrained.pixel_network)
    if not options.pixels:
        return TrainedNetworks(networks)

    gammas = select_events_with_pixels(predicted_gammas)
    if count_showers(gammas) < _MIN_SHOWERS_FOR_PIXEL_NETWORK:
        return TrainedNetworks(networks)
    gamma_set = _make_gamma_training_set(gammas)

    proton_set = None
    if protons is not None:
        protons = select_events_with_pixels(protons)
        if count_showers(protons) >= _MIN_SHOWERS_FOR_PIXEL_NETWORK:
            weights, is_gamma = balance_classes(gammas, protons)
            gamma_set = gamma_set._replace(weights=weights[is_gamma] + _PIXEL_GAMMA_WEIGHT_OFFSET)
            proton_set = TrainingSet(protons, weights[~is_gamma])

    pixel_network, heads = train_pixel_network(gamma_set, proton_set, options.n_threads)
    return TrainedNetworks(networks | heads, pixel_network)


def _make_gamma_training_set(gammas: Features) -> TrainingSet:
    """Return gamma rays with the residuals that the pixel network is to correct."""
    direction = gammas["direction_residual"]
    core = gammas["core_residual"]
    energy = gammas["energy_residual"]
    residuals = np.array([direction.real, direction.imag, core.real, core.imag, energy])
    stds = stack_target_stds(gammas)
    return TrainingSet(gammas, hard_spectrum_weights(gammas), stds, residuals / stds)


def _remove_energy_bias(trained: TrainedNetworks, gammas: Features) -> NeuralNetwork:
    """Return ``energy`` with a correction that depends only on the observing conditions.

    The weight decay leaves rare conditions, such as zero-suppressed images, biased by a few
    percent. The correction has few inputs, and so needs little weight decay.
    """
    predicted = trained.predict(gammas)
    loss = location_loss(predicted["energy_residual"], _LOG_ENERGY_SCATTER)
    layout = (OBSERVING_FEATURES, 1)
    weights = hard_spectrum_weights(predicted)
    correction = train_network(layout, predicted, loss, _ENERGY_BIAS_NETWORK, weights)
    return add_networks(trained.networks["energy"], correction)


def _train_uncertainties(predicted: Features, options: TrainingOptions) -> dict[str, NeuralNetwork]:
    """Train the uncertainties of energy and direction, and store the range in which they hold."""
    energy_loss = containment_loss(predicted["energy_residual"], _ENERGY_COVERAGE_OPTIMISM)
    energy_spread = options.train_or_fine_tune(
        "energy_spread", predicted, energy_loss, _ENERGY_UNCERTAINTY_NETWORK
    )

    if not options.general:
        extra_containment = _DIRECTION_COVERAGE_OPTIMISM
    elif options.single_image:
        extra_containment = 0.0
    else:
        extra_containment = _GENERAL_COVERAGE_OFFSET
    # This network gives a factor on the uncertainty that the fit's covariance states.
    relative_residuals = predicted["direction_residual"] / np.exp(predicted["log_radius"])
    direction_spread = options.train_or_fine_tune(
        "direction_spread",
        predicted,
        containment_loss(relative_residuals, extra_containment),
        _DIRECTION_UNCERTAINTY_NETWORK,
        options.direction_weights(predicted),
    )

    inputs, _ = options.network_layout("familiar")
    min_widths = np.where(np.isin(inputs, _RUN_FEATURES), _MIN_RUN_FEATURE_RANGE, 0.0)
    pretrained_range = options.pretrained.networks.get("familiar")
    return {
        "energy_spread": energy_spread,
        "direction_spread": direction_spread,
        "familiar": make_range_network(inputs, predicted, pretrained_range, min_widths),
    }
