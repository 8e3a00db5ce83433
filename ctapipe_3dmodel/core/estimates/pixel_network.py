"""A small network that looks at every pixel's residual, after the refined fit.

The likelihood treats each pixel by itself, and alike wherever it lies. Real showers
fluctuate together in neighbouring pixels, and more in some parts than in others. The
network learns how much harder or softer each charge and each time should have pulled:

    step = C Σ (y₀ + y₁ pull) lever + (y₂ + y₃ time_pull) time_lever,

which is one more step of the fit, with its covariance C. So it needs to know no direction,
and cannot learn where a source lies. The mean of its last units over an event's pixels
tells of the energy and of the particle.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..camera.blocks import BLOCK_SIZE, LANES, Pixels, lanes
from ..camera.scene import Seen
from ..fitting.sightlines import sheet_type
from ..geometry.parameters import N_PARAMETERS
from ..numerics.compiled import Record, inlined, kernel, pixelwise, subroutine
from ..numerics.vector_math import clip, larger
from ..pipeline import Fitted
from ..refined.model import RefinedModel
from .pixel_inputs import N_INPUTS, N_PLACING, NEIGHBOUR, PAGE, PULL, TIME_PULL, read_pixels
from .rows import NAMES, POOLED, STEP, Rows

#: The inputs, the rectified units of two layers, and the y. Each is a multiple of four.
SIZES = N_INPUTS, 32, len(POOLED), 4
#: A step is no longer than this many standard deviations.
_LONGEST = 3.0

_WEIGHTS = np.dtype(
    [(name, "f4", N_INPUTS) for name in ("lower", "upper")]
    + [(name, "f4", (SIZES[k + 1], 1 + SIZES[k])) for k, name in enumerate("abc")]
    + [("present", "i4")]
)
#: Each layer's rows follow those of the one before.
_WORK = np.dtype(
    [(name, "f4", (size, BLOCK_SIZE)) for name, size in zip("xaby", SIZES, strict=True)]
    + [("force", "f8", N_PARAMETERS)]
)
_FIRST_POOLED, _FIRST_STEP, _N_POOLED = NAMES.index(POOLED[0]), NAMES.index(STEP[0]), len(POOLED)


class PixelNetwork(NamedTuple):
    """Inputs are held to the range they were learned on. A layer is (unit, [1, inputs])."""

    lower: np.ndarray
    upper: np.ndarray
    first: np.ndarray
    second: np.ndarray
    last: np.ndarray


def packed(networks: Sequence[PixelNetwork | None]) -> np.ndarray:
    """Return the networks for several images and for one, as `scrutinise` takes them."""
    out = np.zeros(len(networks), _WEIGHTS)
    for index, network in enumerate(networks):
        if network is not None:
            out[index] = *network, True
    return out


@inlined
def _four(weights: np.ndarray, unit: int, k: int) -> tuple[float, float, float, float]:
    return weights[unit, k + 1], weights[unit, k + 2], weights[unit, k + 3], weights[unit, k + 4]


@inlined
def _dot(a: tuple[float, ...], b: tuple[float, ...]) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3]


@pixelwise
def _layer(weights: np.ndarray, count: int, least: Any, x: np.ndarray, out: np.ndarray) -> None:
    """Multiply four rows by four, so that each number that is loaded serves four sums."""
    for unit in range(0, len(out), 4):
        for own in range(unit, unit + 4):
            bias = weights[own, 0]
            for i in lanes(count):
                out[own, i] = bias
        for k in range(0, len(x), 4):
            a, b = _four(weights, unit, k), _four(weights, unit + 1, k)
            c, d = _four(weights, unit + 2, k), _four(weights, unit + 3, k)
            floor = np.float32(least if k + 4 == len(x) else -math.inf)
            for i in lanes(count):
                values = x[k, i], x[k + 1, i], x[k + 2, i], x[k + 3, i]
                out[unit, i] = larger(out[unit, i] + _dot(a, values), floor)
                out[unit + 1, i] = larger(out[unit + 1, i] + _dot(b, values), floor)
                out[unit + 2, i] = larger(out[unit + 2, i] + _dot(c, values), floor)
                out[unit + 3, i] = larger(out[unit + 3, i] + _dot(d, values), floor)


@pixelwise
def _weigh(weights: Record, n_pixels: int, page: Record, work: Record, numbers: np.ndarray) -> None:
    """Add a page's pixels to the force on the parameters, and to the pooled units."""
    count, y = n_pixels + LANES - 1, work.y
    for k in range(N_INPUTS):
        lower, upper = weights.lower[k], weights.upper[k]
        for i in lanes(count):
            work.x[k, i] = clip(page.inputs[k, i], lower, upper)
    # As slices, the layers are of one type, and compile once.
    _layer(weights.a[:], count, 0.0, work.x[:], work.a[:])
    _layer(weights.b[:], count, 0.0, work.a[:], work.b[:])
    _layer(weights.c[:], count, -np.float32(math.inf), work.b[:], y[:])
    for i in lanes(count):
        y[0, i] += y[1, i] * work.x[PULL, i]
        y[2, i] += y[3, i] * work.x[TIME_PULL, i]
        y[1, i] = 1.0 if i < np.uint64(n_pixels) else 0.0
    for k in range(N_PARAMETERS):
        work.force[k] += _sum(count, y[0], page.levers[k])
        work.force[k] += _sum(count, y[2], page.time_levers[k]) if k < N_PLACING else 0.0
    for k in range(_N_POOLED):
        numbers[_FIRST_POOLED + k] += _sum(count, y[1], work.b[k])


@pixelwise
def _sum(count: int, a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in lanes(count):
        total += a[i] * b[i]
    return total


@subroutine
def _step(covariance: np.ndarray, force: np.ndarray, share: float, out: np.ndarray) -> None:
    length2 = 0.0
    for k in range(N_PARAMETERS):
        for other in range(N_PARAMETERS):
            out[k] += covariance[k, other] * force[other]
        length2 += out[k] * force[k]
    for k in range(N_PARAMETERS):
        out[k] *= share * _LONGEST / math.sqrt(max(length2, _LONGEST**2))
        force[k] = 0.0


@kernel
def _scrutinise(
    model: RefinedModel,
    networks: np.ndarray,
    seen: Seen,
    pixels: Pixels,
    fits: np.ndarray,
    sheets: np.ndarray,
    camera: np.ndarray,
    works: np.ndarray,
    all_pages: np.ndarray,
    rows: Rows,
) -> None:
    """With a page for every block, each event keeps its own. Otherwise all share the first."""
    keep, work = len(all_pages) == len(pixels.blocks), works[0]
    for event in range(len(fits)):
        scene, fit, numbers = seen.scenes.events[event], fits[event], rows.numbers[event]
        weights, row = networks[int(scene.n_views == 1)], rows.records[event]
        if not (row.converged and row.holds and weights.present):
            continue
        first, stop = pixels.first_block[event], pixels.first_block[event + 1]
        blocks, pages = pixels.blocks[first:stop], all_pages[first * keep :]
        n_pixels = read_pixels(model, seen, scene, fit.parameters, blocks, sheets[0], camera, pages)
        for place in range(0, n_pixels, BLOCK_SIZE):
            count = min(n_pixels - place, BLOCK_SIZE)
            _weigh(weights, count, pages[place // BLOCK_SIZE], work, numbers)
        for k in range(_N_POOLED):
            numbers[_FIRST_POOLED + k] /= n_pixels
        # Without times the step gains nothing, and only makes the row follow the noise.
        _step(fit.covariance, work.force, 1.0 * (row.timed > 0), numbers[_FIRST_STEP:])


def scrutinise(
    model: RefinedModel, networks: np.ndarray, fitted: Fitted, rows: Rows, keep: bool = False
) -> np.ndarray:
    """Fill in the POOLED and STEP columns. With ``keep``, return the PAGE of every block."""
    seen, pixels = fitted.final.seen, fitted.pixels
    n_pages = len(pixels.blocks)
    if len(rows.numbers) > 1 and not keep:
        n_pages = np.diff(pixels.first_block).max()
    sheets, pages = np.empty(1, sheet_type(pixels.blocks.dtype)), np.empty(n_pages, PAGE)
    work = sheets, np.zeros(len(seen.array.pixels), NEIGHBOUR), np.zeros(1, _WORK), pages
    _scrutinise(model, networks, seen, pixels, fitted.final.fits, *work, rows)
    return pages
