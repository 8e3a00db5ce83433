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

from ..camera.fit_frame import PreparedBatch
from ..camera.pixel_blocks import BLOCK_SIZE, VECTOR_WIDTH, PixelBlocks, pixel_indices
from ..geometry.parameters import N_PARAMETERS
from ..numerics.compiled import Record, f32, kernel, subroutine
from ..numerics.vector_math import clip, larger
from ..pipeline import FittedBatch
from ..refined.model import RefinedModel
from .feature_table import NAMES, POOLED_FEATURES, STEP, FeatureTable
from .pixel_inputs import (
    N_GEOMETRY_PARAMETERS,
    N_INPUTS,
    PULL,
    TIME_PULL,
    PixelInputBuffers,
    read_pixels,
)

#: The inputs, the rectified units of two layers, and the y.
LAYER_SIZES = N_INPUTS, 32, len(POOLED_FEATURES), 4
#: A step is no longer than this many standard deviations.
_LONGEST = 3.0

_WEIGHTS = np.dtype(
    [(name, "f4", N_INPUTS) for name in ("lower", "upper")]
    + [(name, "f4", (LAYER_SIZES[k + 1], 1 + LAYER_SIZES[k])) for k, name in enumerate("abc")]
    + [("present", "i4")]
)
#: Each layer's rows follow those of the one before.
_WORK = np.dtype(
    [(name, "f4", (size, BLOCK_SIZE)) for name, size in zip("xaby", LAYER_SIZES, strict=True)]
    + [("force", "f8", N_PARAMETERS)]
)
_FIRST_POOLED, _FIRST_STEP, _N_POOLED = (
    NAMES.index(POOLED_FEATURES[0]),
    NAMES.index(STEP[0]),
    len(POOLED_FEATURES),
)


class PixelNetwork(NamedTuple):
    """Inputs are held to the range they were learned on. A layer is (unit, [1, inputs])."""

    lower: np.ndarray
    upper: np.ndarray
    first: np.ndarray
    second: np.ndarray
    last: np.ndarray


def pack_networks(networks: Sequence[PixelNetwork | None]) -> np.ndarray:
    """Return the networks for several images and for one, as `apply_network` takes them."""
    out = np.zeros(len(networks), _WEIGHTS)
    for index, network in enumerate(networks):
        if network is not None:
            out[index] = *network, True
    return out


@subroutine
def _layer(weights: np.ndarray, count: int, least: Any, x: np.ndarray, out: np.ndarray) -> None:
    """Set ``out`` to max(weights · [1, x], least), for each pixel."""
    for unit in range(len(out)):
        for i in pixel_indices(count):
            out[unit, i] = weights[unit, 0]
        for k in range(len(x)):
            weight = weights[unit, 1 + k]
            for i in pixel_indices(count):
                out[unit, i] += weight * x[k, i]
        for i in pixel_indices(count):
            out[unit, i] = larger(out[unit, i], least)


@subroutine
def _weigh(weights: Record, n_pixels: int, page: Record, work: Record, numbers: np.ndarray) -> None:
    """Add a page's pixels to the force on the parameters, and to the pooled units."""
    count, y = n_pixels + VECTOR_WIDTH - 1, work.y
    for k in range(N_INPUTS):
        lower, upper = weights.lower[k], weights.upper[k]
        for i in pixel_indices(count):
            work.x[k, i] = clip(page.inputs[k, i], lower, upper)
    # As slices, the layers are of one type, and compile once.
    _layer(weights.a[:], count, f32(0), work.x[:], work.a[:])
    _layer(weights.b[:], count, f32(0), work.a[:], work.b[:])
    _layer(weights.c[:], count, -f32(math.inf), work.b[:], y[:])
    for i in pixel_indices(count):
        y[0, i] += y[1, i] * work.x[PULL, i]
        y[2, i] += y[3, i] * work.x[TIME_PULL, i]
        y[1, i] = f32(1) if i < np.uint64(n_pixels) else f32(0)
    for k in range(N_PARAMETERS):
        work.force[k] += _sum(count, y[0], page.levers[k])
        work.force[k] += (
            _sum(count, y[2], page.time_levers[k]) if k < N_GEOMETRY_PARAMETERS else f32(0)
        )
    for k in range(_N_POOLED):
        numbers[_FIRST_POOLED + k] += _sum(count, y[1], work.b[k])


@subroutine
def _sum(count: int, a: np.ndarray, b: np.ndarray) -> float:
    total = f32(0)
    for i in pixel_indices(count):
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
def _apply_network(
    model: RefinedModel,
    networks: np.ndarray,
    prepared: PreparedBatch,
    pixels: PixelBlocks,
    fits: np.ndarray,
    buffers: PixelInputBuffers,
    works: np.ndarray,
    rows: FeatureTable,
) -> None:
    for event in range(len(fits)):
        numbers, row, work = rows.numbers[event], rows.records[event], works[0]
        weights = networks[int(prepared.fit_frames.events[event].n_used_images == 1)]
        if not (row.converged and row.holds and weights.present):
            continue
        n_pixels = read_pixels(model, prepared, pixels, event, fits[event].parameters, buffers)
        for place in range(0, n_pixels, BLOCK_SIZE):
            count = min(n_pixels - place, BLOCK_SIZE)
            _weigh(weights, count, buffers.pages[place // BLOCK_SIZE], work, numbers)
        for k in range(_N_POOLED):
            numbers[_FIRST_POOLED + k] /= n_pixels
        # Without times the step gains nothing, and only makes the row follow the noise.
        _step(fits[event].covariance, work.force, 1.0 * (row.timed > 0), numbers[_FIRST_STEP:])


def apply_pixel_network(
    model: RefinedModel, networks: np.ndarray, fitted: FittedBatch, rows: FeatureTable
) -> None:
    """Fill in the POOLED and STEP columns."""
    prepared, pixels, fits = fitted.final.prepared, fitted.pixels, fitted.final.fits
    work = PixelInputBuffers.for_events(prepared, pixels), np.zeros(1, _WORK)
    _apply_network(model, networks, prepared, pixels, fits, *work, rows)
