"""Limits on the reduced width ω that reach the paper's gamma efficiency in other cameras.

`core.paper.gamma_cuts` defines ω and the depth condition. The distribution of ω depends on the
camera, so the published cut can keep fewer gamma rays than it does in the paper. The limits are
found by two scans over a grid. They are only reported: the published ones stay the default.
"""

import numpy as np

from ..core.numerics.neural_network import Features
from ..core.paper.gamma_cuts import GammaCuts

#: The gamma efficiency of the paper's shape cuts: ε_s in its third table, for two or more
#: telescopes at a zenith angle of 18°.
PAPER_GAMMA_EFFICIENCY = 0.86

#: Points of each scan. They are evenly spaced in the logarithm.
_N_SCAN_POINTS = 200
#: Chosen range of the factor by which the first scan multiplies both published limits.
_SCALE_RANGE = (0.5, 3)
#: The second scan raises the upper limit by up to this further factor. A chosen value.
_MAX_WIDENING = 2
#: The second scan stops at the paper's efficiency, or this far below its own best efficiency if
#: that comes first. From there on, a wider cut gains little. A chosen value.
_EFFICIENCY_TOLERANCE = 0.01


def find_omega_limits(gammas: Features, cuts: GammaCuts) -> dict[str, float]:
    """Find limits on ω with the paper's gamma efficiency, if possible in the published ratio.

    Parameters
    ----------
    gammas
        Simulated gamma rays that were fitted with the paper's model.
    cuts
        The cuts that are configured now.

    Returns
    -------
    dict
        ``omega_min`` and ``omega_max``, to three digits, and three gamma efficiencies:
        ``share_kept`` with these limits, ``share_kept_now`` with the configured ones, and
        ``share_physical`` with the depth condition alone. All three include the depth condition.
    """
    published = GammaCuts()
    omega = gammas["omega"][gammas["physical"]][:, None]

    def efficiencies_of(lower: np.ndarray | float, upper: np.ndarray | float) -> np.ndarray:
        passes = (lower < omega) & (omega < upper)
        return passes.sum(axis=0) / len(gammas["omega"])

    # The first scan scales both limits together.
    scales = np.geomspace(*_SCALE_RANGE, _N_SCAN_POINTS)
    efficiencies = efficiencies_of(scales * published.omega_min, scales * published.omega_max)
    if efficiencies.max() >= PAPER_GAMMA_EFFICIENCY:
        scale = scales[np.argmax(efficiencies >= PAPER_GAMMA_EFFICIENCY)]
        lower_limit = scale * published.omega_min
    else:
        scale = scales[np.argmax(efficiencies)]
        lower_limit = min(scale, 1.0) * published.omega_min

    # The second scan raises only the upper limit, if the published ratio is too narrow.
    upper_limits = published.omega_max * np.geomspace(scale, _MAX_WIDENING * scale, _N_SCAN_POINTS)
    efficiencies = efficiencies_of(lower_limit, upper_limits)
    goal = min(PAPER_GAMMA_EFFICIENCY, efficiencies.max() - _EFFICIENCY_TOLERANCE)
    best = np.argmax(efficiencies >= goal)
    return {
        "omega_min": float(f"{lower_limit:.3g}"),
        "omega_max": float(f"{upper_limits[best]:.3g}"),
        "share_kept": float(efficiencies[best]),
        "share_kept_now": efficiencies_of(cuts.omega_min, cuts.omega_max).item(),
        "share_physical": float(gammas["physical"].mean()),
    }
