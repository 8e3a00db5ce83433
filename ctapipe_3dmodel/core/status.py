"""Why an event has, or lacks, a reconstruction."""

from enum import IntEnum


class Status(IntEnum):
    """The values of the ``status`` column. Only ``OK`` goes with ``is_valid``."""

    #: The fit converged.
    OK = 0
    #: Too few telescopes have an image left after cleaning.
    TOO_FEW_IMAGES = 1
    #: The images are parallel and show no parallax, so nothing fixes the shower.
    PARALLEL_IMAGES = 2
    #: The minimiser ran out of iterations, or met a value that is not finite.
    NOT_CONVERGED = 3
    #: The minimum lies far outside the field of view or below the horizon.
    UNPHYSICAL = 4
    #: A pedestal, flat-field, muon or other event that is no array trigger on a shower.
    NOT_A_SHOWER = 5
    #: Too few of the telescopes with an image point at a known place in the sky.
    NO_POINTING = 6
    #: The event has more pixels to fit than ``max_pixels``.
    TOO_MANY_PIXELS = 7
    #: The event has telescope data, but no pixel charges.
    NO_IMAGES = 8
    #: The maximum lies below the ground or over 30 km high, where no shower develops.
    OUTSIDE_ATMOSPHERE = 9
    #: The direction lies so far outside the cameras that no shower from there is seen.
    OUTSIDE_FIELD = 10
    #: Light or saturation fills a camera, and too few other images are left.
    CAMERA_LIT = 11
    #: The refined fit accounts for under a fifth of the light, and takes the rest as stray.
    UNEXPLAINED = 12


#: In place of a status within the core: an event that one step is to leave out. No row holds it.
SKIPPED = len(Status)
