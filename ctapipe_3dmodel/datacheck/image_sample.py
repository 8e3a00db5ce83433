"""Extract from fitted events the images and pixels that the data check measures.

The *fit frame* of an event is the tilted frame of its telescopes' mean pointing, as in the
subpackage ``core``. Its x axis points towards lower altitude angles, and its y axis towards lower
azimuth. Positions in the field of view are complex numbers x + iy, in radians. Multiplying by a
complex number of modulus 1 rotates a position, and dividing by it rotates the position back.
"""

from typing import NamedTuple

import numpy as np

from ..core.camera.bad_pixels import PIXEL_GOOD
from ..core.camera.fit_frame import PreparedBatch
from ..core.geometry.atmosphere_table import ALTITUDES, REFRACTIVITY_PER_DENSITY, AtmosphereTable
from ..core.geometry.parameters import LOG_DISTANCE, SOURCE_X, SOURCE_Y
from ..core.pipeline import FitStage
from ..core.refined.arrival_times import SPEED_OF_LIGHT_M_PER_NS
from ..core.status import Status

#: A neighbour is dark if a pixel has more than this many times its charge. Chosen: with a lower
#: ratio, the steep edges of ordinary images would count more often.
_DARK_NEIGHBOUR_RATIO = 30
#: `ThinningSampler` extracts the pixels of only one image out of this many. Chosen: the pixels take
#: most of the time of the extraction.
_SAMPLER_PIXEL_STRIDE = 2

#: One cleaned image. Positions and angles are in the fit frame of its event.
SAMPLE_IMAGE_DTYPE = np.dtype(
    [
        ("event", "i8"),  # numbered across the whole sample
        ("index_in_batch", "i8"),  # into Batch.images
        ("telescope", "i8"),  # index into TelescopeArray.telescopes
        ("position", "f8", 3),  # of the telescope, in m; z points along the line of sight
        ("camera_centre", "c16"),  # where the telescope is stated to point
        ("camera_x_axis", "c16"),  # a direction, of modulus 1
        # The Hillas parameters, in p.e. and radians:
        ("centroid", "c16"),
        ("intensity", "f8"),
        ("length", "f8"),
        ("width", "f8"),
        ("psi", "f8"),
        ("edge_fraction", "f8"),  # of the intensity, in the outermost pixels of the camera
        ("time_gradient", "f8"),  # along psi, in ns/rad; NaN without peak times
        # Of the pixels without shower light; NaN in a zero-suppressed image:
        ("time_spread", "f8"),  # mean |difference| of two peak times, in ns; NaN without times
        ("pedestal_width", "f8"),  # in p.e.
        # From the stereo fit. If that is not valid, impact and expected gradient are NaN.
        ("source", "c16"),  # the fitted direction of the shower
        ("impact", "f8"),  # distance of the shower axis from the telescope, in m
        ("impact_uncert", "f8"),
        ("expected_time_gradient", "f8"),  # along the line away from "source", in ns/rad
        # ln(measured charge / fitted charge). It is 0 unless `run_sampling` fills it in.
        ("log_light_ratio", "f8"),
    ]
)

#: One pixel of a cleaned image. Charges are in p.e. above the pedestal.
SAMPLE_PIXEL_DTYPE = np.dtype(
    [
        ("image", "i8"),  # index into ImageSample.images
        ("pixel", "i4"),  # index into TelescopeArray.pixels
        ("charge", "f4"),
        ("signal_to_noise", "f4"),  # charge / pedestal width
        ("longitudinal", "f4"),  # distance from the centroid along the image axis, in rad
        ("time_residual", "f4"),  # peak time minus the image's linear time profile, in ns, or NaN
        # Of the neighbouring pixels that work:
        ("neighbour_charge", "f4"),  # their mean charge
        ("n_neighbours", "i1"),
        ("n_dark_neighbours", "i1"),
    ]
)


class ImageSample(NamedTuple):
    """Cleaned images and their pixels."""

    #: Of `SAMPLE_IMAGE_DTYPE`, sorted by event.
    images: np.ndarray
    #: Of `SAMPLE_PIXEL_DTYPE`, sorted by image.
    pixels: np.ndarray

    def select(self, keep_image: np.ndarray) -> "ImageSample":
        """Return the images of a boolean mask, with their pixels."""
        pixels = self.pixels[keep_image[self.pixels["image"]]]
        new_image_index = np.cumsum(keep_image) - 1
        pixels["image"] = new_image_index[pixels["image"]]
        return ImageSample(self.images[keep_image], pixels)

    def telescope_of_pixels(self) -> np.ndarray:
        """Return the telescope index of each row of `pixels`."""
        return self.images["telescope"][self.pixels["image"]]


def concatenate_samples(samples: list[ImageSample]) -> ImageSample:
    """Join any number of samples, whose event numbers must already be distinct and rising."""
    image_parts = [np.empty(0, SAMPLE_IMAGE_DTYPE)]
    pixel_parts = [np.empty(0, SAMPLE_PIXEL_DTYPE)]
    for sample in samples:
        image_parts.append(sample.images)
        pixel_parts.append(sample.pixels)
    n_images = np.array([len(part) for part in image_parts])
    n_pixels = np.array([len(part) for part in pixel_parts])
    first_image = np.cumsum(n_images) - n_images

    pixels = np.concatenate(pixel_parts)
    pixels["image"] += np.repeat(first_image, n_pixels)
    return ImageSample(np.concatenate(image_parts), pixels)


def concatenate_ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return ``range(start, start + count)`` for each start and count, as one array."""
    first_in_output = np.cumsum(counts) - counts
    return np.repeat(starts - first_in_output, counts) + np.arange(counts.sum())


def median_by_telescope(images: np.ndarray, column: str, n_telescopes: int) -> np.ndarray:
    """Return each telescope's median of the finite values in a column, or NaN if it has none."""
    is_finite = np.isfinite(images[column])
    medians = np.full(n_telescopes, np.nan)
    for telescope in range(n_telescopes):
        values = images[column][is_finite & (images["telescope"] == telescope)]
        if len(values):
            medians[telescope] = np.median(values)
    return medians


def extract_image_sample(
    prepared: PreparedBatch,
    stereo_fit: FitStage,
    atmosphere: AtmosphereTable,
    keep_event: np.ndarray,
    pixel_stride: int = 1,
) -> ImageSample:
    """Extract the cleaned images of some events of a batch.

    Parameters
    ----------
    prepared
        The batch after image cleaning.
    stereo_fit
        A fit of the batch that has not used the peak times, so that it can be used to test them.
    atmosphere
        The atmosphere of that fit.
    keep_event
        Boolean mask of the events to extract, of shape (n_events,).
    pixel_stride
        The pixels are extracted for only one image out of this many, which saves time.

    Returns
    -------
    ImageSample
        Its ``event`` column holds indices into the batch.
    """
    fit_frames = prepared.fit_frames.events
    events = np.flatnonzero(keep_event & (fit_frames["intensity"] > 0))
    n_images = fit_frames["n_used_images"][events]
    moment_rows = concatenate_ranges(fit_frames["moments_start"][events], n_images)
    moments = prepared.fit_frames.image_moments[moment_rows]

    images = np.zeros(len(moments), SAMPLE_IMAGE_DTYPE)
    images["event"] = np.repeat(events, n_images)
    images["index_in_batch"] = moments["image"]
    images["centroid"] = moments["x"] + 1j * moments["y"]
    for name in ("position", "intensity", "length", "width", "psi", "edge_fraction"):
        images[name] = moments[name]

    batch_images = prepared.batch.images[moments["image"]]
    images["telescope"] = batch_images["telescope"]
    _fill_camera_orientation(images, batch_images, fit_frames[images["event"]])

    conditions = prepared.pedestals.images[moments["image"]]
    has_times = conditions["timed"] > 0
    has_all_pixels = conditions["suppressed"] == 0
    images["time_spread"] = np.where(has_times & has_all_pixels, conditions["time_spread"], np.nan)
    images["pedestal_width"] = np.where(has_all_pixels, conditions["width"], np.nan)
    images["time_gradient"] = np.where(has_times, moments["time_slope"] / moments["length"], np.nan)

    _fill_shower_geometry(images, stereo_fit, atmosphere, batch_images["altitude"])
    return ImageSample(images, _extract_pixels(prepared, images, moments["time"], pixel_stride))


def _fill_camera_orientation(
    images: np.ndarray, pointings: np.ndarray, fit_frames: np.ndarray
) -> None:
    """Fill in the centre and the x axis of each camera, in the fit frame of its event."""
    azimuth_offset = pointings["azimuth"] - fit_frames["azimuth"]
    altitude = pointings["altitude"]
    frame_altitude = fit_frames["altitude"]

    def project(horizontal: np.ndarray, vertical: np.ndarray) -> np.ndarray:
        """Project a vector in the vertical plane of the pointing onto the frame's x and y."""
        x = np.sin(frame_altitude) * horizontal * np.cos(azimuth_offset)
        x -= np.cos(frame_altitude) * vertical
        return x - 1j * horizontal * np.sin(azimuth_offset)

    images["camera_centre"] = project(np.cos(altitude), np.sin(altitude))
    x_axis = project(np.sin(altitude), -np.cos(altitude))
    images["camera_x_axis"] = x_axis / np.abs(x_axis)


def _fill_shower_geometry(
    images: np.ndarray,
    stereo_fit: FitStage,
    atmosphere: AtmosphereTable,
    pointing_altitude: np.ndarray,
) -> None:
    """Fill in the columns that come from the stereo fit."""
    parameters = stereo_fit.fits["parameters"][images["event"]]
    is_valid = stereo_fit.fits["status"][images["event"]] == Status.OK
    impacts = stereo_fit.showers.impacts[images["index_in_batch"]]
    images["source"] = parameters[:, SOURCE_X] + 1j * parameters[:, SOURCE_Y]
    images["impact"] = np.where(is_valid, impacts["distance"], np.nan)
    images["impact_uncert"] = impacts["distance_uncert"]
    distance_to_maximum = np.exp(parameters[:, LOG_DISTANCE])
    images["expected_time_gradient"] = _expected_time_gradient(
        atmosphere, images["impact"], distance_to_maximum, pointing_altitude
    )


def _expected_time_gradient(
    atmosphere: AtmosphereTable, impact: np.ndarray, distance: np.ndarray, altitude: np.ndarray
) -> np.ndarray:
    """Return the time gradient, in ns/rad, of a light source that moves along the axis at c.

    With the impact distance b, light from the distance D is seen at the angle θ = b / D. It is
    delayed by c t = b θ / 2 + ∫ (n - 1) ds, where n is the refractive index along the light's
    path. So c dt/dθ = b / 2 - (n - 1) D² / b, with n at the point of emission.

    ``impact`` is b and ``distance`` is D, both in m. ``altitude`` is the angle of the pointing.
    """
    height = atmosphere.ground + distance * np.sin(altitude)
    density = np.exp(np.interp(height, ALTITUDES, atmosphere.log_density))
    refractivity = REFRACTIVITY_PER_DENSITY * density
    return (impact / 2 - refractivity * distance**2 / impact) / SPEED_OF_LIGHT_M_PER_NS


def _extract_pixels(
    prepared: PreparedBatch, images: np.ndarray, mean_times: np.ndarray, pixel_stride: int
) -> np.ndarray:
    """Return the pixels that survived the cleaning, for one image in ``pixel_stride``."""
    batch = prepared.batch
    pedestals = prepared.pedestals
    is_wanted = np.arange(len(images)) % pixel_stride == 0
    n_pixels = np.where(is_wanted, prepared.cleaned.length[images["index_in_batch"], 0], 0)
    first_charge = batch.images["first_charge"][images["index_in_batch"]]
    first_pixel = prepared.array.telescopes["first_pixel"][images["telescope"]]

    # Each pixel has three indices: in its camera, in the batch's charges, and in the array.
    image = np.repeat(np.arange(len(images)), n_pixels)
    in_camera = prepared.cleaned.pixel[concatenate_ranges(first_charge, n_pixels)]
    in_batch = first_charge[image] + in_camera
    in_array = first_pixel[image] + in_camera

    pixels = np.zeros(len(image), SAMPLE_PIXEL_DTYPE)
    pixels["image"] = image
    pixels["pixel"] = in_array
    pixels["charge"] = batch.charge[in_batch] - pedestals.level[in_batch]
    pixels["signal_to_noise"] = pixels["charge"] / pedestals.width[in_batch]

    x, y, _ = prepared.array.pixels["direction"][in_array].T
    centroid_in_camera = (images["centroid"] - images["camera_centre"]) / images["camera_x_axis"]
    camera_to_image_axes = images["camera_x_axis"] * np.exp(-1j * images["psi"])
    longitudinal = ((x + 1j * y - centroid_in_camera[image]) * camera_to_image_axes[image]).real
    time_from_mean = batch.time[in_batch] - mean_times[image]
    pixels["longitudinal"] = longitudinal
    pixels["time_residual"] = time_from_mean - images["time_gradient"][image] * longitudinal

    # The neighbour lists are padded with -1. Such entries read an unrelated charge, and are masked.
    neighbours = prepared.array.pixels["neighbours"][in_array]
    neighbours_in_batch = first_charge[image, None] + neighbours
    is_working = (neighbours >= 0) & (pedestals.state[neighbours_in_batch] == PIXEL_GOOD)
    neighbour_charges = batch.charge[neighbours_in_batch] - pedestals.level[in_batch, None]
    is_dark = _DARK_NEIGHBOUR_RATIO * neighbour_charges < pixels["charge"][:, None]
    summed_charge = np.where(is_working, neighbour_charges, 0).sum(axis=1)
    pixels["n_neighbours"] = np.count_nonzero(is_working, axis=1)
    pixels["n_dark_neighbours"] = np.count_nonzero(is_working & is_dark, axis=1)
    pixels["neighbour_charge"] = summed_charge / np.maximum(pixels["n_neighbours"], 1)
    return pixels


class ThinningSampler:
    """Collects a sample of bounded size that is spread evenly over a run of unknown length.

    This is systematic sampling. At first every event is kept. Whenever the sample grows too
    large, the stride doubles: every second event is kept, then every fourth, and so on.

    Parameters
    ----------
    atmosphere
        The atmosphere of the fit.
    max_images
        The maximum number of images in the sample.
    """

    def __init__(self, atmosphere: AtmosphereTable, max_images: int) -> None:
        self._atmosphere = atmosphere
        self._max_images = max_images
        self._parts: list[ImageSample] = []
        self._n_images_kept = 0
        self._n_events_seen = 0
        self._event_stride = 1

    def add(self, prepared: PreparedBatch, stereo_fit: FitStage) -> None:
        """Add the next batch of the run. The arguments are those of `extract_image_sample`."""
        first_event = self._n_events_seen
        self._n_events_seen += len(stereo_fit.fits)
        keep_event = np.arange(first_event, self._n_events_seen) % self._event_stride == 0
        if keep_event.any():
            # Events without a valid fit are carried along as NaN.
            with np.errstate(all="ignore"):
                part = extract_image_sample(
                    prepared, stereo_fit, self._atmosphere, keep_event, _SAMPLER_PIXEL_STRIDE
                )
            part.images["event"] += first_event
            self._parts.append(part)
            self._n_images_kept += len(part.images)
        while self._n_images_kept > self._max_images:
            self._double_stride()

    def sample(self) -> ImageSample:
        """Return the images that have been kept so far."""
        return concatenate_samples(self._parts)

    def _double_stride(self) -> None:
        self._event_stride *= 2
        sample = self.sample()
        thinned = sample.select(sample.images["event"] % self._event_stride == 0)
        self._parts = [thinned]
        self._n_images_kept = len(thinned.images)
