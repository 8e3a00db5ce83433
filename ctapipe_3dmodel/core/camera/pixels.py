"""The pixels of a fit, laid out for vector instructions.

An event's pixels, of all telescopes, fill blocks of fixed size. Each quantity is a
row at a fixed place in its block, so the compiler can prove that no two overlap.
"""

import math
from typing import NamedTuple

import numpy as np

from ..geometry.frames import out_of, vector
from ..numerics.compiled import Record, kernel, subroutine
from ..status import Status
from .cleaning import Cleaned
from .images import SATURATED, Array, Batch
from .scene import Scenes, camera_axes

BLOCK_SIZE = 128
#: A block's count is a multiple of this; pixels of weight 0 make up the rest.
LANES = 4
ROW = ("f8", BLOCK_SIZE)
#: ln of the largest expected charge; it keeps powers of the charge finite.
LOG_CEILING = 20.0

BLOCK = np.dtype(
    [
        ("x", *ROW),  # line of sight p, in the fit frame
        ("y", *ROW),
        ("z", *ROW),
        ("telescope_x", *ROW),
        ("telescope_y", *ROW),
        ("telescope_z", *ROW),
        ("acceptance", *ROW),  # S_tel Δω_pix cos θ of equation 1
        ("blur2", *ROW),  # angular variance added by optics and pixel
        ("charge", *ROW),
        ("log_ceiling", *ROW),  # more expected light than this changes nothing
        ("weight", *ROW),
        ("charge_width", *ROW),
        ("pedestal_width", *ROW),
        ("single_pe_width", *ROW),
        ("count", "i8"),
    ]
)


class Pixels(NamedTuple):
    """The pixels of a batch of events."""

    blocks: np.ndarray  # BLOCK
    first_block: np.ndarray  # of each event, and the end of the last

    def of_events(self, start: int, stop: int) -> "Pixels":
        """Return the pixels of a range of events."""
        first = self.first_block[start : stop + 1]
        return Pixels(self.blocks[first[0] : first[-1]], first - first[0])

    def owners(self) -> np.ndarray:
        """Return the event of each block."""
        return np.repeat(np.arange(len(self.first_block) - 1), np.diff(self.first_block))

    def in_use(self) -> np.ndarray:
        """Tell which places in the blocks hold a pixel."""
        filled = np.arange(BLOCK_SIZE) < self.blocks["count"][:, None]
        return filled & (self.blocks["weight"] == 1)


class Region(NamedTuple):
    """Which pixels a light model is compared with."""

    rings: int  # around the cleaned image
    cleared: bool  # whether the rings enter with charge 0


@subroutine
def _put(block: Record, i: int, image: Record, index: int, array: Array, batch: Batch) -> None:
    """Copy what does not depend on the frame from a camera's pixel to a block's."""
    telescope = array.telescopes[image.telescope]
    pixel = array.pixels[telescope.first_pixel + index]
    cos_theta = pixel.direction[2]
    block.acceptance[i] = telescope.collection_area * pixel.solid_angle * cos_theta
    optics = telescope.blur**2 + telescope.blur_growth**2 * (1 - cos_theta * cos_theta)
    block.blur2[i] = optics + pixel.solid_angle / 12
    block.charge_width[i] = telescope.charge_width
    block.single_pe_width[i] = telescope.single_pe_width
    width = batch.pedestal[image.first_pedestal + index] if image.first_pedestal >= 0 else 0.0
    block.pedestal_width[i] = width if 0 < width < math.inf else telescope.pedestal_width

    # A saturated pixel is a lower limit: any expectation above it fits equally well.
    charge = min(float(batch.charge[image.first_charge + index]), telescope.saturation_level)
    flagged = batch.flags[image.first_charge + index] & SATURATED != 0 and charge > 1
    saturated = flagged or charge == telescope.saturation_level
    block.charge[i] = charge
    block.log_ceiling[i] = math.log(charge) if saturated else LOG_CEILING


@kernel
def _count_blocks(scenes: Scenes, cleaned: Cleaned, rings: int, first_block: np.ndarray) -> None:
    for index in range(len(scenes.events)):
        scene, n_pixels = scenes.events[index], 0
        if scene.status == Status.OK.value:
            for place in range(scene.first_view, scene.first_view + scene.n_views):
                n_pixels += cleaned.length[scenes.views[place].image, rings]
        first_block[index + 1] = first_block[index] + (n_pixels + BLOCK_SIZE - 1) // BLOCK_SIZE


@kernel
def _fill(
    array: Array, batch: Batch, cleaned: Cleaned, scenes: Scenes, region: Region, out: Pixels
) -> None:
    for event in range(len(scenes.events)):
        scene = scenes.events[event]
        if scene.status != Status.OK.value:
            continue
        filled = out.first_block[event] * BLOCK_SIZE
        for member in range(scene.n_views):
            view = scenes.views[scene.first_view + member]
            image = batch.images[view.image]
            camera = array.telescopes[image.telescope].first_pixel
            axes = camera_axes(image, scene)
            count = cleaned.length[view.image, region.rings]
            padding = -(filled + count) % LANES if member == scene.n_views - 1 else 0
            for place in range(count + padding):
                index = cleaned.pixel[image.first_charge + min(place, count - 1)]
                block, i = out.blocks[filled // BLOCK_SIZE], filled % BLOCK_SIZE
                _put(block, i, image, index, array, batch)
                direction = vector(array.pixels[camera + index].direction)
                block.x[i], block.y[i], block.z[i] = out_of(axes, direction)
                position = vector(view.position)
                block.telescope_x[i], block.telescope_y[i], block.telescope_z[i] = position
                block.weight[i] = 1.0 if place < count else 0.0
                if region.cleared and place >= cleaned.length[view.image, 0]:
                    block.charge[i], block.log_ceiling[i] = 0.0, LOG_CEILING
                block.count = i + 1
                filled += 1


def gather(array: Array, batch: Batch, cleaned: Cleaned, scenes: Scenes, region: Region) -> Pixels:
    """Collect the pixels of every event that can be fitted."""
    first_block = np.zeros(len(scenes.events) + 1, np.int64)
    _count_blocks(scenes, cleaned, region.rings, first_block)
    out = Pixels(np.empty(first_block[-1], BLOCK), first_block)
    _fill(array, batch, cleaned, scenes, region, out)
    return out
