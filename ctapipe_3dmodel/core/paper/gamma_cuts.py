"""The two conditions that select gamma rays (section 3)."""

from typing import Any, NamedTuple

import numpy as np

from ..numerics.compiled import Record, subroutine


class GammaCuts(NamedTuple):
    """The constants of equation 2 (depth) and equation 3 (reduced width)."""

    depth_slope: float = 61.5
    shallow_log_photons: float = 13.5
    deep_log_photons: float = 10.0
    deep_margin: float = 300.0
    zenith_shift: float = 3.28
    omega_min: float = 0.8e-3
    omega_max: float = 2.0e-3


@subroutine
def depth_limits(
    cuts: GammaCuts, log_photons: np.ndarray, cos_zenith: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the greatest slant depth of a gamma ray: equation 2."""
    shifted = log_photons + cuts.zenith_shift * (1 - cos_zenith)
    return (
        cuts.depth_slope * (shifted - cuts.shallow_log_photons),
        cuts.depth_slope * (shifted - cuts.deep_log_photons) + cuts.deep_margin,
    )


@subroutine
def select_gamma_rays(
    cuts: GammaCuts, fit: Record, shower: Record, final_fit: Record
) -> tuple[Any, Any]:
    """Tell whether the paper's shower passes the depth condition, and whether both.

    It takes one event in compiled code, and record arrays of them from Python.
    """
    low, high = depth_limits(cuts, np.log(shower.n_cherenkov), np.sin(shower.alt))
    sound = fit.status | fit.on_bound | final_fit.on_bound == 0
    physical = sound & (low <= shower.slant_depth) & (shower.slant_depth <= high)
    narrow = (cuts.omega_min < shower.omega) & (shower.omega < cuts.omega_max)  # equation 3
    return physical, physical & narrow
