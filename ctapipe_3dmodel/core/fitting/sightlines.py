"""How each line of sight passes the shower axis, for any light model.

A model with rotational symmetry sees a pixel through four numbers. With s the axis,
p the line of sight, and x_B = H s + D the barycentre seen from the telescope:

    u = p·s = cos ε,    a = p·D,    d2 = D² (the impact distance, squared),    H.

The model gives the derivatives of ln q_th by these four; the chain rule to the
parameters and the sums over pixels are done here.
"""

import numpy as np

from ..camera.pixels import BLOCK_SIZE, ROW
from ..geometry.frames import add, dot
from ..geometry.parameters import (
    CENTRE_X,
    CENTRE_Y,
    LOG_DISTANCE,
    N_PARAMETERS,
    SOURCE_X,
    SOURCE_Y,
    Vector,
    axis_of,
    barycentre_of,
)
from ..numerics.compiled import Record, inlined, subroutine

#: What is known of one block's pixels at one point in parameter space.
SHEET = np.dtype(
    [
        ("u", *ROW),
        ("a", *ROW),
        ("d2", *ROW),
        ("h", *ROW),
        ("log_expected", *ROW),  # ln q_th
        ("by_u", *ROW),  # its derivatives
        ("by_a", *ROW),
        ("by_d2", *ROW),
        ("by_h", *ROW),
        ("jacobian", "f8", (N_PARAMETERS, BLOCK_SIZE)),
        ("slope", *ROW),  # d(-ln ℓ) / d ln q_th
        ("curvature", *ROW),  # a positive stand-in for the second derivative
        ("scratch", "f8", (16, BLOCK_SIZE)),  # this and the rest are the light model's
        ("features", "f8", (8, N_PARAMETERS + 1)),
    ]
)

#: -ln L at one point in parameter space.
POINT = np.dtype(
    [
        ("parameters", "f8", N_PARAMETERS),
        ("value", "f8"),
        ("gradient", "f8", N_PARAMETERS),
        ("information", "f8", (N_PARAMETERS, N_PARAMETERS)),  # Gauss-Newton matrix
    ]
)


@inlined
def _decompose(block: Record, i: int, axis: Vector, centre: Vector) -> tuple[Vector, Vector, float]:
    """Return p, D and H."""
    telescope = block.telescope_x[i], block.telescope_y[i], block.telescope_z[i]
    seen = add(centre, -1.0, telescope)
    h = dot(seen, axis)
    return (block.x[i], block.y[i], block.z[i]), add(seen, -h, axis), h


@subroutine
def project(parameters: np.ndarray, block: Record, sheet: Record) -> None:
    """Fill in u, a, d2 and H."""
    axis, centre = axis_of(parameters), barycentre_of(parameters)
    for i in range(block.count):
        sight, impact, h = _decompose(block, i, axis, centre)
        sheet.u[i] = dot(sight, axis)
        sheet.a[i] = dot(sight, impact)
        sheet.d2[i] = dot(impact, impact)
        sheet.h[i] = h


@subroutine
def chain(parameters: np.ndarray, block: Record, sheet: Record) -> None:
    """Fill in the Jacobian's five rows that place the axis and the barycentre."""
    axis, centre = axis_of(parameters), barycentre_of(parameters)
    jacobian = sheet.jacobian
    for i in range(block.count):
        sight, impact, h = _decompose(block, i, axis, centre)
        u, by_a, by_d2, by_h = sheet.u[i], sheet.by_a[i], sheet.by_d2[i], sheet.by_h[i]
        across = add(sight, -u, axis)
        with_sight = (sheet.by_u[i] - by_a * h) * axis[2]
        with_impact = (by_h - by_a * u - 2 * h * by_d2) * axis[2]
        jacobian[SOURCE_X, i] = with_sight * across[0] + with_impact * impact[0]
        jacobian[SOURCE_Y, i] = with_sight * across[1] + with_impact * impact[1]
        moved = add(add(add((0.0, 0.0, 0.0), by_a, across), 2 * by_d2, impact), by_h, axis)
        jacobian[CENTRE_X, i] = moved[0] * centre[2]
        jacobian[CENTRE_Y, i] = moved[1] * centre[2]
        jacobian[LOG_DISTANCE, i] = dot(moved, centre)


@subroutine
def reset(point: Record) -> None:
    """Empty the sums."""
    point.value = 0.0
    for row in range(N_PARAMETERS):
        point.gradient[row] = 0.0
        for column in range(N_PARAMETERS):
            point.information[row, column] = 0.0


@subroutine
def accumulate(count: int, sheet: Record, point: Record) -> None:
    """Add a block's share to the gradient and the information matrix."""
    jacobian, information = sheet.jacobian, point.information
    for row in range(N_PARAMETERS):
        # One running sum a column, so that all stay in registers.
        slope = s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = 0.0
        for i in range(count):
            slope += sheet.slope[i] * jacobian[row, i]
            weighted = sheet.curvature[i] * jacobian[row, i]
            s0 += weighted * jacobian[0, i]
            s1 += weighted * jacobian[1, i]
            s2 += weighted * jacobian[2, i]
            s3 += weighted * jacobian[3, i]
            s4 += weighted * jacobian[4, i]
            s5 += weighted * jacobian[5, i]
            s6 += weighted * jacobian[6, i]
            s7 += weighted * jacobian[7, i]
        point.gradient[row] += slope
        sums = s0, s1, s2, s3, s4, s5, s6, s7
        for column in range(N_PARAMETERS):
            information[row, column] += sums[column]
