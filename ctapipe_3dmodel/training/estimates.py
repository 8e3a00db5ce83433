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
    quantile_loss,
    student,
    train_network,
)
from .simulations import concatenate, rows_of

#: About the scatter at fixed energy of ln N_c, and of a refined size that has no error.
_SCATTER, _SIZE_SCATTER = 0.12, 0.04
#: The energy is learned on a spectrum this much harder, or unsure ones would come out low.
_HARDER = 0.3
#: A direction's radius holds this much more of the showers that taught it than of others,
#: and an energy's error twice as much more.
_FAMILIARITY = 0.012
#: The paper's line is fitted to selected gamma rays within this angle over cos ζ.
_WELL_RECONSTRUCTED = np.radians(0.3)
#: Gamma rays and protons are set against each other in cells this wide in ln cos ζ, and in
#: ln of the pedestal's width.
_CELLS = {"log_cos_pointing": 0.2, "log_noise": 0.5, "timed": 1.0, "suppressed": 1.0}
#: The gammaness is shifted so that a cut keeps this share of the gamma rays with so many
#: photoelectrons an image, on any night and at any zenith.
_KEPT, _BRIGHT = 0.8, 110.0


def train_paper(gammas: Features) -> dict[str, Network]:
    """Fit ⟨ln N_c⟩ against ln E, and the scatter of the energy that follows."""
    near = gammas["true_error"] < _WELL_RECONSTRUCTED / np.exp(gammas["log_cos_zenith"])
    good = rows_of(gammas, near & gammas["gamma_like"])
    log_energy, target = good["true_log_energy"], good["log_photons"] - paper.TYPICAL_LOG_PHOTONS

    def loss(out: np.ndarray, rows: np.ndarray) -> np.ndarray:
        rise = np.exp(out[1]) * log_energy[rows]
        slope = student(out[0] + rise - target[rows], np.log(_SCATTER))[0]
        return np.array([slope, slope * rise])

    weights = np.exp(_HARDER * log_energy)
    networks = {"line": train_network(paper.NETWORKS["line"], good, loss, 12, 0.7, weights, 3)}
    errors = paper.log_energy(networks, gammas) - gammas["true_log_energy"]
    networks["energy_spread"] = train_network(
        paper.NETWORKS["energy_spread"], gammas, containment_loss(errors), n_units=6, decay=3
    )
    return networks


def moved_error(networks: refined.Networks, gammas: Features) -> np.ndarray:
    """Return the direction's error once it has been shifted."""
    moved = refined.shift(networks, gammas) * gammas["away_error"] if "shift" in networks else 0
    return np.hypot(gammas["true_along"] - moved, gammas["true_across"])


def train_energy(gammas: Features) -> dict[str, Network]:
    """Fit the energy and its uncertainty."""
    layouts = refined.NETWORKS
    scatter = np.hypot(_SIZE_SCATTER, 0.7 * np.exp(gammas["log_size_error"]))
    correction = location_loss(gammas["true_log_energy"] - gammas["size"], scatter)
    weights = np.exp(_HARDER * gammas["true_log_energy"])
    networks = {"energy": train_network(layouts["energy"], gammas, correction, 32, 10, weights, 2)}
    misses = refined.log_energy(networks, gammas) - gammas["true_log_energy"]
    errors = containment_loss(misses, 2 * _FAMILIARITY)
    return networks | {
        "energy_spread": train_network(layouts["energy_spread"], gammas, errors, 10, 15)
    }


def train_direction(gammas: Features, single: bool) -> dict[str, Network]:
    """Fit the shift towards the posterior's centre, the uncertainty, and a head's chance."""
    layouts, steps = refined.NETWORKS, gammas["true_along"] / gammas["away_error"]
    networks = {"shift": train_network(layouts["shift"], gammas, location_loss(steps, 0.7), 24, 15)}
    ratio = moved_error(networks, gammas) / np.exp(gammas["log_radius"])
    errors = containment_loss(ratio, _FAMILIARITY)
    networks["direction_spread"] = train_network(
        layouts["direction_spread"], gammas, errors, 16, 15
    )
    if single:
        right = logistic_loss(gammas["true_along"] > -0.01 * gammas["displacement"])
        networks["head"] = train_network(layouts["head"], gammas, right, 16, 1)
    return networks


def train_marks(gammas: Features) -> dict[str, Network]:
    """Fit what gamma rays look like."""
    marks = np.array([gammas[name] for name in refined.MARKS])
    known = np.ones(marks.shape, bool)
    for name in refined.NEEDS:
        known[refined.MARKS.index(name)] = refined.present(gammas, name)
    # The fit learns each mark in units of its own spread, and the brightest showers are rare.
    centre = np.array(
        [np.median(row[k]) if k.any() else 0 for row, k in zip(marks, known, strict=True)]
    )
    scale = np.array(
        [row[k].std() + 1e-3 if k.any() else 1 for row, k in zip(marks, known, strict=True)]
    )
    loss = location_scale_loss((marks - centre[:, None]) / scale[:, None], known)
    weights = np.exp(0.5 * np.maximum(gammas["log_light"] - 5, 0))
    network = train_network(refined.NETWORKS["gamma_marks"], gammas, loss, 24, 2, weights)
    network.output[: len(marks)] *= scale[:, None]
    network.output[:, 0] += np.append(centre, np.log(scale))
    return {"gamma_marks": network}


def _balanced(events: Features, is_gamma: np.ndarray) -> np.ndarray:
    """Return weights by which no pointing or night tells the particle."""
    places = np.array([np.round(events[name] / width) for name, width in _CELLS.items()])
    cell = np.unique(np.polyval(places + 20, 50), return_inverse=True)[1]
    gammas, protons = (np.bincount(cell, kind)[cell] for kind in (is_gamma, ~is_gamma))
    return np.sqrt(
        np.where(is_gamma, protons / np.maximum(gammas, 1), gammas / np.maximum(protons, 1))
    )


def train_gammaness(
    marks: refined.Networks, gammas: Features, protons: Features
) -> dict[str, Network]:
    """Fit the odds of a gamma ray, and where a cut on them lies on each night."""
    both, layouts = concatenate([gammas, protons]), refined.NETWORKS
    both.update(refined.pulls(marks, both))
    is_gamma = np.arange(len(both["size"])) < len(gammas["size"])
    if not (weights := _balanced(both, is_gamma)).any():
        raise ToolConfigurationError(
            "No gamma rays share the protons' zenith and night. Simulate both alike."
        )
    # The events as they were recorded count twice as much as their variants.
    loss, weights = logistic_loss(is_gamma), weights * (1 + (both["variant"] == 0))
    networks = {"gammaness": train_network(layouts["gammaness"], both, loss, 16, 7, weights, 8)}

    least = min(np.log(_BRIGHT), np.quantile(gammas["log_light"], 0.7))
    bright = rows_of(both, is_gamma & (both["log_light"] > least))
    odds = refined.log_odds(networks, bright)
    loss = quantile_loss(odds - np.quantile(odds, 1 - _KEPT), 1 - _KEPT, 0.1)
    return networks | {"gammaness_cut": train_network(layouts["gammaness_cut"], bright, loss, 6, 1)}


def train_refined(gammas: Features, protons: Features | None, single: bool) -> dict[str, Network]:
    """Fit all networks for events of one image, or of several."""
    networks = train_energy(gammas) | train_direction(gammas, single) | train_marks(gammas)
    return networks if protons is None else networks | train_gammaness(networks, gammas, protons)
