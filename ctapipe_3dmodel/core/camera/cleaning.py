"""Two-level cleaning (section 2.3 of the paper) and the rings around what it keeps."""

import math
from typing import NamedTuple

import numpy as np

from ..geometry.frames import dot, vector
from ..numerics.compiled import Record, kernel, subroutine
from ..status import Status
from .images import BROKEN, IN_MASK, MAX_NEIGHBOURS, Array, Batch

#: The most rings that any model asks for.
N_RINGS = 4
#: No camera reads this much. Like NaN it marks a faulty pixel, and sums stay finite.
_ABSURD_CHARGE = 1e9
_FREE, _TAKEN, _KEPT, _STRAY = range(4)


class Cleaned(NamedTuple):
    """The pixels of each image: first those kept by the cleaning, then ring after ring."""

    pixel: np.ndarray  # index within the camera; an image's list starts at first_charge
    length: np.ndarray  # (image, ring): of the list up to and with that ring


@subroutine
def _passes_tail_cuts(
    pixel: int, charge: np.ndarray, state: np.ndarray, camera: np.ndarray, telescope: Record
) -> bool:
    """Tell whether a pixel above one threshold has a neighbour above the other."""
    bright = charge[pixel] >= telescope.picture_threshold
    needed = telescope.boundary_threshold if bright else telescope.picture_threshold
    for slot in range(MAX_NEIGHBOURS):
        neighbour = camera[pixel].neighbours[slot]
        if neighbour < 0:
            break
        if state[neighbour] == _FREE and charge[neighbour] >= needed:
            return True
    return False


@subroutine
def _only_neighbour(pixel: int, state: np.ndarray, camera: np.ndarray) -> int:
    """Return a pixel's one neighbour that the cleaning kept; -1 if it has none, or several."""
    found = -1
    for slot in range(MAX_NEIGHBOURS):
        neighbour = camera[pixel].neighbours[slot]
        if neighbour >= 0 and state[neighbour] >= _KEPT:
            if found >= 0:
                return -1
            found = neighbour
    return found


@subroutine
def _drop_strays(
    chosen: np.ndarray, length: int, state: np.ndarray, camera: np.ndarray, reach: float
) -> int:
    """Remove pairs of pixels that lie far from every larger island; return the new length.

    They are night-sky light or afterpulses that passed the thresholds by chance, and one
    of them, far out in a Gaussian's tail, would outweigh the shower.
    """
    for place in range(length):
        partner = _only_neighbour(chosen[place], state, camera)
        if partner >= 0 and _only_neighbour(partner, state, camera) == chosen[place]:
            state[chosen[place]] = _STRAY
    kept = 0
    for place in range(length):
        pixel, closest = chosen[place], -1.0
        if state[pixel] == _STRAY:
            # Both pixels of a pair are judged by the one of lower index.
            sight = vector(camera[min(pixel, _only_neighbour(pixel, state, camera))].direction)
            for other in range(length):
                if state[chosen[other]] == _KEPT:
                    closest = max(closest, dot(sight, vector(camera[chosen[other]].direction)))
        if not -1 < closest < math.cos(reach):
            chosen[kept], chosen[place] = pixel, chosen[kept]
            kept += 1
    for place in range(kept, length):
        state[chosen[place]] = _FREE
    return kept


@subroutine
def _grow_ring(
    chosen: np.ndarray, start: int, stop: int, state: np.ndarray, camera: np.ndarray
) -> int:
    """Append the free neighbours of chosen[start:stop], and return the new length."""
    length = stop
    for place in range(start, stop):
        for slot in range(MAX_NEIGHBOURS):
            neighbour = camera[chosen[place]].neighbours[slot]
            if neighbour < 0:
                break
            if state[neighbour] == _FREE:
                state[neighbour] = _TAKEN
                chosen[length] = neighbour
                length += 1
    return length


@kernel
def _clean(array: Array, batch: Batch, use_mask: bool, out: Cleaned, state: np.ndarray) -> None:
    for event in batch.events:
        if event.status != Status.OK.value:
            continue
        for index in range(event.first_image, event.first_image + event.n_images):
            telescope = array.telescopes[batch.images[index].telescope]
            first = batch.images[index].first_charge
            if first < 0:
                continue
            charge, flags, chosen = batch.charge[first:], batch.flags[first:], out.pixel[first:]
            camera = array.pixels[telescope.first_pixel :]

            for pixel in range(telescope.n_pixels):
                readable = (abs(charge[pixel]) < _ABSURD_CHARGE) & (flags[pixel] & BROKEN == 0)
                state[pixel] = _FREE if readable and not camera[pixel].broken else _TAKEN

            length = 0
            for pixel in range(telescope.n_pixels):
                if use_mask:
                    keep = flags[pixel] & IN_MASK != 0 and charge[pixel] > 0
                elif charge[pixel] >= telescope.boundary_threshold:
                    keep = _passes_tail_cuts(pixel, charge, state, camera, telescope)
                else:
                    continue
                if keep and state[pixel] == _FREE:
                    chosen[length] = pixel
                    length += 1
            for place in range(length):
                state[chosen[place]] = _KEPT
            if not use_mask:
                length = _drop_strays(chosen, length, state, camera, telescope.stray_distance)

            out.length[index, 0] = length
            for ring in range(N_RINGS):
                start = out.length[index, ring - 1] if ring else 0
                stop = out.length[index, ring]
                out.length[index, ring + 1] = _grow_ring(chosen, start, stop, state, camera)


def clean(array: Array, batch: Batch, use_mask: bool) -> Cleaned:
    """Clean every image, or take its own mask. Broken pixels count as absent."""
    out = Cleaned(
        pixel=np.empty(len(batch.charge), np.int32),
        length=np.zeros((len(batch.images), N_RINGS + 1), np.int64),
    )
    _clean(array, batch, use_mask, out, np.empty(len(array.pixels), np.uint8))
    return out
