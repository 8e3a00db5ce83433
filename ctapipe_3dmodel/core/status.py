"""The status codes, which say why an event has a reconstruction or has none."""

from enum import IntEnum


class Status(IntEnum):
    """The values of the ``status`` column. ``is_valid`` is true only for ``OK``."""

    #: The fit converged on a possible shower.
    OK = 0
    #: Too few telescopes have an image left after cleaning.
    TOO_FEW_IMAGES = 1
    #: The images are parallel and show no parallax, so they do not determine the shower axis.
    PARALLEL_IMAGES = 2
    #: No start of the minimiser converged within ``max_iterations``, or the minimum has no
    #: covariance matrix, or the likelihood or a result is not finite.
    NOT_CONVERGED = 3
    #: The fitted direction is over 30° from the pointing, or less than about 3° above the
    #: horizon (cosine of the zenith angle below 0.05).
    UNPHYSICAL = 4
    #: The event is not an array trigger on a shower, but a pedestal, flat-field, muon or other
    #: such event.
    NOT_A_SHOWER = 5
    #: Too few of the telescopes with an image have a known pointing above the horizon, or one
    #: of them points over 45° from their mean pointing.
    NO_POINTING = 6
    #: The event has more pixels to fit than ``max_pixels``.
    TOO_MANY_PIXELS = 7
    #: The event has telescope data, but no pixel charges.
    NO_IMAGES = 8
    #: The fitted shower maximum is below the ground or over 30 km above sea level.
    OUTSIDE_ATMOSPHERE = 9
    #: The fitted direction is so far outside the field of view that the cameras could not see
    #: a shower from there.
    OUTSIDE_FIELD = 10
    #: Light or saturation fills a whole camera, and too few other images are left.
    CAMERA_LIT = 11
    #: The refined fit predicts less than a fifth of the measured charge in the fitted pixels.
    UNEXPLAINED = 12


#: An internal code in place of a status. It marks events that one step of the fit or of the
#: training must leave out, and never appears in a DL2 row.
SKIPPED = len(Status)
