"""Estimate a smooth rate on a grid of energy and offset, from counts that may be few.

The method is a penalised Poisson likelihood, also known as Whittaker-Henderson smoothing. Each bin
has one parameter f = ln(rate). The fit minimises

    Σ (exposure × e^f - counts × f) + ½ Σ_k stiffness_k × ∫∫ (derivative k of f)² dx dr,

with x = ln(energy), and r = offset / typical offset. The derivatives along the offset are taken by
r². Where the counts are many, the result follows them. Where they are few, it tends to a power law
in energy times a Gaussian in offset, because that has no curvature in x and r².

The fitted rate reproduces the total count exactly. The stiffness is chosen by empirical Bayes: it
is the one under which the counts are most probable. A simple response is thus smoothed strongly,
and one with a sharp threshold only weakly.
"""

from typing import NamedTuple

import astropy.units as u
import numpy as np
from scipy import linalg, sparse

#: The fit ends when the next step would lower the cost by less than about this.
_COST_TOLERANCE = 1e-6
#: The maximum number of Newton steps. A fit usually takes about ten.
_MAX_STEPS = 200
#: A step raises no parameter by more than this, so that the exponential cannot overflow.
_MAX_STEP_SIZE = 3.0
#: How often a step is halved at most, if it raises the cost.
_MAX_HALVINGS = 30
#: No ln(rate) is returned below this, so that the rate is not rounded to 0.
_MIN_LOG_RATE = -200.0

#: The terms of the penalty whose stiffness is chosen from the counts.
_FITTED_TERMS = ("energy_curvature", "offset_curvature", "twist")
#: The search changes a stiffness by this factor at a time,
_STIFFNESS_STEP = 3.0
#: and goes through the terms this many times.
_N_SEARCH_ROUNDS = 2
#: The standard deviation of the prior on ln(stiffness). Chosen: it matters only for a tiny sample.
_LOG_STIFFNESS_WIDTH = 2.5


class Stiffness(NamedTuple):
    """The weight of each squared derivative of ln(rate). A larger one gives a smoother result."""

    energy_slope: float
    energy_curvature: float
    offset_slope: float
    offset_curvature: float
    #: The mixed derivative, which lets the shape of the acceptance change with the energy.
    twist: float


class _Axis(NamedTuple):
    """Matrices that give a quantity along one axis, times the square root of its bin's width."""

    value: sparse.csr_array
    slope: sparse.csr_array
    curvature: sparse.csr_array


class SmoothRate(NamedTuple):
    """The result of a fit."""

    #: Shape (n_energies, n_offsets). It is positive everywhere.
    rate: np.ndarray
    stiffness: Stiffness
    #: -ln of the marginal likelihood of that stiffness, up to a constant.
    negative_log_evidence: float


class RateSmoother:
    """Fits smooth rates on one grid.

    Parameters
    ----------
    energy_edges
        The edges of the energy bins.
    relative_offset_edges
        The edges of the offset bins, divided by a typical offset of the events. For a rate that
        depends only on the energy, give ``[0, 1]``.
    """

    def __init__(self, energy_edges: u.Quantity, relative_offset_edges: np.ndarray) -> None:
        log_edges = np.log(energy_edges.to_value(u.TeV))
        energy = _build_axis((log_edges[1:] + log_edges[:-1]) / 2, np.diff(log_edges))
        mean_squares = (relative_offset_edges[1:] ** 2 + relative_offset_edges[:-1] ** 2) / 2
        offset = _build_axis(mean_squares, np.diff(relative_offset_edges))
        derivatives = {
            "energy_slope": (energy.slope, offset.value),
            "energy_curvature": (energy.curvature, offset.value),
            "offset_slope": (energy.value, offset.slope),
            "offset_curvature": (energy.value, offset.curvature),
            "twist": (energy.slope, offset.slope),
        }
        # The parameters are ordered by energy, and within one energy by offset. The curvature in
        # energy then links parameters that are two whole rows of offsets apart.
        n_bands = 2 * len(mean_squares)
        terms = []
        for name in Stiffness._fields:
            along_energy, along_offset = derivatives[name]
            matrix = sparse.kron(along_energy.T @ along_energy, along_offset.T @ along_offset)
            terms.append(_extract_lower_bands(sparse.csr_array(matrix), n_bands))
        #: The matrix of each term of the penalty, in banded form.
        self._penalty_terms = np.array(terms)

    def fit_with_best_stiffness(
        self, counts: np.ndarray, exposure: np.ndarray, typical: Stiffness
    ) -> SmoothRate:
        """Fit the rate with the curvatures and the twist that the counts support best.

        Parameters
        ----------
        counts, exposure
            As for `fit`.
        typical
            The stiffness that is taken if the counts say nothing about it.
        """
        best = self.fit(counts, exposure, typical)

        def score(result: SmoothRate) -> float:
            log_factors = np.log(np.divide(result.stiffness, typical))
            return (
                result.negative_log_evidence + np.sum((log_factors / _LOG_STIFFNESS_WIDTH) ** 2) / 2
            )

        # Each stiffness in turn is raised or lowered in steps, for as long as that helps.
        for name in _N_SEARCH_ROUNDS * _FITTED_TERMS:
            for factor in (_STIFFNESS_STEP, 1 / _STIFFNESS_STEP):
                while True:
                    changed = {name: factor * getattr(best.stiffness, name)}
                    trial = self._try_fit(
                        counts, exposure, best.stiffness._replace(**changed), best.rate
                    )
                    if trial is None or not score(trial) < score(best):
                        break
                    best = trial
        return best

    def _try_fit(
        self, counts: np.ndarray, exposure: np.ndarray, stiffness: Stiffness, start: np.ndarray
    ) -> SmoothRate | None:
        """Return None if the stiffnesses differ so much that rounding errors spoil the fit."""
        try:
            return self.fit(counts, exposure, stiffness, start)
        except linalg.LinAlgError:
            return None

    def fit(
        self,
        counts: np.ndarray,
        exposure: np.ndarray,
        stiffness: Stiffness,
        start: np.ndarray | None = None,
    ) -> SmoothRate:
        """Fit the rate with a given stiffness.

        Parameters
        ----------
        counts
            Shape (n_energies, n_offsets). They need not be whole numbers, but their variance
            should be about their mean. At least one must be positive.
        exposure
            The counts that a rate of 1 would give. A bin without exposure is filled in from its
            neighbours.
        stiffness
            The weights of the penalty.
        start
            A similar rate, which shortens the fit.

        Returns
        -------
        SmoothRate
        """
        problem = _PenalisedLikelihood(
            counts=np.where(exposure > 0, counts, 0).ravel(),
            exposure=exposure.ravel(),
            penalty=np.tensordot(stiffness, self._penalty_terms, axes=1),
        )
        if start is None:
            start = np.full(counts.shape, problem.counts.sum() / problem.exposure.sum())
        log_rate = problem.minimise(np.log(start.ravel()))
        rate = np.exp(log_rate.clip(min=_MIN_LOG_RATE)).reshape(counts.shape)
        return SmoothRate(rate, stiffness, problem.negative_log_evidence(log_rate))


class _PenalisedLikelihood(NamedTuple):
    """The cost of the module's docstring, as a function of the flat array f = ln(rate)."""

    counts: np.ndarray
    exposure: np.ndarray
    #: The matrix P of the penalty ½ fᵀ P f, in banded form.
    penalty: np.ndarray

    def minimise(self, log_rate: np.ndarray) -> np.ndarray:
        """Run Newton's method from a start value. The cost is convex."""
        cost = self._cost(log_rate)
        for _ in range(_MAX_STEPS):
            gradient = self.exposure * np.exp(log_rate) - self.counts + self._penalise(log_rate)
            step = -linalg.solveh_banded(self._hessian(log_rate), gradient, lower=True)
            if -gradient @ step < _COST_TOLERANCE:
                break
            step /= max(step.max() / _MAX_STEP_SIZE, 1)
            for _ in range(_MAX_HALVINGS):
                new_cost = self._cost(log_rate + step)
                if new_cost <= cost:
                    break
                step /= 2
            log_rate = log_rate + step
            cost = new_cost
        return log_rate

    def negative_log_evidence(self, best_log_rate: np.ndarray) -> float:
        """Integrate over f, in Laplace's approximation. The penalty is a Gaussian prior."""
        # The prior leaves a common factor of all rates free. Fixing the first bin removes that
        # freedom, and changes the result only by a constant.
        log_prior_determinant = _log_determinant(self.penalty[:, 1:])
        log_posterior_determinant = _log_determinant(self._hessian(best_log_rate))
        return self._cost(best_log_rate) + (log_posterior_determinant - log_prior_determinant) / 2

    def _cost(self, log_rate: np.ndarray) -> float:
        poisson_term = self.exposure @ np.exp(log_rate) - self.counts @ log_rate
        return float(poisson_term + log_rate @ self._penalise(log_rate) / 2)

    def _penalise(self, log_rate: np.ndarray) -> np.ndarray:
        """Return P f."""
        return linalg.blas.dsbmv(len(self.penalty) - 1, 1.0, self.penalty, log_rate, lower=True)

    def _hessian(self, log_rate: np.ndarray) -> np.ndarray:
        hessian = self.penalty.copy()
        hessian[0] += self.exposure * np.exp(log_rate)
        return hessian


def _log_determinant(bands: np.ndarray) -> float:
    """Return ln of the determinant of a positive definite matrix in banded form."""
    return float(2 * np.log(linalg.cholesky_banded(bands, lower=True)[0]).sum())


def _build_axis(positions: np.ndarray, widths: np.ndarray) -> _Axis:
    """Build finite differences for bins that need not be evenly spaced."""
    values = np.eye(len(positions))
    slopes = np.diff(values, axis=0) / np.diff(positions)[:, np.newaxis]
    slope_positions = (positions[1:] + positions[:-1]) / 2
    curvatures = np.diff(slopes, axis=0) / np.diff(slope_positions)[:, np.newaxis]

    def weigh(matrix: np.ndarray, row_widths: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array(matrix * np.sqrt(row_widths)[:, np.newaxis])

    return _Axis(
        value=weigh(values, widths),
        slope=weigh(slopes, (widths[1:] + widths[:-1]) / 2),
        curvature=weigh(curvatures, widths[1:-1]),
    )


def _extract_lower_bands(matrix: sparse.csr_array, n_bands: int) -> np.ndarray:
    """Return the diagonal and the bands below it, as `scipy.linalg.solveh_banded` takes them."""
    size = matrix.shape[0]
    bands = np.zeros((min(n_bands + 1, size), size))
    for distance in range(len(bands)):
        bands[distance, : size - distance] = matrix.diagonal(-distance)
    return bands
