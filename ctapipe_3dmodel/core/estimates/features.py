"""What the refined model's networks read of a fit.

A name keeps its meaning for good, since stored calibrations refer to it.
"""

import numpy as np

from ..geometry.parameters import LOG_DISTANCE, LOG_LENGTH, LOG_SIZE, LOG_WIDTH
from ..pipeline import Fitted
from ..refined.shape import TYPICAL_DEPTH, TYPICAL_SIZE
from .conditions import conditions_of

#: A rival minimum this much higher in -ln L is as good as none.
_NO_RIVAL = 20.0


def _of_the_paper(fitted: Fitted) -> dict[str, np.ndarray]:
    """Return what the paper's fit adds; 0 for a single image, which has none."""
    paper, final = fitted.paper, fitted.final
    first, second = paper.showers.events, final.showers.events
    turned = ((first["az"] - second["az"] + np.pi) % (2 * np.pi) - np.pi) * np.cos(second["alt"])
    moved = np.hypot(first["alt"] - second["alt"], turned)
    values = np.log(
        [
            first["n_cherenkov"] / second["n_cherenkov"],
            first["omega"] * 1e3,
            np.maximum(paper.goodness, 0.1),
            moved / second["ang_distance_uncert"] + 0.5,
        ]
    )
    values = np.where(paper.fits["n_pixels"] > 0, values, 0.0)
    return dict(
        zip(("paper_size", "log_omega", "paper_misfit", "disagreement"), values, strict=True)
    )


def features_of(fitted: Fitted) -> dict[str, np.ndarray]:
    """Return every feature, by name."""
    seen, fits, showers, goodness = fitted.final
    scenes, shower, parameters = seen.scenes.events, showers.events, fits["parameters"]
    distance, n_pixels = np.exp(parameters[:, LOG_DISTANCE]), goodness["n_compared"]
    n_timed, variance = goodness["n_timed"], fits["covariance"]
    logs = {
        "depth": shower["slant_depth"] / TYPICAL_DEPTH,
        "misfit_all": goodness["everywhere"],
        "misfit_inside": goodness["inside"],
        "misfit_outside": goodness["outside"],
        "stray": goodness["stray"] + 0.01,
        "imbalance": goodness["imbalance"] + 0.3,
        "worst": goodness["worst"] + 1,
        "distortion": goodness["distortion"] + 0.5,
        "time_misfit": goodness["time_misfit"],
        "log_pixels": n_pixels / 100,
        "log_timed": n_timed + 1,
        "log_intensity": scenes["intensity"],
        # Unlike the cleaned intensity, the model's light hardly changes with the night.
        "log_light": goodness["light"] / scenes["n_views"] + 1,
        "log_cos_pointing": np.sin(scenes["altitude"]),
        "log_cos_zenith": np.sin(shower["alt"]),
        "log_size_error": np.sqrt(variance[:, LOG_SIZE, LOG_SIZE]),
        "log_distance_error": np.sqrt(variance[:, LOG_DISTANCE, LOG_DISTANCE]),
        "log_radius": shower["ang_distance_uncert"],
        "silence": goodness["silence"] + 0.3,
        "concentration": goodness["concentration"],
        "early": goodness["early"] + 0.3,
    }
    stacked = np.concatenate(list(logs.values())).reshape(len(logs), -1)
    out = dict(zip(logs, np.log(stacked), strict=True))
    out |= conditions_of(seen, fits) | _of_the_paper(fitted)
    return out | {
        "size": parameters[:, LOG_SIZE] - TYPICAL_SIZE,
        "length": parameters[:, LOG_LENGTH],
        "width": parameters[:, LOG_WIDTH],
        # Its scatter is about 1 for gamma rays of any size, even before a calibration.
        "misfit": out["misfit_all"] * np.sqrt(n_pixels / 2),
        "surplus": goodness["surplus"],
        "haze": goodness["haze"],
        "lumpiness": goodness["lumpiness"],
        "glow": goodness["glow"],
        "veil": goodness["veil"],
        # By how many standard deviations the times run faster than the model's.
        "time_pace": (goodness["time_gain"] - goodness["time_norm"])
        / np.sqrt(goodness["time_norm"] + 1),
        "n_silent": np.minimum(goodness["n_silent"], 4),
        "inverse_images": 1 / scenes["n_views"],
        # Impact distances as the maximum sees them, which hardly change with the zenith.
        "nearest_angle": shower["nearest_impact"] / distance,
        "mean_angle": shower["mean_impact"] / distance,
        "edge_fraction": shower["edge_fraction"],
        "roundness": shower["roundness"],
        "rival": np.sqrt(np.minimum(np.abs(fits["rival"]), _NO_RIVAL)),
    }
