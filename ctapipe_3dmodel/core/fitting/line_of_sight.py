"""How each line of sight passes the shower axis, for any light model.

A model with rotational symmetry sees a pixel through four numbers. With s the axis,
p the line of sight, and x_B = H s + D the barycentre seen from the telescope:

    u = p·s = cos ε,    a = p·D,    d2 = D² (the impact distance, squared),    H.

The model gives the derivatives of its prediction by these four; the chain rule to the
parameters and the sums over pixels are done here. Two more numbers follow from the
four, but not in single precision, so they are worked out beside them:

    sin2 = 1 - u²,    q2 = sin2 d2 - a².
"""

from functools import cache

import numpy as np

from ..camera.pixel_blocks import BLOCK_SIZE, pixel_indices
from ..geometry.parameters import (
    CENTRE_X,
    CENTRE_Y,
    LOG_DISTANCE,
    N_PARAMETERS,
    SOURCE_X,
    SOURCE_Y,
    Vector,
    shower_axis,
    shower_barycentre,
)
from ..geometry.vectors import add_scaled, cross, dot
from ..numerics.compiled import Record, f32, inlined, subroutine
from ..numerics.vector_math import cast_like

_ROWS = (
    *("u", "a", "d2", "h", "sin2", "q2"),
    "light",  # the model's prediction: q_th, or ln q_th for the paper's
    *("by_u", "by_a", "by_d2", "by_h"),  # its derivatives
    "slope",  # d(-ln ℓ) / d prediction
    "curvature",  # a positive stand-in for the second derivative
)


@cache
def workspace_dtype(block: np.dtype) -> np.dtype:
    """Return the type for what is known of one block's pixels at one point."""
    precision = block["x"].base
    return np.dtype(
        [(name, precision, BLOCK_SIZE) for name in _ROWS]
        + [
            ("jacobian", precision, (N_PARAMETERS, BLOCK_SIZE)),
            ("scratch", precision, (16, BLOCK_SIZE)),  # this and the rest are the light model's
            ("wide", "f8", (2, BLOCK_SIZE)),
            ("features", "f8", (8, N_PARAMETERS + 1)),
        ]
    )


#: -ln L at one point in parameter space.
POINT_DTYPE = np.dtype(
    [
        ("parameters", "f8", N_PARAMETERS),
        ("value", "f8"),
        ("light", "f8"),  # expected in all pixels
        ("gradient", "f8", N_PARAMETERS),
        ("information", "f8", (N_PARAMETERS, N_PARAMETERS)),  # Gauss-Newton matrix
    ]
)


@inlined
def _narrowed(v: Vector, row: np.ndarray) -> Vector:
    return cast_like(v[0], row), cast_like(v[1], row), cast_like(v[2], row)


@subroutine
def _axis(parameters: np.ndarray, row: np.ndarray) -> tuple[Vector, Vector, float]:
    """Return s, and D and H of the origin, in the precision of a row."""
    axis, centre = shower_axis(parameters), shower_barycentre(parameters)
    h = dot(centre, axis)
    return _narrowed(axis, row), _narrowed(add_scaled(centre, -h, axis), row), cast_like(h, row)


@inlined
def _decompose(block: Record, i: int, axis: Vector, core: Vector) -> tuple[Vector, Vector, float]:
    """Return p - s, D, and how far the telescope lies along the axis."""
    telescope = block.telescope_x[i], block.telescope_y[i], block.telescope_z[i]
    along = dot(telescope, axis)
    impact = add_scaled(add_scaled(core, f32(-1), telescope), along, axis)
    return add_scaled((block.x[i], block.y[i], block.z[i]), f32(-1), axis), impact, along


@subroutine
def project_lines_of_sight(parameters: np.ndarray, block: Record, work: Record) -> None:
    """Fill in u, a, d2, H, sin2 and q2."""
    axis, core, h = _axis(parameters, work.u)
    for i in pixel_indices(block.count):
        w, d, along = _decompose(block, i, axis, core)
        w2 = dot(w, w)
        work.u[i], work.sin2[i] = f32(1) - f32(0.5) * w2, w2 * (f32(1) - f32(0.25) * w2)
        work.a[i], work.d2[i], work.h[i] = dot(w, d), dot(d, d), h - along
        aside = dot(cross(w, d), axis)
        work.q2[i] = aside * aside


@subroutine
def chain(parameters: np.ndarray, block: Record, work: Record) -> None:
    """Fill in the Jacobian's five rows that place the axis and the barycentre."""
    axis, core, height = _axis(parameters, work.u)
    jacobian, distance = work.jacobian, core[2] + height * axis[2]
    for i in pixel_indices(block.count):
        w, impact, _ = _decompose(block, i, axis, core)
        u, by_a, by_d2, by_h = (work.u[i], work.by_a[i], work.by_d2[i], work.by_h[i])
        across, h = add_scaled(w, f32(0.5) * dot(w, w), axis), work.h[i]
        with_sight = (work.by_u[i] - by_a * h) * axis[2]
        with_impact = (by_h - by_a * u - f32(2) * h * by_d2) * axis[2]
        jacobian[SOURCE_X, i] = with_sight * across[0] + with_impact * impact[0]
        jacobian[SOURCE_Y, i] = with_sight * across[1] + with_impact * impact[1]
        moved = add_scaled(
            (by_a * across[0], by_a * across[1], by_a * across[2]), f32(2) * by_d2, impact
        )
        jacobian[CENTRE_X, i] = (moved[0] + by_h * axis[0]) * distance
        jacobian[CENTRE_Y, i] = (moved[1] + by_h * axis[1]) * distance
        jacobian[LOG_DISTANCE, i] = dot(moved, core) + by_h * height


@subroutine
def reset(point: Record) -> None:
    """Empty the sums."""
    point.value = point.light = 0.0
    for row in range(N_PARAMETERS):
        point.gradient[row] = 0.0
        for column in range(N_PARAMETERS):
            point.information[row, column] = 0.0


@subroutine
def accumulate(count: int, work: Record, point: Record) -> None:
    """Add a block's share to the gradient and the information matrix."""
    jacobian = work.jacobian
    for row in range(N_PARAMETERS):
        total = cast_like(0.0, work.u)
        for i in pixel_indices(count):
            total += work.slope[i] * jacobian[row, i]
        point.gradient[row] += total
        for column in range(row + 1):
            total = cast_like(0.0, work.u)
            for i in pixel_indices(count):
                total += work.curvature[i] * jacobian[row, i] * jacobian[column, i]
            point.information[row, column] += total
            point.information[column, row] = point.information[row, column]
