"""The inputs of the fit: an array of telescopes, and a batch of events.

Compiled code cannot read ctapipe's containers, so both are flat NumPy arrays. Items of varying
length, such as cameras and images, are stored one after the other. A record then holds the index
of its first element: ``first_pixel``, ``first_image`` or ``first_charge``.
"""

from typing import NamedTuple

import numpy as np

from ..numerics.compiled import Record, subroutine

#: The response of a telescope type: the quantities that a calibration fits for each type, with
#: the values that hold without a calibration. The keys are stored in calibration files.
DEFAULT_RESPONSE = {
    # Photoelectrons per photon, relative to the number that the light model assumes.
    "light_yield": 1.0,
    # Variance that is added to the optical PSF on the optical axis, in mrad².
    "extra_blur2": 0.0,
    # Further variance of the PSF at 1° off axis, in mrad². It grows with the angle squared.
    "extra_growth2": 0.0,
    # c of the refined likelihood: the excess Fano factor of photons that arrive in clumps.
    "clumping": 0.5,
    # v of the refined likelihood: a bright pixel's variance divided by its squared charge.
    "relative_variance": 0.03,
    # Pedestal width at the lowest NSB, in p.e.
    "typical_width": 1.15,
    # The next four give the variance of the peak time of a pixel with the charge q:
    #     time_floor² + (time_photon² + (time_spread × the image's duration)²) / q
    #     + (time_noise × pedestal width / q)²
    # The duration is the standard deviation of the image's peak times.
    # Time resolution of a very bright pixel, in ns.
    "time_floor": 0.5,
    # Time resolution for a single photoelectron, in ns.
    "time_photon": 1.2,
    # Scatter of the photons' arrival times in one pixel, as a fraction of the image's duration.
    "time_spread": 0.5,
    # Time jitter from noise at a signal-to-noise ratio of 1, in ns.
    "time_noise": 4.0,
    # Light from around the shower maximum at which half of the showers trigger, in p.e.
    # 0 means that the level is unknown.
    "trigger_level": 0.0,
    # Width of the logistic rise of the trigger probability, in the natural logarithm of the light.
    "trigger_softness": 0.3,
}

#: Room in a pixel's list of neighbours: enough for square pixels with their diagonals.
MAX_NEIGHBOURS = 8
#: Maximum number of patches in a camera. A patch is a compact group of pixels, usually about 64,
#: whose pedestal is measured together. A camera that would need more patches gets larger ones.
MAX_PATCHES = 32

#: One telescope.
TELESCOPE_DTYPE = np.dtype(
    [
        # Position in the ground frame, in metres.
        ("position", "f8", 3),
        # Index of the camera's first pixel in the per-pixel arrays of TelescopeArray.
        ("first_pixel", "i8"),
        # Number of pixels in the camera.
        ("n_pixels", "i8"),
        # Number of patches in the camera.
        ("n_patches", "i8"),
        # For each patch, the index at which it ends in the camera's part of
        # TelescopeArray.by_patch.
        ("patch_ends", "i8", MAX_PATCHES),
        # Radius of the field of view, in radians.
        ("radius", "f8"),
        # Mean solid angle of a pixel, in steradians.
        ("solid_angle", "f8"),
        # Mirror area times relative optical efficiency, in m².
        ("collection_area", "f8"),
        # Picture (upper) threshold of the cleaning, in p.e.
        ("picture_threshold", "f8"),
        # Boundary (lower) threshold of the cleaning, in p.e.
        ("boundary_threshold", "f8"),
        # 1 if these two thresholds are used as they are, 0 if the thresholds follow the pedestal.
        # In that case the two are lower limits in the paper's cleaning, and unused in the refined.
        ("fixed_thresholds", "i8"),
        # Angle from the rest of the image beyond which a small island is dropped, in radians.
        # The refined model's cleaning uses half of it.
        ("stray_distance", "f8"),
        # Charge at and above which a pixel is saturated, in p.e.
        ("saturation_level", "f8"),
        # σ of the paper's likelihood: the width of the photomultiplier's response, in p.e.
        ("charge_width", "f8"),
        # Pedestal level that the user has set, in p.e.; NaN to use the measured one.
        ("pedestal_level", "f8"),
        # Pedestal width that the user has set, in p.e.; NaN to use the measured one.
        ("pedestal_width", "f8"),
        # σ_pe of the refined likelihood: the width of the single-photoelectron response, in p.e.
        ("single_pe_width", "f8"),
        # Standard deviation of the optical PSF on the optical axis, in radians.
        ("blur", "f8"),
        # Growth of the PSF per radian off axis, in radians. It is added in quadrature.
        ("blur_growth", "f8"),
        # The response of the telescope's type; see DEFAULT_RESPONSE.
        *((name, "f8") for name in DEFAULT_RESPONSE),
    ]
)

#: One pixel of a camera.
CAMERA_PIXEL_DTYPE = np.dtype(
    [
        # Line of sight: a unit vector in the tilted frame of the telescope's pointing.
        ("direction", "f8", 3),
        # Solid angle, in steradians.
        ("solid_angle", "f8"),
        # Indices of the neighbours within the camera. The list is filled up with -1.
        ("neighbours", "i4", MAX_NEIGHBOURS),
        # Whether the pixel is one of the camera's outermost.
        ("at_edge", "?"),
    ],
    align=True,
)

#: One triggered telescope in one event.
IMAGE_DTYPE = np.dtype(
    [
        # Index into TelescopeArray.telescopes.
        ("telescope", "i8"),
        # Index of the first pixel in Batch.charge, .time and .flags; -1 if there are no charges,
        # or if the image is not to be used.
        ("first_charge", "i8"),
        # Index of the first value in Batch.pedestal; -1 if the monitoring gives no pedestal.
        ("first_pedestal", "i8"),
        # Altitude of the telescope's pointing, in radians.
        ("altitude", "f8"),
        # Azimuth of the telescope's pointing, in radians.
        ("azimuth", "f8"),
    ]
)

#: One array event.
EVENT_DTYPE = np.dtype(
    [
        # Index of the event's first record in Batch.images.
        ("first_image", "i8"),
        # Number of the event's records in Batch.images.
        ("n_images", "i8"),
        # Number of triggered telescopes, the paper's n_T.
        ("n_triggered", "i8"),
        # A value of Status. Only an event with Status.OK is fitted.
        ("status", "i8"),
        # Altitude of the array's pointing, in radians; NaN if unknown.
        ("altitude", "f8"),
        # Azimuth of the array's pointing, in radians; NaN if unknown.
        ("azimuth", "f8"),
        # Another reconstructor's result, as a further start of the fit: altitude and azimuth in
        # radians, then the core's x and y in metres. NaN if there is none.
        ("hint", "f8", 4),
        # Geomagnetic field in the ground frame, in µT; NaN if unknown.
        ("field", "f8", 3),
    ]
)

#: Bit of `Batch.flags`: the pixel is broken and must not be used.
FLAG_BROKEN = 1
#: Bit of `Batch.flags`: the pixel status says that the pixel is saturated.
FLAG_SATURATED = 2
#: Bit of `Batch.flags`: the pixel is in the cleaning mask that came with the event.
FLAG_IN_MASK = 4


class TelescopeArray(NamedTuple):
    """The instrument. The four per-pixel arrays hold one camera after the other."""

    #: `TELESCOPE_DTYPE`, shape (n_telescopes,).
    telescopes: np.ndarray
    #: `CAMERA_PIXEL_DTYPE`, for each pixel.
    pixels: np.ndarray
    #: uint8, for each pixel: `FLAG_BROKEN` if it is broken in every event, else 0.
    broken: np.ndarray
    #: uint8, for each pixel: the number of its patch within the camera.
    patch: np.ndarray
    #: uint32: the indices of each camera's pixels, sorted by patch.
    by_patch: np.ndarray


class SingleCamera(NamedTuple):
    """One camera's part of the per-pixel arrays of `TelescopeArray`, under the same names."""

    pixels: np.ndarray
    broken: np.ndarray
    patch: np.ndarray
    by_patch: np.ndarray


@subroutine
def select_camera(array: TelescopeArray, telescope: Record) -> SingleCamera:
    """Return views of the pixels of one telescope."""
    start = telescope.first_pixel
    stop = start + telescope.n_pixels
    return SingleCamera(
        array.pixels[start:stop],
        array.broken[start:stop],
        array.patch[start:stop],
        array.by_patch[start:stop],
    )


class CameraBuffers(NamedTuple):
    """Working memory that a kernel reuses for every image."""

    #: uint8: a label for each pixel. The last element is spare, so that writing to the missing
    #: neighbour -1 does no harm.
    labels: np.ndarray
    #: int32: room for a list of pixel indices.
    indices: np.ndarray

    @classmethod
    def for_cameras(cls, array: TelescopeArray) -> "CameraBuffers":
        """Allocate buffers that are large enough for any camera of an array."""
        size = len(array.pixels) + 1
        return cls(labels=np.empty(size, np.uint8), indices=np.empty(size, np.int32))


class Batch(NamedTuple):
    """Any number of events. The event loop uses batches of one event."""

    #: `EVENT_DTYPE`, shape (n_events,).
    events: np.ndarray
    #: `IMAGE_DTYPE`, shape (n_images,): event after event, each in the order of the telescopes.
    images: np.ndarray
    #: float32: the charge of each pixel of each image, in p.e.
    charge: np.ndarray
    #: float32, like ``charge``: peak times in ns. Constant or NaN in an image without times.
    time: np.ndarray
    #: uint8, like ``charge``: the ``FLAG_*`` bits.
    flags: np.ndarray
    #: float32: pedestals from the monitoring, in p.e. The levels of all pixels of a camera are
    #: followed by their widths. NaN where unknown.
    pedestal: np.ndarray
    #: bool, shape (n_events, n_telescopes): the telescope was observing, but did not trigger.
    non_triggered: np.ndarray

    def event_indices(self) -> np.ndarray:
        """Return the index of the event of each image, shape (n_images,)."""
        return np.repeat(np.arange(len(self.events)), self.events["n_images"])
