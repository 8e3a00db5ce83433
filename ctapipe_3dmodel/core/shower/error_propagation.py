"""The quantities that derive from the fit parameters, with linear propagation of uncertainties.

With the covariance C of the parameters, two derived quantities f and g have the covariance
∇fᵀ C ∇g. The gradients are found by forward finite differences.

Some quantities are given in the *shower frame*. That is ctapipe's ``TiltedGroundFrame`` for the
fitted direction: x points towards a lower altitude angle, y towards lower azimuth, and z upwards
along the axis. "The core" is the shower core, where the axis meets the ground.
"""

import math
from typing import NamedTuple

import numpy as np

from ..geometry.atmosphere_table import AtmosphereTable, interpolate_table, locate_maximum
from ..geometry.parameters import (
    LOG_WIDTH,
    N_PARAMETERS,
    PARAMETER_STEP_SCALES,
    Vector,
    shower_axis,
    shower_barycentre,
)
from ..geometry.vectors import Rotation, add_scaled, as_vector, from_frame, tilted_axes, to_frame
from ..numerics.compiled import Record, subroutine

# The indices of the derived quantities.

#: The direction's x in the shower frame, in radians. It is 0, and only its uncertainty matters.
DIRECTION_X = 0
#: The direction's y in the shower frame, in radians.
DIRECTION_Y = 1
#: The core's x in the shower frame, in metres. Impact distances are measured in that frame.
SHOWER_FRAME_CORE_X = 2
#: The core's y in the shower frame, in metres.
SHOWER_FRAME_CORE_Y = 3
#: The core's x on the ground, towards north, in metres.
GROUND_CORE_X = 4
#: The core's y on the ground, towards west, in metres.
GROUND_CORE_Y = 5
#: The core's x in the tilted frame of the array's pointing, in metres.
TILTED_CORE_X = 6
#: The core's y in the tilted frame of the array's pointing, in metres.
TILTED_CORE_Y = 7
#: The height of the shower maximum above sea level, in metres.
ALTITUDE_OF_MAXIMUM = 8
#: ln of the slant depth of the shower maximum in g/cm².
LOG_SLANT_DEPTH = 9
#: ln of the reduced width ω, which has no unit. It is meaningful only for the paper's model.
LOG_OMEGA = 10
#: The number of derived quantities.
_N_QUANTITIES = 11

#: The step of the finite differences, in units of `PARAMETER_STEP_SCALES`. It is a chosen value,
#: between the rounding error of a smaller step and the truncation error of a larger one.
_RELATIVE_STEP = 1e-5


class DerivedQuantities(NamedTuple):
    """The derived quantities of one event. The arrays are reused from event to event."""

    #: The value of each quantity, shape (n_quantities,).
    values: np.ndarray
    #: The standard deviation of each quantity, shape (n_quantities,).
    uncertainties: np.ndarray
    #: The derivative of each quantity by each parameter, shape (n_parameters, n_quantities).
    jacobian: np.ndarray
    #: Space for the parameters of a finite difference, shape (n_parameters,).
    shifted_parameters: np.ndarray

    @classmethod
    def allocate(cls) -> "DerivedQuantities":
        """Return uninitialised arrays of the right shapes."""
        return cls(
            values=np.empty(_N_QUANTITIES),
            uncertainties=np.empty(_N_QUANTITIES),
            jacobian=np.empty((N_PARAMETERS, _N_QUANTITIES)),
            shifted_parameters=np.empty(N_PARAMETERS),
        )


@subroutine
def find_axis_and_core(fit_frame: Record, parameters: np.ndarray) -> tuple[Vector, Vector]:
    """Return the upward unit vector of the axis and the core position, in ground coordinates."""
    frame_axes = tilted_axes(fit_frame.altitude, fit_frame.azimuth)
    axis = from_frame(frame_axes, shower_axis(parameters))
    origin = as_vector(fit_frame.origin)
    maximum = add_scaled(origin, 1.0, from_frame(frame_axes, shower_barycentre(parameters)))
    distance_to_ground = -maximum[2] / axis[2]
    return axis, add_scaled(maximum, distance_to_ground, axis)


@subroutine
def propagate_uncertainties(
    atmosphere: AtmosphereTable,
    fit_frame: Record,
    parameters: np.ndarray,
    fit: Record,
    shower_frame: Rotation,
    pointing_frame: Rotation,
    out: DerivedQuantities,
) -> None:
    """Compute the derived quantities of one event, with their Jacobian and their uncertainties.

    Parameters
    ----------
    atmosphere
        The atmosphere of the fit.
    fit_frame
        The event's `FIT_FRAME_DTYPE` record.
    parameters
        The fitted parameters after the correction for refraction, shape (n_parameters,).
    fit
        The event's `FIT_DTYPE` record, of which the covariance is read.
    shower_frame, pointing_frame
        The axes of the tilted frames of the fitted direction and of the array's pointing.
    out
        Receives the results.
    """
    values = out.values
    jacobian = out.jacobian
    shifted = out.shifted_parameters
    _derive_quantities(atmosphere, fit_frame, parameters, shower_frame, pointing_frame, values)

    for k in range(N_PARAMETERS):
        step = _RELATIVE_STEP * PARAMETER_STEP_SCALES[k]
        for j in range(N_PARAMETERS):
            shifted[j] = parameters[j]
        shifted[k] += step
        # The row first receives the shifted values, and then their difference quotients.
        _derive_quantities(
            atmosphere, fit_frame, shifted, shower_frame, pointing_frame, jacobian[k]
        )
        for quantity in range(_N_QUANTITIES):
            jacobian[k, quantity] = (jacobian[k, quantity] - values[quantity]) / step

    for quantity in range(_N_QUANTITIES):
        variance = propagate_covariance(jacobian, fit, quantity, quantity)
        out.uncertainties[quantity] = math.sqrt(abs(variance))


@subroutine
def propagate_covariance(jacobian: np.ndarray, fit: Record, first: int, second: int) -> float:
    """Return the covariance ∇fᵀ C ∇g of the derived quantities with two given indices."""
    total = 0.0
    for row in range(N_PARAMETERS):
        for column in range(N_PARAMETERS):
            total += jacobian[row, first] * fit.covariance[row, column] * jacobian[column, second]
    return total


@subroutine
def _derive_quantities(
    atmosphere: AtmosphereTable,
    fit_frame: Record,
    parameters: np.ndarray,
    shower_frame: Rotation,
    pointing_frame: Rotation,
    values: np.ndarray,
) -> None:
    axis, core = find_axis_and_core(fit_frame, parameters)
    values[DIRECTION_X], values[DIRECTION_Y], _ = to_frame(shower_frame, axis)
    values[SHOWER_FRAME_CORE_X], values[SHOWER_FRAME_CORE_Y], _ = to_frame(shower_frame, core)
    values[GROUND_CORE_X], values[GROUND_CORE_Y], _ = core
    values[TILTED_CORE_X], values[TILTED_CORE_Y], _ = to_frame(pointing_frame, core)

    altitude, cos_zenith = locate_maximum(atmosphere, fit_frame, parameters)
    log_vertical_depth, _ = interpolate_table(atmosphere.log_depth, altitude)
    log_slant_depth = log_vertical_depth - math.log(cos_zenith)
    values[ALTITUDE_OF_MAXIMUM] = altitude
    values[LOG_SLANT_DEPTH] = log_slant_depth

    # Section 3.2.2 of the paper: ω = σ_T ρ / D_s, with the shower's width σ_T, and with the air's
    # density ρ and the slant depth D_s at the maximum.
    log_width = parameters[LOG_WIDTH]
    log_density, _ = interpolate_table(atmosphere.log_density, altitude)
    values[LOG_OMEGA] = log_width + log_density - log_slant_depth
