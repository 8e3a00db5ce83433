"""The paper's gamma/hadron separation: two cuts on the shape of the fitted shower (section 3).

Equation 2 asks that the slant depth D_s of the shower maximum suits the number of photons N_c:

    61.5 (ln N_c - 13.5 + T) ≤ D_s ≤ 61.5 (ln N_c - 10 + T) + 300,    T = 3.28 (1 - cos ζ).

Equation 3 asks that the reduced width ω = σ_T ρ(z_max) / D_s is that of a gamma ray:

    0.8 × 10⁻³ < ω < 2 × 10⁻³.

ζ is the zenith angle of the fitted axis, and σ_T the shower's width (a standard deviation) in m.
ρ(z_max) is the density of the air at the height z_max of the maximum, in g/cm² per m. D_s is in
g/cm², so ω has no unit. N_c is in photoelectron equivalents; see `equations`.
"""

from typing import Any, NamedTuple

import numpy as np

from ..numerics.compiled import Record, subroutine
from ..status import Status


class GammaCuts(NamedTuple):
    """The constants of equations 2 and 3. The defaults are the paper's."""

    #: The slope of both depth limits, in g/cm² per unit of ln N_c.
    depth_slope: float = 61.5
    #: Subtracted from ln N_c in the lower depth limit.
    shallow_log_photons: float = 13.5
    #: Subtracted from ln N_c in the upper depth limit.
    deep_log_photons: float = 10.0
    #: Added to the upper depth limit, in g/cm².
    deep_margin: float = 300.0
    #: The factor on 1 - cos ζ in T.
    zenith_shift: float = 3.28
    #: The lower limit of the reduced width ω, which has no unit.
    omega_min: float = 0.8e-3
    #: The upper limit of ω.
    omega_max: float = 2.0e-3


@subroutine
def depth_limits(
    cuts: GammaCuts, log_photons: np.ndarray, cos_zenith: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Compute the range of slant depths in which a gamma ray has its maximum (equation 2).

    Parameters
    ----------
    cuts
        The constants of the equation.
    log_photons
        ln N_c of one shower or of many.
    cos_zenith
        The cosine of their zenith angle.

    Returns
    -------
    min_depth, max_depth
        In g/cm², with the shape of ``log_photons``.
    """
    corrected_log_photons = log_photons + cuts.zenith_shift * (1 - cos_zenith)
    min_depth = cuts.depth_slope * (corrected_log_photons - cuts.shallow_log_photons)
    max_depth = cuts.depth_slope * (corrected_log_photons - cuts.deep_log_photons)
    return min_depth, max_depth + cuts.deep_margin


@subroutine
def select_gamma_rays(
    cuts: GammaCuts, fit: Record, shower: Record, final_fit: Record
) -> tuple[Any, Any]:
    """Apply the paper's cuts, to one event in compiled code or to record arrays in Python.

    Parameters
    ----------
    cuts
        The constants of the cuts.
    fit
        The fit of the paper's model, of ``FIT_DTYPE``.
    shower
        The shower that this fit describes, of ``SHOWER_DTYPE``.
    final_fit
        The fit of the refined model if there is one, and otherwise ``fit`` again. Only its
        ``on_bound`` is read, not its status.

    Returns
    -------
    is_physical
        True if the paper's fit has the status ``OK``, neither fit has ``on_bound`` set, and
        equation 2 holds. It is false for a single image, to which the paper's model is not fitted.
        It is also false for a retried fit, for which ``pipeline.py`` sets ``on_bound``.
    is_gamma_like
        True if ``is_physical`` is true and equation 3 holds.
    """
    min_depth, max_depth = depth_limits(cuts, np.log(shower.n_cherenkov), np.sin(shower.alt))
    is_valid = fit.status == Status.OK.value
    is_within_bounds = (fit.on_bound == 0) & (final_fit.on_bound == 0)
    has_gamma_depth = (min_depth <= shower.slant_depth) & (shower.slant_depth <= max_depth)
    has_gamma_width = (cuts.omega_min < shower.omega) & (shower.omega < cuts.omega_max)
    is_physical = is_valid & is_within_bounds & has_gamma_depth
    return is_physical, is_physical & has_gamma_width
