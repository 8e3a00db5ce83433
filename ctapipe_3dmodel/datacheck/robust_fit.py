"""A linear fit that tolerates outliers, by iteratively reweighted least squares (IRLS).

Most cosmic rays are hadrons, whose irregular images give residuals with long tails. The residuals
are therefore described by a Student-t distribution (an M-estimator). The errors come from the
cluster-robust "sandwich" covariance, which allows for correlated measurements within one event.

The fit returns its normal equations instead of a solution, so that the caller can solve them for
many different subsets of the parameters at little cost.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

#: Degrees of freedom ν of the residuals' Student-t distribution. Chosen: a smaller ν resists
#: outliers better, and is less precise for Gaussian residuals.
_DEGREES_OF_FREEDOM = 3.0
#: The scale of a Student-t distribution divided by the median of its absolute values. It is
#: 1.31 for ν = 3, and 1.35 for ν = 4.
STUDENT_SCALE_PER_MEDIAN = 1.3
#: Number of reweighting iterations. Chosen; there is no test of convergence.
_N_ITERATIONS = 12
#: Added to the residuals' variance, so that a perfect fit has finite weights.
_TINY_VARIANCE = 1e-20
#: Lower limit on the mean curvature of the loss, relative to the mean weight. Outliers have a
#: negative curvature, and this chosen limit keeps the normal matrix positive.
_MIN_RELATIVE_CURVATURE = 0.1


class NormalEquations(NamedTuple):
    """The equations ``matrix @ parameters = right_side`` of a linear fit.

    Attributes
    ----------
    matrix
        Shape (n_parameters, n_parameters). It does not include a prior.
    right_side
        Shape (n_parameters,).
    right_side_covariance
        Shape (n_parameters, n_parameters).
    """

    matrix: np.ndarray
    right_side: np.ndarray
    right_side_covariance: np.ndarray

    def is_constrained(self) -> np.ndarray:
        """Tell for each parameter whether any measurement depends on it."""
        return np.diag(self.matrix) > 0

    def solve(self, is_free: np.ndarray, prior_widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Solve for some parameters under a Gaussian prior, with the others fixed at zero.

        Parameters
        ----------
        is_free
            Boolean mask of the parameters to solve for, of shape (n_parameters,).
        prior_widths
            Standard deviation of each parameter's prior, which is centred on zero.

        Returns
        -------
        values : numpy.ndarray
            All parameters.
        covariance : numpy.ndarray
            Their sandwich covariance, with zeros for the fixed parameters.
        """
        free_block = np.ix_(is_free, is_free)
        prior_precision = np.diag(prior_widths[is_free] ** -2)
        inverse = np.linalg.inv(self.matrix[free_block] + prior_precision)

        values = np.zeros(len(is_free))
        values[is_free] = inverse @ self.right_side[is_free]

        free_covariance = self.right_side_covariance[free_block] + prior_precision
        covariance = np.zeros_like(self.matrix)
        covariance[free_block] = inverse @ free_covariance @ inverse
        return values, covariance


def build_robust_equations(
    design: sparse.csr_array, measured: np.ndarray, events: np.ndarray, prior_widths: np.ndarray
) -> NormalEquations:
    """Fit ``measured = design @ parameters`` robustly, and return the equations at the minimum.

    Parameters
    ----------
    design
        The design matrix, of shape (n_measurements, n_parameters).
    measured
        Shape (n_measurements,). The rows must be scaled so that all have the same error. The
        size of that error is estimated from the residuals.
    events
        The event of each measurement. Measurements of the same event may be correlated.
    prior_widths
        Standard deviation of each parameter's Gaussian prior. The prior keeps the iterations
        stable where the data leave a combination of parameters open.

    Returns
    -------
    NormalEquations
        The fit, linearised around its minimum.
    """
    prior_precision = np.diag(prior_widths**-2)
    parameters = np.zeros(design.shape[1])
    for _ in range(_N_ITERATIONS):
        weights = _student_weights(measured - design @ parameters)
        matrix = (design.T @ (design * weights[:, None])).toarray()
        parameters = np.linalg.solve(matrix + prior_precision, design.T @ (weights * measured))

    # The score of a measurement is the slope of its loss. The loss curves less than the weights
    # suggest, because a residual loses weight as it grows.
    scores = weights * (measured - design @ parameters)
    curvatures = weights - 2 * scores**2 / (_DEGREES_OF_FREEDOM + 1)
    matrix *= max(np.sum(curvatures) / weights.sum(), _MIN_RELATIVE_CURVATURE)

    # Different events are independent, so the scores are summed within each event.
    _, event_index = np.unique(events, return_inverse=True)
    measurement_index = np.arange(len(event_index))
    event_scores = sparse.csr_array((scores, (event_index, measurement_index))) @ design
    return NormalEquations(
        matrix=matrix,
        right_side=matrix @ parameters + event_scores.sum(axis=0),
        right_side_covariance=(event_scores.T @ event_scores).toarray(),
    )


def _student_weights(residuals: np.ndarray) -> np.ndarray:
    """Return Student-t weights, which reduce the influence of outliers."""
    scale = STUDENT_SCALE_PER_MEDIAN * np.median(np.abs(residuals))
    variance = scale**2 + _TINY_VARIANCE
    return (_DEGREES_OF_FREEDOM + 1) / (_DEGREES_OF_FREEDOM * variance + residuals**2)
