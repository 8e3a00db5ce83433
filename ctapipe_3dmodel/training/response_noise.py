"""The fit of how much the charges scatter around the light model, for each telescope type.

The charge likelihood in `core.refined.likelihood` is a negative binomial with Student-t tails.
Two of its constants are unknown: the clumping c of photons from single electrons, and
the relative variance v of a bright pixel. They are fitted by maximum likelihood. The Fano
factor, the variance of the photon noise over its mean, is F = 1 + σ_pe² + c, where σ_pe is the
width of the single-photoelectron response.

The reconstruction needs only the deviance. To fit the variance, the normalisation is needed too.
The saddle-point approximation gives it: the density is exp(-deviance / 2) / √(2π V), where V is
the variance at the measured charge.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ..core.camera.pixel_blocks import MAX_EXPECTED_CHARGE
from ..core.fitting.objective import evaluate_points
from ..core.refined.model import RefinedModel
from .shower_parameters import ShowerFits
from .telescope_response import MIN_RESPONSE_PIXELS, TelescopeResponses

# The numbers below are chosen values.

#: The fit uses pixels that expect more p.e. than this, where the pedestal matters little.
_MIN_EXPECTED_CHARGE = 2.0
#: It uses an evenly spaced subsample of at most this many pixels of each type, for speed.
_MAX_PIXELS = 100_000
#: Lower limit on the measured charge plus the pedestal's equivalent, in p.e. The saddle-point
#: approximation diverges at zero.
_MIN_COUNT = 0.3
#: Limits of ln c and of ln v.
_LOG_BOUNDS = ((-5, 3), (-8, 0))
#: The minimiser's tolerance on the mean cost of a pixel.
_TOLERANCE = 1e-7


class _NoisePixels(NamedTuple):
    """The pixels of one telescope type. Charges and widths are in p.e."""

    expected: np.ndarray
    measured: np.ndarray
    pedestal_width: np.ndarray
    photomultiplier_fano: np.ndarray


def fit_noise(responses: TelescopeResponses, model: RefinedModel, fits: ShowerFits) -> None:
    """Fit ``clumping`` and ``relative_variance`` of each type that has enough bright pixels.

    Parameters
    ----------
    responses
        Its values are updated, but not yet its pixels.
    model
        The present light model.
    fits
        The showers, fitted with that model.
    """
    sample = responses.sample
    blocks = sample.pixels.blocks
    # This fills in the blocks' row "expected".
    evaluate_points(model, sample.fit_frames, sample.pixels, fits.parameters)
    is_bright = sample.pixels.in_use() & (blocks["expected"] > _MIN_EXPECTED_CHARGE)
    # Saturated and zero-suppressed pixels are only limits, and say nothing about the scatter.
    is_measured = (blocks["ceiling"] == MAX_EXPECTED_CHARGE) & (blocks["floor"] == 0)

    clumping = responses.values["clumping"]
    relative_variance = responses.values["relative_variance"]
    for telescope_type in range(responses.n_types):
        is_used = is_bright & is_measured & (responses.pixel_types == telescope_type)
        n_pixels = is_used.sum()
        if n_pixels < MIN_RESPONSE_PIXELS:
            continue
        stride = 1 + n_pixels // _MAX_PIXELS
        columns = (
            blocks["expected"],
            blocks["measured"],
            blocks["width"],
            responses.photomultiplier_fano,
        )
        pixels = _NoisePixels._make(column[is_used][::stride] for column in columns)

        start = np.log([clumping[telescope_type], relative_variance[telescope_type]])
        result = minimize(
            _noise_cost, start, (pixels, model.tail), bounds=_LOG_BOUNDS, tol=_TOLERANCE
        )
        clumping[telescope_type], relative_variance[telescope_type] = np.exp(result.x)


def _noise_cost(log_constants: np.ndarray, pixels: _NoisePixels, tail_degrees: float) -> float:
    """Return the mean of -2 ln L, up to a constant. k is the negative binomial's shape, F / v."""
    log_clumping, log_relative_variance = log_constants
    fano = pixels.photomultiplier_fano + np.exp(log_clumping)
    k = fano / np.exp(log_relative_variance)
    # The pedestal acts like this many photoelectrons of background.
    background = pixels.pedestal_width**2 / fano
    mean = pixels.expected + background
    count = np.maximum(pixels.measured + background, _MIN_COUNT)

    log_ratio = count * np.log(count / mean) - (count + k) * np.log((count + k) / (mean + k))
    deviance = 2 * log_ratio / fano
    variance = fano * (1 + count / k) * count
    robust_deviance = (tail_degrees + 1) * np.log1p(deviance / tail_degrees)
    return float(np.mean(robust_deviance + np.log(variance)))
