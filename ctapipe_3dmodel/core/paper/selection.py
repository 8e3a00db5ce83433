"""The two conditions that select gamma rays (section 3)."""

from typing import NamedTuple

import numpy as np


class Cuts(NamedTuple):
    """The constants of equation 2 (depth) and equation 3 (reduced width)."""

    depth_slope: float = 61.5
    shallow_log_photons: float = 13.5
    deep_log_photons: float = 10.0
    deep_margin: float = 300.0
    zenith_shift: float = 3.28
    omega_min: float = 0.8e-3
    omega_max: float = 2.0e-3


def depth_limits(
    cuts: Cuts, log_photons: np.ndarray, cos_zenith: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the greatest slant depth of a gamma ray: equation 2."""
    shifted = log_photons + cuts.zenith_shift * (1 - cos_zenith)
    return (
        cuts.depth_slope * (shifted - cuts.shallow_log_photons),
        cuts.depth_slope * (shifted - cuts.deep_log_photons) + cuts.deep_margin,
    )


def is_narrow(cuts: Cuts, omega: np.ndarray) -> np.ndarray:
    """Tell whether ω is that of a gamma ray: equation 3."""
    return (cuts.omega_min < omega) & (omega < cuts.omega_max)
