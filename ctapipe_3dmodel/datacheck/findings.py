"""What a check returns, and the robust fit that singles out a faulty telescope."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse, stats

#: A deviation is flagged from so many standard errors on, if it is also large enough to matter.
SIGNIFICANT = 4.5
#: Degrees of freedom of the Student distribution that residuals are given.
_TAIL = 3.0


class Finding(NamedTuple):
    """One measured quantity of one telescope. NaN where the run cannot tell."""

    telescope: int  # index into Array.telescopes
    quantity: str
    value: float
    error: float
    flagged: bool


class System(NamedTuple):
    """Normal equations: ``normal @ x = right``, with the covariance of their right side."""

    normal: np.ndarray
    right: np.ndarray
    covariance: np.ndarray

    def solve(self, free: np.ndarray, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return all values and their covariance, if only the ``free`` ones differ from 0."""
        block, tie = np.ix_(free, free), np.diag(prior[free] ** -2)
        inverse = np.linalg.inv(self.normal[block] + tie)
        values, covariance = np.zeros(len(free)), np.zeros_like(self.normal)
        values[free] = inverse @ self.right[free]
        covariance[block] = inverse @ (self.covariance[block] + tie) @ inverse
        return values, covariance


def robust_system(
    design: sparse.csr_array, measured: np.ndarray, events: np.ndarray, prior: np.ndarray
) -> System:
    """Return the equations of a linear fit that outliers do not disturb.

    All rows must have errors of one size, which is found. Those of one event may be correlated.
    """
    values = np.zeros(design.shape[1])
    for _ in range(12):
        residual = measured - design @ values
        variance = (1.3 * np.median(np.abs(residual))) ** 2 + 1e-20
        weight = (_TAIL + 1) / (_TAIL * variance + residual**2)
        normal = (design.T @ (design * weight[:, None])).toarray()
        values = np.linalg.solve(normal + np.diag(prior**-2), design.T @ (weight * measured))
    residual = measured - design @ values
    normal *= max(np.sum(weight - 2 * (weight * residual) ** 2 / (_TAIL + 1)) / weight.sum(), 0.1)
    event = np.unique(events, return_inverse=True)[1]
    scores = sparse.csr_array((weight * residual, (event, np.arange(len(event))))) @ design
    return System(normal, normal @ values + scores.sum(axis=0), (scores.T @ scores).toarray())


class Unknown(NamedTuple):
    """A kind of fault that each telescope may have."""

    size: int  # how many numbers describe it
    prior: float  # their standard deviation, where the data say nothing
    floor: float  # their systematic error
    least: float  # a smaller fault does not matter


def single_out(system: System, unknowns: Sequence[Unknown]) -> tuple[np.ndarray, ...]:
    """Return values, errors and flags as (telescope, number), with as few faults as will do.

    Cosmic rays only compare telescopes. So the most significant fault is freed, one after the
    other, and each value is relative to the telescopes that are left. If half of them have one
    kind of fault, it is relative to the mean of all.
    """
    kind = np.repeat(np.arange(len(unknowns)), [unknown.size for unknown in unknowns])
    n_telescopes = len(system.right) // len(kind)
    group = (len(unknowns) * np.arange(n_telescopes)[:, None] + kind).ravel()
    kind = np.tile(kind, n_telescopes)
    _, prior, floor, least = np.array(unknowns)[kind].T
    seen, faulty = np.diag(system.normal) > 0, np.zeros(len(kind), bool)
    values, errors = np.full((2, len(kind)), np.nan)
    seen = np.isin(group, group[seen])
    while True:
        common = np.bincount(kind, 2.0 * faulty - seen) >= 0
        free, worst, most = faulty | (common[kind] & seen), None, SIGNIFICANT
        for own in group == np.unique(group[seen])[:, None]:
            found, covariance = system.solve(free | own, prior)
            spread = covariance[np.ix_(own, own)]
            values[own], errors[own] = found[own], np.hypot(np.diag(spread) ** 0.5, floor[own])
            if faulty[own].any() or np.linalg.norm(found[own]) < least[own][0]:
                continue
            chi2 = found[own] @ np.linalg.solve(spread + np.diag(floor[own] ** 2), found[own])
            # In standard deviations; the small term ranks those beyond the floats' reach.
            sigmas = min(stats.norm.isf(stats.chi2.sf(chi2, own.sum()) / 2), 30) + 1e-4 * chi2
            worst, most = (own, sigmas) if sigmas > most else (worst, most)
        if worst is None:
            break
        faulty |= worst
    # Of two telescopes that disagree, either may be the faulty one.
    faulty |= common[kind] & (np.sqrt(np.bincount(group, values**2))[group] > least / 2)
    return tuple(own.reshape(n_telescopes, -1) for own in (values, errors, faulty))
