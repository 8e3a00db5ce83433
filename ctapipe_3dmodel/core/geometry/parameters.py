"""The eight fitted parameters of a shower, and their places in a parameter array.

The parameters are defined in the *fit frame*. Its z axis is the mean pointing of the telescopes
whose images are used, and its origin is their mean position. A direction (x, y, z) in this frame
is given by its *slopes* x/z and y/z, which are close to angles in radians.

The fit does not use the angles altitude and azimuth, nor the shower's core position. The two angles
are singular at the zenith, and the core position is strongly correlated with the direction. The
slopes of the axis and the position of the barycentre have neither problem. The *barycentre* is the
centre of the region that emits the Cherenkov light, and is taken as the shower maximum.

The last three parameters mean different things in the two light models. In the paper's model the
emitting region is a Gaussian with the standard deviations σ_L along the axis and σ_T across it.
"""

import math

import numpy as np

from ..numerics.compiled import subroutine

#: Index of the slope x/z of the shower axis, which points upwards, towards the source.
SOURCE_X = 0
#: Index of the slope y/z of the shower axis.
SOURCE_Y = 1
#: Index of the slope x/z of the barycentre, seen from the origin.
CENTRE_X = 2
#: Index of the slope y/z of the barycentre.
CENTRE_Y = 3
#: Index of ln(z / m) of the barycentre.
LOG_DISTANCE = 4
#: Index of the shower's length. Paper's model: ln(σ_L / m). Refined model: no logarithm, but how
#: much longer the shower is than the mean gamma ray, in standard deviations.
LOG_LENGTH = 5
#: Index of the shower's width. Paper's model: ln(σ_T / m). Refined model: no logarithm, but how
#: much wider the shower is than the mean gamma ray, in standard deviations.
LOG_WIDTH = 6
#: Index of the shower's size, which is not the Hillas size of an image. Paper's model: ln N_c, with
#: N_c the number of Cherenkov photons. Refined model: about 15 + ln(E / TeV), with E the energy.
LOG_SIZE = 7

#: The name of each parameter, in the order of the indices above.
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
#: The length of a parameter array.
N_PARAMETERS = len(PARAMETER_NAMES)

#: The longest step that a minimiser should take in each parameter, in the parameter's unit.
#: These are chosen values: shorter steps need more iterations, and longer ones overshoot. They are
#: also the scale of each parameter for tolerances and finite differences.
PARAMETER_STEP_SCALES = np.array(
    [
        0.02,  # source_x
        0.02,  # source_y
        0.01,  # centre_x
        0.01,  # centre_y
        0.5,  # log_distance
        1.0,  # log_length
        1.0,  # log_width
        1.5,  # log_size
    ]
)

#: The components (x, y, z) of a vector. Compiled code allocates no memory for a tuple.
Vector = tuple[float, float, float]


@subroutine
def shower_axis(parameters: np.ndarray) -> Vector:
    """Return the direction of the shower axis, the paper's vector s.

    Parameters
    ----------
    parameters
        The shower's parameters, shape (N_PARAMETERS,).

    Returns
    -------
    Vector
        Unit vector in the fit frame. It points upwards, towards the source.
    """
    slope_x = parameters[SOURCE_X]
    slope_y = parameters[SOURCE_Y]
    z = 1 / math.sqrt(1 + slope_x * slope_x + slope_y * slope_y)
    return slope_x * z, slope_y * z, z


@subroutine
def shower_barycentre(parameters: np.ndarray) -> Vector:
    """Return the position of the shower maximum, the paper's point B.

    Parameters
    ----------
    parameters
        The shower's parameters, shape (N_PARAMETERS,).

    Returns
    -------
    Vector
        Position in the fit frame, in metres.
    """
    z = math.exp(parameters[LOG_DISTANCE])
    return parameters[CENTRE_X] * z, parameters[CENTRE_Y] * z, z
