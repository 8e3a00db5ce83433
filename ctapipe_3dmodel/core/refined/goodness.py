"""How well the refined model describes an event, in several respects."""

import math

import numpy as np

from ..cleaning import Cleaned
from ..compiled import kernel
from ..fit import Fits
from ..pixels import BLOCK_SIZE, Pixels
from ..scene import Scenes
from ..status import Status
from .likelihood import Noise, residual
from .model import RefinedModel

#: The first three are mean deviances.
GOODNESS = np.dtype(
    [
        ("everywhere", "f8"),
        ("inside", "f8"),  # where the model is bright
        ("outside", "f8"),  # where it is dark
        ("stray", "f8"),  # share of the cleaned charge that the model cannot explain
        ("imbalance", "f8"),  # χ² of the images' brightness, for each image
        ("surplus", "f8"),  # ln of measured over expected charge
    ]
)
#: Expected photoelectrons at which a pixel is half inside the image.
_HALF_INSIDE = 3.0
#: An excess counts as stray light beyond this many standard deviations.
_STRAY = 2.0


@kernel
def _assess(
    noise: Noise,
    scenes: Scenes,
    counts: np.ndarray,
    pixels: Pixels,
    tables: np.ndarray,
    fits: Fits,
    out: np.ndarray,
) -> None:
    for event in range(len(out)):
        if fits.events[event].status != Status.OK.value:
            continue
        scene, place = scenes.events[event], pixels.first_block[event] * BLOCK_SIZE
        total = inside = n_inside = stray = imbalance = light = charge = 0.0
        for view in scenes.views[scene.first_view : scene.first_view + scene.n_views]:
            pull = information = 0.0
            for _ in range(counts[view.image]):
                block, i = place // BLOCK_SIZE, place % BLOCK_SIZE
                place += 1
                ceiling = pixels.blocks[block].log_ceiling[i]
                expected = math.exp(min(fits.log_expected[block, i], ceiling))
                deviance, excess, variance = residual(noise, tables[block], i, expected)
                share = expected / (expected + _HALF_INSIDE)
                total += deviance
                inside += share * deviance
                n_inside += share
                stray += max(excess - _STRAY * math.sqrt(variance), 0.0)
                pull += excess * expected / variance
                information += expected * expected / variance
                light += expected
                charge += pixels.blocks[block].charge[i]
            imbalance += pull * pull / (information + 1)

        # Each mean starts from one ordinary pixel, so that it is never zero.
        goodness, n_pixels = out[event], fits.events[event].n_pixels
        goodness.everywhere = (total + 1) / (n_pixels + 1)
        goodness.inside = (inside + 1) / (n_inside + 1)
        goodness.outside = (total - inside + 1) / (n_pixels - n_inside + 1)
        goodness.stray = stray / scene.intensity
        goodness.imbalance = imbalance / scene.n_views
        goodness.surplus = math.log((max(charge, 0.0) + 1) / (light + 1))


def assess(
    model: RefinedModel, scenes: Scenes, cleaned: Cleaned, pixels: Pixels, fits: Fits
) -> np.ndarray:
    """Return the GOODNESS of each event's fit; NaN where there is none."""
    out = np.full(len(scenes.events), np.nan, GOODNESS)
    counts = cleaned.length[:, model.region.rings].copy()
    _assess(model.noise, scenes, counts, pixels, model.tabulate(pixels.blocks), fits, out)
    return out
