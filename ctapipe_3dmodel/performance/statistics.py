"""Figures of merit, and their errors from a bootstrap over showers."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from .event_sample import EventSample

Statistic = Callable[..., Any]
#: A figure is not given for fewer events, or fewer showers, than these.
MIN_EVENTS, MIN_SHOWERS = 20, 5


def resample(sample: EventSample, rng: np.random.Generator) -> EventSample:
    """Draw showers with replacement, each with all of its events."""
    showers, inverse = np.unique(sample["shower"], return_inverse=True)
    copies = np.bincount(rng.integers(len(showers), size=len(showers)), minlength=len(showers))
    return sample.where(np.repeat(np.arange(len(sample)), copies[inverse]))


def bootstrap(
    statistic: Statistic, samples: list[EventSample], n_draws: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return a statistic of some samples, and half the central 68 % of its redrawn values."""
    rng = np.random.default_rng(0)
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        value = np.asarray(statistic(*samples), float)
        draws = np.array(
            [statistic(*(resample(s, rng) for s in samples)) for _ in range(n_draws)], float
        )
        low, high = np.nanquantile(draws, [0.16, 0.84], axis=0, method="nearest")
        return value, np.where(np.isfinite(value), (high - low) / 2, np.nan)


def has_enough_events(sample: EventSample) -> bool:
    """Tell whether a sample can support a figure and its error."""
    return len(sample) >= MIN_EVENTS and len(np.unique(sample["shower"])) >= MIN_SHOWERS


def half_central_68(values: np.ndarray) -> float:
    """Return half the width of the central 68 %."""
    return float(np.ptp(np.quantile(values, [0.16, 0.84]))) / 2


def one_minus_auc(gammas: np.ndarray, protons: np.ndarray) -> float:
    """Return the share of pairs in which the proton has the higher score; a tie is half of one."""
    ordered = np.sort(gammas)
    below = np.searchsorted(ordered, protons) + np.searchsorted(ordered, protons, "right")
    return float(below.mean() / (2 * len(gammas)))


def fit_double_gaussian(theta: np.ndarray, limit: float) -> tuple[float, float, float]:
    """Fit the paper's point-spread function below an angle; return σ₁, σ₂ and σ₁'s share.

    In θ² it is a sum of two exponentials, fitted by expectation-maximisation with the
    events beyond the limit as missing data.
    """
    square, end = theta[theta < limit] ** 2, limit**2
    if len(square) < MIN_EVENTS // 2:
        return np.nan, np.nan, np.nan
    means, shares = np.median(square) * np.array([0.7, 6.0]) + 1e-12, np.array([0.6, 0.4])
    for _ in range(200):
        density = (shares / means)[:, None] * np.exp(-square / means[:, None]) + 1e-300
        member = density / density.sum(axis=0)
        beyond = shares * np.exp(-end / means)
        missing = len(square) * beyond / (1 - beyond.sum())
        counts = member.sum(axis=1) + missing
        before, means = means, (member @ square + missing * (end + means)) / counts + 1e-12
        shares = counts / counts.sum()
        if np.abs(means / before - 1).max() < 1e-3:
            break
    narrow, wide = np.argsort(means)
    return float(np.sqrt(means[narrow] / 2)), float(np.sqrt(means[wide] / 2)), float(shares[narrow])
