"""The paper's model in plain NumPy, as the manual has it. Tests hold the kernels to this."""

from typing import Any

import numpy as np
from scipy.special import logsumexp
from scipy.stats import norm, poisson


def sightline(p: np.ndarray, s: np.ndarray, centre: np.ndarray) -> tuple[Any, Any, Any, Any]:
    """Return u, a, D² and H of lines of sight p, for an axis s and a centre from the telescope."""
    h = centre @ s
    d = centre - h * s
    return p @ s, p @ d, d @ d, h


def line_integral(u: Any, a: Any, d2: Any, h: Any, sigma_l: Any, sigma_t: Any) -> Any:
    """Return exp(-R/2) / (σ_u σ_T): Appendix 1, without C / 2π."""
    var_u = sigma_t**2 * u**2 + sigma_l**2 * (1 - u**2)
    aside = (sigma_l / sigma_t) ** 2 * ((1 - u**2) * d2 - a**2)
    r = (u**2 * d2 + (1 - u**2) * h**2 - 2 * u * h * a + aside) / var_u
    return np.exp(-r / 2) / (np.sqrt(var_u) * sigma_t)


def photon_density(line: Any, sigma_l: float, sigma_t: float, n_c: float, eta: float) -> Any:
    """Return q_th over S Δω cos θ, for the four numbers of `sightline`: equation 1."""
    u, a, d2, h = line
    epsilon = np.maximum(np.arccos(u), eta)
    angular_law = eta / epsilon * np.exp(-(epsilon - eta) / (4 * eta)) / (9 * np.pi * eta**2)
    sigma_u = np.sqrt(sigma_t**2 * u**2 + sigma_l**2 * (1 - u**2))
    in_front = norm.cdf((u * h * sigma_t**2 + a * sigma_l**2) / (sigma_u * sigma_t * sigma_l))
    along_line = line_integral(u, a, d2, h, sigma_l, sigma_t)
    return angular_law * n_c * in_front / (2 * np.pi) * along_line


def pixel_cost(charge: float, expected: float, sigma: float) -> float:
    """Return -ln ℓ of one pixel: Appendix 2."""
    n = np.arange(max(np.ceil(charge - 3 * sigma), 0), np.floor(charge + 3 * sigma) + 1)
    return -logsumexp(poisson.logpmf(n, expected) + norm.logpdf(charge, n, sigma))
