"""What the core is given: an array of telescopes, and a batch of events."""

from typing import NamedTuple

import numpy as np

#: What a calibration learns of each type of telescope, and its value before that.
DEFAULT_RESPONSE = {
    "light_yield": 1.0,  # photoelectrons per photon, relative to the light model's
    "extra_blur2": 0.0,  # added to the variance of the optics on axis, in mrad²
    "extra_growth2": 0.0,  # and that much more 1° off axis
    "clumping": 0.5,  # the likelihood's c
    "relative_variance": 0.03,  # and its v
    "typical_width": 1.15,  # of the pedestal, at the lowest NSB
    # A pixel of charge q has a time of variance
    # floor² + (photon² + (spread × the image's duration)²) / q + (noise × pedestal / q)².
    "time_floor": 0.5,
    "time_photon": 1.2,
    "time_spread": 0.5,
    "time_noise": 4.0,
    "trigger_level": 0.0,  # light around the maximum at which half of the showers trigger
    "trigger_softness": 0.3,  # of that step, in ln; a level of 0 means that it is unknown
}

MAX_NEIGHBOURS, MAX_PATCHES = 8, 32
TELESCOPE_DTYPE = np.dtype(
    [
        ("position", "f8", 3),  # on the ground
        ("first_pixel", "i8"),  # its camera's place in Array.pixels
        ("n_pixels", "i8"),
        ("n_patches", "i8"),
        ("patch_ends", "i8", MAX_PATCHES),  # in its part of Array.by_patch
        ("radius", "f8"),  # of the field of view
        ("solid_angle", "f8"),  # of a mean pixel
        ("collection_area", "f8"),  # mirror area times relative efficiency
        ("picture_threshold", "f8"),
        ("boundary_threshold", "f8"),
        ("fixed_thresholds", "i8"),  # if not, they follow the noise
        ("stray_distance", "f8"),  # of a small island from the rest of the image
        ("saturation_level", "f8"),
        ("charge_width", "f8"),
        ("pedestal_level", "f8"),  # NaN if it is to be measured
        ("pedestal_width", "f8"),  # likewise
        ("single_pe_width", "f8"),
        ("blur", "f8"),  # of the optics on axis, one standard deviation
        ("blur_growth", "f8"),  # per radian off axis, added in quadrature
        *((name, "f8") for name in DEFAULT_RESPONSE),
    ]
)

CAMERA_PIXEL_DTYPE = np.dtype(
    [
        ("direction", "f8", 3),  # unit vector, in the tilted frame of the pointing
        ("solid_angle", "f8"),
        ("neighbours", "i4", MAX_NEIGHBOURS),  # within the camera; -1 ends the list
        ("at_edge", "?"),
    ],
    align=True,
)

IMAGE_DTYPE = np.dtype(
    [
        ("telescope", "i8"),  # index into Array.telescopes
        ("first_charge", "i8"),  # its place in Batch.charge, .time and .flags; -1 without
        ("first_pedestal", "i8"),  # its place in Batch.pedestal; -1 without
        ("altitude", "f8"),  # of the telescope's pointing
        ("azimuth", "f8"),
    ]
)

EVENT_DTYPE = np.dtype(
    [
        ("first_image", "i8"),
        ("n_images", "i8"),
        ("n_triggered", "i8"),  # the paper's n_T
        ("status", "i8"),  # other than OK if the event is not to be fitted
        ("altitude", "f8"),  # of the array's pointing; NaN if unknown
        ("azimuth", "f8"),
        ("hint", "f8", 4),  # altitude, azimuth, core x and y of a further start, or NaN
        ("field", "f8", 3),  # geomagnetic, in µT on the ground's axes; NaN if unknown
    ]
)

#: Bits of Batch.flags.
FLAG_BROKEN, FLAG_SATURATED, FLAG_IN_MASK = 1, 2, 4


class TelescopeArray(NamedTuple):
    """The instrument."""

    telescopes: np.ndarray  # TELESCOPE
    pixels: np.ndarray  # CAMERA_PIXEL, camera after camera
    broken: np.ndarray  # uint8 for each of them: BROKEN in every event, or 0
    patch: np.ndarray  # uint8 for each: the part of its camera that shares a pedestal
    by_patch: np.ndarray  # uint32: each camera's pixels, patch after patch


class CameraBuffers(NamedTuple):
    """Buffers for one camera's pixels, and one more."""

    labels: np.ndarray  # uint8
    places: np.ndarray  # int32

    @classmethod
    def for_cameras(cls, array: TelescopeArray) -> "CameraBuffers":
        """Return enough for any camera of an array."""
        size = len(array.pixels) + 1
        return cls(np.empty(size, np.uint8), np.empty(size, np.int32))


class Batch(NamedTuple):
    """Any number of events. One event is a batch of one."""

    events: np.ndarray  # EVENT
    images: np.ndarray  # IMAGE, event after event, in the order of the telescopes
    charge: np.ndarray  # float32
    time: np.ndarray  # float32 nanoseconds, one for each charge; constant or NaN if unknown
    flags: np.ndarray  # uint8, one for each charge
    pedestal: np.ndarray  # float32: a camera's levels, then its widths; NaN where unknown
    non_triggered: np.ndarray  # (event, telescope): it observed, and did not trigger

    def event_indices(self) -> np.ndarray:
        """Return the event of each image."""
        return np.repeat(np.arange(len(self.events)), self.events["n_images"])
