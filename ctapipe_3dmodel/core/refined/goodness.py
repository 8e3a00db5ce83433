"""How well the refined model describes an event, in several respects."""

import math

import numpy as np

from ..camera.cleaning import Cleaned
from ..camera.pixels import BLOCK_SIZE, Pixels
from ..camera.scene import Scenes
from ..fitting.fit import Fits
from ..numerics.compiled import Record, inlined, kernel
from ..status import Status
from .likelihood import Noise, residual
from .model import RefinedModel

#: The first three are mean deviances.
GOODNESS = np.dtype(
    [
        ("everywhere", "f8"),
        ("inside", "f8"),  # where the model is bright
        ("outside", "f8"),  # where it is dark
        ("worst", "f8"),  # the largest deviance of a pixel with too much charge
        ("stray", "f8"),  # share of the cleaned charge that the model cannot explain
        ("haze", "f8"),  # significance of the excess where the model is dark
        ("surplus", "f8"),  # ln of measured over expected charge
        ("imbalance", "f8"),  # χ² of the images' brightness, for each image
        ("distortion", "f8"),  # χ² of their place, tilt, length and width, for each image
    ]
)
#: Expected photoelectrons at which a pixel is half inside the image.
_HALF_INSIDE = 3.0
#: An excess counts as stray light beyond this many standard deviations.
_STRAY = 2.0
#: The ways in which one image can disagree: brightness, then five of shape.
_N_MODES = 6


@inlined
def _modes(view: Record, cos: float, sin: float, block: Record, i: int) -> tuple[float, ...]:
    """Return the low moments at a pixel, in units of its image's length and width."""
    x, y = block.x[i] / block.z[i] - view.x, block.y[i] / block.z[i] - view.y
    along = min(max((x * cos + y * sin) / view.length, -3.0), 3.0)
    across = min(max((y * cos - x * sin) / view.width, -3.0), 3.0)
    return 1.0, along, across, along * across, along * along - 1, across * across - 1


@kernel
def _assess(
    noise: Noise,
    scenes: Scenes,
    counts: np.ndarray,
    pixels: Pixels,
    tables: np.ndarray,
    fits: Fits,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    pull, information = sums[0], sums[1]
    for event in range(len(out)):
        if fits.events[event].status != Status.OK.value:
            continue
        scene, place = scenes.events[event], pixels.first_block[event] * BLOCK_SIZE
        total = inside = n_inside = worst = stray = haze = haze_variance = 0.0
        light = charge = imbalance = distortion = 0.0
        for view in scenes.views[scene.first_view : scene.first_view + scene.n_views]:
            cos, sin = math.cos(view.psi), math.sin(view.psi)
            for mode in range(_N_MODES):
                pull[mode], information[mode] = 0.0, 1.0
            for _ in range(counts[view.image]):
                index, i = place // BLOCK_SIZE, place % BLOCK_SIZE
                block, place = pixels.blocks[index], place + 1
                expected = math.exp(min(fits.log_expected[index, i], block.log_ceiling[i]))
                deviance, excess, variance = residual(noise, tables[index], i, expected)
                share = expected / (expected + _HALF_INSIDE)
                total += deviance
                inside += share * deviance
                n_inside += share
                worst = max(worst, deviance if excess > 0 else 0.0)
                stray += max(excess - _STRAY * math.sqrt(variance), 0.0)
                haze += (1 - share) * (block.charge[i] - expected) / variance
                haze_variance += (1 - share) ** 2 / variance
                light += expected
                charge += block.charge[i]
                modes = _modes(view, cos, sin, block, i)
                for mode in range(_N_MODES):
                    pull[mode] += modes[mode] * excess * expected / variance
                    information[mode] += (modes[mode] * expected) ** 2 / variance
            imbalance += pull[0] ** 2 / information[0]
            for mode in range(1, _N_MODES):
                distortion += pull[mode] ** 2 / information[mode]

        # Each mean starts from one ordinary pixel, so that it is never zero.
        goodness, n_pixels = out[event], fits.events[event].n_pixels
        goodness.everywhere = (total + 1) / (n_pixels + 1)
        goodness.inside = (inside + 1) / (n_inside + 1)
        goodness.outside = (total - inside + 1) / (n_pixels - n_inside + 1)
        goodness.worst, goodness.stray = worst, stray / scene.intensity
        goodness.haze = haze / math.sqrt(haze_variance + 1)
        goodness.surplus = math.log((max(charge, 0.0) + 1) / (light + 1))
        goodness.imbalance = imbalance / scene.n_views
        goodness.distortion = distortion / scene.n_views


def assess(
    model: RefinedModel, scenes: Scenes, cleaned: Cleaned, pixels: Pixels, fits: Fits
) -> np.ndarray:
    """Return the GOODNESS of each event's fit; NaN where there is none."""
    out = np.full(len(scenes.events), np.nan, GOODNESS)
    counts = cleaned.length[:, model.region.rings].copy()
    _assess(
        model.noise,
        scenes,
        counts,
        pixels,
        model.tabulate(pixels.blocks),
        fits,
        np.empty((2, _N_MODES)),
        out,
    )
    return out
