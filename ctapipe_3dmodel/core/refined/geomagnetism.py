"""How the Earth's field stretches a shower, along the direction of the Lorentz force.

The light model is symmetric about the axis. Seen from one telescope, the stretch makes an
image brighter or fainter, wider or narrower, and turns it. These are small, so they are
worked out once, near the minimum, and folded into the pixels.
"""

import math

import numpy as np

from ..camera.pixel_blocks import ROLE_TIMES, PixelBlocks
from ..geometry.atmosphere_table import AtmosphereTable, interpolate_table, locate_maximum
from ..geometry.parameters import shower_axis, shower_barycentre
from ..geometry.vectors import add_scaled, as_vector, cross, dot
from ..numerics.compiled import kernel
from ..numerics.vector_math import exp, is_finite, smaller
from .shape import TYPICAL_DENSITY

#: With S the squared field across the axis, φ the telescope's azimuth about the axis from
#: the force, and x the angle to the axis over 20 mrad, the constants multiply
GEOMAGNETIC_TERMS = (
    *("light", "light_x", "light_cos", "light_cos_x", "light_cos_x2"),  # S, S cos 2φ in ln q
    *("blur", "blur_cos"),  # the same in the blur's variance, in 0.1 mrad²
    *("turn", "turn_x"),  # S sin 2φ in a shift across the image, in mrad
)
#: S is 1 for this field in µT, at the typical density. It counts from the second, which
#: stands for a field that is unknown.
_UNIT, _USUAL = 30.0, 20.0


@kernel
def apply_geomagnetic_stretch(
    constants: np.ndarray,
    air: AtmosphereTable,
    fit_frames: np.ndarray,
    parameters: np.ndarray,
    pixels: PixelBlocks,
) -> None:
    """Change the pixels so that a symmetric shower gives them the light of a stretched one."""
    c = constants
    for event in range(len(fit_frames)):
        fit_frame, where = fit_frames[event], parameters[event]
        first, stop = pixels.first_block[event], pixels.first_block[event + 1]
        if first == stop or not is_finite(fit_frame.field[0] + where[0]):
            continue
        axis, centre = shower_axis(where), shower_barycentre(where)
        density = math.exp(
            interpolate_table(air.log_density, locate_maximum(air, fit_frame, where)[0])[0]
        )
        thinness = min(TYPICAL_DENSITY / density, 3.0) / _UNIT**2
        force = cross(as_vector(fit_frame.field), axis)
        strength = (dot(force, force) - _USUAL**2) * thinness
        for block in pixels.blocks[first:stop]:
            telescope, cos, sin, normal = -1, 0.0, 0.0, (0.0, 0.0, 0.0)
            for i in range(0 if block.role == ROLE_TIMES else block.count):
                if block.telescope[i] != telescope:
                    telescope = block.telescope[i]
                    place = block.telescope_x[i], block.telescope_y[i], block.telescope_z[i]
                    normal = cross(axis, add_scaled(centre, -1.0, place))
                    # A telescope close to the axis sees the shower from no side.
                    normal = add_scaled(
                        (0.0, 0.0, 0.0), 1 / math.sqrt(dot(normal, normal) + 400), normal
                    )
                    along, across = dot(cross(normal, axis), force), dot(normal, force)
                    cos, sin = (along**2 - across**2) * thinness, 2 * along * across * thinness
                angle2 = (block.x[i] - axis[0]) ** 2 + (block.y[i] - axis[1]) ** 2
                x = smaller(50 * math.sqrt(angle2), 2.5)
                brighter = strength * (c[0] + c[1] * x) + cos * (c[2] + x * (c[3] + c[4] * x))
                block.acceptance[i] *= exp(np.float32(brighter))
                block.blur2[i] = max(block.blur2[i] + 1e-7 * (c[5] * strength + c[6] * cos), 0.0)
                shift = 1e-3 * sin * (c[7] + c[8] * x)
                block.x[i] += shift * normal[0]
                block.y[i] += shift * normal[1]
                block.z[i] += shift * normal[2]
