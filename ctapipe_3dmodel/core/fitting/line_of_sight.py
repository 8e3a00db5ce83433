"""The geometry of a pixel's line of sight relative to the shower axis, and the chain rule.

Let s be the unit vector along the shower axis, and p the unit vector along the line of sight.
Both point upwards. The barycentre is the centre of the region that emits the light, and is taken
as the shower maximum. Seen from the telescope it lies at H s + D, where the vector D is
perpendicular to the axis. A light model that is symmetric about the axis depends on the line of
sight only through four coordinates:

    u  = p·s = cos ε    the cosine of the angle ε between the line of sight and the axis
    a  = p·D            in m
    d2 = D²             the square of the impact distance, in m²
    h  = H              the distance from the telescope to the barycentre along the axis, in m

Two more numbers follow from these four. They are small differences of large terms, so they are
computed directly from the vectors:

    sin2 = 1 - u²
    q2   = sin2 d2 - a²

The event's -ln L is a sum of the pixels' -ln ℓ. A light model evaluates it for one block of pixels
at a time (see ``camera/pixel_blocks.py``), in five steps:

1. `project_lines_of_sight` computes the coordinates.
2. The model predicts each pixel's light, with its derivatives by the four coordinates.
3. `fill_geometry_jacobian` turns these into derivatives by the shower parameters.
4. The model's likelihood compares the prediction with the measurement.
5. `accumulate_derivatives` sums the gradient and the information matrix over the pixels.

The NumPy twin of step 1 is ``line_of_sight_coordinates`` in ``paper/equations.py``.
"""

import numpy as np

from ..camera.pixel_blocks import BLOCK_SIZE, slot_indices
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
from ..numerics.compiled import Record, inlined, subroutine

#: -ln L of one event, with its derivatives, at one point in parameter space. The eight
#: parameters have no unit. They are ratios x/z and y/z, logarithms and, for the refined model's
#: length and width, numbers of standard deviations (see ``geometry/parameters.py``).
POINT_DTYPE = np.dtype(
    [
        # The shower parameters at which the other fields were evaluated.
        ("parameters", "f8", N_PARAMETERS),
        # -ln L, including the model's prior if it has one.
        ("value", "f8"),
        # The expected charge, summed over all pixels, in p.e.
        ("light", "f8"),
        # The derivatives of -ln L by the parameters.
        ("gradient", "f8", N_PARAMETERS),
        # The Fisher information, or Gauss-Newton matrix: an approximation of the Hessian of -ln L.
        ("information", "f8", (N_PARAMETERS, N_PARAMETERS)),
    ]
)

#: The rows of a workspace in which a light model may keep intermediate results. The refined
#: model's charges need all of them.
_N_SCRATCH_ROWS = 16
#: The maximum number of shower features. The refined model has seven; see ``refined/shape.py``.
_MAX_FEATURES = 8

#: A workspace: the intermediate results for the pixels of one block. Each of its rows holds one
#: number for each pixel.
WORKSPACE_DTYPE = np.dtype(
    [
        ("u", "f8", BLOCK_SIZE),  # cos ε
        ("a", "f8", BLOCK_SIZE),  # p·D, in m
        ("d2", "f8", BLOCK_SIZE),  # D², in m²
        ("h", "f8", BLOCK_SIZE),  # H, in m
        ("sin2", "f8", BLOCK_SIZE),  # sin² ε
        ("q2", "f8", BLOCK_SIZE),  # D² sin² ε - a², in m²
        # The model's prediction. The paper's model gives ln(charge / p.e.). The refined model
        # gives the charge in p.e. or, for a block of peak times, the arrival time in ns.
        ("light", "f8", BLOCK_SIZE),
        # The derivatives of the prediction by the four coordinates.
        ("dlight_du", "f8", BLOCK_SIZE),
        ("dlight_da", "f8", BLOCK_SIZE),  # per m
        ("dlight_dd2", "f8", BLOCK_SIZE),  # per m²
        ("dlight_dh", "f8", BLOCK_SIZE),  # per m
        # The derivative of the pixel's -ln ℓ by the prediction. It is not related to the
        # slopes x/z and y/z that describe a direction.
        ("slope", "f8", BLOCK_SIZE),
        # An approximation of the second derivative that is never negative.
        ("curvature", "f8", BLOCK_SIZE),
        # The derivatives of the prediction by the shower parameters.
        ("jacobian", "f8", (N_PARAMETERS, BLOCK_SIZE)),
        # Rows that each function of a light model may use as it likes.
        ("scratch", "f8", (_N_SCRATCH_ROWS, BLOCK_SIZE)),
        # For each of the refined model's shower features: its derivatives by the parameters,
        # and then its value. They have no unit, and are the same for all pixels.
        ("features", "f8", (_MAX_FEATURES, N_PARAMETERS + 1)),
    ]
)


@subroutine
def _axis_seen_from_origin(parameters: np.ndarray) -> tuple[Vector, Vector, float]:
    """Return s, D and H for a telescope at the frame's origin."""
    axis = shower_axis(parameters)
    barycentre = shower_barycentre(parameters)
    h = dot(barycentre, axis)
    impact = add_scaled(barycentre, -h, axis)
    return axis, impact, h


@inlined
def _axis_seen_from_pixel(
    block: Record, i: int, axis: Vector, origin_impact: Vector
) -> tuple[Vector, Vector, float]:
    """Return p - s, D, and the position of the pixel's telescope along the axis."""
    telescope = (block.telescope_x[i], block.telescope_y[i], block.telescope_z[i])
    telescope_along_axis = dot(telescope, axis)
    telescope_to_axis = add_scaled(origin_impact, -1.0, telescope)
    impact = add_scaled(telescope_to_axis, telescope_along_axis, axis)
    sight = (block.x[i], block.y[i], block.z[i])
    sight_offset = add_scaled(sight, -1.0, axis)
    return sight_offset, impact, telescope_along_axis


@subroutine
def project_lines_of_sight(parameters: np.ndarray, block: Record, workspace: Record) -> None:
    """Compute the coordinates of each pixel's line of sight relative to the shower axis.

    Parameters
    ----------
    parameters
        The shower parameters, shape (8,).
    block
        One block of pixels.
    workspace
        A record of `WORKSPACE_DTYPE`. Its rows ``u``, ``a``, ``d2``, ``h``, ``sin2`` and ``q2``
        are written.
    """
    axis, origin_impact, origin_h = _axis_seen_from_origin(parameters)
    for i in slot_indices(block.count):
        # p and s are nearly parallel. Their small difference keeps its precision, so every
        # coordinate is computed from it, using |p - s|² = 2 (1 - u) and s·D = 0.
        sight_offset, impact, telescope_along_axis = _axis_seen_from_pixel(
            block, i, axis, origin_impact
        )
        offset2 = dot(sight_offset, sight_offset)
        workspace.u[i] = 1 - 0.5 * offset2
        workspace.sin2[i] = offset2 * (1 - 0.25 * offset2)
        workspace.a[i] = dot(sight_offset, impact)
        workspace.d2[i] = dot(impact, impact)
        workspace.h[i] = origin_h - telescope_along_axis
        triple_product = dot(cross(sight_offset, impact), axis)
        workspace.q2[i] = triple_product * triple_product


@subroutine
def fill_geometry_jacobian(parameters: np.ndarray, block: Record, workspace: Record) -> None:
    """Compute the prediction's derivatives by the five parameters of axis and barycentre.

    Parameters
    ----------
    parameters
        The shower parameters, shape (8,).
    block
        One block of pixels.
    workspace
        A record of `WORKSPACE_DTYPE`, with the coordinates and the prediction's derivatives by
        them. The first five rows of its ``jacobian`` are written.
    """
    axis, origin_impact, origin_h = _axis_seen_from_origin(parameters)
    jacobian = workspace.jacobian
    barycentre_z = origin_impact[2] + origin_h * axis[2]
    for i in slot_indices(block.count):
        sight_offset, impact, _ = _axis_seen_from_pixel(block, i, axis, origin_impact)
        u = workspace.u[i]
        dlight_da = workspace.dlight_da[i]
        dlight_dd2 = workspace.dlight_dd2[i]
        dlight_dh = workspace.dlight_dh[i]
        # p - u s, the part of the line of sight that is perpendicular to the axis.
        sight_across = add_scaled(sight_offset, 0.5 * dot(sight_offset, sight_offset), axis)
        h = workspace.h[i]

        # Turning the axis by ds about the barycentre changes the coordinates by du = (p - u s)·ds,
        # dH = D·ds, da = -H du - u dH and d(D²) = -2 H dH. Across the axis, ds is s_z times the
        # change of the parameters x/z and y/z.
        sight_factor = (workspace.dlight_du[i] - dlight_da * h) * axis[2]
        impact_factor = (dlight_dh - dlight_da * u - 2 * h * dlight_dd2) * axis[2]
        jacobian[SOURCE_X, i] = sight_factor * sight_across[0] + impact_factor * impact[0]
        jacobian[SOURCE_Y, i] = sight_factor * sight_across[1] + impact_factor * impact[1]

        # Moving the barycentre across the axis changes a and D². Moving it along changes H.
        gradient_through_a = (
            dlight_da * sight_across[0],
            dlight_da * sight_across[1],
            dlight_da * sight_across[2],
        )
        gradient_across = add_scaled(gradient_through_a, 2 * dlight_dd2, impact)
        jacobian[CENTRE_X, i] = (gradient_across[0] + dlight_dh * axis[0]) * barycentre_z
        jacobian[CENTRE_Y, i] = (gradient_across[1] + dlight_dh * axis[1]) * barycentre_z
        jacobian[LOG_DISTANCE, i] = dot(gradient_across, origin_impact) + dlight_dh * origin_h


@subroutine
def reset_point(point: Record) -> None:
    """Set -ln L and all other sums over pixels to zero.

    Parameters
    ----------
    point
        A record of `POINT_DTYPE`. It keeps its ``parameters``.
    """
    point.value = 0.0
    point.light = 0.0
    for row in range(N_PARAMETERS):
        point.gradient[row] = 0.0
        for column in range(N_PARAMETERS):
            point.information[row, column] = 0.0


@subroutine
def accumulate_derivatives(n_pixels: int, workspace: Record, point: Record) -> None:
    """Add one block's Σ slope J to the gradient, and its Σ curvature J Jᵀ to the information.

    Parameters
    ----------
    n_pixels
        The ``count`` of the block.
    workspace
        A record of `WORKSPACE_DTYPE`, with ``slope``, ``curvature`` and the ``jacobian`` J.
    point
        The record of `POINT_DTYPE` that receives the sums.
    """
    jacobian = workspace.jacobian
    for row in range(N_PARAMETERS):
        total = 0.0
        for i in slot_indices(n_pixels):
            total += workspace.slope[i] * jacobian[row, i]
        point.gradient[row] += total

        for column in range(row + 1):
            total = 0.0
            for i in slot_indices(n_pixels):
                total += workspace.curvature[i] * jacobian[row, i] * jacobian[column, i]
            point.information[row, column] += total
            point.information[column, row] = point.information[row, column]
