"""Figures of merit, and their statistical errors from a bootstrap over showers.

The bootstrap estimates the error of any statistic by computing it again on many samples that
are drawn, with replacement, from the given one. Simulations reuse each shower at several core
positions, so its events are correlated, and drawing single events would give errors that are
too small. Whole showers are drawn instead, which is known as the cluster bootstrap.
"""

import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from .event_sample import EventSample

#: A function of one or more samples that returns a number, or an array of fixed shape.
Statistic = Callable[..., Any]

#: The minimum number of events for a figure of merit. A chosen value: a smaller one gives more
#: points on each curve, but less reliable ones.
MIN_EVENTS = 20
#: The minimum number of different showers among those events. A chosen value: the bootstrap
#: underestimates the error if it has very few showers to draw from.
MIN_SHOWERS = 5
#: The quantiles that enclose the central 68 %, which is ±1σ for a Gaussian.
_CENTRAL_68_QUANTILES = (0.16, 0.84)

#: The minimum number of events inside the fit range of the double Gaussian. It is below
#: `MIN_EVENTS`, since some events of a sample lie outside that range.
_MIN_FITTED_EVENTS = MIN_EVENTS // 2
#: Chosen start values of the fit: the mean θ² of the narrow and the wide Gaussian, as multiples
#: of the sample's median θ².
_START_MEANS = (0.7, 6.0)
#: Chosen start values of the fit: the fraction of events in the narrow and the wide Gaussian.
_START_FRACTIONS = (0.6, 0.4)
#: The fit stops when both means change by less than this fraction in an iteration. A chosen
#: value, which trades precision against the time of the bootstrap.
_FIT_TOLERANCE = 1e-3
#: The fit stops after this many iterations at the latest. A chosen value.
_MAX_FIT_ITERATIONS = 200
#: Added to the means of θ², so that they never become zero.
_TINY_MEAN = 1e-12
#: Added to the densities, so that an event far out in both tails does not give 0 / 0.
_TINY_DENSITY = 1e-300


class BootstrapResult(NamedTuple):
    """A statistic and its error, each with the shape and the unit of the statistic."""

    #: The statistic of the original samples.
    value: np.ndarray
    #: Half the central 68 % interval of the bootstrap draws; NaN where the value is not finite.
    error: np.ndarray

    def table_cells(self) -> list[float]:
        """Return each value followed by its error, in the order of `with_error_columns`."""
        return list(np.column_stack([self.value, self.error]).ravel())


class DoubleGaussian(NamedTuple):
    """A point spread function that is the sum of two concentric, round Gaussians."""

    #: The standard deviation along one axis of the narrow Gaussian: the paper's central spot.
    sigma_1: float
    #: The standard deviation along one axis of the wide Gaussian: the paper's halo.
    sigma_2: float
    #: The fraction of the events in the narrow Gaussian: the paper's α.
    share_1: float


def bootstrap(statistic: Statistic, samples: list[EventSample], n_draws: int) -> BootstrapResult:
    """Compute a statistic, and its error from a bootstrap over showers.

    The error is taken from quantiles of the draws, and not from their standard deviation,
    so that a few infinite or failed draws do not spoil it. The random seed is fixed.

    Parameters
    ----------
    statistic
        A function with one argument for each sample.
    samples
        Independent samples, such as gamma rays and protons. Each is resampled by itself.
    n_draws
        How many times the samples are resampled.

    Returns
    -------
    BootstrapResult
        The value and its error.
    """
    rng = np.random.default_rng(0)
    # A draw may lack the events that a statistic needs. It then gives NaN, and is ignored.
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        value = np.asarray(statistic(*samples), float)
        draws = []
        for _ in range(n_draws):
            resampled = [_resample_showers(sample, rng) for sample in samples]
            draws.append(statistic(*resampled))
        low, high = np.nanquantile(
            np.array(draws, float), _CENTRAL_68_QUANTILES, axis=0, method="nearest"
        )
        error = np.where(np.isfinite(value), (high - low) / 2, np.nan)
    return BootstrapResult(value, error)


def _resample_showers(sample: EventSample, rng: np.random.Generator) -> EventSample:
    """Draw as many showers as the sample has, with replacement, each with all of its events."""
    showers, shower_of_event = np.unique(sample["shower"], return_inverse=True)
    drawn_showers = rng.integers(len(showers), size=len(showers))
    times_drawn = np.bincount(drawn_showers, minlength=len(showers))
    rows = np.repeat(np.arange(len(sample)), times_drawn[shower_of_event])
    return sample.where(rows)


def with_error_columns(names: Iterable[str]) -> list[str]:
    """Return column names, each followed by the name of its error: a, a_error, b, b_error."""
    columns = []
    for name in names:
        columns += [name, f"{name}_error"]
    return columns


def has_enough_events(sample: EventSample) -> bool:
    """Tell whether a sample is large enough for a figure of merit and its error.

    Parameters
    ----------
    sample
        The events. At least `MIN_EVENTS` are needed, from at least `MIN_SHOWERS` showers.
    """
    return len(sample) >= MIN_EVENTS and sample.n_showers >= MIN_SHOWERS


def half_central_68(values: np.ndarray) -> float:
    """Compute half the width of the central 68 % interval.

    For a Gaussian this is the standard deviation, but outliers affect it much less.

    Parameters
    ----------
    values
        Finite numbers, of shape (n_events,).

    Returns
    -------
    float
        The half width, in the unit of the values.
    """
    low, high = np.quantile(values, _CENTRAL_68_QUANTILES)
    return float(high - low) / 2


def one_minus_auc(gammas: np.ndarray, protons: np.ndarray) -> float:
    """Compute one minus the area under the ROC curve of a gamma/hadron classifier.

    This is the fraction of all pairs of a gamma ray and a proton in which the proton has the
    higher score (the Mann-Whitney statistic). A tie counts as half a pair.

    Parameters
    ----------
    gammas, protons
        The score of each event, higher for more gamma-like events. They are not weighted.

    Returns
    -------
    float
        0 for perfect separation, and 0.5 for none.
    """
    sorted_gammas = np.sort(gammas)
    n_gammas_below = np.searchsorted(sorted_gammas, protons, "left")
    n_gammas_below_or_equal = np.searchsorted(sorted_gammas, protons, "right")
    # In the average of the two counts, each tie counts half.
    summed_counts = n_gammas_below + n_gammas_below_or_equal
    return float(summed_counts.mean() / (2 * len(gammas)))


def fit_double_gaussian(theta: np.ndarray, limit: float) -> DoubleGaussian:
    """Fit the paper's point spread function to the direction errors below a limit.

    A round Gaussian of width σ is an exponential distribution in θ², with the mean 2σ².
    The mixture of two is fitted by unbinned maximum likelihood, with the
    expectation-maximisation (EM) algorithm for truncated data.

    Parameters
    ----------
    theta
        The angle between the reconstructed and the true direction, of shape (n_events,).
    limit
        Events at this angle or beyond are ignored. It has the unit of ``theta``.

    Returns
    -------
    DoubleGaussian
        The widths in the unit of ``theta``. All fields are NaN if there are too few events.
    """
    theta2 = theta[theta < limit] ** 2
    if len(theta2) < _MIN_FITTED_EVENTS:
        return DoubleGaussian(np.nan, np.nan, np.nan)

    means = np.median(theta2) * np.array(_START_MEANS) + _TINY_MEAN
    fractions = np.array(_START_FRACTIONS)
    for _ in range(_MAX_FIT_ITERATIONS):
        previous_means = means
        means, fractions = _update_mixture(theta2, limit**2, means, fractions)
        if np.abs(means / previous_means - 1).max() < _FIT_TOLERANCE:
            break

    narrow, wide = np.argsort(means)
    sigmas = np.sqrt(means / 2)
    return DoubleGaussian(float(sigmas[narrow]), float(sigmas[wide]), float(fractions[narrow]))


def _update_mixture(
    theta2: np.ndarray, theta2_limit: float, means: np.ndarray, fractions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Do one EM iteration, and return the new means and fractions of the two exponentials."""
    # Expectation: the probability that each event belongs to each component, shape (2, n_events).
    density = (fractions / means)[:, None] * np.exp(-theta2 / means[:, None]) + _TINY_DENSITY
    membership = density / density.sum(axis=0)

    # The events beyond the limit are missing data. The present parameters predict how many
    # each component has. The tail of an exponential has the mean: limit + mean.
    fraction_beyond = fractions * np.exp(-theta2_limit / means)
    n_missing = len(theta2) * fraction_beyond / (1 - fraction_beyond.sum())
    mean_of_missing = theta2_limit + means

    # Maximisation: the mean and the size of each component, with the missing events included.
    n_events = membership.sum(axis=1) + n_missing
    theta2_sum = membership @ theta2 + n_missing * mean_of_missing
    return theta2_sum / n_events + _TINY_MEAN, n_events / n_events.sum()
