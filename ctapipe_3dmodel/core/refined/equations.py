"""The refined model in plain NumPy, as ``docs/refined.md`` writes it.

The fit does not call these functions. They are the readable twins of the compiled kernels in this
subpackage, and ``tests/core/test_equations.py`` checks that both agree. So that they check the
kernels' constants too, they spell out the manual's numbers.

The symbols are the manual's. Lengths are in m, angles in rad, times in ns, charges in p.e., depths
in g/cm² and densities in g/cm² per m.
"""

from typing import NamedTuple

import numpy as np

from ..paper.equations import LineOfSight, PerPixel, line_integral
from .arrival_times import TimingParameters
from .shape import (
    DEPTH,
    FALL,
    LENGTH,
    LOG_ANGLE,
    LOG_LIGHT,
    LOG_SIGMA_L,
    LOG_SIGMA_T,
    OFFSET,
    ONE,
    RISE,
    SIZE,
    TAIL,
    WIDTH,
)

# Light


def shower_features(
    density: float, depth: float, ground_depth: float, length: float, width: float, size: float
) -> np.ndarray:
    """Return the constant 1 and the six features of a shower, in the order of ``FEATURES``.

    Parameters
    ----------
    density, depth
        The air's density ρ and the slant depth X at the shower maximum.
    ground_depth
        The slant depth of the ground.
    length, width, size
        The last three fitted parameters. Length and width are in standard deviations of gamma rays.
        The size is about 15 + ln(E / TeV); it is not the Hillas size.
    """
    log_density = np.log(density / 0.04)
    log_depth = np.log(depth / 300)
    air_below = (ground_depth - depth) / 1000 - 1
    return np.array([1, log_density, log_depth, air_below, size - 15, length, width])


def _broken_power_law(u: PerPixel, eta: float, rise: float, fall: float, tail: float) -> PerPixel:
    """Return I_k, the angular distribution of a component with the constants r_k, f_k and t_k."""
    y = np.log(np.sqrt(1 - u**2 + 0.003**2) / eta)
    beyond_break = (y + np.sqrt(y**2 + 0.05**2)) / 2
    return np.exp(rise * y - fall * beyond_break - tail * np.exp(y))


def photon_density(
    line: LineOfSight, blur2: PerPixel, shape: np.ndarray, features: np.ndarray, scale_length: float
) -> PerPixel:
    """Return μ / (S Δω cos θ), in p.e. per m² and sr. The twin of ``predict_charges``.

    Parameters
    ----------
    line
        The lines of sight.
    blur2
        β², the angular variance that the optical PSF and the extent of the pixel add.
    shape
        The model's coefficients, shape (n_components, n_properties, n_features).
    features
        The result of `shower_features`.
    scale_length
        X/ρ at the shower maximum.
    """
    total: PerPixel = 0.0
    for component in shape:
        offset = component[OFFSET] @ features
        sigma_l = np.exp(component[LOG_SIGMA_L] @ features)
        sigma_t = np.exp(component[LOG_SIGMA_T] @ features)
        brightness = np.exp(component[LOG_LIGHT] @ features)
        eta = np.exp(component[LOG_ANGLE] @ features)
        tail = np.exp(component[TAIL, ONE])

        h_k = line.h + offset * scale_length
        blurred_sigma_t = np.sqrt(sigma_t**2 + blur2 * h_k**2)
        integral = line_integral(line._replace(h=h_k), sigma_l, blurred_sigma_t)
        angular = _broken_power_law(line.u, eta, component[RISE, ONE], component[FALL, ONE], tail)
        total = total + brightness * angular * integral
    return total


class GeomagneticStretch(NamedTuple):
    """What the geomagnetic field changes in the pixels of one telescope."""

    #: Added to ln μ.
    log_brightening: PerPixel
    #: Added to β², in rad².
    extra_blur2: PerPixel
    #: Added to the direction of the line of sight across the image, in rad.
    shift: PerPixel


def geomagnetic_stretch(
    c: np.ndarray, field: float, phi: float, impact: float, epsilon: PerPixel, density: float
) -> GeomagneticStretch:
    """Compute the effect of the geomagnetic field. The twin of ``apply_geomagnetic_stretch``.

    Parameters
    ----------
    c
        The constants c₀ to c₈.
    field
        B, the component of the field across the shower axis, in µT.
    phi
        φ, the azimuth of the telescope about the axis, counted from the Lorentz force.
    impact
        D, the distance of the telescope from the axis.
    epsilon
        ε, the angle between each line of sight and the axis.
    density
        ρ at the shower maximum.
    """
    tau = min(0.04 / density, 3) / 30**2
    s = tau * (field**2 - 20**2)
    w = impact**2 / (impact**2 + 20**2)
    p_cos = tau * field**2 * w * np.cos(2 * phi)
    p_sin = tau * field**2 * w * np.sin(2 * phi)
    x = np.minimum(epsilon / 0.02, 2.5)
    return GeomagneticStretch(
        log_brightening=s * (c[0] + c[1] * x) + p_cos * (c[2] + c[3] * x + c[4] * x**2),
        extra_blur2=(c[5] * s + c[6] * p_cos) * 1e-7,
        shift=np.sqrt(w) * p_sin * (c[7] + c[8] * x) * 1e-3,
    )


# Times


def arrival_time(
    line: LineOfSight, timing: TimingParameters, refractivity: float, scale_length: float
) -> PerPixel:
    """Return the arrival time t, up to a constant. The twin of ``predict_arrival_times``.

    Parameters
    ----------
    line
        The lines of sight.
    timing
        The constants ln k and g₁ to g₅.
    refractivity
        n - 1 at the ground.
    scale_length
        The distance along the line of sight over which n - 1 falls by a factor e.
    """
    u, a, d2, h = line
    sin2 = 1 - u**2
    k = np.exp(timing.log_slimness)
    r = (timing.reach * u * h * k + a) / (u**2 * k + sin2)
    geometric_path = r * (1 - u)

    # ∫ (n - 1) ds from 0 to r. The limit keeps it finite for light from behind the telescope.
    limited_r = np.maximum(r, -scale_length)
    refractive_path = refractivity * scale_length * (1 - np.exp(-limited_r / scale_length))

    axis_distance2 = (d2 * sin2 - a**2) / (u**2 * k + sin2)
    lag = timing.stray * np.sqrt(axis_distance2 + 5**2) + timing.angle * np.sqrt(sin2 + 1e-5) / 0.01
    path = timing.geometry * geometric_path + timing.refraction * refractive_path + lag
    return path / 0.299792458


def time_cost(residuals: np.ndarray, sigma: PerPixel) -> float:
    """Return -ln L of one image's times, for Student's t with 4 degrees of freedom.

    Its minimum over the image's time offset is the twin of ``add_time_cost`` with a weight of 1.

    Parameters
    ----------
    residuals
        The measured peak times minus the expected times.
    sigma
        Their uncertainties.
    """
    return (4 + 1) / 2 * np.log1p((residuals / sigma) ** 2 / 4).sum()


# Likelihood and prior


def _mean_reading(mu: PerPixel, charge_deficit: PerPixel) -> PerPixel:
    """Return m, the mean charge that the extractor reads for μ photoelectrons."""
    return mu - charge_deficit * mu / (mu + charge_deficit / 0.75 + 1e-6)


def _negative_binomial_deviance(count: PerPixel, mean: PerPixel, k: PerPixel) -> PerPixel:
    """Return the deviance of a negative binomial with the variance mean + mean² / k."""
    return 2 * (count * np.log(count / mean) - (count + k) * np.log((count + k) / (mean + k)))


def charge_cost(
    charge: PerPixel,
    mu: PerPixel,
    charge_deficit: PerPixel,
    pedestal_width: PerPixel,
    fano: PerPixel,
    relative_variance: PerPixel,
    degrees_of_freedom: float,
) -> PerPixel:
    """Return -ln ℓ of each pixel's charge. The twin of ``add_negative_binomial_cost``.

    Parameters
    ----------
    charge
        The measured charge above the pedestal's level.
    mu
        μ, the expected number of photoelectrons.
    charge_deficit
        f, the charge that the extractor loses in a bright pixel.
    pedestal_width, fano, relative_variance
        σ_ped, F and v of the variance V; see `likelihood`.
    degrees_of_freedom
        ν of the Student-t tails.
    """
    background = pedestal_width**2 / fano
    count = np.maximum(charge + background, 1e-9)
    mean = _mean_reading(mu, charge_deficit) + background
    deviance = _negative_binomial_deviance(count, mean, fano / relative_variance) / fano
    return degrees_of_freedom / 2 * np.log1p(deviance / degrees_of_freedom)


def no_trigger_probability(light: PerPixel, threshold: PerPixel, softness: PerPixel) -> PerPixel:
    """Return the probability that a telescope does not trigger. ``no_trigger_cost`` is its -ln.

    Parameters
    ----------
    light
        The charge that the telescope should see around the shower maximum.
    threshold
        The charge at which half of the showers trigger, apart from a dead time of 3 %.
    softness
        The width of the logistic step, in ln(light).
    """
    below_threshold = 1 / (1 + (light / threshold) ** (1 / softness))
    return 0.03 + 0.97 * below_threshold


def prior_cost(prior: np.ndarray, features: np.ndarray) -> float:
    """Return -ln of the prior on the shower's size and shape. The twin of ``add_shower_prior``.

    Parameters
    ----------
    prior
        The constants of the Gaussian priors of ln(X / 300), length and width, shape (3, 4).
    features
        The result of `shower_features`.
    """
    size = features[SIZE]
    mean, mean_slope, log_spread, spread_slope = prior.T
    deviation = features[[DEPTH, LENGTH, WIDTH]] - (mean + mean_slope * size)
    spread = np.exp(log_spread + spread_slope * size)
    # This feature is about ln E, and a spectrum dN/dE ∝ E⁻² has dN / d ln E ∝ exp(-ln E).
    return size + 0.5 * np.sum((deviation / spread) ** 2)
