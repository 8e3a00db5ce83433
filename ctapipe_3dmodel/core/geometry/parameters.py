"""The eight parameters of a shower, in the fit frame.

The fit frame has its z axis along the mean pointing of the event's telescopes and
its origin at their mean position. Altitude and azimuth would be singular at the
zenith, and the core is strongly correlated with the direction; the axis's slopes
and the barycentre's position have neither fault.
"""

import math

import numpy as np

from ..numerics.compiled import subroutine

#: The axis points upwards along (SOURCE_X, SOURCE_Y, 1).
SOURCE_X, SOURCE_Y = 0, 1
#: The barycentre lies at exp(LOG_DISTANCE) (CENTRE_X, CENTRE_Y, 1), in metres.
CENTRE_X, CENTRE_Y, LOG_DISTANCE = 2, 3, 4
#: ln σ_L, ln σ_T and ln N_c, or what stands for them in another light model.
LOG_LENGTH, LOG_WIDTH, LOG_SIZE = 5, 6, 7

PARAMETER_NAMES = (
    "source_x",
    "source_y",
    "centre_x",
    "centre_y",
    "log_distance",
    "log_length",
    "log_width",
    "log_size",
)
N_PARAMETERS = len(PARAMETER_NAMES)

#: The longest step that makes sense in each parameter.
PARAMETER_STEP_SCALES = np.array([0.02, 0.02, 0.01, 0.01, 0.5, 1.0, 1.0, 1.5])

Vector = tuple[float, float, float]


@subroutine
def shower_axis(parameters: np.ndarray) -> Vector:
    """Return the unit vector s along the shower axis, directed upwards."""
    x, y = parameters[SOURCE_X], parameters[SOURCE_Y]
    z = 1 / math.sqrt(1 + x * x + y * y)
    return x * z, y * z, z


@subroutine
def shower_barycentre(parameters: np.ndarray) -> Vector:
    """Return the position B of the shower maximum."""
    z = math.exp(parameters[LOG_DISTANCE])
    return parameters[CENTRE_X] * z, parameters[CENTRE_Y] * z, z
