"""One row of numbers for each event: what the networks read of its fit, and what they return.

A name keeps its meaning for good, since stored calibrations refer to it.
"""

from typing import NamedTuple

import numpy as np

from ..numerics.neural_network import Features

#: Means over the images, of which each counts alike.
OBSERVING_FEATURES = (
    *("log_noise", "lift", "noise_skew", "suppressed", "timed", "windowed", "own_peak"),
    *("time_spread", "time_correlation", "cleaned"),
)
TELESCOPE_FEATURES = ("log_area", "log_pixel_size")
#: These weigh each image by its light. Odd moments are signed away from the source.
IMAGE_FEATURES = (
    "image_length",
    "image_width",
    "skewness",
    "time_slope",
    "duration",
    "displacement",
)
CONDITION_FEATURES = (
    *(
        *OBSERVING_FEATURES,
        *TELESCOPE_FEATURES,
        *IMAGE_FEATURES,
        "faintest",
        "alignment",
        "askew",
        "field_across",
    ),
    # The least certain direction of the source, pointing away from the images.
    *("away_x", "away_y", "away_error"),
    *("inverse_images", "log_cos_zenith"),
)
PAPER_FEATURES = (
    "inverse_multiplicity",
    "offset",
    "centre_impact",
    "log_photons",
    "log_photons_error",
)

#: What tells gamma rays from hadrons. None of it knows the direction in the field of view.
SEPARATION_FEATURES = (
    *("misfit", "misfit_inside", "misfit_outside", "worst", "stray", "dark_excess"),
    *("surplus", "imbalance", "distortion", "paper_misfit", "log_pixels"),
    *("depth", "length", "width", "log_omega", "size", "mean_angle"),
    *("lumpiness", "image_length", "image_width", "skewness", "askew", "paper_size"),
    *(
        "time_misfit",
        "time_pace",
        "early",
        "far_light",
        "duration",
        "no_trigger_cost",
        "ring_light",
        "concentration",
    ),
)
REFINED_FEATURES = (
    *(name for name in SEPARATION_FEATURES if name not in CONDITION_FEATURES),
    *(
        "misfit_all",
        "log_timed",
        "log_intensity",
        "log_light",
        "log_cos_pointing",
        "n_non_triggered",
    ),
    *("log_size_error", "log_distance_error", "log_radius", "disagreement", "second_minimum"),
    *("nearest_angle", "edge_fraction", "roundness"),
)
#: How far those features lie from those of gamma rays, with their tails drawn in.
STANDARDISED = tuple(f"{name}_standardised" for name in SEPARATION_FEATURES)
#: The pixel network's last units, averaged over an event's pixels.
POOLED_FEATURES = tuple(f"pooled_{k}" for k in range(16))
#: By how much the pixel network moves each parameter.
STEP = ("step_x", "step_y", *(f"step_{k}" for k in range(2, 7)), "step_size")
ESTIMATES = (
    "log_energy",  # in TeV
    "energy_spread",  # relative
    "log_odds",  # of a gamma ray, as learned
    "gammaness",
    "goodness",
    "widening",  # factor on the uncertainties of the axis
    "widened",  # 1 if that allows for features beyond those that were learned from
    "head",  # the chance that a single image's head is the end that was chosen
    "shift",  # of the direction towards ``away``, in standard deviations
)
#: 1 if the fit has converged, and if the calibration holds at its zenith.
_STATE = ("converged", "holds")

NAMES = (
    *CONDITION_FEATURES,
    *PAPER_FEATURES,
    *REFINED_FEATURES,
    *STANDARDISED,
    *POOLED_FEATURES,
    *STEP,
    *ESTIMATES,
    *_STATE,
)
FEATURE_DTYPE = np.dtype([(name, "f8") for name in NAMES])
_COLUMN = {name: index for index, name in enumerate(NAMES)}


class FeatureTable(NamedTuple):
    """The same memory twice: by name, and as (event, column)."""

    records: np.ndarray
    numbers: np.ndarray

    @classmethod
    def blank(cls, n_events: int) -> "FeatureTable":
        """Return rows of zeros."""
        numbers = np.zeros((n_events, len(NAMES)))
        return cls(np.ndarray(n_events, FEATURE_DTYPE, numbers), numbers)

    @classmethod
    def of(cls, features: Features) -> "FeatureTable":
        """Return the rows of events that have converged, and for which a calibration holds."""
        rows = cls.blank(len(next(iter(features.values()))))
        for name in _COLUMN.keys() & features.keys():
            rows.records[name] = features[name]
        rows.records["converged"] = rows.records["holds"] = 1
        return rows

    def columns(self, *groups: tuple[str, ...]) -> dict[str, np.ndarray]:
        """Return some groups of columns, by name."""
        return {name: self.records[name].copy() for names in groups for name in names}


class CalibrationScope(NamedTuple):
    """How far a calibration holds for an instrument. Each range is the least and the greatest."""

    applies: bool = True
    #: Whether the telescopes are of its own types, so that what rests on images' details holds.
    classifies: bool = True
    #: Whether their light yield is known, which the energy needs.
    has_yield: bool = True
    #: Whether it serves other layouts too. Its impact then counts from the nearest telescope,
    #: and not from the array's centre.
    transfers: bool = True
    centre: tuple[float, ...] = (0.0, 0.0, 0.0)
    zenith_deg: tuple[float, ...] = (0.0, np.inf)
    offset_deg: tuple[float, ...] = (0.0, np.inf)
    impact_m: tuple[float, ...] = (0.0, np.inf)
    energy_tev: tuple[float, ...] = (0.0, np.inf)
    #: The least factor on a single image's uncertainties, and what a unit of `excess` adds to any.
    distrust: tuple[float, float] = (1.0, 1.5)
