"""The paper's calorimetric energy (section 4.5).

For fixed observing conditions ⟨ln N_c⟩ = a ln E + b. A network gives a and b as smooth
functions of n_T, ζ, the offset and d_T, and the line is inverted for each event.
"""

import math
from collections.abc import Mapping

import numpy as np

from ..numerics.compiled import kernel
from ..numerics.neural_network import Features, NeuralNetwork, PackedNetworks, pack, run
from ..shower.quantities import distance_to_axis
from .feature_table import ESTIMATES, NAMES, FeatureTable

#: Each network's inputs and number of outputs.
CONDITIONS: tuple[str, ...] = ("inverse_multiplicity", "log_cos_zenith", "offset", "centre_impact")
#: The paper knows one camera. These carry its line over to other NSB levels and extractors.
CONDITIONS += ("log_noise", "lift", "windowed")
NETWORK_LAYOUTS = {
    "line": (CONDITIONS, 2),
    "energy_spread": ((*CONDITIONS, "log_photons", "log_photons_error"), 1),
}
_LINE, _SPREAD = range(len(NETWORK_LAYOUTS))
#: Every feature that a stored network may read.
ALLOWED_INPUTS = set(NETWORK_LAYOUTS["energy_spread"][0])
#: b is learned relative to this, the ln N_c of 1 TeV at the zenith.
TYPICAL_LOG_PHOTONS = 15.0


@kernel
def add_features(
    showers: np.ndarray, events: np.ndarray, centre: tuple[float, ...], rows: np.ndarray
) -> None:
    """Fill in the PAPER columns of ROWs, from SHOWERs and EVENTs."""
    for index in range(len(rows)):
        shower, out = showers[index], rows[index]
        out.inverse_multiplicity, out.offset = 1 / events[index].n_triggered, shower.offset
        out.centre_impact = distance_to_axis(shower, centre)
        out.log_photons = math.log(shower.n_cherenkov)
        out.log_photons_error = math.log(shower.n_cherenkov_uncert / shower.n_cherenkov)


@kernel
def _estimate(
    networks: PackedNetworks, rows: FeatureTable, deviance: np.ndarray, work: np.ndarray
) -> None:
    for event in range(len(deviance)):
        out, numbers = rows.records[event], rows.numbers[event]
        intercept = run(networks, _LINE, numbers, work)
        out.log_energy = (out.log_photons - TYPICAL_LOG_PHOTONS - intercept) * math.exp(-work[1])
        out.energy_spread = math.exp(run(networks, _SPREAD, numbers, work))
        out.goodness, out.widening, out.head = deviance[event], 1.0, 1.0


def pack_networks(networks: Mapping[str, NeuralNetwork]) -> PackedNetworks:
    """Return a calibration's networks as `estimate` takes them."""
    return pack([networks.get(name) for name in NETWORK_LAYOUTS], NAMES)


def estimate(networks: PackedNetworks, rows: FeatureTable, deviance: np.ndarray) -> None:
    """Fill in the ESTIMATES that this model has."""
    _estimate(networks, rows, deviance, np.empty(networks.workspace_size))


def predict(networks: Mapping[str, NeuralNetwork], features: Features) -> dict[str, np.ndarray]:
    """Return what the networks that are there so far make of simulated events."""
    rows = FeatureTable.of(features)
    estimate(pack_networks(networks), rows, np.zeros(len(rows.numbers)))
    return rows.columns(ESTIMATES)
