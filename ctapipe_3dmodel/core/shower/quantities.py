"""The physical quantities of fitted showers: direction, core position, depth and reduced width.

`describe_showers` corrects the fitted parameters for atmospheric refraction (refined model only),
transforms them from the fit frame to the ground, and propagates their covariance. It also computes
each telescope's impact distance, and changes the status of fits that cannot be showers.

The *altitude of the maximum* is a height above sea level. Every other ``alt`` or ``altitude`` here
is an angle above the horizon. The *photosphere* is the Gaussian cloud that emits the light.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import i0e

from ..camera.fit_frame import FitFrames, PreparedBatch
from ..geometry.atmosphere_table import (
    MIN_COS_ZENITH,
    AtmosphereTable,
    locate_maximum,
    refraction_angles,
)
from ..geometry.parameters import (
    CENTRE_X,
    LOG_LENGTH,
    LOG_SIZE,
    LOG_WIDTH,
    N_PARAMETERS,
    SOURCE_X,
    Vector,
    shower_axis,
)
from ..geometry.vectors import Rotation, add_scaled, altitude_azimuth, as_vector, dot, tilted_axes
from ..numerics.compiled import Record, kernel, subroutine
from ..numerics.vector_math import is_finite
from ..status import Status
from .error_propagation import (
    ALTITUDE_OF_MAXIMUM,
    DIRECTION_X,
    DIRECTION_Y,
    GROUND_CORE_X,
    GROUND_CORE_Y,
    LOG_OMEGA,
    LOG_SLANT_DEPTH,
    SHOWER_FRAME_CORE_X,
    SHOWER_FRAME_CORE_Y,
    TILTED_CORE_X,
    TILTED_CORE_Y,
    DerivedQuantities,
    find_axis_and_core,
    propagate_covariance,
    propagate_uncertainties,
)
from .plausibility import check_plausibility

#: The fraction of events that an uncertainty is meant to contain: the usual "one sigma".
CONTAINMENT = 0.68

#: The table of containment radii divides the axis ratios from 0 to 1 into this many steps.
_N_AXIS_RATIO_STEPS = 100
#: Thinner error ellipses are computed with this axis ratio, which keeps their density finite.
_MIN_AXIS_RATIO = 0.02
#: Added to a denominator that may be exactly 0. It is too small to change any other value.
_TINY = 1e-300

#: The description of one shower. All fields are NaN for an event without fitted parameters. A
#: field ``…_uncert`` is a standard deviation, unless its comment says otherwise. The fields before
#: ``offset`` become DL2 columns of the same names, and `estimates.dl2_columns` relies on that.
SHOWER_DTYPE = np.dtype(
    [
        ("alt", "f8"),  # Altitude angle of the direction from which the shower came, in rad.
        ("alt_uncert", "f8"),  # In rad.
        ("az", "f8"),  # Azimuth of that direction, from north towards east, 0 to 2π rad.
        ("az_uncert", "f8"),  # In rad of azimuth, so it grows towards the zenith; at most π.
        ("ang_distance_uncert", "f8"),  # 68 % containment radius of the direction, in rad.
        ("core_x", "f8"),  # Where the axis meets the ground at z = 0, towards north, in m.
        ("core_uncert_x", "f8"),  # In m.
        ("core_y", "f8"),  # Where the axis meets the ground, towards west, in m.
        ("core_uncert_y", "f8"),  # In m.
        # The core's x in the tilted frame of the array's pointing, in m. If that pointing is
        # unknown, the telescopes' mean pointing takes its place.
        ("core_tilted_x", "f8"),
        ("core_tilted_uncert_x", "f8"),  # In m.
        ("core_tilted_y", "f8"),  # The core's y in that frame, in m.
        ("core_tilted_uncert_y", "f8"),  # In m.
        ("h_max", "f8"),  # Height of the shower maximum above sea level, in m.
        ("h_max_uncert", "f8"),  # In m.
        ("slant_depth", "f8"),  # The air along the axis above the maximum, in g/cm².
        ("slant_depth_uncert", "f8"),  # In g/cm².
        # ω, σ_T, σ_L and N_c have the following meanings only for the paper's model. For the
        # refined model they are computed alike from its parameters, and are not reported.
        ("omega", "f8"),  # Reduced width ω = σ_T × air density / slant depth, at the maximum.
        ("omega_uncert", "f8"),  # Like ω, it has no unit.
        ("sigma_t", "f8"),  # Transverse standard deviation σ_T of the photosphere, in m.
        ("sigma_t_uncert", "f8"),  # In m.
        ("sigma_l", "f8"),  # Longitudinal standard deviation σ_L of the photosphere, in m.
        ("sigma_l_uncert", "f8"),  # In m.
        # Number N_c of Cherenkov photons, in photoelectron equivalents: it counts only the fraction
        # of the photons that a H.E.S.S. I telescope would convert to photoelectrons.
        ("n_cherenkov", "f8"),
        ("n_cherenkov_uncert", "f8"),  # In photoelectron equivalents.
        ("offset", "f8"),  # Angle between the direction and the mean pointing, in rad.
        ("roundness", "f8"),  # Minor over major axis of the direction's error ellipse, 0 to 1.
        ("nearest_impact", "f8"),  # Smallest impact distance among the fitted images, in m.
        ("mean_impact", "f8"),  # Their mean impact distance, weighted by intensity, in m.
        ("edge_fraction", "f8"),  # Fraction of all cleaned charge in the cameras' outermost pixels.
    ]
)

#: How far the shower axis passes from one telescope.
IMPACT_DTYPE = np.dtype(
    [
        ("distance", "f8"),  # Impact distance, perpendicular to the axis, in m.
        ("distance_uncert", "f8"),  # Its standard deviation, in m.
    ]
)


class Showers(NamedTuple):
    """The showers of a batch of events."""

    #: One `SHOWER_DTYPE` record for each event.
    events: np.ndarray
    #: One `IMPACT_DTYPE` record for each row of ``Batch.images``, whether it was fitted or not.
    impacts: np.ndarray


def describe_showers(
    prepared: PreparedBatch,
    atmosphere: AtmosphereTable,
    fits: np.ndarray,
) -> Showers:
    """Compute the physical quantities of all fitted showers, and reject impossible ones.

    Parameters
    ----------
    prepared
        The batch that was fitted.
    atmosphere
        The atmosphere of the light model that was fitted.
    fits
        One `FIT_DTYPE` record for each event. Where a converged fit cannot be a shower, its
        status is changed in place.

    Returns
    -------
    Showers
        The quantities of every fit that has parameters, whatever its status, and NaN for others.
    """
    showers = Showers(
        events=_allocate_nan_records(len(fits), SHOWER_DTYPE),
        impacts=_allocate_nan_records(len(prepared.batch.images), IMPACT_DTYPE),
    )
    parameters = np.empty(N_PARAMETERS)
    _describe_showers(prepared, atmosphere, fits, parameters, DerivedQuantities.allocate(), showers)
    return showers


@subroutine
def distance_to_axis(showers: Record, point: np.ndarray | Sequence[float]) -> np.ndarray:
    """Compute the perpendicular distance between a point and the axis of each shower.

    Parameters
    ----------
    showers
        In compiled code, one `SHOWER_DTYPE` record. From Python, any object whose attributes
        ``alt`` and ``az`` (in radians) and ``core_x`` and ``core_y`` (in metres) are arrays.
    point
        The point's x, y and z in ground coordinates, in metres.

    Returns
    -------
    np.ndarray or float
        The distance for each shower, in metres.
    """
    # This vector leads from the point to the core.
    x = showers.core_x - point[0]
    y = showers.core_y - point[1]
    z = -point[2]
    alt = showers.alt
    az = showers.az
    along_axis = np.cos(alt) * (x * np.cos(az) - y * np.sin(az)) + z * np.sin(alt)
    # Rounding can make the difference slightly negative for a point on the axis.
    return np.sqrt(np.abs(x * x + y * y + z * z - along_axis * along_axis))


def _allocate_nan_records(n_records: int, dtype: np.dtype) -> np.ndarray:
    """Return records whose fields, all of them float64, are NaN."""
    n_fields = len(dtype.names or ())
    return np.full(n_records * n_fields, np.nan).view(dtype)


def _tabulate_containment_radii() -> np.ndarray:
    """Return the 68 % containment radius of a 2D Gaussian, for axis ratios from 0 to 1.

    The radii are in standard deviations along the major axis. With the axis ratio b, the distance r
    from the centre follows the Hoyt distribution, whose density is integrated numerically:

        p(r) = (r / b) exp(-r² (1/b² + 1) / 4) I₀(r² (1/b² - 1) / 4).
    """
    b = np.maximum(np.linspace(0, 1, _N_AXIS_RATIO_STEPS + 1), _MIN_AXIS_RATIO)
    # The radius is about 1 for a line and 1.5 for a circle, so the grid can end at 2.
    radii = np.linspace(0, 2, 2001)
    grid_step = radii[1]
    r = radii[:, None]
    # i0e(x) is I₀(x) exp(-x), which does not overflow.
    density = r / b * np.exp(-0.5 * r * r) * i0e(0.25 * r * r * (b**-2 - 1))
    cumulative = (np.cumsum(density, axis=0) - 0.5 * density) * grid_step  # trapezoidal rule
    return np.array([np.interp(CONTAINMENT, column, radii) for column in cumulative.T])


_CONTAINMENT_RADII = _tabulate_containment_radii()


@kernel
def _describe_showers(
    prepared: PreparedBatch,
    atmosphere: AtmosphereTable,
    fits: np.ndarray,
    parameters: np.ndarray,
    derived: DerivedQuantities,
    out: Showers,
) -> None:
    """Fill in ``out``. ``parameters`` and ``derived`` are workspaces for one event."""
    for index in range(len(fits)):
        event = prepared.batch.events[index]
        fit_frame = prepared.fit_frames.events[index]
        fit = fits[index]
        if fit.n_pixels == 0:  # The event was not fitted.
            continue
        for k in range(N_PARAMETERS):
            parameters[k] = fit.parameters[k]
        altitude_of_maximum, _ = locate_maximum(atmosphere, fit_frame, parameters)
        _correct_for_refraction(atmosphere, fit_frame, altitude_of_maximum, parameters)

        shower = out.events[index]
        axis, core = find_axis_and_core(fit_frame, parameters)
        shower.alt, shower.az = altitude_azimuth(axis)
        shower.offset = math.acos(shower_axis(parameters)[2])
        if fit.status == Status.OK.value:
            cos_zenith = axis[2]
            fit.status = check_plausibility(
                atmosphere, fit_frame, shower.offset, cos_zenith, altitude_of_maximum
            )

        shower_frame = tilted_axes(shower.alt, shower.az)
        pointing_frame = _find_pointing_frame(event, fit_frame)
        propagate_uncertainties(
            atmosphere, fit_frame, parameters, fit, shower_frame, pointing_frame, derived
        )
        _fill_direction_uncertainty(derived, fit, shower)
        _fill_core_and_maximum(derived, shower)
        _fill_photosphere(derived, fit, shower)
        _fill_impacts(prepared, event, core, shower_frame, derived, fit, out.impacts)
        _summarise_images(prepared.fit_frames, fit_frame, out.impacts, shower)


@subroutine
def _correct_for_refraction(
    atmosphere: AtmosphereTable,
    fit_frame: Record,
    altitude_of_maximum: float,
    parameters: np.ndarray,
) -> None:
    """Lower the direction and the maximum by the angles by which refraction has lifted them."""
    cos_zenith = max(math.sin(fit_frame.altitude), MIN_COS_ZENITH)
    direction_lift, maximum_lift = refraction_angles(atmosphere, altitude_of_maximum, cos_zenith)
    # The fit frame's x axis points towards lower altitude.
    parameters[SOURCE_X] += direction_lift
    parameters[CENTRE_X] += maximum_lift


@subroutine
def _find_pointing_frame(event: Record, fit_frame: Record) -> Rotation:
    """Return the tilted frame of the array's pointing, or the fit frame if that is unknown."""
    if is_finite(event.altitude + event.azimuth):
        return tilted_axes(event.altitude, event.azimuth)
    return tilted_axes(fit_frame.altitude, fit_frame.azimuth)


@subroutine
def _fill_direction_uncertainty(derived: DerivedQuantities, fit: Record, shower: Record) -> None:
    covariance_xy = propagate_covariance(derived.jacobian, fit, DIRECTION_X, DIRECTION_Y)
    sigma_x = derived.uncertainties[DIRECTION_X]
    sigma_y = derived.uncertainties[DIRECTION_Y]

    # The squared axes of the error ellipse are the eigenvalues of the 2 × 2 covariance matrix.
    mean_variance = 0.5 * (sigma_x**2 + sigma_y**2)
    half_difference = math.hypot(sigma_x**2 - mean_variance, covariance_xy)
    minor_variance = max(mean_variance - half_difference, 0.0)
    major_variance = mean_variance + half_difference
    shower.roundness = math.sqrt(minor_variance / (major_variance + _TINY))

    # A failed fit can have a roundness of NaN, which must not become an index.
    nearest_entry = 0
    if shower.roundness <= 1:
        nearest_entry = int(shower.roundness * _N_AXIS_RATIO_STEPS + 0.5)
    shower.ang_distance_uncert = math.sqrt(major_variance) * _CONTAINMENT_RADII[nearest_entry]
    shower.alt_uncert = sigma_x
    shower.az_uncert = min(sigma_y / math.cos(shower.alt), math.pi)


@subroutine
def _fill_core_and_maximum(derived: DerivedQuantities, shower: Record) -> None:
    values = derived.values
    uncertainties = derived.uncertainties
    shower.core_x = values[GROUND_CORE_X]
    shower.core_uncert_x = uncertainties[GROUND_CORE_X]
    shower.core_y = values[GROUND_CORE_Y]
    shower.core_uncert_y = uncertainties[GROUND_CORE_Y]
    shower.core_tilted_x = values[TILTED_CORE_X]
    shower.core_tilted_uncert_x = uncertainties[TILTED_CORE_X]
    shower.core_tilted_y = values[TILTED_CORE_Y]
    shower.core_tilted_uncert_y = uncertainties[TILTED_CORE_Y]
    shower.h_max = values[ALTITUDE_OF_MAXIMUM]
    shower.h_max_uncert = uncertainties[ALTITUDE_OF_MAXIMUM]
    shower.slant_depth, shower.slant_depth_uncert = _exp_with_uncertainty(
        values[LOG_SLANT_DEPTH], uncertainties[LOG_SLANT_DEPTH] ** 2
    )


@subroutine
def _fill_photosphere(derived: DerivedQuantities, fit: Record, shower: Record) -> None:
    """Fill in the photosphere's reduced width, length, width and number of photons."""
    shower.omega, shower.omega_uncert = _exp_with_uncertainty(
        derived.values[LOG_OMEGA], derived.uncertainties[LOG_OMEGA] ** 2
    )
    shower.sigma_l, shower.sigma_l_uncert = _exp_with_uncertainty(
        fit.parameters[LOG_LENGTH], fit.covariance[LOG_LENGTH, LOG_LENGTH]
    )
    shower.sigma_t, shower.sigma_t_uncert = _exp_with_uncertainty(
        fit.parameters[LOG_WIDTH], fit.covariance[LOG_WIDTH, LOG_WIDTH]
    )
    shower.n_cherenkov, shower.n_cherenkov_uncert = _exp_with_uncertainty(
        fit.parameters[LOG_SIZE], fit.covariance[LOG_SIZE, LOG_SIZE]
    )


@subroutine
def _exp_with_uncertainty(logarithm: float, variance_of_logarithm: float) -> tuple[float, float]:
    value = math.exp(logarithm)
    return value, value * math.sqrt(variance_of_logarithm)


@subroutine
def _fill_impacts(
    prepared: PreparedBatch,
    event: Record,
    core: Vector,
    shower_frame: Rotation,
    derived: DerivedQuantities,
    fit: Record,
    impacts: np.ndarray,
) -> None:
    """Fill in the impact distances of an event's telescopes.

    A distance's uncertainty is that of the core position along the line to this telescope.
    """
    covariance_xy = propagate_covariance(
        derived.jacobian, fit, SHOWER_FRAME_CORE_X, SHOWER_FRAME_CORE_Y
    )
    x_axis, y_axis, _ = shower_frame
    for image in range(event.first_image, event.first_image + event.n_images):
        telescope = prepared.array.telescopes[prepared.batch.images[image].telescope]
        core_to_telescope = add_scaled(as_vector(telescope.position), -1.0, core)
        x = dot(x_axis, core_to_telescope)
        y = dot(y_axis, core_to_telescope)
        x_term = (x * derived.uncertainties[SHOWER_FRAME_CORE_X]) ** 2
        y_term = (y * derived.uncertainties[SHOWER_FRAME_CORE_Y]) ** 2
        quadratic_form = x_term + y_term + 2 * x * y * covariance_xy
        impacts[image].distance = math.hypot(x, y)
        impacts[image].distance_uncert = math.sqrt(abs(quadratic_form) / (x * x + y * y + _TINY))


@subroutine
def _summarise_images(
    fit_frames: FitFrames,
    fit_frame: Record,
    impacts: np.ndarray,
    shower: Record,
) -> None:
    """Fill in the nearest and the mean impact distance, and the leakage, of the fitted images."""
    shower.nearest_impact = math.inf
    shower.mean_impact = 0.0
    shower.edge_fraction = 0.0
    first = fit_frame.moments_start
    for moments in fit_frames.image_moments[first : first + fit_frame.n_used_images]:
        distance = impacts[moments.image].distance
        weight = moments.intensity / fit_frame.intensity
        shower.nearest_impact = min(shower.nearest_impact, distance)
        shower.mean_impact += weight * distance
        shower.edge_fraction += weight * moments.edge_fraction
