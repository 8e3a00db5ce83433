"""The refined model's energy, gammaness, goodness of fit and calibrated uncertainties.

Each comes from a small neural network that reads the feature table. A calibration has one set of
networks for events with several images, and may have a second set for single images. For each
event, the steps are:

1. Standardise the features for gamma/hadron separation with the mean and the scale that they
   have for gamma rays of the same brightness under the same conditions.
2. Convert the size to an energy, and scale the uncertainties to a coverage of 68 %. The *size* is
   the fit parameter ``LOG_SIZE``, about 15 + ln(energy / TeV), and not the Hillas size.
3. Increase the uncertainties if the event lies outside the range of the training sample.
4. Only where the calibration applies and `CalibrationScope.classifies` is true: find the shift of
   the direction, add the pixel network's corrections to the energy, and compute the gammaness.

`feature_table` defines the features and the results.
"""

import math
from collections.abc import Mapping
from itertools import chain
from types import SimpleNamespace

import numpy as np
from scipy.special import stdtrit

from ..geometry.parameters import N_PARAMETERS, SOURCE_X, SOURCE_Y
from ..numerics.compiled import Record, kernel, subroutine
from ..numerics.neural_network import (
    STUDENT_T_DEGREES,
    Features,
    NeuralNetwork,
    PackedNetworks,
    distance_from_training_range,
    evaluate_network,
    has_network,
)
from ..numerics.vector_math import clip
from .feature_table import (
    COLUMN_NAMES,
    ESTIMATE_COLUMNS,
    IMAGE_FEATURES,
    OBSERVING_FEATURES,
    PARAMETER_STEP_COLUMNS,
    POOLED_FEATURES,
    SEPARATION_FEATURES,
    STANDARDISED_FEATURES,
    TELESCOPE_FEATURES,
    CalibrationScope,
    FeatureTable,
)

#: The direction is shifted by at most this many of its standard deviations. It is a chosen value,
#: which limits the harm that a wrong output of the network can do.
_MAX_SHIFT = 2.0
#: An event is an outlier if its misfit or its width lies this many standard deviations above the
#: mean of gamma rays. Such an event, like a laser track or a lamp, is unlike all training events,
#: so the network's gammaness cannot be trusted. It is a chosen value.
_OUTLIER_THRESHOLD = 5.0
#: The log odds of a gamma ray fall by this much for each standard deviation beyond that
#: threshold. It is a chosen value, which brings an outlier's gammaness close to 0. A calibration
#: without the network ``gammaness_cut``, such as one of format 1, has no such penalty.
_OUTLIER_PENALTY = 3
#: An event may lie this far outside the training range before its uncertainties are increased, in
#: widths of that range. It is a chosen value, which spares events just beyond the edge.
_RANGE_TOLERANCE = 0.05
#: Outside the training range, uncertainties grow by at most this factor. It is a chosen value.
_MAX_EXTRAPOLATION_FACTOR = 3.0
#: Half the width of the central 68 % interval of the Student-t distribution, in units of its
#: scale. It converts the scales of ``gamma_features`` to the equivalent of standard deviations.
_STUDENT_T_SIGMA = stdtrit(STUDENT_T_DEGREES, 0.84)

#: The features of the fitted shower among the `_EVENT_INPUTS`.
_SHOWER_INPUTS = (
    "size",
    "depth",
    "length",
    "width",
    "surplus",
    "misfit",
    "inverse_images",
    "log_cos_zenith",
    "nearest_angle",
    "mean_angle",
    "edge_fraction",
    "log_size_error",
    "log_radius",
    "roundness",
    "second_minimum",
    "imbalance",
    "disagreement",
    "log_distance_error",
    "log_light",
    "faintest",
    "alignment",
    "no_trigger_cost",
    "n_non_triggered",
    "time_pace",
    "time_misfit",
    "distortion",
    "askew",
    "dark_excess",
    "paper_size",
    "log_omega",
    "field_across",
)
#: The inputs of most networks.
_EVENT_INPUTS = (*_SHOWER_INPUTS, *IMAGE_FEATURES, *OBSERVING_FEATURES, *TELESCOPE_FEATURES)
#: An event's `SEPARATION_FEATURES` are compared with those of gamma rays that share these.
_STANDARDISATION_INPUTS = (
    "log_light",
    "inverse_images",
    "log_cos_pointing",
    "field_across",
    *OBSERVING_FEATURES,
    *TELESCOPE_FEATURES,
)
#: The gammaness must not learn the position in the field of view. The shower's zenith angle
#: is left out, because together with the pointing's it would reveal that position.
_GAMMANESS_INPUTS = (
    *STANDARDISED_FEATURES,
    *(name for name in _EVENT_INPUTS if name != "log_cos_zenith"),
)

#: The inputs and the number of outputs of each network, by its name in a calibration file. The
#: inputs are those for a new training. A stored network lists its own, which may be fewer.
NETWORK_LAYOUTS = {
    # Returns ln(energy / TeV) minus the feature ``size``.
    "energy": (_EVENT_INPUTS, 1),
    # Returns ln of the energy's relative uncertainty.
    "energy_spread": (_EVENT_INPUTS, 1),
    # Returns the estimate ``shift``, from the posterior's maximum (the fit) to its centre.
    "shift": (_EVENT_INPUTS, 1),
    # Returns ln of the factor on the direction's uncertainty that gives a coverage of 68 %.
    "direction_spread": (_EVENT_INPUTS, 1),
    # Returns the log odds that the source lies at the chosen end of a single image.
    "head": (_EVENT_INPUTS, 1),
    # Returns the mean of each separation feature for gamma rays, and then ln of each one's scale.
    "gamma_features": (_STANDARDISATION_INPUTS, 2 * len(SEPARATION_FEATURES)),
    # Returns the log odds that the event is a gamma ray.
    "gammaness": (_GAMMANESS_INPUTS, 1),
    # Returns the number to subtract from those log odds, so that a cut has about the same
    # efficiency for bright gamma rays at any NSB level and zenith angle.
    "gammaness_cut": (("log_cos_pointing", "field_across", *OBSERVING_FEATURES), 1),
    # Returns a further correction to ln(energy), from the pixel network's pooled units.
    "pixel_energy": (POOLED_FEATURES, 1),
    # Returns a second estimate of the log odds of a gamma ray, from the same units.
    "pixel_gammaness": (POOLED_FEATURES, 1),
    # Is never evaluated. It only stores the *training range*: the range of each input among the
    # events on which the uncertainties were trained.
    "familiar": (_EVENT_INPUTS, 1),
}
#: Every feature that a network in a calibration file may read. The last two are read by
#: calibrations of format 1.
ALLOWED_INPUTS = {
    *chain.from_iterable(inputs for inputs, _ in NETWORK_LAYOUTS.values()),
    "log_intensity",
    "log_pixels",
}

# The index of each network within one set. After packing, the set for single images follows the
# set for several images.
_NETWORK_NAMES = list(NETWORK_LAYOUTS)
_NETWORKS_PER_SET = len(_NETWORK_NAMES)
_ENERGY = _NETWORK_NAMES.index("energy")
_ENERGY_SPREAD = _NETWORK_NAMES.index("energy_spread")
_SHIFT = _NETWORK_NAMES.index("shift")
_DIRECTION_SPREAD = _NETWORK_NAMES.index("direction_spread")
_HEAD = _NETWORK_NAMES.index("head")
_GAMMA_FEATURES = _NETWORK_NAMES.index("gamma_features")
_GAMMANESS = _NETWORK_NAMES.index("gammaness")
_GAMMANESS_CUT = _NETWORK_NAMES.index("gammaness_cut")
_PIXEL_ENERGY = _NETWORK_NAMES.index("pixel_energy")
_PIXEL_GAMMANESS = _NETWORK_NAMES.index("pixel_gammaness")
_TRAINING_RANGE = _NETWORK_NAMES.index("familiar")

# Codes for what an event needs in order to have one of the separation features.
_NEEDS_NOTHING = 0
_NEEDS_TIMES = 1
_NEEDS_SEVERAL_IMAGES = 2
_NEEDS_NON_TRIGGERED_TELESCOPE = 3
#: The separation features that an event may lack, each with what the event needs to have it.
OPTIONAL_FEATURES = {
    "time_misfit": _NEEDS_TIMES,
    "time_pace": _NEEDS_TIMES,
    "early": _NEEDS_TIMES,
    "far_light": _NEEDS_TIMES,
    "duration": _NEEDS_TIMES,
    "ring_light": _NEEDS_TIMES,
    "paper_misfit": _NEEDS_SEVERAL_IMAGES,
    "log_omega": _NEEDS_SEVERAL_IMAGES,
    "paper_size": _NEEDS_SEVERAL_IMAGES,
    "no_trigger_cost": _NEEDS_NON_TRIGGERED_TELESCOPE,
}

# Compiled code cannot look up names, so it gets these tables in the order of SEPARATION_FEATURES.
#: Each feature's column in the feature table.
_SEPARATION_COLUMNS = np.array([COLUMN_NAMES.index(name) for name in SEPARATION_FEATURES])
#: What an event needs in order to have each feature.
_REQUIREMENTS = np.array(
    [OPTIONAL_FEATURES.get(name, _NEEDS_NOTHING) for name in SEPARATION_FEATURES]
)
#: Each feature's weight in the outlier score. Only the misfit and the widths of the shower and of
#: the images count.
_OUTLIER_WEIGHTS = np.where(
    np.isin(SEPARATION_FEATURES, ("misfit", "width", "image_width")), 1.0, 0.0
)
_MISFIT_INDEX = SEPARATION_FEATURES.index("misfit")
_FIRST_STANDARDISED_COLUMN = COLUMN_NAMES.index(STANDARDISED_FEATURES[0])
_FIRST_STEP_COLUMN = COLUMN_NAMES.index(PARAMETER_STEP_COLUMNS[0])


def pack_refined_networks(
    stereo: Mapping[str, NeuralNetwork],
    single: Mapping[str, NeuralNetwork],
) -> PackedNetworks:
    """Pack the two sets of networks of a calibration for compiled code.

    Parameters
    ----------
    stereo
        The networks for events with several images, by their names in `NETWORK_LAYOUTS`. Any of
        them may be missing.
    single
        The networks for events with one image.
    """
    stereo_set = [stereo.get(name) for name in NETWORK_LAYOUTS]
    single_set = [single.get(name) for name in NETWORK_LAYOUTS]
    return PackedNetworks.from_networks(stereo_set + single_set, COLUMN_NAMES)


def add_refined_estimates(
    networks: PackedNetworks, scope: CalibrationScope, table: FeatureTable
) -> None:
    """Fill in the `STANDARDISED_FEATURES` and the `ESTIMATE_COLUMNS`.

    Parameters
    ----------
    networks
        The packed networks of a calibration for the refined model.
    scope
        Which results of the calibration are valid for this instrument.
    table
        A table with the features of the refined fit and the pixel network's results. It is changed
        in place. Events without a fit, or without networks, get NaN as goodness and gammaness.
    """
    _fill_estimates(networks, scope, table, np.empty(networks.workspace_size))


def predict_refined_estimates(
    networks: Mapping[str, NeuralNetwork], features: Features
) -> dict[str, np.ndarray]:
    """Apply the networks that have been trained so far to simulated events.

    Parameters
    ----------
    networks
        One set of networks by name. It is applied to all events, whatever their number of images.
    features
        The events' features by name, each of shape (n_events,).

    Returns
    -------
    dict
        The `STANDARDISED_FEATURES` and the `ESTIMATE_COLUMNS`, each of shape (n_events,).
    """
    table = FeatureTable.from_features(features)
    add_refined_estimates(pack_refined_networks(networks, networks), CalibrationScope(), table)
    return table.columns(STANDARDISED_FEATURES, ESTIMATE_COLUMNS)


def has_feature(features: Features, name: str) -> np.ndarray:
    """Tell which events have one of the optional features.

    Parameters
    ----------
    features
        The events' features by name, each of shape (n_events,).
    name
        One of the `OPTIONAL_FEATURES`.

    Returns
    -------
    np.ndarray
        Booleans of shape (n_events,).
    """
    return np.asarray(_meets_requirement(SimpleNamespace(**features), OPTIONAL_FEATURES[name]))


@kernel
def shift_fit_parameters(table: FeatureTable, fits: np.ndarray) -> None:
    """Move the fits from the maximum of the posterior towards its centre.

    The direction is shifted along the major axis of its error ellipse. All other parameters follow
    by linear regression, as the covariance predicts. The pixel network's step is then added.

    Parameters
    ----------
    table
        The batch's feature table, with its estimates filled in.
    fits
        One `FIT_DTYPE` record for each event. Their parameters are changed in place.
    """
    for event in range(len(fits)):
        row = table.records[event]
        fit = fits[event]
        if not row.converged:
            continue
        for k in range(N_PARAMETERS):
            # This is the covariance of parameter k with the direction along the major axis.
            covariance = (
                fit.covariance[SOURCE_X, k] * row.away_x + fit.covariance[SOURCE_Y, k] * row.away_y
            )
            fit.parameters[k] += row.shift * covariance / row.away_error
            fit.parameters[k] += table.numbers[event, _FIRST_STEP_COLUMN + k]


# In the functions below, ``row`` and ``values`` are the same row of the feature table, as a record
# and as an array. ``first`` is the index of the first network of the set that serves this event,
# and ``outputs`` is the networks' workspace.


@kernel
def _fill_estimates(
    networks: PackedNetworks,
    scope: CalibrationScope,
    table: FeatureTable,
    outputs: np.ndarray,
) -> None:
    for event in range(len(table.records)):
        row = table.records[event]
        values = table.numbers[event]
        is_single_image = row.inverse_images == 1
        first = _NETWORKS_PER_SET if is_single_image else 0
        row.goodness = math.nan
        row.gammaness = math.nan
        if not (row.converged and has_network(networks, first + _ENERGY)):
            continue

        outlier_score = _standardise_features(networks, first, row, values, outputs)
        row.log_energy = row.size + evaluate_network(networks, first + _ENERGY, values, outputs)
        _fill_uncertainties(networks, first, scope, is_single_image, row, values, outputs)
        if not (row.calibration_applies and scope.classifies):
            # The calibration does not know what misfit is usual for this instrument.
            row.goodness = row.misfit
            continue

        shift = evaluate_network(networks, first + _SHIFT, values, outputs)
        row.shift = clip(shift, -_MAX_SHIFT, _MAX_SHIFT)
        pixel_correction = evaluate_network(networks, first + _PIXEL_ENERGY, values, outputs)
        row.log_energy += row.step_size + pixel_correction
        if has_network(networks, first + _GAMMANESS):
            _fill_gammaness(networks, first, outlier_score, row, values, outputs)


@subroutine
def _meets_requirement(row: Record, requirement: int) -> bool:
    """Tell whether an event has what an optional feature needs. From Python it takes columns."""
    if requirement == _NEEDS_TIMES:
        return row.timed > 0
    if requirement == _NEEDS_SEVERAL_IMAGES:
        return row.inverse_images < 1
    if requirement == _NEEDS_NON_TRIGGERED_TELESCOPE:
        return row.n_non_triggered > 0
    return True


@subroutine
def _standardise_features(
    networks: PackedNetworks,
    first: int,
    row: Record,
    values: np.ndarray,
    outputs: np.ndarray,
) -> float:
    """Fill in the `STANDARDISED_FEATURES` and the goodness of fit, and return the outlier score.

    That score is the number of standard deviations by which the misfit and the two widths exceed
    `_OUTLIER_THRESHOLD`, summed over the three.
    """
    evaluate_network(networks, first + _GAMMA_FEATURES, values, outputs)
    n_features = networks.layouts[first + _GAMMA_FEATURES].n_outputs // 2
    outlier_score = 0.0
    for k in range(n_features):
        deviation = values[_SEPARATION_COLUMNS[k]] - outputs[k]
        inverse_scale = math.exp(-outputs[n_features + k])
        z = deviation * inverse_scale
        is_available = _meets_requirement(row, _REQUIREMENTS[k])
        values[_FIRST_STANDARDISED_COLUMN + k] = math.asinh(z / 2) if is_available else 0.0

        n_sigma = z / _STUDENT_T_SIGMA
        outlier_score += _OUTLIER_WEIGHTS[k] * max(n_sigma - _OUTLIER_THRESHOLD, 0.0)
        if k == _MISFIT_INDEX:
            row.goodness = n_sigma
    return outlier_score


@subroutine
def _fill_uncertainties(
    networks: PackedNetworks,
    first: int,
    scope: CalibrationScope,
    is_single_image: bool,
    row: Record,
    values: np.ndarray,
    outputs: np.ndarray,
) -> None:
    """Fill in the uncertainties of energy and direction, and the head-tail probability."""
    energy_spread = math.exp(evaluate_network(networks, first + _ENERGY_SPREAD, values, outputs))
    # The direction's factor is relative to the fit's own covariance. So it is better than no
    # factor, even where the calibration does not apply. The exception is a calibration that does
    # not transfer to other layouts, which is one of format 1.
    widening = 1.0
    if row.calibration_applies > 0 or scope.transfers:
        widening = math.exp(evaluate_network(networks, first + _DIRECTION_SPREAD, values, outputs))

    distance = distance_from_training_range(networks, first + _TRAINING_RANGE, values)
    extrapolation_factor = _compute_extrapolation_factor(scope, is_single_image, distance)
    row.widening = widening * extrapolation_factor
    row.widened = extrapolation_factor > 1
    row.energy_spread = energy_spread * extrapolation_factor

    row.head = 1.0
    if has_network(networks, first + _HEAD):
        log_odds = evaluate_network(networks, first + _HEAD, values, outputs)
        # Outside the training range, the probability is drawn towards 0.5.
        row.head = _logistic(log_odds / extrapolation_factor)


@subroutine
def _compute_extrapolation_factor(
    scope: CalibrationScope,
    is_single_image: bool,
    distance: float,
) -> float:
    """Return the factor on the uncertainties at some distance from the training range."""
    single_image_minimum, growth = scope.extrapolation_constants
    minimum = single_image_minimum if is_single_image else 1.0
    beyond_tolerance = max(distance - _RANGE_TOLERANCE, 0.0)
    return min(minimum + growth * beyond_tolerance, _MAX_EXTRAPOLATION_FACTOR)


@subroutine
def _fill_gammaness(
    networks: PackedNetworks,
    first: int,
    outlier_score: float,
    row: Record,
    values: np.ndarray,
    outputs: np.ndarray,
) -> None:
    log_odds = evaluate_network(networks, first + _GAMMANESS, values, outputs)
    if has_network(networks, first + _PIXEL_GAMMANESS):
        # The two networks make different errors, so their mean is better than either.
        pixel_log_odds = evaluate_network(networks, first + _PIXEL_GAMMANESS, values, outputs)
        log_odds = 0.5 * (log_odds + pixel_log_odds)
    row.log_odds = log_odds

    if has_network(networks, first + _GAMMANESS_CUT):
        # With this offset, a fixed cut has about the same gamma efficiency at any NSB level.
        offset = evaluate_network(networks, first + _GAMMANESS_CUT, values, outputs)
        log_odds -= offset + _OUTLIER_PENALTY * outlier_score
    row.gammaness = _logistic(log_odds)


@subroutine
def _logistic(log_odds: float) -> float:
    """Convert log odds to a probability."""
    return 1 / (1 + math.exp(-log_odds))
