"""The networks of each model, from the features and the truth of simulated events."""

from typing import NamedTuple

import numpy as np
from ctapipe.core import ToolConfigurationError

from ..core.estimates import paper, refined
from ..core.estimates.pixel_network import PixelNetwork
from ..core.estimates.rows import POOLED, SEPARATING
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
from .pixel_network import TrainingSet, look, train_pixels
from .simulations import Events, concatenate, rows_of

#: About the scatter at fixed energy of ln N_c, and of a refined size that has no error.
_SCATTER, _SIZE_SCATTER = 0.12, 0.04
#: The energy is learned on a spectrum this much harder, or unsure ones would come out low.
_HARDER = 0.3
#: A direction's radius holds this much more of its training showers than of others,
#: and an energy's error twice as much more.
_FAMILIARITY = 0.012
#: The paper's line is fitted to selected gamma rays within this angle over cos ζ.
_WELL_RECONSTRUCTED = np.radians(0.3)
#: Gamma rays and protons are set against each other in cells this wide in ln cos ζ, and in
#: ln of the pedestal's width.
_CELLS = {"log_cos_pointing": 0.2, "log_noise": 0.5, "timed": 1.0, "suppressed": 1.0}
#: The gammaness is shifted so that a cut keeps this share of the gamma rays with so many
#: photoelectrons an image, at any NSB level and any zenith.
_KEPT, _BRIGHT = 0.8, 110.0
#: With fewer showers of a particle, the pixel network would learn them by heart.
_SHOWERS_FOR_PIXELS = 250


class Learned(NamedTuple):
    """The networks for events of one image, or of several."""

    networks: dict[str, Network]
    pixels: PixelNetwork | None = None

    def predicted(self, events: Features) -> Events:
        """Return events with all that these networks make of them, and the errors that are left.

        With a pixel network, only those that have kept their pixels.
        """
        steps = np.zeros((5, len(events["size"])))
        if self.pixels is not None:
            pooled, found = look(self.pixels, events := _with_pixels(events))
            steps = (found if found.size else 0) * _scales(events)
            events |= dict(zip(POOLED, pooled, strict=True)) | {"step_size": steps[4]}
        out = {**events, **refined.predicted(self.networks, events)}
        return out | {
            "miss": out["true_miss"] - out["shift"] * out["away"] - steps[0] - 1j * steps[1],
            "core_miss": out["true_core_miss"]
            - out["shift"] * out["core_away"]
            - steps[2]
            - 1j * steps[3],
            "energy_miss": out["true_log_energy"] - out["log_energy"],
        }


def _with_pixels(events: Features) -> Events:
    return rows_of(events, np.array([own is not None for own in events["pixel_inputs"]], bool))


def _scales(events: Features) -> np.ndarray:
    return np.array([events[f"{name}_scale"] for name in ("direction", "core", "size")])[
        [0, 0, 1, 1, 2]
    ]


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
    errors = paper.predicted(networks, gammas)["log_energy"] - gammas["true_log_energy"]
    networks["energy_spread"] = train_network(
        paper.NETWORKS["energy_spread"], gammas, containment_loss(errors), n_units=6, decay=3
    )
    return networks


def _train_centres(gammas: Features, single: bool) -> dict[str, Network]:
    """Fit the energy, the shift towards the posterior's centre, and a head's chance."""
    layouts, steps = refined.NETWORKS, (gammas["true_miss"] / gammas["away"]).real
    scatter = np.hypot(_SIZE_SCATTER, 0.7 * np.exp(gammas["log_size_error"]))
    correction = location_loss(gammas["true_log_energy"] - gammas["size"], scatter)
    weights = np.exp(_HARDER * gammas["true_log_energy"])
    networks = {
        "energy": train_network(layouts["energy"], gammas, correction, 32, 10, weights, 2),
        "shift": train_network(layouts["shift"], gammas, location_loss(steps, 0.7), 24, 15),
    }
    if single:
        right = logistic_loss(steps * gammas["away_error"] > -0.01 * gammas["displacement"])
        networks["head"] = train_network(layouts["head"], gammas, right, 16, 1)
    return networks


def _train_spreads(predicted: Features) -> dict[str, Network]:
    """Fit the uncertainties of energy and direction."""
    layouts = refined.NETWORKS
    energy = containment_loss(predicted["energy_miss"], 2 * _FAMILIARITY)
    direction = containment_loss(predicted["miss"] / np.exp(predicted["log_radius"]), _FAMILIARITY)
    return {
        "energy_spread": train_network(layouts["energy_spread"], predicted, energy, 10, 15),
        "direction_spread": train_network(
            layouts["direction_spread"], predicted, direction, 16, 15
        ),
    }


def _train_gamma_features(gammas: Features) -> dict[str, Network]:
    """Fit what gamma rays look like."""
    features = np.array([gammas[name] for name in SEPARATING])
    known = np.ones(features.shape, bool)
    for name in refined.NEEDS:
        known[SEPARATING.index(name)] = refined.present(gammas, name)
    # The fit learns each feature in units of its own spread, and the brightest showers are rare.
    centre = np.array(
        [np.median(row[k]) if k.any() else 0 for row, k in zip(features, known, strict=True)]
    )
    scale = np.array(
        [row[k].std() + 1e-3 if k.any() else 1 for row, k in zip(features, known, strict=True)]
    )
    loss = location_scale_loss((features - centre[:, None]) / scale[:, None], known)
    weights = np.exp(0.5 * np.maximum(gammas["log_light"] - 5, 0))
    network = train_network(refined.NETWORKS["gamma_features"], gammas, loss, 24, 2, weights)
    network.output[: len(features)] *= scale[:, None]
    network.output[:, 0] += np.append(centre, np.log(scale))
    return {"gamma_features": network}


def _balanced(gammas: Features, protons: Features) -> tuple[np.ndarray, np.ndarray]:
    """Return weights of the two joined, by which no pointing or NSB level tells the particle.

    The second tells which are gamma rays.
    """
    events = {name: np.append(gammas[name], protons[name]) for name in (*_CELLS, "variant")}
    is_gamma = np.arange(len(events["variant"])) < len(gammas["variant"])
    places = np.array([np.round(events[name] / width) for name, width in _CELLS.items()])
    cell = np.unique(np.polyval(places + 20, 50), return_inverse=True)[1]
    n_gammas, n_protons = (np.bincount(cell, kind)[cell] for kind in (is_gamma, ~is_gamma))
    ratio = np.where(is_gamma, n_protons, n_gammas) / np.where(is_gamma, n_gammas, n_protons)
    if not ratio.any():
        raise ToolConfigurationError(
            "No gamma rays share the protons' zenith and NSB level. Simulate both alike."
        )
    # The events as they were recorded count twice as much as their variants.
    return np.sqrt(ratio) * (1 + (events["variant"] == 0)), is_gamma


def _train_gammaness(gammas: Features, protons: Features) -> Network:
    """Fit the odds of a gamma ray, to events whose features are standardised."""
    (weights, is_gamma), both = _balanced(gammas, protons), concatenate([gammas, protons])
    layout = refined.NETWORKS["gammaness"]
    return train_network(layout, both, logistic_loss(is_gamma), 16, 7, weights, 8)


def _train_cut(predicted: Features) -> Network:
    """Fit where a cut on the odds lies under each observing condition."""
    least = min(np.log(_BRIGHT), np.quantile(predicted["log_light"], 0.7))
    odds = (bright := rows_of(predicted, predicted["log_light"] > least))["log_odds"]
    loss = quantile_loss(odds - np.quantile(odds, 1 - _KEPT), 1 - _KEPT, 0.1)
    return train_network(refined.NETWORKS["gammaness_cut"], bright, loss, 6, 1)


def _training_sets(
    predicted: Features, protons: Features | None
) -> tuple[TrainingSet, TrainingSet | None] | None:
    """Return what the pixel network learns from, if there is enough of it."""
    gammas, protons = _with_pixels(predicted), protons and _with_pixels(protons)
    if len(np.unique(gammas["shower"])) < _SHOWERS_FOR_PIXELS:
        return None
    misses = [
        part for key in ("miss", "core_miss") for part in (gammas[key].real, gammas[key].imag)
    ]
    scales, weights = _scales(gammas), np.exp(_HARDER * gammas["true_log_energy"])
    training_set = TrainingSet(
        gammas, weights, scales, np.array([*misses, gammas["energy_miss"]]) / scales
    )
    if not protons or len(np.unique(protons["shower"])) < _SHOWERS_FOR_PIXELS:
        return training_set, None
    weights, is_gamma = _balanced(gammas, protons)
    # Gamma rays at a zenith without protons still train the direction.
    return training_set._replace(weights=weights[is_gamma] + 0.1), TrainingSet(
        protons, weights[~is_gamma]
    )


def train_refined(
    gammas: Features, protons: Features | None, single: bool, n_threads: int = 1
) -> Learned:
    """Fit all networks for events of one image, or of several.

    The pixel network learns what the others leave, and the uncertainties what all leave.
    """
    learned = Learned(_train_centres(gammas, single) | _train_gamma_features(gammas))
    predicted, networks = learned.predicted(gammas), learned.networks
    if protons is not None:
        networks["gammaness"] = _train_gammaness(predicted, learned.predicted(protons))
    if training_sets := _training_sets(predicted, protons):
        pixels, heads = train_pixels(*training_sets, n_threads)
        learned = Learned(networks := networks | heads, pixels)
    networks |= _train_spreads(predicted := learned.predicted(gammas))
    if protons is not None:
        networks["gammaness_cut"] = _train_cut(predicted)
    return learned
