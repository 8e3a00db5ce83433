"""Energy, direction, its error, goodness of fit and gammaness from the refined fit's features."""

from collections.abc import Mapping

import numpy as np
from scipy.special import expit, stdtrit

from ..geometry.parameters import SOURCE_X, SOURCE_Y
from ..numerics.network import STUDENT_TAIL, Features, Network
from .conditions import IMAGES, NIGHT, TELESCOPES

Networks = Mapping[str, Network]

#: What tells gamma rays from hadrons. None of it knows the direction in the field of view.
#: A calibration's network may give the first so many only.
MARKS = (
    *("misfit", "misfit_inside", "misfit_outside", "worst", "stray", "haze"),
    *("surplus", "imbalance", "distortion", "paper_misfit", "log_pixels"),
    *("depth", "length", "width", "log_omega", "size", "mean_angle"),
    *("lumpiness", "image_length", "image_width", "skewness", "askew", "paper_size"),
    *("time_misfit", "time_pace", "early", "glow", "duration", "silence", "veil", "concentration"),
)
#: The marks that an event may lack, and the feature that is then 0.
NEEDS = {
    **dict.fromkeys(("time_misfit", "time_pace", "early", "glow", "duration", "veil"), "timed"),
    **dict.fromkeys(("paper_misfit", "log_omega", "paper_size"), "stereo"),
    "silence": "n_silent",
}
_NEEDING = {
    need: np.flatnonzero([NEEDS.get(name) == need for name in MARKS]) for need in NEEDS.values()
}
#: The marks are compared with those of gamma rays that share these.
CIRCUMSTANCES = (
    *("log_light", "inverse_images", "log_cos_pointing", "field_across"),
    *NIGHT,
    *TELESCOPES,
)
_SHOWER = (
    *("size", "depth", "length", "width", "surplus", "misfit", "inverse_images"),
    *("log_cos_zenith", "nearest_angle", "mean_angle", "edge_fraction", "log_size_error"),
    *("log_radius", "roundness", "rival", "imbalance", "disagreement", "log_distance_error"),
    *("log_light", "faintest", "alignment", "silence", "n_silent", "time_pace", "time_misfit"),
    *("distortion", "askew", "haze", "paper_size", "log_omega", "field_across"),
)
_EVERYTHING = (*_SHOWER, *IMAGES, *NIGHT, *TELESCOPES)
_TAMED = tuple(f"{name}_tamed" for name in MARKS)

#: Each network's inputs and number of outputs.
NETWORKS = {
    "energy": (_EVERYTHING, 1),
    "energy_spread": (_EVERYTHING, 1),
    "shift": (_EVERYTHING, 1),
    "direction_spread": (_EVERYTHING, 1),
    "head": (_EVERYTHING, 1),
    "gamma_marks": (CIRCUMSTANCES, 2 * len(MARKS)),
    # Beside the pointing's zenith, the shower's would tell where in the field it lies.
    "gammaness": ((*_TAMED, *(name for name in _EVERYTHING if name != "log_cos_zenith")), 1),
    "gammaness_cut": (("log_cos_pointing", "field_across", *NIGHT), 1),
}
#: Every feature that a stored network may read.
READABLE = {name for inputs, _ in NETWORKS.values() for name in inputs}
READABLE |= {"log_intensity", "log_pixels"}
#: Half the central 68 % of the Student distribution with which the marks are learned.
_STUDENT_SPREAD = stdtrit(STUDENT_TAIL, 0.84)
#: The direction is moved by no more than this many of its standard deviations.
MOST_SHIFT = 2.0
#: No gamma ray misfits, or is too wide, by more standard deviations than this. What is,
#: like a laser's track or a lamp, is unlike all that the gammaness has learned, and loses it.
_ALIEN, _TELLING = 5.0, ("misfit", "width", "image_width")


def log_energy(networks: Networks, features: Features) -> np.ndarray:
    """Return ln(E / TeV)."""
    return features["size"] + networks["energy"](features)[0]


def _has(features: Features, need: str) -> np.ndarray:
    return features["inverse_images"] < 1 if need == "stereo" else features[need] > 0


def present(features: Features, name: str) -> np.ndarray:
    """Tell which events have a mark."""
    return _has(features, NEEDS[name])


def pulls(networks: Networks, features: Features) -> dict[str, np.ndarray]:
    """Return how far the marks lie from those of gamma rays like this event.

    The misfit is given in standard deviations, and all marks with their tails drawn in.
    """
    found = networks["gamma_marks"](features)
    mean, log_spread = found.reshape(2, len(found) // 2, -1)
    marks = np.concatenate([features[name] for name in MARKS[: len(mean)]]).reshape(mean.shape)
    scaled = (marks - mean) / np.exp(log_spread)
    tamed = np.arcsinh(scaled / 2)
    for need, rows in _NEEDING.items():
        tamed[rows[rows < len(mean)]] *= _has(features, need)
    out = dict(zip(_TAMED, tamed, strict=False))
    return out | {"misfit_pull": scaled[MARKS.index("misfit")] / _STUDENT_SPREAD}


def log_odds(networks: Networks, features: Features) -> np.ndarray:
    """Return ln of the odds of a gamma ray, as learned; the features include the pulls."""
    return networks["gammaness"](features)[0]


def gammaness(networks: Networks, features: Features) -> np.ndarray:
    """Return a score from 0 (hadron) to 1, on which a cut keeps the same share on any night."""
    odds = log_odds(networks, features)
    if "gammaness_cut" in networks:
        odds = odds - networks["gammaness_cut"](features)[0]
        tamed = np.array([features[f"{name}_tamed"] for name in _TELLING])
        odds -= 3 * np.maximum(2 * np.sinh(tamed) / _STUDENT_SPREAD - _ALIEN, 0).sum(axis=0)
    return expit(odds)


def shift(networks: Networks, features: Features) -> np.ndarray:
    """Return the way from the most likely direction to the posterior's centre.

    It runs along the least certain direction, and counts its standard deviations.
    """
    return np.clip(networks["shift"](features)[0], -MOST_SHIFT, MOST_SHIFT)


def shifted(fits: np.ndarray, features: Features, steps: np.ndarray) -> np.ndarray:
    """Return FITs moved so far, with every other parameter following as the covariance says."""
    out, scale, spread = fits.copy(), steps / features["away_error"], fits["covariance"]
    out["parameters"] += spread[:, SOURCE_X] * (scale * features["away_x"])[:, None]
    out["parameters"] += spread[:, SOURCE_Y] * (scale * features["away_y"])[:, None]
    return out
