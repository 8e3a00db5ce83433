"""Measure each telescope's optical efficiency relative to the others, by cross-calibration.

The *light ratio* of an image is its measured charge divided by the charge of the fitted model.
Both are weighted sums, in which the pixels with almost no expected light count little. In nominal
telescopes of one type, two images of the same shower have on average the same light ratio. So the
differences of ln(light ratio) within pairs of images enter a robust linear fit (`robust_fit`) with
one parameter for each telescope. `fault_selection` then picks the faulty telescopes.

The output files call the relative optical efficiency ``light_yield``.
"""

import numpy as np
from scipy import sparse

from ..core.pipeline import FittedBatch
from .fault_selection import FaultEstimates, FaultKind, select_faults
from .findings import Finding
from .image_pairs import pair_images
from .robust_fit import NormalEquations, build_robust_equations

#: In ln(efficiency). These are chosen values; min_size is a fault of about 10 %.
_EFFICIENCY_FAULT = FaultKind(n_parameters=1, prior_width=0.5, systematic_error=0.02, min_size=0.1)
#: A pixel for which the model expects this charge, in p.e., counts half in the light ratio.
#: Chosen: light where the model expects almost none is noise, or a sub-shower of a hadron.
_HALF_WEIGHT_CHARGE = 2
#: A light ratio needs more than this weighted charge, in p.e., both measured and fitted. Chosen.
_MIN_WEIGHTED_CHARGE = 10
#: The intensity, in p.e., at which photon statistics double the variance of ln(light ratio). This
#: and the next are chosen values, which only set the relative weights of the pairs.
_FAINT_INTENSITY = 150
#: The relative growth of that variance, per unit of the edge fraction.
_EDGE_VARIANCE_FACTOR = 10


def compute_log_light_ratios(fitted: FittedBatch) -> np.ndarray:
    """Compute ln(measured charge / fitted charge) for each image of a batch.

    Parameters
    ----------
    fitted
        A batch after the fit of the refined model.

    Returns
    -------
    numpy.ndarray
        One value for each row of ``Batch.images``. It is NaN for a faint image, and for an event
        without a valid fit.
    """
    blocks = fitted.pixels.blocks
    is_used = fitted.pixels.in_use() & fitted.valid()[fitted.pixels.event_indices(), None]
    image = blocks["image"][is_used]
    measured = blocks["measured"][is_used]
    expected = blocks["expected"][is_used]

    # A saturated pixel for which the model expects even more light does not measure the ratio.
    is_below_saturation = expected < blocks["ceiling"][is_used]
    weights = np.where(is_below_saturation, expected / (expected + _HALF_WEIGHT_CHARGE), 0)
    n_images = len(fitted.final.prepared.batch.images)
    measured_sum = np.bincount(image, weights * measured, n_images)
    expected_sum = np.bincount(image, weights * expected, n_images)
    is_bright = np.minimum(measured_sum, expected_sum) > _MIN_WEIGHTED_CHARGE
    return np.log(np.where(is_bright, measured_sum, np.nan) / expected_sum)


def build_light_ratio_equations(
    images: np.ndarray, telescope_types: np.ndarray, nominal_log_ratios: np.ndarray
) -> NormalEquations | None:
    """Fit how far each telescope's mean ln(light ratio) is from its nominal value.

    Parameters
    ----------
    images
        Of ``SAMPLE_IMAGE_DTYPE``, sorted by event, with ``log_light_ratio`` filled in.
    telescope_types
        The index of each telescope's type.
    nominal_log_ratios
        Each telescope's mean ln(light ratio) in a nominal array; NaN if it is unknown. The model
        misses a different part of a hadron's light in each type of telescope. So different types
        are compared only if both of their nominal values are known.

    Returns
    -------
    NormalEquations or None
        With one parameter for each telescope. None if no two telescopes can be compared.
    """
    n_telescopes = len(telescope_types)
    pairs = pair_images(images[np.isfinite(images["log_light_ratio"])])
    first = pairs.first["telescope"]
    second = pairs.second["telescope"]
    nominal_difference = nominal_log_ratios[first] - nominal_log_ratios[second]
    is_same_type = telescope_types[first] == telescope_types[second]
    is_comparable = is_same_type | np.isfinite(nominal_difference)
    is_usable = is_comparable & pairs.have_enough_statistics(n_telescopes)
    if not is_usable.any():
        return None
    pairs = pairs.select(is_usable)

    difference = pairs.first["log_light_ratio"] - pairs.second["log_light_ratio"]
    difference -= np.nan_to_num(nominal_difference[is_usable])
    scatter = np.sqrt(_log_ratio_variance(pairs.first) + _log_ratio_variance(pairs.second))

    # Each row of the design matrix is +1 for the first telescope, and -1 for the second.
    entries = np.append(1 / scatter, -1 / scatter)
    rows = np.tile(np.arange(pairs.n_pairs), 2)
    columns = np.append(pairs.first["telescope"], pairs.second["telescope"])
    design = sparse.csr_array((entries, (rows, columns)), (pairs.n_pairs, n_telescopes))
    prior_widths = np.full(n_telescopes, _EFFICIENCY_FAULT.prior_width)
    return build_robust_equations(design, difference / scatter, pairs.first["event"], prior_widths)


def _log_ratio_variance(images: np.ndarray) -> np.ndarray:
    """Return the expected variance of ln(light ratio), up to a common factor."""
    photon_term = _FAINT_INTENSITY / images["intensity"]
    edge_term = _EDGE_VARIANCE_FACTOR * images["edge_fraction"]
    return 1 + photon_term + edge_term


def solve_mean_log_ratios(equations: NormalEquations) -> np.ndarray:
    """Return each telescope's deviation in ln(light ratio), relative to the mean of all."""
    n_telescopes = len(equations.right_side)
    all_free = np.ones(n_telescopes, bool)
    values, _ = equations.solve(all_free, np.full(n_telescopes, _EFFICIENCY_FAULT.prior_width))
    return values


def check_relative_efficiency(
    equations: NormalEquations | None, sensitivity: float, applied: np.ndarray
) -> list[Finding]:
    """Measure each telescope's optical efficiency relative to the others.

    Parameters
    ----------
    equations
        From `build_light_ratio_equations`.
    sensitivity
        The change of ln(light ratio) per unit of ln(efficiency). It is at most 1, because the fit
        hides a part of a wrong efficiency by moving the shower core.
    applied
        The relative efficiencies with which the images were fitted, one for each telescope.

    Returns
    -------
    list of Finding
        A ``light_yield`` for each telescope, which includes the applied efficiency. It is NaN for
        a telescope that cannot be compared with any other.
    """
    if equations is None:
        estimates = FaultEstimates.unknown(len(applied), n_parameters=1)
    else:
        # Change the parameters: ln(light ratio) = sensitivity × (ln(efficiency) - ln(applied)).
        matrix = sensitivity**2 * equations.matrix
        efficiency_equations = NormalEquations(
            matrix=matrix,
            right_side=sensitivity * equations.right_side + matrix @ np.log(applied),
            right_side_covariance=sensitivity**2 * equations.right_side_covariance,
        )
        estimates = select_faults(efficiency_equations, [_EFFICIENCY_FAULT])

    efficiencies = np.exp(estimates.values.ravel())
    errors = efficiencies * estimates.errors.ravel()
    flagged = estimates.flagged.ravel().tolist()
    return [
        Finding(telescope, "light_yield", efficiency, errors[telescope], flagged[telescope])
        for telescope, efficiency in enumerate(efficiencies)
    ]
