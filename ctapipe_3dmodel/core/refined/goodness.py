"""How well the refined model describes an event, in several respects."""

import math

import numpy as np

from ..camera.bad_pixels import PIXEL_GOOD
from ..camera.cleaning import N_RINGS
from ..camera.fit_frame import PreparedBatch
from ..camera.inputs import MAX_NEIGHBOURS
from ..camera.pixel_blocks import BLOCK_SIZE, ROLE_NON_TRIGGERED, ROLE_TIMES, PixelBlocks
from ..numerics.compiled import Record, f32, inlined, kernel, subroutine, unsigned_indices
from ..numerics.vector_math import clip, log
from ..status import Status
from .arrival_times import TIME_STUDENT_T_DEGREES
from .likelihood import charge_residual, no_trigger_cost

_MEASURES = {
    "everywhere": "mean deviance",
    "inside": "the same where the model is bright",
    "outside": "and where it is dark",
    "worst": "the largest deviance of a pixel with too much charge",
    "stray": "share of the cleaned charge that the model cannot explain",
    "dark_excess": "significance of the excess where the model is dark",
    "surplus": "ln of measured over expected charge",
    "imbalance": "χ² of the images' brightness, for each image",
    "distortion": "χ² of their place, tilt, length and width, for each image",
    "lumpiness": "significance of the correlation between neighbours' residuals",
    "n_compared": "pixels that are no idle upper limits",
    "light": "expected in all of them",
    "n_timed": "pixels with a time",
    "time_misfit": "their mean -ln ℓ",
    "time_gain": "Σ measured × expected time over their variance",
    "time_norm": "Σ expected² over it: the ratio of the two is 1 for the right clock",
    "early": "significance of light that comes before the model's",
    "far_light": "significance of bright pixels in time with the shower, beyond its rings",
    "ring_light": "mean charge of the outer rings' pixels in time with it, in pedestal widths",
    "concentration": "share of the cleaned charge in each image's brightest pixel",
    "n_non_triggered": "telescopes",
    "no_trigger_cost": "their -ln L",
}
GOODNESS_DTYPE = np.dtype([(name, "f8") for name in _MEASURES])
#: Expected photoelectrons at which a pixel is half inside the image.
_HALF_INSIDE = 3.0
#: An excess counts as stray light beyond this many standard deviations.
_STRAY = 2.0
#: The ways in which one image can disagree: brightness, then five of shape.
_N_MODES = 6
#: A pixel is bright above this many pedestal widths, and is in time within this many ns.
_BRIGHT, _IN_TIME = f32(2.5), f32(4.0)


@inlined
def _modes(view: Record, cos: float, sin: float, block: Record, i: int) -> tuple[float, ...]:
    """Return the low moments at a pixel, in units of its image's length and width."""
    x, y = block.x[i] / block.z[i] - view.x, block.y[i] / block.z[i] - view.y
    along = clip((x * cos + y * sin) / view.length, -3.0, 3.0)
    across = clip((y * cos - x * sin) / view.width, -3.0, 3.0)
    return 1.0, along, across, along * across, along * along - 1, across * across - 1


@subroutine
def _count_far_light(
    charge: np.ndarray,
    time: np.ndarray,
    level: np.ndarray,
    width: np.ndarray,
    state: np.ndarray,
    pulls: np.ndarray,
    now: np.float32,
) -> tuple[float, float, float, float]:
    """Count the pixels with a finite pull: all, those in time, the bright ones, and both."""
    n_all = n_in_time = n_bright = n_both = f32(0)
    for pixel in unsigned_indices(charge):
        counts = f32(1) if (state[pixel] == PIXEL_GOOD) & (pulls[pixel] < math.inf) else f32(0)
        in_time = counts if abs(time[pixel] - now) < _IN_TIME else f32(0)
        bright = counts if charge[pixel] > level[pixel] + _BRIGHT * width[pixel] else f32(0)
        n_all, n_in_time = n_all + counts, n_in_time + in_time
        n_bright, n_both = n_bright + bright, n_both + bright * in_time
    return n_all, n_in_time, n_bright, n_both


@subroutine
def _input_metadata(
    prepared: PreparedBatch, view: Record, pulls: np.ndarray, sums: np.ndarray
) -> None:
    """Add up lumpiness, far light and ring light with their norms; empty ``pulls`` again."""
    image, pedestals, batch = prepared.batch.images[view.image], prepared.pedestals, prepared.batch
    telescope = prepared.array.telescopes[image.telescope]
    chosen = prepared.cleaned.pixel[image.first_charge :][
        : prepared.cleaned.length[view.image, N_RINGS]
    ]
    for pixel in chosen:
        for slot in range(MAX_NEIGHBOURS):
            other = prepared.array.pixels[telescope.first_pixel + pixel].neighbours[slot]
            if other > pixel:
                product = pulls[pixel] * pulls[other]
                sums[0], sums[1] = sums[0] + product, sums[1] + (product != 0)

    condition = pedestals.images[view.image]
    if condition.timed and not condition.suppressed:
        for pixel in prepared.cleaned.pixel[image.first_charge :][
            : prepared.cleaned.length[view.image, 1]
        ]:
            pulls[pixel] = math.inf
        start, stop = image.first_charge, image.first_charge + telescope.n_pixels
        n_all, n_in_time, n_bright, n_both = _count_far_light(
            batch.charge[start:stop],
            batch.time[start:stop],
            pedestals.level[start:stop],
            pedestals.width[start:stop],
            pedestals.state[start:stop],
            pulls,
            f32(view.time),
        )
        for pixel in chosen[prepared.cleaned.length[view.image, 1] :]:
            at = image.first_charge + pixel
            if pedestals.state[at] == PIXEL_GOOD and abs(batch.time[at] - view.time) < _IN_TIME:
                sums[4] += min((batch.charge[at] - pedestals.level[at]) / pedestals.width[at], 4.0)
                sums[5] += 1
        share = n_in_time / (n_all + 1)
        sums[2] += n_both - share * n_bright
        sums[3] += share * (1 - share) * n_bright
    for pixel in chosen:
        pulls[pixel] = 0.0


@subroutine
def _assess_times(blocks: np.ndarray, out: Record) -> None:
    """Fill in what the times and the non-triggered telescopes say."""
    misfit = early = 0.0
    for block in blocks:
        for i in range(block.count if block.role == ROLE_NON_TRIGGERED else 0):
            out.n_non_triggered += block.weight[i]
            value = no_trigger_cost(float(block.expected[i]), block.measured[i], block.width[i])[0]
            out.no_trigger_cost += block.weight[i] * value
        weights = mean = 0.0
        for i in range(block.count if block.role == ROLE_TIMES else 0):
            weights += block.weight[i] / block.width[i] ** 2
            mean += block.weight[i] / block.width[i] ** 2 * block.expected[i]
        for i in range(block.count if block.role == ROLE_TIMES else 0):
            if block.weight[i] > 0:
                pull = (block.measured[i] - block.expected[i]) / block.width[i]
                model = (block.expected[i] - mean / weights) / block.width[i]
                out.n_timed += 1
                misfit += math.log(1 + pull * pull / TIME_STUDENT_T_DEGREES)
                early += clip(-pull - 2, 0.0, 3.0)
                out.time_gain += model * (model + clip(pull, -10.0, 10.0))
                out.time_norm += model * model
    out.time_misfit = (misfit + 0.5) / (out.n_timed + 2)
    out.early = early / math.sqrt(out.n_timed + 1)


@kernel
def _assess(
    prepared: PreparedBatch,
    rings: int,
    pixels: PixelBlocks,
    fits: np.ndarray,
    sums: np.ndarray,
    pulls: np.ndarray,
    out: np.ndarray,
) -> None:
    pull, information, around = sums[0], sums[1], sums[2]
    fit_frames, cleaned = prepared.fit_frames, prepared.cleaned
    for event in range(len(out)):
        if fits[event].status != Status.OK.value:
            continue
        fit_frame, place = fit_frames.events[event], pixels.first_block[event] * BLOCK_SIZE
        total = inside = n_inside = worst = stray = dark_excess = dark_variance = 0.0
        light = charge = imbalance = distortion = n_pixels = peaks = 0.0
        for index in range(len(around)):
            around[index] = 0.0
        for view in fit_frames.image_moments[
            fit_frame.first_moments : fit_frame.first_moments + fit_frame.n_used_images
        ]:
            cos, sin, peak = math.cos(view.psi), math.sin(view.psi), 0.0
            for mode in range(_N_MODES):
                pull[mode], information[mode] = 0.0, 1.0
            chosen = cleaned.pixel[prepared.batch.images[view.image].first_charge :]
            for pixel in chosen[: cleaned.length[view.image, rings]]:
                block, i, place = pixels.blocks[place // BLOCK_SIZE], place % BLOCK_SIZE, place + 1
                expected = min(block.expected[i], block.ceiling[i])
                light, peak = light + expected, max(peak, block.measured[i])
                charge += block.measured[i] if expected >= block.floor[i] else expected
                if expected < block.floor[i]:
                    continue
                deviance, excess, variance = charge_residual(block, i, expected)
                share, precision = expected / (expected + _HALF_INSIDE), 1 / variance
                n_pixels += 1
                total += deviance
                inside += share * deviance
                n_inside += share
                worst = max(worst, deviance if excess > 0 else 0.0)
                stray += max(excess - _STRAY * math.sqrt(variance), 0.0)
                dark_excess += (1 - share) * (block.measured[i] - expected) * precision
                dark_variance += (1 - share) ** 2 * precision
                pulls[pixel] = clip(excess * math.sqrt(precision), -3.0, 3.0)
                modes = _modes(view, cos, sin, block, i)
                for mode in range(_N_MODES):
                    pull[mode] += modes[mode] * excess * expected * precision
                    information[mode] += (modes[mode] * expected) ** 2 * precision
            imbalance, peaks = imbalance + pull[0] ** 2 / information[0], peaks + peak
            for mode in range(1, _N_MODES):
                distortion += pull[mode] ** 2 / information[mode]
            _input_metadata(prepared, view, pulls, around)

        # Each mean starts from one ordinary pixel, so that it is never zero.
        goodness = out[event]
        goodness.everywhere = (total + 1) / (n_pixels + 1)
        goodness.inside = (inside + 1) / (n_inside + 1)
        goodness.outside = (total - inside + 1) / (n_pixels - n_inside + 1)
        goodness.worst, goodness.stray = worst, stray / fit_frame.intensity
        goodness.dark_excess = dark_excess / math.sqrt(dark_variance + 1)
        goodness.surplus = log((max(charge, 0.0) + 1) / (light + 1))
        goodness.imbalance = imbalance / fit_frame.n_used_images
        goodness.distortion = distortion / fit_frame.n_used_images
        goodness.n_compared, goodness.light = n_pixels, light
        goodness.lumpiness = around[0] / math.sqrt(around[1] + 1)
        goodness.far_light = around[2] / math.sqrt(around[3] + 1)
        goodness.ring_light = around[4] / (around[5] + 10)
        goodness.concentration = (peaks + 1) / fit_frame.intensity
        blocks = pixels.blocks[pixels.first_block[event] : pixels.first_block[event + 1]]
        _assess_times(blocks, goodness)


def goodness_of_fit(
    prepared: PreparedBatch, rings: int, pixels: PixelBlocks, fits: np.ndarray
) -> np.ndarray:
    """Return the GOODNESS of each event's fit, whose ``expected`` the pixels hold; 0 if none."""
    out = np.zeros(len(fits), GOODNESS_DTYPE)
    work = np.empty((3, _N_MODES)), np.zeros(len(prepared.array.pixels), np.float32)
    _assess(prepared, rings, pixels, fits, *work, out)
    return out
