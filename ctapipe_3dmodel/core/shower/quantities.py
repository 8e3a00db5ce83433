"""From fitted parameters to what an astronomer reads: direction, core, depth and ω."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import i0e

from ..camera.fit_frame import PreparedBatch
from ..geometry.atmosphere_table import (
    MIN_COS_ZENITH,
    AtmosphereTable,
    interpolate_table,
    locate_maximum,
    refraction_angles,
)
from ..geometry.parameters import (
    CENTRE_X,
    LOG_LENGTH,
    LOG_SIZE,
    LOG_WIDTH,
    N_PARAMETERS,
    PARAMETER_STEP_SCALES,
    SOURCE_X,
    Vector,
    shower_axis,
    shower_barycentre,
)
from ..geometry.vectors import (
    Rotation,
    add_scaled,
    altitude_azimuth,
    as_vector,
    dot,
    from_frame,
    tilted_axes,
    to_frame,
)
from ..numerics.compiled import Record, kernel, subroutine
from ..numerics.vector_math import is_finite
from ..status import Status

#: A shower further than this from the pointing cannot have made the images.
MAX_OFFSET = math.radians(30)
#: Nor has one from beyond this many radii of the cameras, or this far beyond their edge:
#: with several images, and with one.
_RADII_OUT, _BEYOND_STEREO, _BEYOND_SINGLE = 2.7, math.radians(5), math.radians(1)
#: No shower has its maximum higher than this, at any zenith angle.
HIGHEST_MAXIMUM = 30_000.0
CONTAINMENT = 0.68

_NAMES = (
    *("alt", "alt_uncert", "az", "az_uncert", "ang_distance_uncert"),
    *("core_x", "core_uncert_x", "core_y", "core_uncert_y"),
    *("core_tilted_x", "core_tilted_uncert_x", "core_tilted_y", "core_tilted_uncert_y"),
    *("h_max", "h_max_uncert", "slant_depth", "slant_depth_uncert"),
    *("omega", "omega_uncert", "sigma_t", "sigma_t_uncert", "sigma_l", "sigma_l_uncert"),
    *("n_cherenkov", "n_cherenkov_uncert"),
    "offset",  # of the axis from the pointing
    "roundness",  # of the direction's error ellipse
    "nearest_impact",  # of the telescopes with an image
    "mean_impact",  # weighted by intensity
    "edge_fraction",  # of all cleaned light
)
#: NaN where the event has no fit. The names of DL2 columns mean what they mean there.
SHOWER_DTYPE = np.dtype([(name, "f8") for name in _NAMES])
IMPACT_DTYPE = np.dtype([("distance", "f8"), ("distance_uncert", "f8")])

# The quantities whose errors are propagated. _SKY and _PLANE are pairs across the axis.
_SKY, _PLANE, _CORE, _TILTED, _ALTITUDE, _LOG_DEPTH, _LOG_OMEGA = 0, 2, 4, 6, 8, 9, 10
_N_QUANTITIES = 11
_NUDGE = 1e-5  # of a stride, for the derivatives


class Showers(NamedTuple):
    """A batch of reconstructed events."""

    events: np.ndarray  # SHOWER
    impacts: np.ndarray  # IMPACT, one for each of Batch.images


def _containment_radii(roundness: np.ndarray) -> np.ndarray:
    """Return the radius that holds 68 % of a Gaussian with axes 1 and ``roundness``."""
    r, minor = np.linspace(0, 2, 2001)[:, None], np.maximum(roundness, 0.02)
    density = r / minor * np.exp(-0.5 * r * r) * i0e(0.25 * r * r * (minor**-2 - 1))
    contained = (np.cumsum(density, axis=0) - 0.5 * density) * r[1]
    return np.array([np.interp(CONTAINMENT, column, r[:, 0]) for column in contained.T])


_RADII = _containment_radii(np.linspace(0, 1, 101))


@subroutine
def _axis_on_ground(fit_frame: Record, parameters: np.ndarray) -> tuple[Vector, Vector]:
    """Return the direction and the core in ground coordinates."""
    frame = tilted_axes(fit_frame.altitude, fit_frame.azimuth)
    axis = from_frame(frame, shower_axis(parameters))
    centre = add_scaled(
        as_vector(fit_frame.origin), 1.0, from_frame(frame, shower_barycentre(parameters))
    )
    return axis, add_scaled(centre, -centre[2] / axis[2], axis)


@subroutine
def _observe(
    air: AtmosphereTable,
    fit_frame: Record,
    parameters: np.ndarray,
    own: Rotation,
    tilted: Rotation,
    out: np.ndarray,
) -> None:
    """Fill in the quantities whose errors are propagated."""
    axis, core = _axis_on_ground(fit_frame, parameters)
    out[_SKY], out[_SKY + 1], _ = to_frame(own, axis)
    out[_PLANE], out[_PLANE + 1], _ = to_frame(own, core)
    out[_CORE], out[_CORE + 1], _ = core
    out[_TILTED], out[_TILTED + 1], _ = to_frame(tilted, core)
    altitude, cos_zenith = locate_maximum(air, fit_frame, parameters)
    log_depth = interpolate_table(air.log_depth, altitude)[0] - math.log(cos_zenith)
    out[_ALTITUDE], out[_LOG_DEPTH] = altitude, log_depth
    # Section 3.2.2: ω = σ_T ρ(z_max) / D_s.
    out[_LOG_OMEGA] = (
        parameters[LOG_WIDTH] + interpolate_table(air.log_density, altitude)[0] - log_depth
    )


@subroutine
def _covariance(slopes: np.ndarray, fit: Record, one: int, other: int) -> float:
    total = 0.0
    for row in range(N_PARAMETERS):
        for column in range(N_PARAMETERS):
            total += slopes[row, one] * fit.covariance[row, column] * slopes[column, other]
    return total


@subroutine
def _fill(shower: Record, fit: Record, value: np.ndarray, error: np.ndarray, cross: float) -> None:
    """Name the quantities and their errors. ``cross`` is the direction's covariance."""
    mean = 0.5 * (error[_SKY] ** 2 + error[_SKY + 1] ** 2)
    split = math.hypot(error[_SKY] ** 2 - mean, cross)
    shower.roundness = math.sqrt(max(mean - split, 0.0) / (mean + split + 1e-300))
    node = int(shower.roundness * 100 + 0.5) if shower.roundness <= 1 else 0
    shower.ang_distance_uncert = math.sqrt(mean + split) * _RADII[node]
    shower.alt_uncert = error[_SKY]
    shower.az_uncert = min(error[_SKY + 1] / math.cos(shower.alt), math.pi)
    shower.core_x, shower.core_uncert_x = value[_CORE], error[_CORE]
    shower.core_y, shower.core_uncert_y = value[_CORE + 1], error[_CORE + 1]
    shower.core_tilted_x, shower.core_tilted_uncert_x = value[_TILTED], error[_TILTED]
    shower.core_tilted_y, shower.core_tilted_uncert_y = value[_TILTED + 1], error[_TILTED + 1]
    shower.h_max, shower.h_max_uncert = value[_ALTITUDE], error[_ALTITUDE]
    shower.slant_depth, shower.slant_depth_uncert = _unlog(
        value[_LOG_DEPTH], error[_LOG_DEPTH] ** 2
    )
    shower.omega, shower.omega_uncert = _unlog(value[_LOG_OMEGA], error[_LOG_OMEGA] ** 2)
    log, spread = fit.parameters, fit.covariance
    shower.sigma_l, shower.sigma_l_uncert = _unlog(log[LOG_LENGTH], spread[LOG_LENGTH, LOG_LENGTH])
    shower.sigma_t, shower.sigma_t_uncert = _unlog(log[LOG_WIDTH], spread[LOG_WIDTH, LOG_WIDTH])
    shower.n_cherenkov, shower.n_cherenkov_uncert = _unlog(
        log[LOG_SIZE], spread[LOG_SIZE, LOG_SIZE]
    )


@subroutine
def _unlog(log: float, variance: float) -> tuple[float, float]:
    value = math.exp(log)
    return value, value * math.sqrt(variance)


@subroutine
def _verdict(
    air: AtmosphereTable, fit_frame: Record, offset: float, axis: Vector, altitude: float
) -> int:
    """Return the status of a fit that has converged."""
    if offset > MAX_OFFSET or axis[2] < MIN_COS_ZENITH:
        return Status.UNPHYSICAL.value
    beyond = _BEYOND_SINGLE if fit_frame.n_used_images == 1 else _BEYOND_STEREO
    if offset > min(_RADII_OUT * fit_frame.radius, fit_frame.radius + beyond):
        return Status.OUTSIDE_FIELD.value
    if not air.ground < altitude < HIGHEST_MAXIMUM:
        return Status.OUTSIDE_ATMOSPHERE.value
    return Status.OK.value


@kernel
def _describe(
    prepared: PreparedBatch, air: AtmosphereTable, fits: np.ndarray, work: np.ndarray, out: Showers
) -> None:
    array, batch, fit_frames = prepared.array, prepared.batch, prepared.fit_frames
    slopes, value, error = work, work[N_PARAMETERS], work[N_PARAMETERS + 1]
    true, nudged = work[-2], work[-1]
    for index in range(len(fits)):
        event, fit_frame, fit = batch.events[index], fit_frames.events[index], fits[index]
        if fit.n_pixels == 0:
            continue
        for k in range(N_PARAMETERS):
            true[k] = fit.parameters[k]
        altitude = locate_maximum(air, fit_frame, true)[0]
        lifts = refraction_angles(air, altitude, max(math.sin(fit_frame.altitude), MIN_COS_ZENITH))
        true[SOURCE_X] += lifts[0]  # the frame's x axis points downwards
        true[CENTRE_X] += lifts[1]

        shower = out.events[index]
        axis, core = _axis_on_ground(fit_frame, true)
        shower.alt, shower.az = altitude_azimuth(axis)
        shower.offset = math.acos(shower_axis(true)[2])
        if fit.status == Status.OK.value:
            fit.status = _verdict(air, fit_frame, shower.offset, axis, altitude)

        own = tilted_axes(shower.alt, shower.az)
        tilted = tilted_axes(fit_frame.altitude, fit_frame.azimuth)
        if is_finite(event.altitude + event.azimuth):
            tilted = tilted_axes(event.altitude, event.azimuth)
        _observe(air, fit_frame, true, own, tilted, value)
        for k in range(N_PARAMETERS):
            for other in range(N_PARAMETERS):
                nudged[other] = true[other] + (other == k) * _NUDGE * PARAMETER_STEP_SCALES[k]
            _observe(air, fit_frame, nudged, own, tilted, slopes[k])
            for q in range(_N_QUANTITIES):
                slopes[k, q] = (slopes[k, q] - value[q]) / (_NUDGE * PARAMETER_STEP_SCALES[k])
        for q in range(_N_QUANTITIES):
            error[q] = math.sqrt(abs(_covariance(slopes, fit, q, q)))
        _fill(shower, fit, value, error, _covariance(slopes, fit, _SKY, _SKY + 1))

        cross = _covariance(slopes, fit, _PLANE, _PLANE + 1)
        for image in range(event.first_image, event.first_image + event.n_images):
            away = add_scaled(
                as_vector(array.telescopes[batch.images[image].telescope].position), -1.0, core
            )
            x, y = dot(own[0], away), dot(own[1], away)
            spread = (x * error[_PLANE]) ** 2 + (y * error[_PLANE + 1]) ** 2 + 2 * x * y * cross
            out.impacts[image].distance = math.hypot(x, y)
            out.impacts[image].distance_uncert = math.sqrt(abs(spread) / (x * x + y * y + 1e-300))

        shower.nearest_impact, shower.mean_impact, shower.edge_fraction = math.inf, 0.0, 0.0
        for view in fit_frames.image_moments[
            fit_frame.first_moments : fit_frame.first_moments + fit_frame.n_used_images
        ]:
            distance, share = out.impacts[view.image].distance, view.intensity / fit_frame.intensity
            shower.nearest_impact = min(shower.nearest_impact, distance)
            shower.mean_impact += share * distance
            shower.edge_fraction += share * view.edge_fraction


def describe_showers(prepared: PreparedBatch, air: AtmosphereTable, fits: np.ndarray) -> Showers:
    """Describe every FIT that has parameters, and mark those that cannot be showers."""
    out = Showers(
        np.full(len(fits) * len(_NAMES), np.nan).view(SHOWER_DTYPE),
        np.full(len(prepared.batch.images) * 2, np.nan).view(IMPACT_DTYPE),
    )
    _describe(prepared, air, fits, np.empty((N_PARAMETERS + 4, _N_QUANTITIES)), out)
    return out


@subroutine
def distance_to_axis(showers: Record, point: np.ndarray | Sequence[float]) -> np.ndarray:
    """Return how far each shower's axis passes from a point on the ground.

    It takes one SHOWER in compiled code, and an object with their columns from Python.
    """
    x, y, z = showers.core_x - point[0], showers.core_y - point[1], -point[2]
    alt, az = showers.alt, showers.az
    along = np.cos(alt) * (x * np.cos(az) - y * np.sin(az)) + z * np.sin(alt)
    return np.sqrt(np.abs(x * x + y * y + z * z - along * along))
