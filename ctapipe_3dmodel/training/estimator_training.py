"""The networks of each model, from the features and the truth of simulated events."""

from typing import NamedTuple

import numpy as np
from ctapipe.core import ToolConfigurationError

from ..core.estimates import paper_energy, refined_estimates
from ..core.estimates.feature_table import (
    OBSERVING_FEATURES,
    POOLED_FEATURES,
    SEPARATION_FEATURES,
    TELESCOPE_FEATURES,
)
from ..core.estimates.pixel_network import PixelNetwork
from ..core.numerics.neural_network import Features, NeuralNetwork
from .augmentation import MISALIGNED
from .network_training import (
    Loss,
    after,
    containment_loss,
    location_loss,
    location_scale_loss,
    logistic_loss,
    quantile_loss,
    range_of_inputs,
    student,
    summed,
    train_network,
)
from .pixel_network_training import TrainingSet, look, train_pixels
from .training_events import EventColumns, concatenate_events, count_showers, select_rows

#: About the scatter at fixed energy of ln N_c, and of a refined size that has no error.
_SCATTER, _SIZE_SCATTER = 0.12, 0.04
#: The energy is learned on a spectrum this much harder, or unsure ones would come out low.
_HARDER = 0.3
#: A direction's radius holds this much more of its training showers than of others,
#: and an energy's error twice as much more.
_FAMILIARITY = 0.012
#: For any array. With it, the radius covers 0.63 to 0.73 in four arrays that it has not seen.
_OF_OTHERS = -0.02
#: The paper's line is fitted to selected gamma rays within this angle over cos ζ.
_WELL_RECONSTRUCTED = np.radians(0.3)
#: Gamma rays and protons are set against each other in cells this wide in ln cos ζ, and in
#: ln of the pedestal's width.
_CELLS = {"log_cos_pointing": 0.2, "log_noise": 0.5, "timed": 1.0, "suppressed": 1.0}
#: The gammaness is shifted so that a cut keeps this share of the gamma rays with so many
#: photoelectrons an image, at any NSB level and any zenith.
_KEPT, _BRIGHT = 0.8, 110.0
#: What a misaligned gamma ray's loss of log odds costs, for each unit, beside the logistic loss.
_STEADINESS = 0.48
#: With fewer showers of either particle, the start's gammaness is better left as it is.
_FEWEST_SHOWERS = 100
#: With fewer showers of a particle, the pixel network would learn them by heart.
_SHOWERS_FOR_PIXELS = 250
#: What is added to a network is tied to 0 so much harder, and its linear terms by this share.
#: With fewer showers than the last, harder still.
_STAY, _STAY_LINEAR, MANY_SHOWERS = 2.0, 0.5, 500
#: Features that may hardly vary in one simulation, so that their range says nothing.
_OF_THE_RUN = (
    *OBSERVING_FEATURES,
    *TELESCOPE_FEATURES,
    "field_across",
    "log_cos_zenith",
    "n_non_triggered",
)
#: Small telescopes are built for showers of many TeV. For any array, single images in those
#: below this ``log_area`` are learned on a spectrum so much harder, up to this ln E.
_SMALL, _HARDER_IF_SMALL, _HARDER_UP_TO = -0.5, 0.6, 3.0
#: Features that follow a camera's mirror, pulses, afterpulses or readout more than the shower.
_OF_THE_CAMERA = (
    *("log_area", "time_spread", "time_correlation", "duration", "early"),
    *("far_light", "ring_light", "worst", "concentration"),
)
#: All that a single image's direction is learned from, for any array. These do not grow with the
#: energy, so that showers far above the simulated ones look like some of those.
_OF_ANY_IMAGE = (
    *("log_light", "cleaned", "suppressed", "timed", "time_slope", "log_pixel_size"),
    *("log_radius", "roundness", "second_minimum", "edge_fraction"),
)


class TrainedNetworks(NamedTuple):
    """The networks for events of one image, or of several."""

    networks: dict[str, NeuralNetwork]
    pixels: PixelNetwork | None = None

    def predicted(self, events: Features) -> EventColumns:
        """Return events with all that these networks make of them, and the errors that are left.

        With a pixel network, only those that have kept their pixels.
        """
        steps = np.zeros((5, len(events["size"])))
        if self.pixels is not None:
            pooled, found = look(self.pixels, events := _with_pixels(events))
            steps = (found if found.size else 0) * _scales(events)
            events |= dict(zip(POOLED_FEATURES, pooled, strict=True)) | {"step_size": steps[4]}
        out = {**events, **refined_estimates.predict(self.networks, events)}
        miss = out["true_miss"] - out["shift"] * out["away"] - steps[0] - 1j * steps[1]
        return out | {
            "miss": miss,
            "theta": np.abs(miss),
            "radius": np.exp(out["log_radius"]) * out["widening"],
            "core_miss": out["true_core_miss"]
            - out["shift"] * out["core_away"]
            - steps[2]
            - 1j * steps[3],
            "energy_miss": out["true_log_energy"] - out["log_energy"],
        }


def _with_pixels(events: Features) -> EventColumns:
    return select_rows(events, np.array([own is not None for own in events["pixel_inputs"]], bool))


def _scales(events: Features) -> np.ndarray:
    return np.array([events[f"{name}_scale"] for name in ("direction", "core", "size")])[
        [0, 0, 1, 1, 2]
    ]


def train_paper(gammas: Features) -> dict[str, NeuralNetwork]:
    """Fit ⟨ln N_c⟩ against ln E, and the scatter of the energy that follows."""
    near = gammas["true_error"] < _WELL_RECONSTRUCTED / np.exp(gammas["log_cos_zenith"])
    good = select_rows(gammas, near & gammas["gamma_like"])
    log_energy, target = (
        good["true_log_energy"],
        good["log_photons"] - paper_energy.TYPICAL_LOG_PHOTONS,
    )

    def loss(out: np.ndarray, rows: np.ndarray) -> np.ndarray:
        rise = np.exp(out[1]) * log_energy[rows]
        slope = student(out[0] + rise - target[rows], np.log(_SCATTER))[0]
        return np.array([slope, slope * rise])

    weights = np.exp(_HARDER * log_energy)
    networks = {
        "line": train_network(paper_energy.NETWORK_LAYOUTS["line"], good, loss, 12, 0.7, weights, 3)
    }
    errors = paper_energy.predict(networks, gammas)["log_energy"] - gammas["true_log_energy"]
    networks["energy_spread"] = train_network(
        paper_energy.NETWORK_LAYOUTS["energy_spread"],
        gammas,
        containment_loss(errors),
        n_units=6,
        decay=3,
    )
    return networks


class TrainingOptions(NamedTuple):
    """How the networks are learned."""

    #: What is learned is added to these.
    start: TrainedNetworks = TrainedNetworks({})
    #: Whether they are for telescopes of any kind, and read nothing that those may differ in.
    general: bool = False
    #: Whether a pixel network is learned, if the showers are enough.
    pixels: bool = True
    n_threads: int = 1
    #: Whether they are for events of one image.
    single: bool = False

    def layout(self, name: str) -> tuple[tuple[str, ...], int]:
        """Return a network's inputs and number of outputs."""
        inputs, n_outputs = refined_estimates.NETWORK_LAYOUTS[name]
        if self.general and self.single and name in ("shift", "head", "direction_spread"):
            return _OF_ANY_IMAGE, n_outputs
        barred = _OF_THE_CAMERA if self.general else ()
        return tuple(k for k in inputs if k.removesuffix("_standardised") not in barred), n_outputs

    def weights(self, gammas: Features) -> np.ndarray:
        """Return the weights with which the direction and its uncertainty are learned."""
        small = (gammas["log_area"] < _SMALL) & self.general & self.single
        return np.exp(
            _HARDER_IF_SMALL * small * np.minimum(gammas["true_log_energy"], _HARDER_UP_TO)
        )

    def train(
        self,
        name: str,
        events: Features,
        loss: Loss,
        n_units: int,
        decay: float,
        weights: np.ndarray | None = None,
        n_members: int = 1,
    ) -> NeuralNetwork:
        """Fit one network, with the options of `train_network`."""
        layout = self.layout(name)
        if (start := self.start.networks.get(name)) is None:
            return train_network(layout, events, loss, n_units, decay, weights, n_members)
        few = max(MANY_SHOWERS / count_showers(events), 1)
        loss, decay = after(start(events), loss), decay * _STAY * few**1.2
        own = train_network(layout, events, loss, n_units, decay, weights, n_members, _STAY_LINEAR)
        return summed(start, own)


def _train_centres(gammas: Features, plan: TrainingOptions) -> dict[str, NeuralNetwork]:
    """Fit the energy, the shift towards the posterior's centre, and a head's chance."""
    steps = (gammas["true_miss"] / gammas["away"]).real
    scatter = np.hypot(_SIZE_SCATTER, 0.7 * np.exp(gammas["log_size_error"]))
    correction = location_loss(gammas["true_log_energy"] - gammas["size"], scatter)
    weights = np.exp(_HARDER * gammas["true_log_energy"])
    harder = (plan.weights(gammas), 4) if plan.general else (None, 1)
    networks = {
        "energy": plan.train("energy", gammas, correction, 32, 10, weights, 2),
        "shift": plan.train("shift", gammas, location_loss(steps, 0.7), 24, 15, *harder),
    }
    if plan.single:
        right = logistic_loss(steps * gammas["away_error"] > -0.01 * gammas["displacement"])
        networks["head"] = plan.train("head", gammas, right, 16, 1, *harder)
    return networks


def _train_spreads(predicted: Features, plan: TrainingOptions) -> dict[str, NeuralNetwork]:
    """Fit the uncertainties of energy and direction."""
    energy = containment_loss(predicted["energy_miss"], 2 * _FAMILIARITY)
    margin = _OF_OTHERS if plan.general and not plan.single else _FAMILIARITY * (not plan.general)
    weights = plan.weights(predicted)
    direction = containment_loss(predicted["miss"] / np.exp(predicted["log_radius"]), margin)
    inputs, start = plan.layout("familiar")[0], plan.start.networks.get("familiar")
    return {
        "energy_spread": plan.train("energy_spread", predicted, energy, 10, 15),
        "direction_spread": plan.train("direction_spread", predicted, direction, 16, 15, weights),
        "familiar": range_of_inputs(inputs, predicted, start, 1.0 * np.isin(inputs, _OF_THE_RUN)),
    }


def _train_gamma_features(gammas: Features, plan: TrainingOptions) -> dict[str, NeuralNetwork]:
    """Fit the mean and the scale of gamma rays' separating features."""
    features = np.array([gammas[name] for name in SEPARATION_FEATURES])
    known = np.ones(features.shape, bool)
    for name in refined_estimates.OPTIONAL_FEATURES:
        known[SEPARATION_FEATURES.index(name)] = refined_estimates.has_feature(gammas, name)
    # The fit learns each in units of its own spread, and the brightest showers are rare.
    rows = [row[k] if k.any() else [-1.0, 1.0] for row, k in zip(features, known, strict=True)]
    centre, scale = np.array([(np.median(row), np.std(row) + 1e-3) for row in rows]).T
    loss = location_scale_loss((features - centre[:, None]) / scale[:, None], known)
    units, zero = np.append(scale, 0 * scale + 1)[:, None], np.append(centre, np.log(scale))
    if start := plan.start.networks.get("gamma_features"):
        loss, zero = after((start(gammas) - zero[:, None]) / units, loss), 0 * zero
    weights = np.exp(0.5 * np.maximum(gammas["log_light"] - 5, 0))
    network = train_network(plan.layout("gamma_features"), gammas, loss, 24, 2, weights)
    network.output[:] *= units
    network.output[:, 0] += zero
    return {"gamma_features": summed(start, network)}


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


def _train_gammaness(gammas: Features, protons: Features, plan: TrainingOptions) -> NeuralNetwork:
    """Fit the odds of a gamma ray, to events whose features are standardised."""
    (weights, is_gamma), both = _balanced(gammas, protons), concatenate_events([gammas, protons])
    return plan.train("gammaness", both, logistic_loss(is_gamma), 16, 7, weights, 8)


def steadied(
    learned: TrainedNetworks, gammas: Features, protons: Features, plan: TrainingOptions
) -> NeuralNetwork:
    """Return the gammaness network, with a part added by which it follows the spot size less.

    Few protons score as high as a usual cut, so the logistic loss alone hardly cares how bright
    gamma rays are ordered. A further term draws their mean odds to one value in the sound and
    in the misaligned instrument.
    """
    pair = learned.predicted(gammas), learned.predicted(protons)
    (weights, is_gamma), both = _balanced(*pair), concatenate_events(pair)
    bright = is_gamma & (both["log_light"] > np.log(_BRIGHT))
    sound, misaligned = (bright & (both["variant"] == k) for k in (0, MISALIGNED))
    push = _STEADINESS * (sound * (weights @ misaligned) / max(weights @ sound, 1) - misaligned)
    logistic = after(both["log_odds"][None], logistic_loss(is_gamma))

    def loss(out: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return logistic(out, rows) + push[rows]

    added = train_network(plan.layout("gammaness"), both, loss, 16, 7, weights, 2)
    return summed(learned.networks["gammaness"], added)


def centred(learned: TrainedNetworks, gammas: Features) -> NeuralNetwork:
    """Return the energy network, with the bias that is left under each condition taken off.

    Its tie to zero leaves rare conditions, such as suppressed images, a few percent off.
    """
    predicted = learned.predicted(gammas)
    loss = location_loss(predicted["energy_miss"], _SCATTER)
    weights = np.exp(_HARDER * predicted["true_log_energy"])
    added = train_network((OBSERVING_FEATURES, 1), predicted, loss, 8, 0.2, weights, 2)
    return summed(learned.networks["energy"], added)


def _train_cut(predicted: Features, plan: TrainingOptions) -> NeuralNetwork:
    """Fit where a cut on the odds lies under each observing condition."""
    least = min(np.log(_BRIGHT), np.quantile(predicted["log_light"], 0.7))
    odds = (bright := select_rows(predicted, predicted["log_light"] > least))["log_odds"]
    loss = quantile_loss(odds - np.quantile(odds, 1 - _KEPT), 1 - _KEPT, 0.1)
    return train_network(plan.layout("gammaness_cut"), bright, loss, 6, 1)


def _training_sets(
    predicted: Features, protons: Features | None
) -> tuple[TrainingSet, TrainingSet | None] | None:
    """Return what the pixel network learns from, if there is enough of it."""
    gammas, protons = _with_pixels(predicted), protons and _with_pixels(protons)
    if count_showers(gammas) < _SHOWERS_FOR_PIXELS:
        return None
    misses = [
        part for key in ("miss", "core_miss") for part in (gammas[key].real, gammas[key].imag)
    ]
    scales, weights = _scales(gammas), np.exp(_HARDER * gammas["true_log_energy"])
    training_set = TrainingSet(
        gammas, weights, scales, np.array([*misses, gammas["energy_miss"]]) / scales
    )
    if not protons or count_showers(protons) < _SHOWERS_FOR_PIXELS:
        return training_set, None
    weights, is_gamma = _balanced(gammas, protons)
    # Gamma rays at a zenith without protons still train the direction.
    return training_set._replace(weights=weights[is_gamma] + 0.1), TrainingSet(
        protons, weights[~is_gamma]
    )


def train_refined(
    gammas: Features, protons: Features | None, plan: TrainingOptions
) -> TrainedNetworks:
    """Fit all networks for events of one image, or of several.

    The pixel network learns what the others leave, and the uncertainties what all leave.
    Without protons, or with few showers, the start's gammaness and pixel network stay.
    """

    def sound(events: Features) -> Features:
        """Return the events that say what is usual, and how large the errors are."""
        return select_rows(events, plan.general | (events["variant"] != MISALIGNED))

    networks = {k: v for k, v in plan.start.networks.items() if k == "gammaness"}
    networks |= _train_centres(gammas if plan.general else sound(gammas), plan)
    if "gammaness" in networks and min(map(count_showers, (gammas, protons))) < _FEWEST_SHOWERS:
        networks["gamma_features"], protons = plan.start.networks["gamma_features"], None
    else:
        networks |= _train_gamma_features(sound(gammas), plan)
    predicted = (learned := TrainedNetworks(networks)).predicted(gammas)
    if protons is not None:
        networks["gammaness"] = _train_gammaness(predicted, learned.predicted(protons), plan)
    if plan.start.pixels is not None:
        heads = {k: v for k, v in plan.start.networks.items() if k.startswith("pixel_")}
        learned = TrainedNetworks(networks | heads, plan.start.pixels)
    elif plan.pixels and (training_sets := _training_sets(predicted, protons)):
        pixels, heads = train_pixels(*training_sets, plan.n_threads)
        learned = TrainedNetworks(networks | heads, pixels)
    # A start has had these two steps, and they need a large sample.
    if not (plan.general or plan.single or plan.start.networks):
        learned.networks["energy"] = centred(learned, sound(gammas))
        if protons is not None:
            learned.networks["gammaness"] = steadied(learned, gammas, protons, plan)
    predicted = learned.predicted(sound(gammas))
    learned.networks.update(_train_spreads(predicted, plan))
    if "gammaness" in networks:
        learned.networks["gammaness_cut"] = _train_cut(predicted, plan)
    return learned
