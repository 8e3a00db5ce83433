"""The check of whether a converged fit is a shower that could have made the images.

The *offset* is the angle between the fitted direction and the mean pointing. "Altitude" here is a
height above sea level. All limits are chosen values. Tighter ones would reject more failed fits,
and also real showers with a large error.
"""

import math

from ..geometry.atmosphere_table import MIN_COS_ZENITH, AtmosphereTable
from ..numerics.compiled import Record, subroutine
from ..status import Status

#: A direction further than this from the pointing is unphysical for any camera, in radians.
_MAX_OFFSET = math.radians(30)
#: The largest offset of a shower that the cameras can see, in radii of their field of view. The
#: next two constants give a second limit, and the smaller one applies.
_MAX_OFFSET_IN_CAMERA_RADII = 2.7
#: How far beyond the cameras' edge the direction may lie with several images, in radians.
_MAX_BEYOND_EDGE_STEREO = math.radians(5)
#: How far beyond the cameras' edge the direction may lie with a single image, in radians.
_MAX_BEYOND_EDGE_SINGLE = math.radians(1)
#: No shower has its maximum above this altitude at any zenith angle, in metres above sea level.
_MAX_ALTITUDE_OF_MAXIMUM = 30_000.0


@subroutine
def check_plausibility(
    atmosphere: AtmosphereTable,
    fit_frame: Record,
    offset: float,
    cos_zenith: float,
    altitude_of_maximum: float,
) -> int:
    """Find the status of a fit that has converged.

    Parameters
    ----------
    atmosphere
        The atmosphere, which knows the altitude of the ground.
    fit_frame
        The event's `FIT_FRAME_DTYPE` record, with the radius of its field of view.
    offset
        Angle between the fitted direction and the mean pointing, in radians.
    cos_zenith
        Cosine of the fitted direction's zenith angle.
    altitude_of_maximum
        Altitude of the fitted shower maximum above sea level, in metres.

    Returns
    -------
    int
        The value of ``OK``, ``UNPHYSICAL``, ``OUTSIDE_FIELD`` or ``OUTSIDE_ATMOSPHERE``. A
        direction within about 3° of the horizon, or below it, is ``UNPHYSICAL`` at any offset.
    """
    if offset > _MAX_OFFSET or cos_zenith < MIN_COS_ZENITH:
        return Status.UNPHYSICAL.value

    is_single_image = fit_frame.n_used_images == 1
    margin = _MAX_BEYOND_EDGE_SINGLE if is_single_image else _MAX_BEYOND_EDGE_STEREO
    max_offset = min(_MAX_OFFSET_IN_CAMERA_RADII * fit_frame.radius, fit_frame.radius + margin)
    if offset > max_offset:
        return Status.OUTSIDE_FIELD.value

    if not atmosphere.ground < altitude_of_maximum < _MAX_ALTITUDE_OF_MAXIMUM:
        return Status.OUTSIDE_ATMOSPHERE.value
    return Status.OK.value
