"""The cumulative normal distribution for compiled code, which cannot call scipy."""

import math

from .compiled import subroutine

#: ln √(2π), the normalisation of the standard normal density.
_LOG_NORMALISATION = 0.5 * math.log(2 * math.pi)
#: Below this x the asymptotic series replaces erfc, which underflows near -38. The first term that
#: the series leaves out is then below 2e-10.
_ASYMPTOTIC_LIMIT = -30.0


@subroutine
def log_normal_cdf(x: float) -> tuple[float, float]:
    """Compute ln Φ(x), like ``scipy.special.log_ndtr``, and its derivative.

    Parameters
    ----------
    x
        The argument, in standard deviations. It may be arbitrarily negative.

    Returns
    -------
    log_cdf : float
        ln Φ(x).
    log_derivative : float
        d ln Φ / dx, which is the normal density divided by Φ.
    """
    log_density = -0.5 * x * x - _LOG_NORMALISATION
    if x > _ASYMPTOTIC_LIMIT:
        cdf = 0.5 * math.erfc(-x / math.sqrt(2))
        return math.log(cdf), math.exp(log_density) / cdf

    # Φ(x) = density / |x| × (1 - 1/x² + 3/x⁴ - 15/x⁶ + …)
    inverse_square = 1 / (x * x)
    series = 1 - inverse_square + 3 * inverse_square**2 - 15 * inverse_square**3
    log_derivative = -x / series
    return log_density - math.log(log_derivative), log_derivative
