"""The refined model in plain NumPy, as the manual has it. Tests hold the kernels to this."""

from typing import Any

import numpy as np

from ..paper.equations import line_integral
from .arrival_times import TimingParameters


def features(density: float, depth: float, ground_depth: float, own: np.ndarray) -> np.ndarray:
    """Return the features, from ρ and X at the maximum, X at the ground and three parameters."""
    length, width, size = own
    air = np.log(density / 0.04), np.log(depth / 300), (ground_depth - depth) / 1000 - 1
    return np.array([1, *air, size - 15, length, width])


def photon_density(line: Any, blur2: Any, shape: np.ndarray, x: np.ndarray, scale: float) -> Any:
    """Return μ over S Δω cos θ, for the features x and the scale length X/ρ."""
    (u, a, d2, h), total = line, 0.0
    for component in shape:
        offset, (sigma_l, sigma_t, peak, eta) = component[0] @ x, np.exp(component[1:5] @ x)
        rise, fall, log_tail = component[5:, 0]
        y = np.log(np.sqrt(1 - u**2 + 0.003**2) / eta)
        law = np.exp(rise * y - fall * (y + np.hypot(y, 0.05)) / 2 - np.exp(log_tail + y))
        h_k = h + offset * scale
        blurred = np.sqrt(sigma_t**2 + blur2 * h_k**2)
        total = total + peak * law * line_integral(u, a, d2, h_k, sigma_l, blurred)
    return total


def arrival_time(line: Any, delay: TimingParameters, refractivity: float, scale: float) -> Any:
    """Return t in ns, up to a constant, in air whose n - 1 falls over a scale length."""
    (u, a, d2, h), k = line, np.exp(delay.log_slimness)
    r = (u * delay.reach * h * k + a) / (u**2 * k + 1 - u**2)
    in_air = refractivity * scale * (1 - np.exp(-np.maximum(r, -scale) / scale))
    aside2 = ((1 - u**2) * d2 - a**2) / (u**2 * k + 1 - u**2)
    lag = delay.stray * np.sqrt(aside2 + 5**2) + delay.angle * np.sqrt(1 - u**2 + 1e-5) / 0.01
    return (delay.geometry * r * (1 - u) + delay.refraction * in_air + lag) / 0.299792458


def stretch(c: np.ndarray, field: float, phi: float, d: float, epsilon: Any, density: float) -> Any:
    """Return what the Earth's field adds to ln μ, to β² and to the angle across the image.

    ``field`` is its part across the axis in µT. The telescope lies at the azimuth φ from
    the Lorentz force, and at the distance D from the axis.
    """
    thinness, x = min(0.04 / density, 3) / 30**2, np.minimum(epsilon / 0.02, 2.5)
    s, side = thinness * (field**2 - 20**2), d**2 / (d**2 + 20**2)
    cos, sin = thinness * field**2 * side * np.array([np.cos(2 * phi), np.sin(2 * phi)])
    brighter = s * (c[0] + c[1] * x) + cos * (c[2] + c[3] * x + c[4] * x**2)
    return brighter, 1e-7 * (c[5] * s + c[6] * cos), 1e-3 * side**0.5 * sin * (c[7] + c[8] * x)


def charge_cost(q: Any, mu: Any, fading: Any, noise: tuple[Any, Any, Any], nu: float) -> Any:
    """Return -ln ℓ of a charge q above the pedestal. ``noise`` is σ_ped, F and v."""
    (sigma, fano, v), m = noise, mu - fading * mu / (mu + fading / 0.75 + 1e-6)
    k, n, mean = fano / v, np.maximum(q + sigma**2 / fano, 1e-9), m + sigma**2 / fano
    deviance = 2 / fano * (n * np.log(n / mean) - (n + k) * np.log((n + k) / (mean + k)))
    return nu / 2 * np.log1p(deviance / nu)


def time_cost(late: np.ndarray, sigma: np.ndarray) -> float:
    """Return -ln L of one image's times, given how late each is at the best time zero."""
    return (4 + 1) / 2 * np.log1p((late / sigma) ** 2 / 4).sum()
