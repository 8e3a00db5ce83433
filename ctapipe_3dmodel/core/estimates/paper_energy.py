"""The calorimetric energy estimate of the paper's model (section 4.5 of the paper).

Under fixed conditions, the number of Cherenkov photons N_c follows a power of the energy E:

    ⟨ln N_c⟩ = a ln E + b.

This straight line is inverted for each event. The slope a and the intercept b depend on the number
of triggered telescopes, the zenith angle, the direction's offset from the pointing, and the
distance between the shower axis and the array's centre. The paper interpolates them in tables. Here
the neural network ``line`` gives them, and it also reads the pedestal and the kind of charge
extractor. The network ``energy_spread`` gives the uncertainty of the energy.
"""

import math
from collections.abc import Mapping

import numpy as np

from ..numerics.compiled import kernel
from ..numerics.neural_network import Features, NeuralNetwork, PackedNetworks, evaluate_network
from ..shower.quantities import distance_to_axis
from .feature_table import COLUMN_NAMES, ESTIMATE_COLUMNS, FeatureTable

#: About the ln N_c of a 1 TeV gamma ray from the zenith. The intercept is stored relative to it.
TYPICAL_LOG_PHOTONS = 15.0

#: The features on which the slope and the intercept depend.
_LINE_INPUTS = (
    "inverse_multiplicity",
    "log_cos_zenith",
    "offset",
    "centre_impact",
    # The paper treats one camera. These carry its line over to other NSB levels and extractors.
    "log_noise",
    "lift",
    "windowed",
)
_ENERGY_SPREAD_INPUTS = (*_LINE_INPUTS, "log_photons", "log_photons_error")

#: The inputs and the number of outputs of each network, by its name in a calibration file.
NETWORK_LAYOUTS: dict[str, tuple[tuple[str, ...], int]] = {
    # Returns b - TYPICAL_LOG_PHOTONS and ln a, for E in TeV.
    "line": (_LINE_INPUTS, 2),
    # Returns ln of the energy's relative uncertainty.
    "energy_spread": (_ENERGY_SPREAD_INPUTS, 1),
}
#: Every feature that a network in a calibration file may read.
ALLOWED_INPUTS = set(_ENERGY_SPREAD_INPUTS)

# The indices of the networks after packing.
_LINE = list(NETWORK_LAYOUTS).index("line")
_ENERGY_SPREAD = list(NETWORK_LAYOUTS).index("energy_spread")
#: The index of ln a among the outputs of the network ``line``.
_LOG_SLOPE_OUTPUT = 1


@kernel
def add_paper_features(
    showers: np.ndarray,
    events: np.ndarray,
    centre: tuple[float, ...],
    rows: np.ndarray,
) -> None:
    """Fill in the `PAPER_FEATURES`.

    Parameters
    ----------
    showers
        One `SHOWER_DTYPE` record for each event, from the paper's fit.
    events
        One `EVENT_DTYPE` record for each event. Only its number of triggered telescopes is read.
    centre
        The x, y and z of the array's centre in ground coordinates, in metres.
    rows
        The ``records`` of the feature table. They are changed in place.
    """
    for index in range(len(rows)):
        shower = showers[index]
        row = rows[index]
        row.inverse_multiplicity = 1 / events[index].n_triggered
        row.offset = shower.offset
        row.centre_impact = distance_to_axis(shower, centre)
        row.log_photons = math.log(shower.n_cherenkov)
        row.log_photons_error = math.log(shower.n_cherenkov_uncert / shower.n_cherenkov)


def pack_paper_networks(networks: Mapping[str, NeuralNetwork]) -> PackedNetworks:
    """Pack the networks of a calibration for compiled code.

    Parameters
    ----------
    networks
        The networks by their names in `NETWORK_LAYOUTS`. Some may be missing during the training.
    """
    in_order = [networks.get(name) for name in NETWORK_LAYOUTS]
    return PackedNetworks.from_networks(in_order, COLUMN_NAMES)


def add_paper_estimates(
    networks: PackedNetworks, table: FeatureTable, reduced_deviance: np.ndarray
) -> None:
    """Fill in the energy, its uncertainty, and the other estimates that the DL2 rows need.

    Parameters
    ----------
    networks
        The packed networks of a calibration for the paper's model.
    table
        A table with the `CONDITION_FEATURES` and the `PAPER_FEATURES`. It is changed in place.
    reduced_deviance
        The deviance per degree of freedom of each fit, shape (n_events,).
    """
    _fill_estimates(networks, table, reduced_deviance, np.empty(networks.workspace_size))


def predict_paper_estimates(
    networks: Mapping[str, NeuralNetwork], features: Features
) -> dict[str, np.ndarray]:
    """Apply the networks that have been trained so far to simulated events.

    Parameters
    ----------
    networks
        The networks by name. A missing one counts as returning 0.
    features
        The events' features by name, each of shape (n_events,).

    Returns
    -------
    dict
        The `ESTIMATE_COLUMNS` by name, each of shape (n_events,).
    """
    table = FeatureTable.from_features(features)
    add_paper_estimates(pack_paper_networks(networks), table, np.zeros(len(table.records)))
    return table.columns(ESTIMATE_COLUMNS)


@kernel
def _fill_estimates(
    networks: PackedNetworks,
    table: FeatureTable,
    reduced_deviance: np.ndarray,
    outputs: np.ndarray,
) -> None:
    for event in range(len(reduced_deviance)):
        row = table.records[event]
        values = table.numbers[event]
        intercept = evaluate_network(networks, _LINE, values, outputs)
        photons_above_intercept = row.log_photons - TYPICAL_LOG_PHOTONS - intercept
        inverse_slope = math.exp(-outputs[_LOG_SLOPE_OUTPUT])
        row.log_energy = photons_above_intercept * inverse_slope
        row.energy_spread = math.exp(evaluate_network(networks, _ENERGY_SPREAD, values, outputs))
        row.goodness = reduced_deviance[event]
        # The fit's uncertainties stay as they are. Several images have no head-tail ambiguity.
        row.widening = 1.0
        row.head = 1.0
