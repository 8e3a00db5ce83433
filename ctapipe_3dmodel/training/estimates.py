"""The networks of each model, from the features and the truth of simulated events."""

import numpy as np
from ctapipe.core import ToolConfigurationError

from ..core.estimates import paper, refined
from ..core.numerics.network import Features, Network
from .network import (
    containment_loss,
    location_loss,
    location_scale_loss,
    logistic_loss,
    student,
    train_network,
)

#: About the scatter at fixed energy of ln N_c, and of a refined size that has no error.
_SCATTER, _SIZE_SCATTER = 0.12, 0.07
#: The gammaness is learned from gamma rays this close to some protons, in ln cos ζ.
_NEAR_PROTONS = 0.1
#: The paper's line is fitted to selected gamma rays within this angle over cos ζ.
_WELL_RECONSTRUCTED = np.radians(0.3)


def rows_of(features: Features, chosen: np.ndarray) -> dict[str, np.ndarray]:
    """Return the features of some events."""
    return {name: values[chosen] for name, values in features.items()}


def train_paper(gammas: Features) -> dict[str, Network]:
    """Fit ⟨ln N_c⟩ against ln E, and the scatter of the energy that follows."""
    near = gammas["true_error"] < _WELL_RECONSTRUCTED / np.exp(gammas["log_cos_zenith"])
    good = rows_of(gammas, near & gammas["gamma_like"])
    log_energy, target = good["true_log_energy"], good["log_photons"] - paper.TYPICAL_LOG_PHOTONS

    def loss(out: np.ndarray) -> tuple[float, np.ndarray]:
        rise = np.exp(out[1]) * log_energy
        value, slope, _ = student(out[0] + rise - target, np.log(_SCATTER))
        return value, np.array([slope, slope * rise])

    networks = {"line": train_network(paper.NETWORKS["line"], good, loss, n_units=8, decay=3)}
    errors = paper.log_energy(networks, gammas) - gammas["true_log_energy"]
    networks["energy_spread"] = train_network(
        paper.NETWORKS["energy_spread"], gammas, containment_loss(errors), n_units=6, decay=10
    )
    return networks


def train_refined(gammas: Features, protons: Features | None) -> dict[str, Network]:
    """Fit energy, uncertainties and the marks of gamma rays; with protons, the gammaness."""
    layouts, networks = refined.NETWORKS, {}
    scatter = np.hypot(_SIZE_SCATTER, np.exp(gammas["log_size_error"]))
    correction = location_loss(gammas["true_log_energy"] - gammas["size"], scatter)
    networks["energy"] = train_network(layouts["energy"], gammas, correction, n_units=12, decay=50)
    errors = {
        "energy_spread": refined.log_energy(networks, gammas) - gammas["true_log_energy"],
        "direction_spread": gammas["true_error"] / np.exp(gammas["log_radius"]),
    }
    for name, error in errors.items():
        networks[name] = train_network(
            layouts[name], gammas, containment_loss(error), n_units=8, decay=10
        )
    marks = location_scale_loss(np.array([gammas[name] for name in refined.MARKS]))
    networks["gamma_marks"] = train_network(
        layouts["gamma_marks"], gammas, marks, n_units=10, decay=10
    )

    if protons is not None:
        # Gamma rays from where there are no protons would teach the zenith, not the particle.
        known = np.unique(protons["log_cos_pointing"].round(2))
        near = np.abs(gammas["log_cos_pointing"][:, None] - known).min(axis=1) < _NEAR_PROTONS
        if not near.any():
            raise ToolConfigurationError(
                "No gamma rays lie near the protons' zenith. Simulate both at one zenith."
            )
        both = {name: np.concatenate([gammas[name][near], protons[name]]) for name in gammas}
        both.update(refined.pulls(networks, both))
        is_gamma = np.arange(len(both["size"])) < near.sum()
        networks["gammaness"] = train_network(
            layouts["gammaness"], both, logistic_loss(is_gamma), n_units=12, decay=15
        )
    return networks
