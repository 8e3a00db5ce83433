"""Measure each telescope's mispointing, camera rotation and plate scale, relative to the others.

Parallax displaces the centroids of one shower in two telescopes along the baseline between them.
Across the baseline the centroids agree on average, whatever the particle, its direction and its
height. The mismatch across the baseline is linear in small misalignments. So the pairs of images
of all telescopes enter one robust linear fit (`robust_fit`), from which `fault_selection` picks
the faulty telescopes. Positions are complex numbers, as `image_sample` explains.
"""

import numpy as np
from scipy import sparse

from .fault_selection import FaultEstimates, FaultKind, select_faults
from .findings import Finding
from .image_pairs import ImagePairs, pair_images
from .robust_fit import build_robust_equations

#: One degree, in radians.
_DEGREE = np.pi / 180

#: The measured quantities, in the order of each telescope's parameters in the fit.
#:
#: - The mispointing is the stated minus the true pointing, in degrees on the sky.
#: - The rotation of the images, in degrees, counts from rising altitude towards rising azimuth.
#: - The plate scale is the apparent size of the images divided by their true size.
ALIGNMENT_QUANTITIES = ("pointing_altitude", "pointing_azimuth", "rotation", "plate_scale")
#: Their values for a nominal telescope. The parameters of the fit are deviations from these.
_NOMINAL_VALUES = np.array([0.0, 0.0, 0.0, 1.0])
#: The factors that convert them to the units of the fit, whose angles are in radians.
_TO_FIT_UNITS = np.array([_DEGREE, _DEGREE, _DEGREE, 1.0])

# The numbers of the three kinds of fault are chosen. The priors are wide, so that they matter only
# where the data say nothing. A smaller min_size would flag and correct smaller faults.
_MISPOINTING = FaultKind(
    n_parameters=2,
    prior_width=0.3 * _DEGREE,
    systematic_error=0.005 * _DEGREE,
    min_size=0.03 * _DEGREE,
)
_ROTATION = FaultKind(
    n_parameters=1,
    prior_width=5 * _DEGREE,
    systematic_error=0.1 * _DEGREE,
    min_size=1.0 * _DEGREE,
)
_PLATE_SCALE = FaultKind(n_parameters=1, prior_width=0.1, systematic_error=0.005, min_size=0.03)
_FAULT_KINDS = (_MISPOINTING, _ROTATION, _PLATE_SCALE)

#: Images with more of their light in the outermost pixels are not used, because the edge of the
#: camera shifts their centroid. Chosen: a lower value leaves less bias, and fewer pairs.
_MAX_EDGE_FRACTION = 0.15
#: Plate scales are compared only between cameras whose radii agree within this chosen fraction.
#: A smaller camera truncates images towards its centre, which looks like another plate scale.
_CAMERA_RADIUS_TOLERANCE = 0.12
#: The intensity, in p.e., at which photon statistics double the variance of a centroid. This and
#: the next are chosen values, which only set the relative weights of the pairs.
_FAINT_INTENSITY = 150
#: The relative growth of the variance of a centroid, per unit of the edge fraction.
_EDGE_VARIANCE_FACTOR = 20


def check_alignment(
    images: np.ndarray, camera_radii: np.ndarray, applied: np.ndarray | None = None
) -> list[Finding]:
    """Measure the `ALIGNMENT_QUANTITIES` of each telescope.

    Parameters
    ----------
    images
        Of ``SAMPLE_IMAGE_DTYPE``, sorted by event.
    camera_radii
        The radius of each telescope's field of view, in radians.
    applied
        The values that the images are already corrected for, of shape (n_telescopes, 4), in the
        units of `ALIGNMENT_QUANTITIES`. None if the images are not corrected.

    Returns
    -------
    list of Finding
        Four for each telescope. The values are the whole fault, including the applied part.
        They are NaN for a telescope that is in too few pairs of images.
    """
    n_telescopes = len(camera_radii)
    pairs = pair_images(images[images["edge_fraction"] < _MAX_EDGE_FRACTION])
    pairs = pairs.select(pairs.have_enough_statistics(n_telescopes))
    if pairs.n_pairs:
        estimates = _fit_alignment(pairs, camera_radii, applied)
    else:
        estimates = FaultEstimates.unknown(n_telescopes, len(ALIGNMENT_QUANTITIES))

    values = estimates.values / _TO_FIT_UNITS + _NOMINAL_VALUES
    errors = estimates.errors / _TO_FIT_UNITS
    findings = []
    for telescope in range(n_telescopes):
        for column, quantity in enumerate(ALIGNMENT_QUANTITIES):
            entry = (telescope, column)
            flagged = bool(estimates.flagged[entry])
            findings.append(Finding(telescope, quantity, values[entry], errors[entry], flagged))
    return findings


def _fit_alignment(
    pairs: ImagePairs, camera_radii: np.ndarray, applied: np.ndarray | None
) -> FaultEstimates:
    telescope_priors = np.repeat(
        [kind.prior_width for kind in _FAULT_KINDS], [kind.n_parameters for kind in _FAULT_KINDS]
    )
    prior_widths = np.tile(telescope_priors, len(camera_radii))
    design, mismatch = _build_linear_model(pairs, camera_radii)
    equations = build_robust_equations(design, mismatch, pairs.first["event"], prior_widths)
    if applied is not None:
        # The images show only what is left of a fault. Shift the solution to the whole fault.
        applied_parameters = ((applied - _NOMINAL_VALUES) * _TO_FIT_UNITS).ravel()
        right_side = equations.right_side + equations.matrix @ applied_parameters
        equations = equations._replace(right_side=right_side)
    return select_faults(equations, _FAULT_KINDS)


def _build_linear_model(
    pairs: ImagePairs, camera_radii: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    """Return the design matrix and each pair's mismatch, both divided by the expected scatter."""
    n_quantities = len(ALIGNMENT_QUANTITIES)
    # The real part of z / across is the component of z across the baseline.
    across = 1j * pairs.parallax_direction()
    mismatch = ((pairs.first["centroid"] - pairs.second["centroid"]) / across).real
    have_equal_cameras = np.isclose(
        camera_radii[pairs.first["telescope"]],
        camera_radii[pairs.second["telescope"]],
        rtol=_CAMERA_RADIUS_TOLERANCE,
    )

    derivatives = []
    columns = []
    for sign, images in ((1, pairs.first), (-1, pairs.second)):
        # The position in the camera is taken halfway between the two centroids. Otherwise its
        # error would be correlated with the mismatch, and bias the fit.
        position = images["centroid"] - images["camera_centre"] - sign * across * mismatch / 2
        # How far the centroid moves for one unit of each of the ALIGNMENT_QUANTITIES.
        centroid_shifts = np.array(
            [
                -images["camera_x_axis"],
                -1j * images["camera_x_axis"],
                1j * position,
                np.where(have_equal_cameras, position, 0),
            ]
        )
        derivatives.append(sign * (centroid_shifts / across).real)
        columns.append(n_quantities * images["telescope"] + np.arange(n_quantities)[:, None])

    scatter = np.sqrt(
        _centroid_variance(pairs.first, across) + _centroid_variance(pairs.second, across)
    )
    entries = (np.vstack(derivatives) / scatter).ravel()
    rows = np.tile(np.arange(pairs.n_pairs), 2 * n_quantities)
    shape = (pairs.n_pairs, n_quantities * len(camera_radii))
    design = sparse.csr_array((entries, (rows, np.ravel(columns))), shape)
    return design, mismatch / scatter


def _centroid_variance(images: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Return the expected variance of the centroids along a direction, up to a common factor."""
    cos_squared = np.cos(images["psi"] - np.angle(direction)) ** 2
    width_squared = images["width"] ** 2
    extent_squared = width_squared + cos_squared * (images["length"] ** 2 - width_squared)
    photon_term = _FAINT_INTENSITY / images["intensity"]
    edge_term = _EDGE_VARIANCE_FACTOR * images["edge_fraction"]
    return extent_squared * (1 + photon_term + edge_term)
