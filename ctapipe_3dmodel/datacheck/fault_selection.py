"""Decide which telescopes are faulty, by forward stepwise selection with Wald tests.

Cosmic rays only compare telescopes with each other. A fault of one telescope therefore fits the
data as well as the opposite fault of all the others. The selection looks for the explanation with
the fewest faults:

1. Start with all telescopes nominal, which means that all parameters are fixed at zero.
2. Free each possible fault in turn, and test whether it differs from zero.
3. Of the faults that are large enough to matter, flag the most significant one and leave it free.
   Repeat until no further fault is significant.

Each value is then relative to the telescopes that are not flagged. A kind of fault is *widespread*
if at least half of the measured telescopes have it. The values of that kind are relative to the
mean of all telescopes, and each value above half of the minimum size is flagged without a test.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from .findings import MIN_SIGNIFICANCE
from .robust_fit import NormalEquations

#: Significances are capped at this many standard deviations, because p-values underflow near 38.
_MAX_SIGNIFICANCE = 30
#: This small multiple of χ² is added to a significance, to rank the faults that reach the cap.
_TIE_BREAKER = 1e-4


class FaultKind(NamedTuple):
    """A kind of fault that each telescope may have. All sizes are in the unit of the fit."""

    #: How many parameters describe the fault; for example, two for a mispointing.
    n_parameters: int
    #: Standard deviation of the Gaussian prior on each parameter.
    prior_width: float
    #: Added in quadrature to the statistical error of each parameter.
    systematic_error: float
    #: A fault whose parameters have a smaller norm does not matter, and is not flagged. For a
    #: widespread kind of fault, the limit is half of this.
    min_size: float


class FaultEstimates(NamedTuple):
    """The result of `select_faults`. Each array has a row of parameters for each telescope."""

    #: NaN for a fault that no measurement depends on.
    values: np.ndarray
    #: The statistical and the systematic error, added in quadrature.
    errors: np.ndarray
    flagged: np.ndarray

    @classmethod
    def unknown(cls, n_telescopes: int, n_parameters: int) -> "FaultEstimates":
        """Return the result for a sample without usable measurements."""
        shape = (n_telescopes, n_parameters)
        return cls(np.full(shape, np.nan), np.full(shape, np.nan), np.zeros(shape, bool))


class _Candidate(NamedTuple):
    """One kind of fault in one telescope."""

    kind: FaultKind
    kind_index: int
    #: Boolean mask of the fault's parameters among all parameters of the fit.
    parameters: np.ndarray


def select_faults(equations: NormalEquations, kinds: Sequence[FaultKind]) -> FaultEstimates:
    """Estimate every possible fault, and flag as few of them as explain the data.

    Parameters
    ----------
    equations
        A fit whose parameters are zero for a nominal telescope. They are listed telescope after
        telescope, and within each telescope in the order of ``kinds``.
    kinds
        The kinds of fault that each telescope may have.

    Returns
    -------
    FaultEstimates
        The value, the total error and the flag of each parameter.
    """
    kind_sizes = [kind.n_parameters for kind in kinds]
    n_parameters = len(equations.right_side)
    n_telescopes = n_parameters // sum(kind_sizes)
    telescope_priors = np.repeat([float(kind.prior_width) for kind in kinds], kind_sizes)
    prior_widths = np.tile(telescope_priors, n_telescopes)
    candidates = _list_candidates(equations, kinds, n_telescopes)

    values = np.full(n_parameters, np.nan)
    errors = np.full(n_parameters, np.nan)
    flagged = np.zeros(n_parameters, bool)
    while True:
        is_widespread = _find_widespread_faults(candidates, flagged)
        is_free = flagged | is_widespread
        worst_candidate = None
        highest_significance = MIN_SIGNIFICANCE
        for candidate in candidates:
            kind = candidate.kind
            mask = candidate.parameters
            all_values, all_covariance = equations.solve(is_free | mask, prior_widths)
            covariance = all_covariance[np.ix_(mask, mask)]
            values[mask] = all_values[mask]
            errors[mask] = np.hypot(np.diag(covariance) ** 0.5, kind.systematic_error)
            if flagged[mask].any() or np.linalg.norm(values[mask]) < kind.min_size:
                continue
            significance = _wald_significance(values[mask], covariance, kind.systematic_error)
            if significance > highest_significance:
                worst_candidate = candidate
                highest_significance = significance
        if worst_candidate is None:
            break
        flagged |= worst_candidate.parameters

    # Of two telescopes that disagree, either may be the faulty one. Relative to their mean, each
    # shows half of the fault, so half of the minimum size is enough to flag it.
    for candidate in candidates:
        mask = candidate.parameters
        if is_widespread[mask].any() and np.linalg.norm(values[mask]) > candidate.kind.min_size / 2:
            flagged |= mask

    shape = (n_telescopes, -1)
    return FaultEstimates(values.reshape(shape), errors.reshape(shape), flagged.reshape(shape))


def _list_candidates(
    equations: NormalEquations, kinds: Sequence[FaultKind], n_telescopes: int
) -> list[_Candidate]:
    """List the faults that at least one measurement depends on."""
    is_constrained = equations.is_constrained()
    candidates = []
    start = 0
    for _ in range(n_telescopes):
        for kind_index, kind in enumerate(kinds):
            mask = np.zeros(len(is_constrained), bool)
            mask[start : start + kind.n_parameters] = True
            start += kind.n_parameters
            if is_constrained[mask].any():
                candidates.append(_Candidate(kind, kind_index, mask))
    return candidates


def _find_widespread_faults(candidates: Sequence[_Candidate], flagged: np.ndarray) -> np.ndarray:
    """Mask the parameters of each kind of fault that at least half of the telescopes have."""
    is_widespread = np.zeros(len(flagged), bool)
    for kind_index in {candidate.kind_index for candidate in candidates}:
        masks = [other.parameters for other in candidates if other.kind_index == kind_index]
        is_of_kind = np.any(masks, axis=0)
        if 2 * np.count_nonzero(flagged[is_of_kind]) >= np.count_nonzero(is_of_kind):
            is_widespread |= is_of_kind
    return is_widespread


def _wald_significance(
    values: np.ndarray, covariance: np.ndarray, systematic_error: float
) -> float:
    """Return by how many Gaussian standard deviations some parameters differ from zero."""
    total_covariance = covariance + systematic_error**2 * np.eye(len(values))
    chi2 = values @ np.linalg.solve(total_covariance, values)
    p_value = stats.chi2.sf(chi2, len(values))
    two_sided_significance = stats.norm.isf(p_value / 2)
    return min(two_sided_significance, _MAX_SIGNIFICANCE) + _TIE_BREAKER * chi2
