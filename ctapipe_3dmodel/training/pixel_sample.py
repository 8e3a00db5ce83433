"""The pixels of simulated events, stored compactly for the training of the pixel network.

The pixel network changes the influence of each pixel on the fit. It is trained to correct five
quantities, the *targets*: x and y of the direction, x and y of the shower core, and the size.
`Target` gives their units. x and y refer to the fit frame, whose z axis is the mean pointing of
the event's telescopes, and whose origin is their mean position.

A pixel's *lever* on a target says how far the fitted target moves if the pixel's measurement
rises by one standard deviation. It is counted in standard deviations of the target.

The training events have two columns for the pixel network. For each event, both hold an array
with one row for each pixel, or ``None`` if the pixels were not kept.

``pixel_inputs``
    The inputs of the network, from `core.estimates.pixel_inputs`, quantised to one byte each.
``pixel_levers``
    Ten levers: five of the pixel's charge, followed by five of its peak time. For protons the
    entry is always ``None``.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..core.camera.pixel_blocks import BLOCK_SIZE, ROLE_TIMES
from ..core.estimates.pixel_inputs import (
    N_GEOMETRY_PARAMETERS,
    PixelInputBuffers,
    read_event_pixels,
)
from ..core.geometry.parameters import (
    CENTRE_X,
    CENTRE_Y,
    LOG_DISTANCE,
    LOG_SIZE,
    N_PARAMETERS,
    SOURCE_X,
    SOURCE_Y,
)
from ..core.numerics.neural_network import Features
from ..core.pipeline import FittedBatch
from ..core.refined.model import RefinedModel
from .event_columns import EventColumns, select_rows

#: An input is stored as the integer nearest to this many times its value. Inputs scatter by about
#: 1, and with this chosen value one byte reaches ±5.3 in steps of 0.04.
QUANTISATION_SCALE = 24
#: The largest stored input.
_MAX_QUANTISED_INPUT = np.iinfo(np.int8).max
#: Levers are clipped at ± this value, which float16 can easily hold. A chosen value.
_MAX_LEVER = 100


class Target(IntEnum):
    """The index of each quantity that the pixel network corrects. x and y are in the fit frame."""

    #: The slopes x/z and y/z of the shower axis, which are close to angles in radians.
    DIRECTION_X = 0
    DIRECTION_Y = 1
    #: Where the axis crosses the plane z = 0 of the fit frame (not the ground), in metres.
    CORE_X = 2
    CORE_Y = 3
    #: The fit parameter ``LOG_SIZE``, not the Hillas size. It follows ln E only roughly, but the
    #: network's correction to it is added to the reconstructed ln E.
    SIZE = 4


#: For each target, the other component of the same vector. The size is paired with itself.
PARTNER_TARGETS = np.array(
    [Target.DIRECTION_Y, Target.DIRECTION_X, Target.CORE_Y, Target.CORE_X, Target.SIZE]
)


class TargetCovariance(NamedTuple):
    """The uncertainties of the targets, from the covariance of the fit."""

    #: Covariance of each target with each fit parameter, shape (n_events, 5, N_PARAMETERS).
    with_parameters: np.ndarray
    #: Standard deviations, shape (n_events, 5). x and y both get the root of their mean variance.
    std: np.ndarray


def propagate_covariance(fits: np.ndarray) -> TargetCovariance:
    """Propagate the covariance of the fit parameters linearly to the targets.

    Parameters
    ----------
    fits
        The result of each event's fit, as records of ``FIT_DTYPE``.
    """
    # In the fit frame, "source" is the slope x/z or y/z of the shower axis. The shower maximum lies
    # at z = "distance", in metres, and "centre" is its x/z or y/z.
    parameters = fits["parameters"]
    distance = np.exp(parameters[:, LOG_DISTANCE])
    jacobian = np.zeros((len(fits), len(Target), N_PARAMETERS))
    jacobian[:, Target.SIZE, LOG_SIZE] = 1
    for direction, core, source, centre in (
        (Target.DIRECTION_X, Target.CORE_X, SOURCE_X, CENTRE_X),
        (Target.DIRECTION_Y, Target.CORE_Y, SOURCE_Y, CENTRE_Y),
    ):
        jacobian[:, direction, source] = 1
        # The axis crosses the plane z = 0 at core = (centre - source) * distance.
        jacobian[:, core, source] = -distance
        jacobian[:, core, centre] = distance
        jacobian[:, core, LOG_DISTANCE] = (parameters[:, centre] - parameters[:, source]) * distance

    with_parameters = jacobian @ fits["covariance"]
    variance = (with_parameters * jacobian).sum(axis=2)
    mean_variance = 0.5 * (variance + variance[:, PARTNER_TARGETS])
    return TargetCovariance(with_parameters, np.sqrt(mean_variance))


def stack_target_stds(events: Features) -> np.ndarray:
    """Return the standard deviation of each target, shape (5, n_events)."""
    direction = events["direction_std"]
    core = events["core_std"]
    return np.array([direction, direction, core, core, events["size_std"]])


def select_events_with_pixels(events: Features) -> EventColumns:
    """Return the events whose pixels were kept."""
    has_pixels = np.array([inputs is not None for inputs in events["pixel_inputs"]], bool)
    return select_rows(events, has_pixels)


def collect_pixel_columns(
    model: RefinedModel,
    fitted: FittedBatch,
    keep_pixels: np.ndarray,
    covariance: TargetCovariance | None,
) -> EventColumns:
    """Return the columns ``pixel_inputs`` and ``pixel_levers`` for a batch.

    Parameters
    ----------
    model
        The model with which the batch was fitted.
    fitted
        The result of the fit.
    keep_pixels
        For each event, whether its pixels are wanted. Invalid events never keep them.
    covariance
        The uncertainties of the targets. Without them, no levers are computed.
    """
    prepared = fitted.final.prepared
    parameters = fitted.final.fits["parameters"]
    pixels = fitted.pixels
    n_events = len(parameters)
    has_times = np.zeros(n_events, bool)
    has_times[pixels.event_indices()[pixels.blocks["role"] == ROLE_TIMES]] = True

    buffers = PixelInputBuffers.for_events(prepared, pixels)
    inputs = np.full(n_events, None)
    levers = np.full(n_events, None)
    for event in np.flatnonzero(keep_pixels & fitted.valid()).tolist():
        n_pixels = read_event_pixels(model, prepared, pixels, event, parameters[event], buffers)
        blocks = buffers.input_blocks[: math.ceil(n_pixels / BLOCK_SIZE)]
        inputs[event] = _quantise(_rows_by_pixel(blocks["inputs"], n_pixels))
        if covariance is None:
            continue
        if has_times[event]:
            sensitivity = covariance.with_parameters[event] / covariance.std[event, :, None]
            levers[event] = _compute_levers(blocks, n_pixels, sensitivity.T)
        else:
            # The reconstruction does not correct the fit of an event without times.
            levers[event] = np.zeros((n_pixels, 2 * len(Target)), np.float16)
    return {"pixel_inputs": inputs, "pixel_levers": levers}


def _rows_by_pixel(blocks: np.ndarray, n_pixels: int) -> np.ndarray:
    """Rearrange (n_blocks, n_values, BLOCK_SIZE) as (n_pixels, n_values)."""
    return blocks.transpose(0, 2, 1).reshape(len(blocks) * BLOCK_SIZE, -1)[:n_pixels]


def _quantise(inputs: np.ndarray) -> np.ndarray:
    rounded = np.rint(QUANTISATION_SCALE * inputs)
    return np.clip(rounded, -_MAX_QUANTISED_INPUT, _MAX_QUANTISED_INPUT).astype(np.int8)


def _compute_levers(blocks: np.ndarray, n_pixels: int, sensitivity: np.ndarray) -> np.ndarray:
    """Return the ten levers of each pixel, shape (n_pixels, 10).

    The blocks' rows ``levers`` and ``time_levers`` do not yet refer to the targets. They hold the
    derivatives of the expected charge and time by the fit parameters, over the measurement's
    standard deviation. ``sensitivity`` is the covariance of each fit parameter with each target,
    over the target's standard deviation, shape (N_PARAMETERS, 5).
    """
    of_charges = _rows_by_pixel(blocks["levers"], n_pixels) @ sensitivity
    of_times = _rows_by_pixel(blocks["time_levers"], n_pixels) @ sensitivity[:N_GEOMETRY_PARAMETERS]
    levers = np.nan_to_num(np.hstack([of_charges, of_times]))
    return np.clip(levers, -_MAX_LEVER, _MAX_LEVER).astype(np.float16)
