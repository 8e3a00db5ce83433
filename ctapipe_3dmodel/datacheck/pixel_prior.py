"""Estimate one value for each pixel of a camera, by empirical Bayes with a Gaussian process prior.

A run measures each single pixel poorly. The values therefore get a Gaussian prior around zero, of
covariance

    C = σ² [f K + (1 - f) I],    K_ij = exp(-d_ij² / (2 ℓ²)),

where d_ij is the distance between two pixels, ℓ is a fixed correlation length, and I is the
identity matrix. The fraction f of the variance is shared between nearby pixels, as in a module of
the camera. Two values of f and a grid of widths σ are tried, and the pair with the highest marginal
likelihood is taken. For a nominal camera σ comes out near zero, so that all values shrink to zero.

A large camera is cut into *sectors*: wedges around its centre, with equal numbers of pixels. Each
sector gets its own σ and f. A small camera is a single sector.

The result for a pixel is the mean of its posterior. Its error is the standard deviation of the
posterior and a systematic error, added in quadrature.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.spatial.distance import cdist

#: The values of f that are tried: a mostly independent, and a mostly shared prior. Chosen; each
#: further value would cost one more eigendecomposition.
_SHARED_FRACTIONS = (0.3, 0.9)
#: The values of σ that are tried, in the unit of the map: 0, and steps of 3.5 % over a range that
#: covers both delays in ns and ln(gain).
_PRIOR_WIDTHS = np.append(0, np.geomspace(1e-3, 30, 300))
#: The lower limit on the error of σ: the smallest positive width that is tried.
_MIN_WIDTH_ERROR = 1e-3
#: The correlation length ℓ, in pixel sizes. A pixel size is the square root of the mean solid
#: angle. Chosen; it is about the radius of a 16-pixel module.
_CORRELATION_LENGTH = 2.2
#: A camera with this many pixels or more has several sectors. Chosen: the work grows with the cube
#: of the number of pixels, but sectors lose the correlation across their borders.
_MAX_SECTOR_PIXELS = 1100
#: The relative systematic error of all values. It is a chosen allowance for the noise and the
#: light of the neighbours, which dilute the fault of a single pixel.
_RELATIVE_SYSTEMATIC_ERROR = 0.15
#: Smaller entries of K are set to zero, because arithmetic with subnormal numbers is slow.
_NEGLIGIBLE_CORRELATION = 1e-6
#: Smaller entries of the prior's Cholesky factor are set to zero, for the same reason.
_NEGLIGIBLE_CHOLESKY_ENTRY = 1e-7


class CameraMap(NamedTuple):
    """A quantity for each pixel of a camera. All fields are NaN if the data are not sufficient."""

    #: The posterior mean of each pixel.
    values: np.ndarray
    #: The error of each pixel: the standard deviation of its posterior, and the systematic error.
    errors: np.ndarray
    #: The estimated standard deviation of the true values: the prior's σ, averaged over the
    #: sectors. The posterior means usually scatter less than this.
    rms: float
    #: The error of the rms, which also includes the systematic error.
    rms_error: float

    @classmethod
    def unknown(cls, n_pixels: int) -> "CameraMap":
        """Return the map of a camera with too few images."""
        return cls(np.full(n_pixels, np.nan), np.full(n_pixels, np.nan), np.nan, np.nan)

    @property
    def is_measured(self) -> bool:
        """Whether the data were sufficient."""
        return bool(np.isfinite(self.rms))


class _PriorFit(NamedTuple):
    """The posterior of one sector, for one value of f."""

    #: -2 ln(marginal likelihood) at the best σ, up to a constant.
    deviance: float
    #: Its errors are statistical only.
    posterior: CameraMap


def estimate_camera_map(
    matrix: sparse.csr_array, right_side: np.ndarray, camera: np.ndarray, initial_values: np.ndarray
) -> CameraMap:
    """Solve the normal equations of a camera's pixels under the empirical prior.

    The sectors of a large camera are solved one after the other, each with the other sectors fixed
    at their latest values (one sweep of the block Gauss-Seidel method).

    Parameters
    ----------
    matrix, right_side
        The normal equations ``matrix @ values = right_side``. The matrix, of shape
        (n_pixels, n_pixels), must be the inverse covariance of the values without a prior.
    camera
        The camera's rows of ``TelescopeArray.pixels``.
    initial_values
        A guess of each pixel's value, of shape (n_pixels,). While one sector is solved, the sectors
        after it are fixed at these values. They have no effect on a camera of a single sector.

    Returns
    -------
    CameraMap
        Its errors include the systematic error.
    """
    pixel_size = np.sqrt(camera["solid_angle"].mean())
    positions = camera["direction"][:, :2] / pixel_size
    x, y = positions.T
    pixels_by_angle = np.argsort(np.arctan2(x, y), kind="stable")
    n_sectors = 1 + len(camera) // _MAX_SECTOR_PIXELS

    values = initial_values.copy()
    errors = np.zeros(len(camera))
    sector_widths = []
    for sector in np.array_split(pixels_by_angle, n_sectors):
        # Subtract from the right side what the values of the other sectors explain.
        values[sector] = 0
        sector_right_side = (right_side - matrix @ values)[sector]
        sector_matrix = matrix[sector][:, sector].toarray().astype(np.float32)
        correlation = _correlation_matrix(positions[sector])
        fits = [
            _fit_prior_width(sector_matrix, sector_right_side, correlation, shared_fraction)
            for shared_fraction in _SHARED_FRACTIONS
        ]
        posterior = min(fits, key=lambda fit: fit.deviance).posterior
        values[sector] = posterior.values
        errors[sector] = posterior.errors
        sector_widths.append((posterior.rms, posterior.rms_error))

    rms, mean_rms_error = np.mean(sector_widths, axis=0)
    statistical_rms_error = mean_rms_error / np.sqrt(n_sectors)
    return CameraMap(
        values=values,
        errors=np.hypot(errors, _RELATIVE_SYSTEMATIC_ERROR * values),
        rms=rms,
        rms_error=np.hypot(statistical_rms_error, _RELATIVE_SYSTEMATIC_ERROR * rms),
    )


def _correlation_matrix(positions: np.ndarray) -> np.ndarray:
    """Return K, for positions in units of the pixel size."""
    squared_distances = cdist(positions, positions, "sqeuclidean")
    correlation = np.exp(-0.5 * squared_distances / _CORRELATION_LENGTH**2)
    correlation[correlation < _NEGLIGIBLE_CORRELATION] = 0
    return correlation


def _fit_prior_width(
    matrix: np.ndarray, right_side: np.ndarray, correlation: np.ndarray, shared_fraction: float
) -> _PriorFit:
    """Find the most likely σ for one value of f, and the posterior under that prior.

    The values are expanded in modes that are independent both in the prior and in the data. Each
    mode has the prior variance σ². With its precision λ from the data, and the projection p of the
    right side onto it,

        -2 ln(marginal likelihood) = Σ [ln(1 + σ² λ) - σ² p² / (1 + σ² λ)].

    So one eigendecomposition is enough to try every σ.
    """
    unit_prior = shared_fraction * correlation + (1 - shared_fraction) * np.eye(len(correlation))
    cholesky = linalg.cholesky(unit_prior, lower=True)
    cholesky[np.abs(cholesky) < _NEGLIGIBLE_CHOLESKY_ENTRY] = 0
    # Single precision is twice as fast.
    cholesky = cholesky.astype(np.float32)
    eigenvalues, eigenvectors = linalg.eigh(cholesky.T @ matrix @ cholesky, driver="evd")
    precisions = np.maximum(eigenvalues, 0)
    modes = cholesky @ eigenvectors
    projections = right_side @ modes

    # These arrays have one row for each σ, and one column for each mode.
    widths = _PRIOR_WIDTHS[:, None]
    variance_ratios = 1 + widths**2 * precisions
    mode_deviances = np.log(variance_ratios) - (widths * projections) ** 2 / variance_ratios
    deviances = np.sum(mode_deviances, axis=1)
    best = deviances.argmin()
    width = _PRIOR_WIDTHS[best]
    # The error of σ is half of the likelihood interval in which the deviance rises by less than 1.
    allowed_widths = _PRIOR_WIDTHS[deviances < deviances[best] + 1]
    width_error = max(np.ptp(allowed_widths) / 2, _MIN_WIDTH_ERROR)

    values = modes @ (projections * width**2 / variance_ratios[best])
    # A width of zero would give errors of zero, so the errors use at least the width's own error.
    prior_variance = max(width, width_error) ** 2
    mode_variances = prior_variance / (1 + prior_variance * precisions)
    errors = np.sqrt(modes**2 @ mode_variances)
    return _PriorFit(deviances[best], CameraMap(values, errors, width, width_error))
