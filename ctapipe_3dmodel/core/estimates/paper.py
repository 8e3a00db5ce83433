"""The paper's calorimetric energy (section 4.5).

For fixed observing conditions ⟨ln N_c⟩ = a ln E + b. A network gives a and b as smooth
functions of n_T, ζ, the offset and d_T, and the line is inverted for each event.
"""

from collections.abc import Mapping

import numpy as np

from ..numerics.network import Features, Network

#: Each network's inputs and number of outputs.
CONDITIONS: tuple[str, ...] = ("inverse_multiplicity", "log_cos_zenith", "offset", "centre_impact")
#: The paper knows one camera. These carry its line over to other nights and extractors.
CONDITIONS += ("log_noise", "lift", "windowed")
NETWORKS = {
    "line": (CONDITIONS, 2),
    "energy_spread": ((*CONDITIONS, "log_photons", "log_photons_error"), 1),
}
#: Every feature that a stored network may read.
READABLE = set(NETWORKS["energy_spread"][0])
#: b is learned relative to this, the ln N_c of 1 TeV at the zenith.
TYPICAL_LOG_PHOTONS = 15.0


def features_of(
    showers: np.ndarray, multiplicity: np.ndarray, impact: np.ndarray
) -> dict[str, np.ndarray]:
    """Return what the energy depends on, from SHOWERs, n_T and d_T."""
    return {
        "inverse_multiplicity": 1 / multiplicity,
        "log_cos_zenith": np.log(np.sin(showers["alt"])),
        "offset": showers["offset"],
        "centre_impact": impact,
        "log_photons": np.log(showers["n_cherenkov"]),
        "log_photons_error": np.log(showers["n_cherenkov_uncert"] / showers["n_cherenkov"]),
    }


def log_energy(networks: Mapping[str, Network], features: Features) -> np.ndarray:
    """Return ln(E / TeV)."""
    intercept, log_slope = networks["line"](features)
    return (features["log_photons"] - TYPICAL_LOG_PHOTONS - intercept) * np.exp(-log_slope)
