"""A first-order correction for the stretch of a shower by the geomagnetic field.

The field separates electrons from positrons, and so stretches the shower along the Lorentz force.
Seen from one telescope, that makes the image brighter or fainter, wider or narrower, and rotates
it. The light model itself is symmetric about the axis. The three effects are small, so they are
computed once, near the minimum, and folded into the acceptance, blur and direction of each pixel.

Let B be the field across the axis, and let the telescope lie at the distance D from the axis and
at the azimuth φ about the axis, counted from the force. Let ε be the angle between a line of sight
and the axis. With ρ the air's density at the shower maximum, and ρ_typical = ``TYPICAL_DENSITY``,

    τ = min(ρ_typical / ρ, 3) / (30 µT)²,      s = τ (B² - (20 µT)²),
    w = D² / (D² + (20 m)²),      P = τ B² w,      x = min(ε / 20 mrad, 2.5).

`GEOMAGNETIC_TERMS` lists the terms that are made of these. They change the expected charge μ, the
blur (the angular variance from the optical PSF and the pixel) and the line of sight. The NumPy twin
is ``geomagnetic_stretch`` in `equations`. The scales and limits in this module are chosen values.
The calibration's constants refer to them, so they must not change.
"""

import math
from typing import NamedTuple

import numpy as np

from ..camera.pixel_blocks import ROLE_TIMES, PixelBlocks
from ..geometry.atmosphere_table import AtmosphereTable, interpolate_table, locate_maximum
from ..geometry.parameters import SOURCE_X, Vector, shower_axis, shower_barycentre
from ..geometry.vectors import add_scaled, as_vector, cross, dot
from ..numerics.compiled import Record, kernel, subroutine
from ..numerics.vector_math import is_finite, smaller
from .shape import TYPICAL_DENSITY

#: The names of the constants c₀ to c₈, as calibration files store them, and what each multiplies.
GEOMAGNETIC_TERMS = (
    "light",  # c₀: s, in ln μ
    "light_x",  # c₁: s x, in ln μ
    "light_cos",  # c₂: P cos 2φ, in ln μ
    "light_cos_x",  # c₃: P cos 2φ x, in ln μ
    "light_cos_x2",  # c₄: P cos 2φ x², in ln μ
    "blur",  # c₅: s, in the variance of the blur, in 0.1 mrad²
    "blur_cos",  # c₆: P cos 2φ, in the variance of the blur, in 0.1 mrad²
    "turn",  # c₇: √w P sin 2φ, in the shift across the image, in mrad
    "turn_x",  # c₈: √w P sin 2φ x, in the shift across the image, in mrad
)

#: The unit of the field in τ, in µT.
_FIELD_UNIT = 30.0
#: The field at which s is zero, in µT. An event whose field is unknown gets no correction. It is
#: thus treated as if it had this field, without the terms in φ.
_REFERENCE_FIELD = 20.0
#: The upper limit of ρ_typical / ρ. In thinner air, the particles are deflected over longer paths.
_MAX_THINNESS = 3.0
#: The square of the impact distance at which w is 1/2, in m². The terms in φ fade out close to
#: the axis, where a telescope sees the shower from no particular side.
_NEAR_AXIS_IMPACT2 = 20.0**2
#: x per rad of the angle ε to the axis: 1 / 20 mrad.
_X_PER_RADIAN = 50.0
#: The upper limit of x, which keeps the polynomials in x from growing far from the image.
_MAX_X = 2.5
#: The unit of the terms of the blur, in rad².
_BLUR2_UNIT = 1e-7
#: The unit of the terms of the shift, in rad.
_SHIFT_UNIT = 1e-3


class _Deflection(NamedTuple):
    """A shower in the geomagnetic field. The vectors are in the fit frame."""

    #: The unit vector along the axis.
    axis: Vector
    #: The position of the barycentre, in m.
    barycentre: Vector
    #: The field × the axis, in µT. It lies along the Lorentz force, and its length is B.
    force: Vector
    #: τ, in 1/µT².
    tau: float
    #: s, the strength of the terms that do not depend on φ.
    strength: float


@subroutine
def _describe_deflection(
    air: AtmosphereTable, fit_frame: Record, parameters: np.ndarray
) -> _Deflection:
    axis = shower_axis(parameters)
    barycentre = shower_barycentre(parameters)
    altitude, _ = locate_maximum(air, fit_frame, parameters)  # in m above sea level
    log_density, _ = interpolate_table(air.log_density, altitude)
    tau = min(TYPICAL_DENSITY / math.exp(log_density), _MAX_THINNESS) / _FIELD_UNIT**2
    force = cross(as_vector(fit_frame.field), axis)
    strength = (dot(force, force) - _REFERENCE_FIELD**2) * tau
    return _Deflection(axis, barycentre, force, tau, strength)


@subroutine
def _view_from_telescope(deflection: _Deflection, telescope: Vector) -> tuple[Vector, float, float]:
    """Return the direction across a telescope's image times √w, P cos 2φ, and P sin 2φ."""
    axis, barycentre, force, tau, _ = deflection
    # This vector has the length D.
    normal = cross(axis, add_scaled(barycentre, -1.0, telescope))
    scale = 1 / math.sqrt(dot(normal, normal) + _NEAR_AXIS_IMPACT2)
    across_image = add_scaled((0.0, 0.0, 0.0), scale, normal)
    force_along = dot(cross(across_image, axis), force)  # √w B cos φ
    force_across = dot(across_image, force)  # √w B sin φ
    p_cos = (force_along**2 - force_across**2) * tau
    p_sin = 2 * force_along * force_across * tau
    return across_image, p_cos, p_sin


@subroutine
def _stretch_block(c: np.ndarray, deflection: _Deflection, block: Record) -> None:
    """Apply the terms with the constants c₀ to c₈ to the pixels of one block."""
    axis = deflection.axis
    strength = deflection.strength
    # The pixels of a telescope follow each other, so its view is computed only at the first.
    telescope = -1
    across_image = (0.0, 0.0, 0.0)
    p_cos = p_sin = 0.0
    for i in range(block.count):
        if block.telescope[i] != telescope:
            telescope = block.telescope[i]
            position = (block.telescope_x[i], block.telescope_y[i], block.telescope_z[i])
            across_image, p_cos, p_sin = _view_from_telescope(deflection, position)

        epsilon2 = (block.x[i] - axis[0]) ** 2 + (block.y[i] - axis[1]) ** 2
        x = smaller(_X_PER_RADIAN * math.sqrt(epsilon2), _MAX_X)
        log_brightening = strength * (c[0] + c[1] * x) + p_cos * (c[2] + x * (c[3] + c[4] * x))
        block.acceptance[i] *= math.exp(log_brightening)

        blur2 = block.blur2[i] + _BLUR2_UNIT * (c[5] * strength + c[6] * p_cos)
        block.blur2[i] = max(blur2, 0.0)

        shift = _SHIFT_UNIT * p_sin * (c[7] + c[8] * x)
        block.x[i] += shift * across_image[0]
        block.y[i] += shift * across_image[1]
        block.z[i] += shift * across_image[2]


@kernel
def apply_geomagnetic_stretch(
    constants: np.ndarray,
    air: AtmosphereTable,
    fit_frames: np.ndarray,
    parameters: np.ndarray,
    pixels: PixelBlocks,
) -> None:
    """Change the pixels, so that a symmetric shower gives them the light of a stretched one.

    Parameters
    ----------
    constants
        c₀ to c₈, in the order of `GEOMAGNETIC_TERMS`.
    air
        The atmosphere.
    fit_frames
        Records of ``FIT_FRAME_DTYPE``, shape (n_events,). An event with a field of NaN is skipped.
    parameters
        Shower parameters near the minimum, shape (n_events, 8). An event with NaN is skipped.
    pixels
        The events' pixels, which are changed in place. Blocks of peak times stay as they are.
    """
    for event in range(len(fit_frames)):
        fit_frame = fit_frames[event]
        blocks = pixels.blocks[pixels.first_block[event] : pixels.first_block[event + 1]]
        if len(blocks) == 0 or not is_finite(fit_frame.field[0] + parameters[event, SOURCE_X]):
            continue
        deflection = _describe_deflection(air, fit_frame, parameters[event])
        for block in blocks:
            if block.role != ROLE_TIMES:
                _stretch_block(constants, deflection, block)
