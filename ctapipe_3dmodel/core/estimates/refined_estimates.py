"""Energy, direction, its error, goodness of fit and gammaness from the refined fit's features."""

import math
from collections.abc import Mapping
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
    excess,
    pack,
    run,
)
from ..numerics.vector_math import clip
from .feature_table import (
    ESTIMATES,
    IMAGE_FEATURES,
    NAMES,
    OBSERVING_FEATURES,
    POOLED_FEATURES,
    SEPARATION_FEATURES,
    STANDARDISED,
    STEP,
    TELESCOPE_FEATURES,
    CalibrationScope,
    FeatureTable,
)

Networks = Mapping[str, NeuralNetwork]

#: The features that an event may lack, and what it needs to have them.
OPTIONAL_FEATURES = {
    **dict.fromkeys(
        ("time_misfit", "time_pace", "early", "far_light", "duration", "ring_light"), "timed"
    ),
    **dict.fromkeys(("paper_misfit", "log_omega", "paper_size"), "stereo"),
    "no_trigger_cost": "n_non_triggered",
}
#: The SEPARATING features are compared with those of gamma rays that share these.
CIRCUMSTANCES = (
    *("log_light", "inverse_images", "log_cos_pointing", "field_across"),
    *OBSERVING_FEATURES,
    *TELESCOPE_FEATURES,
)
_SHOWER = (
    *("size", "depth", "length", "width", "surplus", "misfit", "inverse_images"),
    *("log_cos_zenith", "nearest_angle", "mean_angle", "edge_fraction", "log_size_error"),
    *(
        "log_radius",
        "roundness",
        "second_minimum",
        "imbalance",
        "disagreement",
        "log_distance_error",
    ),
    *(
        "log_light",
        "faintest",
        "alignment",
        "no_trigger_cost",
        "n_non_triggered",
        "time_pace",
        "time_misfit",
    ),
    *("distortion", "askew", "dark_excess", "paper_size", "log_omega", "field_across"),
)
_EVERYTHING = (*_SHOWER, *IMAGE_FEATURES, *OBSERVING_FEATURES, *TELESCOPE_FEATURES)

#: Each network's inputs and number of outputs.
NETWORK_LAYOUTS = {
    "energy": (_EVERYTHING, 1),
    "energy_spread": (_EVERYTHING, 1),
    "shift": (_EVERYTHING, 1),
    "direction_spread": (_EVERYTHING, 1),
    "head": (_EVERYTHING, 1),
    "gamma_features": (CIRCUMSTANCES, 2 * len(SEPARATION_FEATURES)),
    # Beside the pointing's zenith, the shower's would tell where in the field it lies.
    "gammaness": ((*STANDARDISED, *(name for name in _EVERYTHING if name != "log_cos_zenith")), 1),
    "gammaness_cut": (("log_cos_pointing", "field_across", *OBSERVING_FEATURES), 1),
    "pixel_energy": (POOLED_FEATURES, 1),
    "pixel_gammaness": (POOLED_FEATURES, 1),
    # Only its range is read: that of the events which the uncertainties were learned from.
    "familiar": (_EVERYTHING, 1),
}
_N_NETWORKS = len(NETWORK_LAYOUTS)
_ENERGY, _ENERGY_SPREAD, _SHIFT, _DIRECTION_SPREAD, _HEAD, _GAMMA_FEATURES, _GAMMANESS, _CUT = (
    range(8)
)
_PIXEL_ENERGY, _PIXEL_GAMMANESS, _FAMILIAR = range(8, _N_NETWORKS)
#: Every feature that a stored network may read.
ALLOWED_INPUTS = {name for inputs, _ in NETWORK_LAYOUTS.values() for name in inputs}
ALLOWED_INPUTS |= {"log_intensity", "log_pixels"}
#: Half the central 68 % of the Student distribution with which they are learned.
_STUDENT_SPREAD = stdtrit(STUDENT_T_DEGREES, 0.84)
#: The direction is moved by no more than this many of its standard deviations.
MOST_SHIFT = 2.0
#: No gamma ray misfits, or is too wide, by more standard deviations than this. What is,
#: like a laser's track or a lamp, is unlike all that the gammaness has learned, and loses it.
_OUTLIER = 5.0
#: Uncertainties are widened beyond this `excess`, by up to this factor.
_LEAST_EXCESS, _MOST_DISTRUST = 0.05, 3.0
_TELLING = np.isin(SEPARATION_FEATURES, ("misfit", "width", "image_width"))

_SEPARATING_COLUMNS = np.array([NAMES.index(name) for name in SEPARATION_FEATURES])
_NEED = np.array(
    [
        (None, "timed", "stereo", "n_non_triggered").index(OPTIONAL_FEATURES.get(name))
        for name in SEPARATION_FEATURES
    ]
)
_FIRST_STANDARDISED, _FIRST_STEP, _MISFIT = (
    NAMES.index(STANDARDISED[0]),
    NAMES.index(STEP[0]),
    SEPARATION_FEATURES.index("misfit"),
)


@subroutine
def _has(row: Record) -> tuple[bool, bool, bool]:
    return row.timed > 0, row.inverse_images < 1, row.n_non_triggered > 0


def has_feature(features: Features, name: str) -> np.ndarray:
    """Tell which events have one of the features that they may lack."""
    return np.asarray(_has(SimpleNamespace(**features))[_NEED[SEPARATION_FEATURES.index(name)] - 1])


@subroutine
def _standardise(
    networks: PackedNetworks, index: int, row: Record, numbers: np.ndarray, work: np.ndarray
) -> float:
    """Standardise the features by gamma rays like this event; return how far out they lie.

    The goodness becomes the misfit in standard deviations.
    """
    run(networks, index, numbers, work)
    n_features, has, outlier = networks.layouts[index].n_outputs // 2, _has(row), 0.0
    for k in range(n_features):
        pull = (numbers[_SEPARATING_COLUMNS[k]] - work[k]) * math.exp(-work[n_features + k])
        numbers[_FIRST_STANDARDISED + k] = math.asinh(pull / 2) * (
            _NEED[k] == 0 or has[_NEED[k] - 1]
        )
        outlier += _TELLING[k] * max(pull / _STUDENT_SPREAD - _OUTLIER, 0.0)
        row.goodness = pull / _STUDENT_SPREAD if k == _MISFIT else row.goodness
    return outlier


@kernel
def _estimate(
    networks: PackedNetworks, scope: CalibrationScope, rows: FeatureTable, work: np.ndarray
) -> None:
    for event in range(len(rows.records)):
        row, numbers = rows.records[event], rows.numbers[event]
        first = _N_NETWORKS * (row.inverse_images == 1)
        layouts, row.goodness, row.gammaness = networks.layouts[first:], math.nan, math.nan
        if not (row.converged and layouts[_ENERGY].n_outputs):
            continue
        outlier = _standardise(networks, first + _GAMMA_FEATURES, row, numbers, work)
        row.log_energy = row.size + run(networks, first + _ENERGY, numbers, work)
        row.energy_spread = math.exp(run(networks, first + _ENERGY_SPREAD, numbers, work))
        # What is learned of the direction is relative to the fit's own covariance, so it
        # serves any instrument better than the bare covariance would.
        steers = row.holds > 0 or scope.transfers
        row.widening = math.exp(steers * run(networks, first + _DIRECTION_SPREAD, numbers, work))
        beyond = max(excess(networks, first + _FAMILIAR, numbers) - _LEAST_EXCESS, 0.0)
        least = scope.distrust[0] if first else 1.0
        distrust = min(least + scope.distrust[1] * beyond, _MOST_DISTRUST)
        row.widening, row.widened = row.widening * distrust, distrust > 1
        row.energy_spread *= distrust
        odds = run(networks, first + _HEAD, numbers, work) if layouts[_HEAD].n_outputs else math.inf
        row.head = 1 / (1 + math.exp(-odds / distrust))
        if not (row.holds and scope.classifies):
            row.goodness = row.misfit
            continue

        row.shift = clip(run(networks, first + _SHIFT, numbers, work), -MOST_SHIFT, MOST_SHIFT)
        row.log_energy += row.step_size + run(networks, first + _PIXEL_ENERGY, numbers, work)
        if layouts[_GAMMANESS].n_outputs:
            odds = run(networks, first + _GAMMANESS, numbers, work)
            if layouts[_PIXEL_GAMMANESS].n_outputs:  # their errors differ
                odds = 0.5 * (odds + run(networks, first + _PIXEL_GAMMANESS, numbers, work))
            row.log_odds = odds
            if layouts[_CUT].n_outputs:  # so that a cut keeps the same share at any NSB level
                odds -= run(networks, first + _CUT, numbers, work) + 3 * outlier
            row.gammaness = 1 / (1 + math.exp(-odds))


def pack_networks(stereo: Networks, single: Networks) -> PackedNetworks:
    """Return the networks for several images and for one, as `estimate` takes them."""
    return pack([own.get(name) for own in (stereo, single) for name in NETWORK_LAYOUTS], NAMES)


def estimate(networks: PackedNetworks, scope: CalibrationScope, rows: FeatureTable) -> None:
    """Fill in the STANDARDISED features and the ESTIMATES."""
    _estimate(networks, scope, rows, np.empty(networks.workspace_size))


def predict(networks: Networks, features: Features) -> dict[str, np.ndarray]:
    """Return what the networks that are there so far make of simulated events."""
    rows = FeatureTable.of(features)
    estimate(pack_networks(networks, networks), CalibrationScope(), rows)
    return rows.columns(STANDARDISED, ESTIMATES)


@kernel
def shift_fit_parameters(rows: FeatureTable, fits: np.ndarray) -> None:
    """Move FITs from the most likely parameters towards the posterior's centre.

    The shift runs along the least certain direction, and every other parameter follows as
    the covariance says. The pixel network's step is added.
    """
    for event in range(len(fits)):
        row, fit = rows.records[event], fits[event]
        for k in range(N_PARAMETERS if row.converged else 0):
            away = (
                fit.covariance[SOURCE_X, k] * row.away_x + fit.covariance[SOURCE_Y, k] * row.away_y
            )
            fit.parameters[k] += row.shift * away / row.away_error
            fit.parameters[k] += rows.numbers[event, _FIRST_STEP + k]
