"""The status codes, which say why an event has a reconstruction or has none."""

from enum import IntEnum


class Status(IntEnum):
    """The values of the ``status`` column. ``is_valid`` is true only for ``OK``."""

    #: The fit converged.
    OK = 0
    #: Too few telescopes have an image left after cleaning.
    TOO_FEW_IMAGES = 1
    #: The images are parallel and show no parallax, so they do not determine the shower axis.
    PARALLEL_IMAGES = 2
    #: The minimiser reached ``max_iterations``, or met a value that is not finite.
    NOT_CONVERGED = 3
    #: The fitted direction is over 30° from the pointing, or at or below the horizon.
    UNPHYSICAL = 4
    #: The event is not an array trigger on a shower, but a pedestal, flat-field, muon or other
    #: such event.
    NOT_A_SHOWER = 5
    #: Too few of the telescopes with an image have a known pointing above the horizon, or their
    #: pointings are too far apart.
    NO_POINTING = 6
    #: The event has more pixels to fit than ``max_pixels``.
    TOO_MANY_PIXELS = 7
    #: The event has telescope data, but no pixel charges.
    NO_IMAGES = 8
    #: The fitted shower maximum is below the ground or over 30 km high, where no shower develops.
    OUTSIDE_ATMOSPHERE = 9
    #: The fitted direction is so far outside the field of view that the cameras could not see
    #: a shower from there.
    OUTSIDE_FIELD = 10
    #: Light or saturation fills a whole camera, and too few other images are left.
    CAMERA_LIT = 11
    #: The refined fit explains less than a fifth of the measured charge, and treats the rest as
    #: stray light.
    UNEXPLAINED = 12


#: An internal code in place of a status. It marks events that one step of the fit or of the
#: training must leave out, and never appears in a DL2 row.
SKIPPED = len(Status)
