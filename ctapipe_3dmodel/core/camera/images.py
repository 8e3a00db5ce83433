"""What the core is given: an array of telescopes, and a batch of events."""

from typing import NamedTuple

import numpy as np

TELESCOPE = np.dtype(
    [
        ("position", "f8", 3),  # on the ground
        ("first_pixel", "i8"),  # its camera's place in Array.pixels
        ("n_pixels", "i8"),
        ("collection_area", "f8"),  # mirror area times relative efficiency
        ("picture_threshold", "f8"),
        ("boundary_threshold", "f8"),
        ("stray_distance", "f8"),  # of a pair of pixels from the rest of the image
        ("saturation_level", "f8"),
        ("charge_width", "f8"),
        ("pedestal_width", "f8"),
        ("single_pe_width", "f8"),
        ("blur", "f8"),  # of the optics on axis, one standard deviation
        ("blur_growth", "f8"),  # per radian off axis, added in quadrature
    ]
)

MAX_NEIGHBOURS = 8
CAMERA_PIXEL = np.dtype(
    [
        ("direction", "f8", 3),  # unit vector, in the tilted frame of the pointing
        ("solid_angle", "f8"),
        ("neighbours", "i4", MAX_NEIGHBOURS),  # within the camera; -1 ends the list
        ("broken", "?"),  # in every event
        ("at_edge", "?"),
    ],
    align=True,
)

IMAGE = np.dtype(
    [
        ("telescope", "i8"),  # index into Array.telescopes
        ("first_charge", "i8"),  # its place in Batch.charge and Batch.flags; -1 without
        ("first_pedestal", "i8"),  # its place in Batch.pedestal; -1 without
        ("altitude", "f8"),  # of the telescope's pointing
        ("azimuth", "f8"),
    ]
)

EVENT = np.dtype(
    [
        ("first_image", "i8"),
        ("n_images", "i8"),
        ("n_triggered", "i8"),  # the paper's n_T
        ("status", "i8"),  # other than OK if the event is not to be fitted
        ("altitude", "f8"),  # of the array's pointing; NaN if unknown
        ("azimuth", "f8"),
        ("hint", "f8", 4),  # altitude, azimuth, core x and y of a further start, or NaN
    ]
)

#: Bits of Batch.flags.
BROKEN, SATURATED, IN_MASK = 1, 2, 4


class Array(NamedTuple):
    """The instrument."""

    telescopes: np.ndarray  # TELESCOPE
    pixels: np.ndarray  # CAMERA_PIXEL, camera after camera


class Batch(NamedTuple):
    """Any number of events. One event is a batch of one."""

    events: np.ndarray  # EVENT
    images: np.ndarray  # IMAGE, event after event, in the order of the telescopes
    charge: np.ndarray  # float32
    flags: np.ndarray  # uint8, one for each charge
    pedestal: np.ndarray  # float32 widths; NaN falls back on the telescope's
