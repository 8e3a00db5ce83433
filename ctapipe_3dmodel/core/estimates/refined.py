"""Energy, direction error, goodness of fit and gammaness from the refined fit."""

from collections.abc import Mapping

import numpy as np
from scipy.special import stdtrit

from ..geometry.parameters import LOG_DISTANCE, LOG_LENGTH, LOG_SIZE, LOG_WIDTH, SOURCE_X, SOURCE_Y
from ..numerics.network import STUDENT_TAIL, Features, Network
from ..pipeline import Fitted
from ..refined.shape import TYPICAL_DEPTH, TYPICAL_SIZE

#: What tells gamma rays from hadrons. None of it knows the direction in the field of view.
MARKS = (
    *("misfit", "misfit_inside", "misfit_outside", "worst", "stray", "haze"),
    *("surplus", "imbalance", "distortion", "paper_misfit", "log_pixels"),
    *("depth", "length", "width", "log_omega", "size", "mean_angle"),
)
#: The marks are compared with those of gamma rays that share these.
_CIRCUMSTANCES = ("log_intensity", "inverse_images", "log_cos_pointing")
_SHOWER = (
    *("size", "depth", "length", "width", "surplus", "misfit", "inverse_images"),
    *("log_cos_zenith", "nearest_angle", "mean_angle", "edge_fraction", "log_size_error"),
)
_AMBIGUITY = ("log_radius", "roundness", "rival", "imbalance", "disagreement")
_LIGHT = ("log_intensity", "paper_size", "log_pixels", "log_omega", "haze")

#: Each network's inputs and number of outputs.
NETWORKS = {
    "energy": (_SHOWER + _AMBIGUITY + _LIGHT, 1),
    "energy_spread": (_SHOWER + _AMBIGUITY, 1),
    "direction_spread": (_SHOWER + _AMBIGUITY, 1),
    "gamma_marks": (_CIRCUMSTANCES, 2 * len(MARKS)),
    "gammaness": ((*(f"{name}_tamed" for name in MARKS), "log_intensity", "inverse_images"), 1),
}
#: A rival minimum this much higher in -ln L is as good as none.
_NO_RIVAL = 20.0
#: Half the central 68 % of the Student distribution with which the marks are learned.
_STUDENT_SPREAD = stdtrit(STUDENT_TAIL, 0.84)


def features_of(fitted: Fitted) -> dict[str, np.ndarray]:
    """Return what the networks read."""
    scenes, paper = fitted.scenes.events, fitted.paper
    fits, showers, goodness = fitted.final.fits, fitted.final.showers.events, fitted.final.goodness
    parameters, first = fits["parameters"], paper.fits["parameters"]
    distance = np.exp(parameters[:, LOG_DISTANCE])
    moved = np.hypot(*((parameters[:, k] - first[:, k]) for k in (SOURCE_X, SOURCE_Y)))
    return {
        "size": parameters[:, LOG_SIZE] - TYPICAL_SIZE,
        "depth": np.log(showers["slant_depth"] / TYPICAL_DEPTH),
        "length": parameters[:, LOG_LENGTH],
        "width": parameters[:, LOG_WIDTH],
        # Its scatter is about 1 for gamma rays of any size, even before a calibration.
        "misfit": np.log(goodness["everywhere"]) * np.sqrt(fits["n_pixels"] / 2),
        "misfit_inside": np.log(goodness["inside"]),
        "misfit_outside": np.log(goodness["outside"]),
        "stray": np.log(goodness["stray"] + 0.01),
        "imbalance": np.log(goodness["imbalance"] + 0.3),
        "surplus": goodness["surplus"],
        "worst": np.log(goodness["worst"] + 1),
        "haze": goodness["haze"],
        "distortion": np.log(goodness["distortion"] + 0.5),
        "paper_size": first[:, LOG_SIZE] - parameters[:, LOG_SIZE],
        "log_omega": np.log(paper.showers.events["omega"] * 1e3),
        "paper_misfit": np.log(np.maximum(paper.goodness, 0.1)),
        "log_pixels": np.log(fits["n_pixels"] / 100),
        "log_intensity": np.log(scenes["intensity"]),
        "inverse_images": 1 / scenes["n_views"],
        "log_cos_pointing": np.log(np.sin(scenes["altitude"])),
        "log_cos_zenith": np.log(np.sin(showers["alt"])),
        # Impact distances as the maximum sees them, which hardly change with the zenith.
        "nearest_angle": showers["nearest_impact"] / distance,
        "mean_angle": showers["mean_impact"] / distance,
        "edge_fraction": showers["edge_fraction"],
        "log_size_error": 0.5 * np.log(fits["covariance"][:, LOG_SIZE, LOG_SIZE]),
        "log_radius": np.log(showers["ang_distance_uncert"]),
        "roundness": showers["roundness"],
        "rival": np.sqrt(np.minimum(np.abs(fits["rival"]), _NO_RIVAL)),
        "disagreement": np.log(moved / showers["ang_distance_uncert"] + 0.5),
    }


def log_energy(networks: Mapping[str, Network], features: Features) -> np.ndarray:
    """Return ln(E / TeV)."""
    return features["size"] + networks["energy"](features)[0]


def pulls(networks: Mapping[str, Network], features: Features) -> dict[str, np.ndarray]:
    """Return how far the marks lie from those of gamma rays like this event.

    The misfit is given in standard deviations, and all marks with their tails drawn in.
    """
    mean, log_spread = networks["gamma_marks"](features).reshape(2, len(MARKS), -1)
    scaled = (np.array([features[name] for name in MARKS]) - mean) * np.exp(-log_spread)
    tamed = {f"{name}_tamed": row for name, row in zip(MARKS, np.arcsinh(scaled / 2), strict=True)}
    return tamed | {"misfit_pull": scaled[MARKS.index("misfit")] / _STUDENT_SPREAD}


def gammaness(networks: Mapping[str, Network], features: Features) -> np.ndarray:
    """Return a score between 0 (hadron) and 1 (gamma ray); the features include the pulls."""
    return 1 / (1 + np.exp(-networks["gammaness"](features)[0]))
