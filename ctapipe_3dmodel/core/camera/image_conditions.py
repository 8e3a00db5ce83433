"""The conditions under which each image was recorded, measured in the image itself.

For each image this module

1. classifies the pixels (`bad_pixels`) and measures the pedestal (`pedestal`);
2. recognises a camera that is filled with light;
3. gives each pixel the pedestal that the fit will use;
4. masks hot and dead pixels;
5. identifies the kind of charge extractor (see `extractor_bias`): from the correlation of the peak
   times of neighbouring pixels or, without times, from the skew and the level of the pedestal.

Nothing is carried from one event to the next, so no result depends on the other events of a file.
The limits are chosen values that separate the cases which their comments describe.
"""

import math
from typing import NamedTuple

import numpy as np

from ..numerics.compiled import Record, kernel, subroutine, unsigned_indices
from ..numerics.vector_math import clip, is_finite, smaller
from ..status import Status
from .bad_pixels import PIXEL_GOOD, classify_pixels, mask_hot_and_dead_pixels
from .inputs import MAX_PATCHES, Batch, CameraBuffers, TelescopeArray, select_camera
from .pedestal import measure_pedestal
from .pedestal_patches import PATCH_DTYPE

#: The conditions of one image. The integer fields are 1 for true and 0 for false. If an image has
#: no charges or its event is not fitted, level, width, used_level and used_width are NaN.
IMAGE_CONDITIONS_DTYPE = np.dtype(
    [
        # Measured pedestal level of the whole camera, in p.e.
        ("level", "f8"),
        # Measured pedestal width of the whole camera, in p.e.
        ("width", "f8"),
        # The skew: third cumulant of the pedestal divided by its variance, in p.e. For pure NSB
        # this is about the charge of one photon, and for Gaussian electronic noise it is 0. It is 0
        # in a zero-suppressed image, and _identify_extractor_by_skew may replace it.
        ("noise_skew", "f8"),
        # Mean over the pixels of the level that the fit uses, in p.e. It differs from the measured
        # level if the monitoring or a trait gives the pedestal.
        ("used_level", "f8"),
        # Mean over the pixels of the width that the fit uses, in p.e.
        ("used_width", "f8"),
        # Lowest level that the fit uses for any pixel, in p.e.
        ("min_level", "f8"),
        # Lowest width that the fit uses for any pixel, in p.e.
        ("min_width", "f8"),
        # Mean absolute difference of the peak times of distant pixels, in ns; 0 without usable
        # times. Most pixels are empty, so this is the scatter of the times of noise. It is not the
        # telescope's response parameter of the same name.
        ("time_spread", "f8"),
        # Fraction of neighbouring pixels whose times agree, minus that of distant pixels.
        ("time_correlation", "f8"),
        # 1 if each pixel's integration window lies on that pixel's highest peak, else 0. Without
        # times the kind is uncertain, and the value may lie between 0 and 1.
        ("own_peak", "f8"),
        # 1 if the charges come from a window around any peak, which is assumed for every image
        # with usable times. Without them it equals own_peak.
        ("windowed", "f8"),
        # The image is zero-suppressed: most pixels are stored as 0.
        ("suppressed", "i8"),
        # The image is zero-suppressed, and only the pixels that passed a cleaning are stored.
        ("cleaned", "i8"),
        # The level varies across the camera, but the width does not.
        ("has_uneven_offset", "i8"),
        # Light or saturation fills the camera, so the image cannot be used.
        ("lit", "i8"),
        # The image has usable peak times.
        ("timed", "i8"),
        # The image has peak times, but their scatter shows that they are not in nanoseconds.
        ("odd_times", "i8"),
        # The monitoring gave the pedestal width of at least one pixel.
        ("monitored", "i8"),
    ]
)

#: No pedestal has a level above this, in p.e. A camera with a higher level is lit.
_MAX_PEDESTAL_LEVEL = 50.0
#: A camera whose level exceeds this fraction of the saturation level is lit.
_NEARLY_SATURATED = 0.9
# A camera is also lit if it meets all of the next three conditions.
#: An evenly lit camera has a level above this, in p.e.
_MIN_LIT_LEVEL = 4.0
#: An evenly lit camera has a level above this many widths, which no extractor's bias reaches.
_MIN_LIT_SIGNIFICANCE = 2.3
#: An evenly lit camera has a variance above this fraction of its level, because photons follow
#: Poisson statistics. An electronic offset adds no variance.
_MIN_LIT_VARIANCE_RATIO = 0.6

#: A large camera is thinned out evenly to no fewer than this many pixels before its times are
#: compared. More would only cost computing time.
_N_SAMPLED_PIXELS = 400
#: Two peak times agree if they differ by less than this, in ns.
_TIME_AGREEMENT = 2
#: Upper limit on one time difference, in ns. It keeps a few wild values from dominating the mean.
_MAX_TIME_DIFFERENCE = 1e3
#: With any readout and extractor, the times of empty pixels scatter by more than this, in ns.
_MIN_TIME_SPREAD = 0.15
#: With any readout and extractor, the times of empty pixels scatter by less than this, in ns.
_MAX_TIME_SPREAD = 80.0
#: If each pixel takes its highest peak, ``time_correlation`` is below this value.
_LOCAL_PEAK_MAX_CORRELATION = 0.07
#: If each pixel takes its highest peak, less than this fraction of distant pixels agree in time.
_LOCAL_PEAK_MAX_AGREEMENT = 0.3
#: If each pixel takes its highest peak, the level is above this many widths.
_LOCAL_PEAK_MIN_LEVEL = 0.6

# The next six are values of ``noise_skew``, in p.e., in ascending order.
#: Below this skew the noise is electronic, and says nothing about the extractor.
_ELECTRONIC_NOISE_SKEW = 0.35
#: Above this skew the noise is taken as photons, whose skew a peak search lowers.
_PHOTON_NOISE_SKEW = 0.55
#: Photon noise below this skew gives the full evidence, 1, for a peak search.
_PEAK_SEARCH_SKEW = 0.85
#: The skew that the calibration is given for an image with times or with zero suppression, where
#: the skew is not needed or not measured.
KNOWN_EXTRACTOR_SKEW = 0.85
#: Photon noise above this skew gives no evidence for a peak search.
_NO_PEAK_SEARCH_SKEW = 1.0
#: The skew that stands for pure NSB without a peak search.
_NSB_SKEW = 1.1

#: Without times, the level's evidence for a peak search rises from 0 at a level of this many widths
#: to 1 at half a width more. It is multiplied by the skew's evidence.
_PEAK_SEARCH_MIN_LEVEL = 0.3
#: A pedestal wider than this, in p.e., may contain much electronic noise.
_NOISY_PEDESTAL_WIDTH = 1.2


class Pedestals(NamedTuple):
    """The conditions of a batch's images, and the pedestal and state of each pixel."""

    #: `IMAGE_CONDITIONS_DTYPE`, for each of `Batch.images`.
    images: np.ndarray
    #: float32, like `Batch.charge`: the pedestal level that the fit uses, in p.e.
    level: np.ndarray
    #: float32, like `Batch.charge`: the pedestal width that the fit uses, in p.e.
    width: np.ndarray
    #: uint8, like `Batch.charge`: one of the ``PIXEL_*`` states of `bad_pixels`.
    state: np.ndarray


def measure_image_conditions(array: TelescopeArray, batch: Batch, inspect: bool) -> Pedestals:
    """Measure the pedestal and the other conditions of every image.

    Parameters
    ----------
    array
        The instrument.
    batch
        The events.
    inspect
        Whether to look for hot and dead pixels, peak times and the kind of extractor. If false,
        all images count as having no times.

    Returns
    -------
    Pedestals
        The per-pixel arrays are not initialised for events that are not to be fitted.
    """
    n_charges = len(batch.charge)
    pedestals = Pedestals(
        images=np.zeros(len(batch.images), IMAGE_CONDITIONS_DTYPE),
        level=np.empty(n_charges, np.float32),
        width=np.empty(n_charges, np.float32),
        state=np.empty(n_charges, np.uint8),
    )
    patches = np.zeros(MAX_PATCHES, PATCH_DTYPE)
    _measure_all_images(array, batch, inspect, patches, CameraBuffers.for_cameras(array), pedestals)
    return pedestals


@kernel
def _measure_all_images(
    array: TelescopeArray,
    batch: Batch,
    inspect: bool,
    patches: np.ndarray,
    buffers: CameraBuffers,
    out: Pedestals,
) -> None:
    for event in batch.events:
        stop_image = event.first_image + event.n_images
        for image_index in range(event.first_image, stop_image):
            image = batch.images[image_index]
            conditions = out.images[image_index]
            conditions.level = math.nan
            conditions.width = math.nan
            conditions.used_level = math.nan
            conditions.used_width = math.nan
            if image.first_charge < 0 or event.status != Status.OK.value:
                continue

            telescope = array.telescopes[image.telescope]
            camera = select_camera(array, telescope)
            in_image = slice(image.first_charge, image.first_charge + telescope.n_pixels)
            charge = batch.charge[in_image]
            state = out.state[in_image]
            level = out.level[in_image]
            width = out.width[in_image]

            classify_pixels(charge, batch.flags[in_image], camera.broken, state, conditions)
            measure_pedestal(charge, state, camera, telescope, patches, buffers, conditions)
            conditions.lit = _is_lit(conditions, telescope)

            camera_patches = patches[: telescope.n_patches]
            _apply_pedestal_traits(camera_patches, telescope)
            monitoring = _select_monitoring(batch.pedestal, image, telescope)
            if len(monitoring) == 0 and _all_patches_equal(camera_patches):
                _assign_uniform_pedestal(camera_patches[0], level, width, conditions)
            else:
                _assign_pixel_pedestals(
                    camera_patches, camera.patch, monitoring, level, width, conditions
                )

            if inspect:
                mask_hot_and_dead_pixels(
                    charge, level, width, camera.pixels, state, conditions, buffers.indices
                )
                _identify_extractor_by_times(batch.time[in_image], state, camera.pixels, conditions)
        if inspect:
            _identify_extractor_by_skew(out.images[event.first_image : stop_image])


@subroutine
def _is_lit(conditions: Record, telescope: Record) -> bool:
    """Tell whether light or saturation fills the camera."""
    level = conditions.level
    if level > min(_MAX_PEDESTAL_LEVEL, _NEARLY_SATURATED * telescope.saturation_level):
        return True
    is_raised = level > max(_MIN_LIT_LEVEL, _MIN_LIT_SIGNIFICANCE * conditions.width)
    scatters_like_photons = conditions.width**2 > _MIN_LIT_VARIANCE_RATIO * level
    return is_raised and scatters_like_photons


@subroutine
def _apply_pedestal_traits(patches: np.ndarray, telescope: Record) -> None:
    """Replace the measured level and width by those that the user has set, if any."""
    for patch in patches:
        if is_finite(telescope.pedestal_level):
            patch.level = telescope.pedestal_level
        if is_finite(telescope.pedestal_width):
            patch.width = telescope.pedestal_width


@subroutine
def _select_monitoring(pedestal: np.ndarray, image: Record, telescope: Record) -> np.ndarray:
    """Return an image's part of `Batch.pedestal`. It is empty if there is no monitoring."""
    if image.first_pedestal < 0:
        return pedestal[:0]
    return pedestal[image.first_pedestal : image.first_pedestal + 2 * telescope.n_pixels]


@subroutine
def _all_patches_equal(patches: np.ndarray) -> bool:
    are_equal = True
    for patch in patches:
        are_equal &= patch.level == patches[0].level and patch.width == patches[0].width
    return are_equal


@subroutine
def _assign_uniform_pedestal(
    patch: Record, level: np.ndarray, width: np.ndarray, conditions: Record
) -> None:
    """Give all pixels one patch's pedestal. This is the fast path for the usual, even camera."""
    camera_level = patch.level
    camera_width = patch.width
    conditions.used_level = camera_level
    conditions.used_width = camera_width
    conditions.min_level = camera_level
    conditions.min_width = camera_width
    for pixel in unsigned_indices(level):
        level[pixel] = camera_level
        width[pixel] = camera_width


@subroutine
def _assign_pixel_pedestals(
    patches: np.ndarray,
    patch_of_pixel: np.ndarray,
    monitoring: np.ndarray,
    level: np.ndarray,
    width: np.ndarray,
    conditions: Record,
) -> None:
    """Give each pixel the monitoring's pedestal where that is valid, and else its patch's."""
    n_pixels = len(level)
    sum_levels = 0.0
    sum_widths = 0.0
    conditions.min_level = math.inf
    conditions.min_width = math.inf
    for pixel in range(n_pixels):
        patch = patches[patch_of_pixel[pixel]]
        pixel_level = patch.level
        pixel_width = patch.width
        if len(monitoring) > 0:
            monitored_level = monitoring[pixel]
            monitored_width = monitoring[n_pixels + pixel]
            if is_finite(monitored_level):
                pixel_level = monitored_level
            if 0 < monitored_width < math.inf:
                pixel_width = monitored_width
                conditions.monitored = True
        level[pixel] = pixel_level
        width[pixel] = pixel_width
        sum_levels += pixel_level
        sum_widths += pixel_width
        conditions.min_level = min(conditions.min_level, pixel_level)
        conditions.min_width = min(conditions.min_width, pixel_width)
    conditions.used_level = sum_levels / n_pixels
    conditions.used_width = sum_widths / n_pixels


@subroutine
def _identify_extractor_by_times(
    time: np.ndarray, state: np.ndarray, pixels: np.ndarray, conditions: Record
) -> None:
    """Find out whether an image has usable peak times, and which kind of extractor made them.

    If each pixel takes its highest peak, the times of neighbouring empty pixels agree no more
    often than those of distant ones. Each sampled pixel is compared with its first neighbour, and
    with the *distant* pixel, whose index differs by half the number of pixels.
    """
    times_vary = False
    for pixel in unsigned_indices(time):
        times_vary |= time[pixel] != time[0]
    if not times_vary:
        return

    # A zero-suppressed image has so few stored pixels that all of them are needed.
    stride = 1 if conditions.suppressed else max(len(time) // _N_SAMPLED_PIXELS, 1)
    half_of_camera = len(time) // 2
    n_compared = 0.0
    n_neighbours_agree = 0.0
    n_distant_agree = 0.0
    sum_differences = 0.0
    for pixel in range(0, len(time), stride):
        neighbour = pixels[pixel].neighbours[0]
        if state[pixel] != PIXEL_GOOD or neighbour < 0 or state[neighbour] != PIXEL_GOOD:
            continue
        distant = pixel + half_of_camera if pixel < half_of_camera else pixel - half_of_camera
        if state[distant] != PIXEL_GOOD:
            distant = neighbour
        neighbour_difference = abs(time[pixel] - time[neighbour])
        distant_difference = abs(time[pixel] - time[distant])
        if is_finite(neighbour_difference + distant_difference):
            n_compared += 1.0
            n_neighbours_agree += 1.0 if neighbour_difference < _TIME_AGREEMENT else 0.0
            n_distant_agree += 1.0 if distant_difference < _TIME_AGREEMENT else 0.0
            sum_differences += smaller(distant_difference, _MAX_TIME_DIFFERENCE)
    if sum_differences == 0.0:
        return

    time_spread = sum_differences / n_compared
    conditions.timed = _MIN_TIME_SPREAD < time_spread < _MAX_TIME_SPREAD
    conditions.odd_times = not conditions.timed
    if not conditions.timed:
        return
    conditions.time_spread = time_spread
    conditions.time_correlation = (n_neighbours_agree - n_distant_agree) / n_compared

    # Only an extractor that searches for a peak reports peak times.
    conditions.windowed = 1.0
    are_uncorrelated = conditions.time_correlation < _LOCAL_PEAK_MAX_CORRELATION
    are_scattered = n_distant_agree < _LOCAL_PEAK_MAX_AGREEMENT * n_compared
    is_raised = conditions.level > _LOCAL_PEAK_MIN_LEVEL * conditions.width
    if are_uncorrelated and are_scattered and is_raised and not conditions.suppressed:
        conditions.own_peak = 1.0


@subroutine
def informative_skew(noise_skew: float) -> float:
    """Replace the skew of electronic noise by that of pure NSB, with a gradual transition.

    A peak search lowers the skew of the pedestal, but electronic noise lowers it further. A very
    low skew therefore says nothing about the extractor.

    Parameters
    ----------
    noise_skew
        Third cumulant of the pedestal divided by its variance, in p.e.

    Returns
    -------
    float
        A skew in p.e. that is low only after a peak search.
    """
    transition_range = _PHOTON_NOISE_SKEW - _ELECTRONIC_NOISE_SKEW
    photon_weight = clip((noise_skew - _ELECTRONIC_NOISE_SKEW) / transition_range, 0.0, 1.0)
    return _NSB_SKEW + (noise_skew - _NSB_SKEW) * photon_weight


@subroutine
def _identify_extractor_by_skew(event_conditions: np.ndarray) -> None:
    """Estimate whether the images without times of one event have passed a peak search.

    A peak search lowers the pedestal's skew and raises its level in proportion to the width. The
    skew is averaged over the event's images. If at least half of them have a level that varies
    across the camera while the width does not, the cause is taken to be an electronic offset and
    not a peak search.
    """
    n_images = 0.0
    n_uneven = 0.0
    sum_skews = 0.0
    for conditions in event_conditions:
        if is_finite(conditions.level) and not conditions.suppressed:
            n_images += 1
            sum_skews += conditions.noise_skew
            if conditions.has_uneven_offset:
                n_uneven += 1
    has_electronic_offset = n_uneven >= n_images / 2

    for conditions in event_conditions:
        if not is_finite(conditions.level) or conditions.timed or conditions.suppressed:
            continue
        if has_electronic_offset:
            # Noise of the same electronics lowers the skew, which must not suggest a peak search.
            if conditions.width > _NOISY_PEDESTAL_WIDTH:
                conditions.noise_skew = _NSB_SKEW
            continue
        skew_deficit = _NO_PEAK_SEARCH_SKEW - informative_skew(sum_skews / n_images)
        skew_evidence = clip(skew_deficit / (_NO_PEAK_SEARCH_SKEW - _PEAK_SEARCH_SKEW), 0.0, 1.0)
        twice_relative_level = 2 * conditions.used_level / conditions.used_width
        level_evidence = clip(twice_relative_level - 2 * _PEAK_SEARCH_MIN_LEVEL, 0.0, 1.0)
        conditions.own_peak = skew_evidence * level_evidence
        conditions.windowed = conditions.own_peak
