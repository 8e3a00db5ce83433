"""Goodness-of-fit statistics of the refined model, which the neural networks read after the fit.

A hadronic shower differs from the gamma-ray model in several ways, and each has a statistic:

- the charges scatter more: means of the deviance;
- whole images disagree with the common shower: score tests of their brightness and shape;
- the light comes in lumps: the correlation of the residuals of neighbouring pixels;
- there is light far from the image: an excess of bright pixels that are in time with it;
- muons arrive early: the residuals of the peak times.

A "pull" is a residual in standard deviations, and `likelihood` defines the deviance of a pixel. The
"rings" are the successive layers of neighbours around a cleaned image. The length and the width of
an image are its Hillas parameters.

Most denominators start from a pseudo-count, so that each statistic is finite for any event. The
pseudo-counts and the other constants are chosen values. The networks of a calibration are trained
on these definitions, so a change needs new calibrations.
"""

import math

import numpy as np

from ..camera.bad_pixels import PIXEL_GOOD
from ..camera.cleaning import N_RINGS
from ..camera.fit_frame import PreparedBatch
from ..camera.inputs import MAX_NEIGHBOURS
from ..camera.pixel_blocks import BLOCK_SIZE, ROLE_NON_TRIGGERED, ROLE_TIMES, PixelBlocks
from ..numerics.compiled import Record, inlined, kernel, subroutine, unsigned_indices
from ..numerics.vector_math import clip
from ..status import Status
from .arrival_times import TIME_STUDENT_T_DEGREES
from .likelihood import charge_residual, no_trigger_cost

#: The statistics of one event. A field has no unit unless its comment gives one.
GOODNESS_DTYPE = np.dtype(
    [
        # The mean deviance of the compared pixels.
        ("mean_deviance", "f8"),
        # The mean deviance, weighted to the pixels in which the model is bright.
        ("inside", "f8"),
        # The mean deviance, weighted to the pixels in which the model is dark.
        ("outside", "f8"),
        # The largest deviance of a pixel that has more charge than expected.
        ("worst", "f8"),
        # The charge that the model cannot explain, as a fraction of the cleaned intensity.
        ("stray", "f8"),
        # The significance of the excess charge where the model is dark, in standard deviations.
        ("dark_excess", "f8"),
        # ln of the measured over the expected total charge. A large value makes the fit invalid.
        ("surplus", "f8"),
        # χ² of the brightness of an image, averaged over the images.
        ("imbalance", "f8"),
        # χ² of the position, tilt, length and width of an image, averaged over the images.
        ("distortion", "f8"),
        # The significance of the correlation between neighbours' pulls, in standard deviations.
        ("lumpiness", "f8"),
        # The number of compared pixels: all but the zero-suppressed ones whose upper limit the
        # model stays below.
        ("n_compared", "f8"),
        # The expected charge in all fitted pixels, in p.e.
        ("expected_charge", "f8"),
        # The number of pixels whose time was fitted.
        ("n_timed", "f8"),
        # Their mean ln(1 + pull² / ν), which is proportional to -ln ℓ; see `arrival_times`.
        ("time_misfit", "f8"),
        # Σ measured time × expected time / σ², with times counted from each image's mean.
        ("time_cross_sum", "f8"),
        # Σ expected time² / σ². time_cross_sum / time_norm is the slope of a regression of the
        # measured on the expected times. It is 1 on average if the clock has the right rate.
        ("time_norm", "f8"),
        # Σ of how far each time is early beyond _EARLY_SIGMAS, in standard deviations, over
        # √(n_timed + 1). It is never negative.
        ("early", "f8"),
        # The significance of the excess of bright pixels that are in time with the image, beyond
        # the image and its first ring of neighbours, in standard deviations. This field and the
        # next leave out images that have no peak times or are zero-suppressed.
        ("far_light", "f8"),
        # The mean charge of the pixels that are in time with the image, in all rings but the
        # first, in pedestal widths.
        ("ring_light", "f8"),
        # The fraction of the cleaned intensity that is in the brightest pixel of each image.
        ("concentration", "f8"),
        # The number of non-triggered telescopes in the likelihood.
        ("n_non_triggered", "f8"),
        # Their -ln L.
        ("no_trigger_cost", "f8"),
    ]
)

#: The number of modes in which an image can differ from the model; see `_image_modes`.
_N_MODES = 6
#: The first mode is the brightness. The others change the shape.
_BRIGHTNESS_MODE = 0

#: The sums over one event's pixels from which the statistics of the charges are computed.
_SUMS_DTYPE = np.dtype(
    [
        ("n_compared", "f8"),  # the number of compared pixels
        ("deviance", "f8"),  # Σ deviance
        ("n_inside", "f8"),  # Σ of the fraction by which each pixel is inside the image
        ("inside_deviance", "f8"),  # Σ that fraction × deviance
        ("worst_deviance", "f8"),  # the largest deviance of a pixel with an excess
        ("stray_charge", "f8"),  # Σ of the significant part of each excess, in p.e.
        ("dark_excess", "f8"),  # Σ fraction outside × residual / variance, in 1/p.e.
        ("dark_variance", "f8"),  # the variance of that sum, in 1/p.e.²
        ("expected_charge", "f8"),  # in p.e.
        ("measured_charge", "f8"),  # in p.e.
        ("peak_charge", "f8"),  # Σ of the brightest pixel of each image, in p.e.
        ("neighbour_products", "f8"),  # Σ pull × pull over pairs of neighbours
        ("n_neighbour_pairs", "f8"),  # the number of pairs in which both have a pull
        ("far_excess", "f8"),  # the number of far pixels that are bright and in time, minus chance
        ("far_variance", "f8"),  # the binomial variance of that number
        ("ring_charge", "f8"),  # Σ over the outer rings' pixels in time, in pedestal widths
        ("n_ring_pixels", "f8"),  # the number of those pixels
        # For the present image: the score of each mode's amplitude, and its Fisher information.
        ("mode_score", "f8", _N_MODES),
        ("mode_information", "f8", _N_MODES),
    ]
)

#: The expected charge at which a pixel counts as half inside the image, in p.e.
_HALF_INSIDE_CHARGE = 3.0
#: The part of an excess beyond this many standard deviations counts as stray charge.
_STRAY_SIGMAS = 2.0
#: The limit of a charge's pull in the correlation of neighbours, so that no pixel dominates it.
_MAX_CHARGE_PULL = 3.0
#: The limit of a pixel's coordinates in the modes, in lengths and widths of its image.
_MAX_MODE_COORDINATE = 3.0

#: A pixel is bright if it lies more than this many pedestal widths above the pedestal level.
_BRIGHT_PEDESTAL_WIDTHS = 2.5
#: A pixel is in time if it peaks this close to the mean time of the image, in ns.
_IN_TIME_WINDOW = 4.0
#: The limit of a pixel's charge in the mean of the outer rings, in pedestal widths.
_MAX_RING_CHARGE = 4.0
#: That mean starts from this many empty pixels.
_RING_PSEUDO_COUNT = 10

#: A peak time counts as early if it is more than this many standard deviations before the model's.
_EARLY_SIGMAS = 2
#: The most that one pixel adds to the early light, in standard deviations.
_MAX_EARLINESS = 3.0
#: The limit of a time's pull in the regression of the measured on the expected times.
_MAX_TIME_PULL = 10.0
#: The mean misfit of the times starts from this many ordinary pixels.
_TIME_PSEUDO_COUNT = 2
#: The misfit of each of these ordinary pixels.
_ORDINARY_TIME_MISFIT = 0.25


@subroutine
def _image_pixels(prepared: PreparedBatch, moments: Record, n_rings: int) -> np.ndarray:
    """Return the camera's indices of a cleaned image's pixels, and then those of its rings."""
    first = prepared.batch.images[moments.image].first_charge
    return prepared.cleaned.pixel[first : first + prepared.cleaned.length[moments.image, n_rings]]


@inlined
def _image_modes(
    moments: Record, cos_psi: float, sin_psi: float, block: Record, i: int
) -> tuple[float, ...]:
    """Return the relative change of a pixel's charge under each small change of its image.

    These are Hermite polynomials in the image's own coordinates. They stand for the brightness,
    the shifts along and across the image, its tilt, its length and its width.
    """
    x = block.x[i] / block.z[i] - moments.x
    y = block.y[i] / block.z[i] - moments.y
    limit = _MAX_MODE_COORDINATE
    along = clip((x * cos_psi + y * sin_psi) / moments.length, -limit, limit)
    across = clip((y * cos_psi - x * sin_psi) / moments.width, -limit, limit)
    return 1.0, along, across, along * across, along * along - 1, across * across - 1


@subroutine
def _add_image_residuals(
    moments: Record,
    camera_pixels: np.ndarray,
    blocks: np.ndarray,
    first_slot: int,
    pulls: np.ndarray,
    sums: Record,
) -> None:
    """Add the residuals of one image's charges to the sums, and store its pulls in ``pulls``.

    The image's pixels follow each other in the event's blocks, from ``first_slot`` on. ``pulls``
    has one entry for each pixel of the camera.
    """
    cos_psi = math.cos(moments.psi)
    sin_psi = math.sin(moments.psi)
    score = sums.mode_score
    information = sums.mode_information
    # The information starts from a pseudo-count, which is a unit Gaussian prior on the amplitude.
    for mode in range(_N_MODES):
        score[mode] = 0.0
        information[mode] = 1.0

    peak_charge = 0.0
    for index in range(len(camera_pixels)):
        block = blocks[(first_slot + index) // BLOCK_SIZE]
        i = (first_slot + index) % BLOCK_SIZE
        expected = min(block.expected[i], block.ceiling[i])
        measured = block.measured[i]
        sums.expected_charge += expected
        peak_charge = max(peak_charge, measured)
        # An upper limit that the model stays below says nothing, and counts as measured correctly.
        sums.measured_charge += measured if expected >= block.floor[i] else expected
        if expected < block.floor[i]:
            continue

        deviance, excess, variance = charge_residual(block, i, expected)
        inside = expected / (expected + _HALF_INSIDE_CHARGE)
        precision = 1 / variance
        pull = excess * math.sqrt(precision)
        pulls[camera_pixels[index]] = clip(pull, -_MAX_CHARGE_PULL, _MAX_CHARGE_PULL)

        modes = _image_modes(moments, cos_psi, sin_psi, block, i)
        for mode in range(_N_MODES):
            score[mode] += modes[mode] * excess * expected * precision
            information[mode] += (modes[mode] * expected) ** 2 * precision

        sums.n_compared += 1
        sums.deviance += deviance
        sums.inside_deviance += inside * deviance
        sums.n_inside += inside
        if excess > 0:
            sums.worst_deviance = max(sums.worst_deviance, deviance)
        sums.stray_charge += max(excess - _STRAY_SIGMAS * math.sqrt(variance), 0.0)
        sums.dark_excess += (1 - inside) * (measured - expected) * precision
        sums.dark_variance += (1 - inside) ** 2 * precision
    sums.peak_charge += peak_charge


@subroutine
def _add_neighbour_correlation(
    prepared: PreparedBatch, moments: Record, pulls: np.ndarray, sums: Record
) -> None:
    """Add the products of the pulls of neighbouring pixels to the sums, each pair once."""
    telescope = prepared.array.telescopes[prepared.batch.images[moments.image].telescope]
    for pixel in _image_pixels(prepared, moments, N_RINGS):
        neighbours = prepared.array.pixels[telescope.first_pixel + pixel].neighbours
        for slot in range(MAX_NEIGHBOURS):
            if neighbours[slot] > pixel:
                product = pulls[pixel] * pulls[neighbours[slot]]
                sums.neighbour_products += product
                if product != 0:
                    sums.n_neighbour_pairs += 1


@subroutine
def _count_far_pixels(
    charge: np.ndarray,
    time: np.ndarray,
    pedestal_level: np.ndarray,
    pedestal_width: np.ndarray,
    state: np.ndarray,
    pulls: np.ndarray,
    image_time: float,
) -> tuple[float, float, float, float]:
    """Count the good pixels with a finite pull: all, those in time, the bright ones, and both."""
    # This loop covers the whole camera. It counts in floats, without branches, so it vectorises.
    n_all = n_in_time = n_bright = n_both = 0.0
    for pixel in unsigned_indices(charge):
        is_far = (state[pixel] == PIXEL_GOOD) & (pulls[pixel] < math.inf)
        is_in_time = abs(time[pixel] - image_time) < _IN_TIME_WINDOW
        threshold = pedestal_level[pixel] + _BRIGHT_PEDESTAL_WIDTHS * pedestal_width[pixel]
        is_bright = charge[pixel] > threshold
        count = 1.0 if is_far else 0.0
        n_all += count
        n_in_time += count if is_in_time else 0.0
        n_bright += count if is_bright else 0.0
        n_both += count if is_bright & is_in_time else 0.0
    return n_all, n_in_time, n_bright, n_both


@subroutine
def _add_far_light(
    prepared: PreparedBatch, moments: Record, pulls: np.ndarray, sums: Record
) -> None:
    """Add the excess of far pixels that are both bright and in time, over chance coincidences."""
    batch = prepared.batch
    pedestals = prepared.pedestals
    image = batch.images[moments.image]
    # An infinite pull excludes the image and its first ring from the count.
    for pixel in _image_pixels(prepared, moments, 1):
        pulls[pixel] = math.inf

    start = image.first_charge
    stop = start + prepared.array.telescopes[image.telescope].n_pixels
    n_all, n_in_time, n_bright, n_both = _count_far_pixels(
        batch.charge[start:stop],
        batch.time[start:stop],
        pedestals.level[start:stop],
        pedestals.width[start:stop],
        pedestals.state[start:stop],
        pulls,
        moments.time,
    )
    chance = n_in_time / (n_all + 1)
    sums.far_excess += n_both - chance * n_bright
    sums.far_variance += chance * (1 - chance) * n_bright


@subroutine
def _add_ring_light(prepared: PreparedBatch, moments: Record, sums: Record) -> None:
    """Add the charge of the pixels in time with the image, in all its rings but the first."""
    batch = prepared.batch
    pedestals = prepared.pedestals
    first_charge = batch.images[moments.image].first_charge
    n_inner_pixels = prepared.cleaned.length[moments.image, 1]
    for pixel in _image_pixels(prepared, moments, N_RINGS)[n_inner_pixels:]:
        index = first_charge + pixel
        is_in_time = abs(batch.time[index] - moments.time) < _IN_TIME_WINDOW
        if pedestals.state[index] == PIXEL_GOOD and is_in_time:
            charge = (batch.charge[index] - pedestals.level[index]) / pedestals.width[index]
            sums.ring_charge += min(charge, _MAX_RING_CHARGE)
            sums.n_ring_pixels += 1


@subroutine
def _store_charge_statistics(sums: Record, fit_frame: Record, goodness: Record) -> None:
    # Each mean deviance starts from one ordinary pixel, so that it is never zero.
    outside_deviance = sums.deviance - sums.inside_deviance
    n_outside = sums.n_compared - sums.n_inside
    goodness.mean_deviance = (sums.deviance + 1) / (sums.n_compared + 1)
    goodness.inside = (sums.inside_deviance + 1) / (sums.n_inside + 1)
    goodness.outside = (outside_deviance + 1) / (n_outside + 1)
    goodness.worst = sums.worst_deviance
    goodness.stray = sums.stray_charge / fit_frame.intensity
    goodness.dark_excess = sums.dark_excess / math.sqrt(sums.dark_variance + 1)
    goodness.surplus = math.log((max(sums.measured_charge, 0.0) + 1) / (sums.expected_charge + 1))
    goodness.n_compared = sums.n_compared
    goodness.expected_charge = sums.expected_charge
    goodness.lumpiness = sums.neighbour_products / math.sqrt(sums.n_neighbour_pairs + 1)
    goodness.far_light = sums.far_excess / math.sqrt(sums.far_variance + 1)
    goodness.ring_light = sums.ring_charge / (sums.n_ring_pixels + _RING_PSEUDO_COUNT)
    goodness.concentration = (sums.peak_charge + 1) / fit_frame.intensity


@subroutine
def _store_time_statistics(blocks: np.ndarray, goodness: Record) -> None:
    misfit = 0.0
    earliness = 0.0
    for block in blocks:
        if block.role != ROLE_TIMES:
            continue
        total_weight = 0.0
        weighted_times = 0.0
        for i in range(block.count):
            total_weight += block.weight[i] / block.width[i] ** 2
            weighted_times += block.weight[i] / block.width[i] ** 2 * block.expected[i]

        for i in range(block.count):
            if block.weight[i] > 0:
                pull = (block.measured[i] - block.expected[i]) / block.width[i]
                # The expected time after the image's mean time, in standard deviations.
                expected = (block.expected[i] - weighted_times / total_weight) / block.width[i]
                goodness.n_timed += 1
                misfit += math.log(1 + pull * pull / TIME_STUDENT_T_DEGREES)
                earliness += clip(-pull - _EARLY_SIGMAS, 0.0, _MAX_EARLINESS)
                measured = expected + clip(pull, -_MAX_TIME_PULL, _MAX_TIME_PULL)
                goodness.time_cross_sum += expected * measured
                goodness.time_norm += expected * expected

    pseudo_misfit = _TIME_PSEUDO_COUNT * _ORDINARY_TIME_MISFIT
    goodness.time_misfit = (misfit + pseudo_misfit) / (goodness.n_timed + _TIME_PSEUDO_COUNT)
    goodness.early = earliness / math.sqrt(goodness.n_timed + 1)


@subroutine
def _store_trigger_statistics(blocks: np.ndarray, goodness: Record) -> None:
    for block in blocks:
        if block.role != ROLE_NON_TRIGGERED:
            continue
        for i in range(block.count):
            goodness.n_non_triggered += block.weight[i]
            log_light = float(block.expected[i])
            cost, _, _ = no_trigger_cost(log_light, block.measured[i], block.width[i])
            goodness.no_trigger_cost += block.weight[i] * cost


@kernel
def _assess_events(
    prepared: PreparedBatch,
    n_rings: int,
    pixels: PixelBlocks,
    fits: np.ndarray,
    all_sums: np.ndarray,
    pulls: np.ndarray,
    goodness: np.ndarray,
) -> None:
    fit_frames = prepared.fit_frames
    for event in range(len(goodness)):
        if fits[event].status != Status.OK.value:
            continue
        fit_frame = fit_frames.events[event]
        blocks = pixels.blocks[pixels.first_block[event] : pixels.first_block[event + 1]]
        sums = all_sums[event]
        score = sums.mode_score
        information = sums.mode_information
        brightness_chi2 = 0.0
        shape_chi2 = 0.0
        first_slot = 0
        for index in range(fit_frame.n_used_images):
            moments = fit_frames.image_moments[fit_frame.moments_start + index]
            fitted_pixels = _image_pixels(prepared, moments, n_rings)
            _add_image_residuals(moments, fitted_pixels, blocks, first_slot, pulls, sums)
            first_slot += len(fitted_pixels)

            # A score test for each mode: score² / information is a χ² of one degree of freedom.
            brightness_chi2 += score[_BRIGHTNESS_MODE] ** 2 / information[_BRIGHTNESS_MODE]
            for mode in range(_BRIGHTNESS_MODE + 1, _N_MODES):
                shape_chi2 += score[mode] ** 2 / information[mode]

            _add_neighbour_correlation(prepared, moments, pulls, sums)
            conditions = prepared.pedestals.images[moments.image]
            if conditions.timed and not conditions.suppressed:
                _add_far_light(prepared, moments, pulls, sums)
                _add_ring_light(prepared, moments, sums)

            # Clear the pulls for the next image.
            for pixel in _image_pixels(prepared, moments, N_RINGS):
                pulls[pixel] = 0.0

        goodness[event].imbalance = brightness_chi2 / fit_frame.n_used_images
        goodness[event].distortion = shape_chi2 / fit_frame.n_used_images
        _store_charge_statistics(sums, fit_frame, goodness[event])
        _store_time_statistics(blocks, goodness[event])
        _store_trigger_statistics(blocks, goodness[event])


def goodness_of_fit(
    prepared: PreparedBatch, n_rings: int, pixels: PixelBlocks, fits: np.ndarray
) -> np.ndarray:
    """Compute the goodness-of-fit statistics of each event.

    Parameters
    ----------
    prepared
        The events, with their whole camera images.
    n_rings
        The number of rings around each cleaned image that the fit has used.
    pixels
        The fitted pixels. Their row ``expected`` must hold the prediction at the minimum.
    fits
        Records of ``FIT_DTYPE``, shape (n_events,).

    Returns
    -------
    np.ndarray
        Records of `GOODNESS_DTYPE`, shape (n_events,). They are zero unless the fit is ``OK``.
    """
    goodness = np.zeros(len(fits), GOODNESS_DTYPE)
    sums = np.zeros(len(fits), _SUMS_DTYPE)
    # The pulls of one image at a time, by pixel index. The array is long enough for any camera.
    pulls = np.zeros(len(prepared.array.pixels), np.float32)
    _assess_events(prepared, n_rings, pixels, fits, sums, pulls, goodness)
    return goodness
