"""The paper's light model and likelihood in plain NumPy, as ``docs/method.md`` writes them.

The fit does not call these functions. They are the readable twins of the compiled kernels in
`photosphere` and `likelihood`, and ``tests/core/test_equations.py`` checks that both agree.

The symbols are the paper's, except for H, D and a of `LineOfSight`. The paper describes the
barycentre by B_s = H and B_p = a + u H. Lengths are in m, angles in rad and charges in p.e.

Equation 1 has no efficiency that turns photons into photoelectrons. So N_c is in "photoelectron
equivalents": the number of photons times that efficiency, for a H.E.S.S. I telescope. It is about
e¹⁵ at 1 TeV.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp
from scipy.stats import norm, poisson

#: One number for all pixels, or an array with one for each.
PerPixel = float | np.ndarray


class LineOfSight(NamedTuple):
    """How lines of sight p pass a shower with the axis s, whose barycentre lies at H s + D.

    The origin is the telescope, and the vector D is perpendicular to the axis.
    """

    #: p·s, the cosine of the angle ε between the line of sight and the axis.
    u: PerPixel
    #: p·D, in m.
    a: PerPixel
    #: D², the square of the impact distance, in m².
    d2: PerPixel
    #: H, the distance from the telescope to the barycentre along the axis, in m.
    h: PerPixel


def line_of_sight_coordinates(
    sight: np.ndarray, axis: np.ndarray, barycentre: np.ndarray
) -> LineOfSight:
    """Describe the lines of sight of one telescope relative to a shower.

    Parameters
    ----------
    sight
        The unit vectors p along the lines of sight, shape (n_pixels, 3).
    axis
        The unit vector s along the shower axis, directed upwards, shape (3,).
    barycentre
        The vector x_B from the telescope to the shower's barycentre, in m, shape (3,).
    """
    h = barycentre @ axis
    impact = barycentre - h * axis
    return LineOfSight(u=sight @ axis, a=sight @ impact, d2=impact @ impact, h=h)


def angular_distribution(epsilon: PerPixel, eta: float) -> PerPixel:
    """Return I(ε), the probability per steradian that a photon has a given direction.

    Section 2.2.2 of the paper gives this function.

    Parameters
    ----------
    epsilon
        The angle ε between the photon and the shower axis.
    eta
        The Cherenkov angle η, up to which the distribution is flat.
    """
    plateau = 1 / (9 * np.pi * eta**2)
    epsilon = np.maximum(epsilon, eta)
    return plateau * eta / epsilon * np.exp(-(epsilon - eta) / (4 * eta))


def _sigma_u(line: LineOfSight, sigma_l: PerPixel, sigma_t: PerPixel) -> PerPixel:
    """Return σ_u of Appendix 1."""
    return np.sqrt(sigma_t**2 * line.u**2 + sigma_l**2 * (1 - line.u**2))


def _closest_approach(line: LineOfSight, sigma_l: PerPixel, sigma_t: PerPixel) -> PerPixel:
    """Return R of Appendix 1: the squared Mahalanobis distance of the line from the barycentre."""
    u, a, d2, h = line
    barycentre_term = u**2 * d2 + (1 - u**2) * h**2 - 2 * u * h * a
    axis_term = (sigma_l / sigma_t) ** 2 * ((1 - u**2) * d2 - a**2)
    return (barycentre_term + axis_term) / _sigma_u(line, sigma_l, sigma_t) ** 2


def _fraction_in_front(line: LineOfSight, sigma_l: float, sigma_t: float) -> PerPixel:
    """Return C of Appendix 1: the fraction of the line's light that is in front of the mirror."""
    numerator = line.u * line.h * sigma_t**2 + line.a * sigma_l**2
    return norm.cdf(numerator / (_sigma_u(line, sigma_l, sigma_t) * sigma_t * sigma_l))


def line_integral(line: LineOfSight, sigma_l: PerPixel, sigma_t: PerPixel) -> PerPixel:
    """Return exp(-R/2) / (σ_u σ_T) in 1/m²: the integral of Appendix 1, without N_c C / 2π.

    Parameters
    ----------
    line
        The lines of sight.
    sigma_l, sigma_t
        The standard deviations of the photosphere along the axis and across it.
    """
    r = _closest_approach(line, sigma_l, sigma_t)
    return np.exp(-r / 2) / (_sigma_u(line, sigma_l, sigma_t) * sigma_t)


def photon_density(
    line: LineOfSight, sigma_l: float, sigma_t: float, n_c: float, eta: float
) -> PerPixel:
    """Return q_th / (S_tel Δω_pix cos θ), in p.e. per m² and sr (equation 1).

    S_tel is the mirror area, Δω_pix the pixel's solid angle, and θ its angle to the optical axis.

    Parameters
    ----------
    line
        The lines of sight.
    sigma_l, sigma_t
        The standard deviations of the photosphere along the axis and across it.
    n_c
        The number of Cherenkov photons, in photoelectron equivalents.
    eta
        The Cherenkov angle η.
    """
    epsilon = np.arccos(line.u)
    in_front = _fraction_in_front(line, sigma_l, sigma_t)
    column_density = n_c * in_front / (2 * np.pi) * line_integral(line, sigma_l, sigma_t)
    return angular_distribution(epsilon, eta) * column_density


def pixel_cost(charge: float, expected_charge: float, sigma: float) -> float:
    """Return -ln ℓ of one pixel: a Poisson count with Gaussian smearing (Appendix 2).

    Parameters
    ----------
    charge
        The measured charge q.
    expected_charge
        The model's prediction q_th.
    sigma
        The standard deviation σ of the photomultiplier's response, in p.e.
    """
    lowest_count = max(np.ceil(charge - 3 * sigma), 0)
    highest_count = np.floor(charge + 3 * sigma)
    counts = np.arange(lowest_count, highest_count + 1)
    log_terms = poisson.logpmf(counts, expected_charge) + norm.logpdf(charge, counts, sigma)
    return -logsumexp(log_terms)
