"""Calibration of the energy of the paper's model (section 4.5 of the paper).

N_c is the fitted number of Cherenkov photons, and E is the true energy in TeV. For a fixed event
geometry and fixed observing conditions, the mean of ln N_c is a line: ⟨ln N_c⟩ = a ln E + b.
A neural network gives a and b as smooth functions of both, and is fitted by robust regression with
a Student-t likelihood. A second network gives the uncertainty of the energy, by quantile
regression on the residuals.
"""

import numpy as np

from ..core.estimates import paper_energy
from ..core.numerics.neural_network import Features, NeuralNetwork
from .event_columns import select_rows
from .losses import containment_loss, student_t_gradient
from .network_training import Hyperparameters, train_network
from .training_options import hard_spectrum_weights

#: The line is fitted to the gamma rays that pass the paper's cuts, and whose direction is wrong by
#: less than this angle over cos(zenith), in radians. A chosen value, which leaves out bad fits.
_MAX_DIRECTION_ERROR = np.radians(0.3)
#: The scale of the Student-t likelihood: about the scatter of ln N_c at a fixed energy.
_LOG_PHOTONS_SCATTER = 0.12
#: Chosen size and regularisation of the network for a and b. With 30 epochs it has not converged,
#: and the energy resolution on held-out showers is 3 % worse.
_LINE_NETWORK = Hyperparameters(n_units=12, weight_decay=0.7, n_members=3, n_epochs=150)
#: The same for the uncertainty.
_UNCERTAINTY_NETWORK = Hyperparameters(n_units=6, weight_decay=3)


def train_paper(gammas: Features) -> dict[str, NeuralNetwork]:
    """Train the energy estimator of the paper's model.

    Parameters
    ----------
    gammas
        Simulated gamma rays that were fitted with the paper's model.

    Returns
    -------
    dict
        The networks ``line`` and ``energy_spread``.
    """
    networks = {"line": _train_line(gammas)}
    energy_errors = (
        paper_energy.predict_paper_estimates(networks, gammas)["log_energy"]
        - gammas["true_log_energy"]
    )
    networks["energy_spread"] = train_network(
        paper_energy.NETWORK_LAYOUTS["energy_spread"],
        gammas,
        containment_loss(energy_errors),
        _UNCERTAINTY_NETWORK,
    )
    return networks


def _train_line(gammas: Features) -> NeuralNetwork:
    """Train the network whose outputs are b, relative to its typical value, and ln a."""
    max_error = _MAX_DIRECTION_ERROR / np.exp(gammas["log_cos_zenith"])
    selected = select_rows(gammas, (gammas["fit_theta"] < max_error) & gammas["gamma_like"])
    log_energy = selected["true_log_energy"]
    log_photons = selected["log_photons"] - paper_energy.TYPICAL_LOG_PHOTONS

    def loss_gradient(outputs: np.ndarray, rows: np.ndarray) -> np.ndarray:
        intercept, log_slope = outputs
        energy_term = np.exp(log_slope) * log_energy[rows]
        residual = intercept + energy_term - log_photons[rows]
        by_intercept = student_t_gradient(residual, np.log(_LOG_PHOTONS_SCATTER)).by_residual
        by_log_slope = by_intercept * energy_term
        return np.array([by_intercept, by_log_slope])

    layout = paper_energy.NETWORK_LAYOUTS["line"]
    weights = hard_spectrum_weights(selected)
    return train_network(layout, selected, loss_gradient, _LINE_NETWORK, weights)
