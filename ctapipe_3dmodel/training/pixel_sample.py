"""The pixels of simulated events, kept compactly for the pixel network to learn from."""

import numpy as np

from ..core.camera.pixel_blocks import BLOCK_SIZE, ROLE_TIMES
from ..core.estimates.pixel_inputs import (
    N_GEOMETRY_PARAMETERS,
    PixelInputBuffers,
    read_event_pixels,
)
from ..core.geometry.parameters import CENTRE_X, LOG_DISTANCE, LOG_SIZE, N_PARAMETERS, SOURCE_X
from ..core.pipeline import FittedBatch
from ..core.refined.model import RefinedModel

#: An input is stored in one byte, as so many times its value.
STEPS = 24


def spreads(fits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how direction, core (x and y of each) and size follow a force on the parameters.

    The second is the standard deviation of each of the five; x and y share their mean one.
    """
    where, slopes = fits["parameters"], np.zeros((len(fits), 5, N_PARAMETERS))
    distance, slopes[:, 4, LOG_SIZE] = np.exp(where[:, LOG_DISTANCE]), 1
    for k in (0, 1):
        source, centre, core = SOURCE_X + k, CENTRE_X + k, slopes[:, 2 + k]
        slopes[:, k, source], core[:, source], core[:, centre] = 1, -distance, distance
        core[:, LOG_DISTANCE] = (where[:, centre] - where[:, source]) * distance
    response = slopes @ fits["covariance"]
    variance = (response * slopes).sum(axis=2)
    return response, np.sqrt(0.5 * (variance + variance[:, [1, 0, 3, 2, 4]]))


def pixels_of(
    model: RefinedModel, fitted: FittedBatch, chosen: np.ndarray, response: np.ndarray | None
) -> dict[str, np.ndarray]:
    """Return two columns that hold an array (pixel, …) for each chosen event, and else None.

    The levers need the ``response`` in standard deviations, which protons lack. They say how
    far each of the five quantities moves: five for the charge, then five for the time.
    """
    prepared, fits, pixels = fitted.final.prepared, fitted.final.fits, fitted.pixels
    buffers, (inputs, levers) = (
        PixelInputBuffers.for_events(prepared, pixels),
        np.full((2, len(fits)), None),
    )
    timed = np.isin(
        np.arange(len(fits)), pixels.event_indices()[pixels.blocks["role"] == ROLE_TIMES]
    )
    for event in np.flatnonzero(chosen & fitted.valid()).tolist():
        n_pixels = read_event_pixels(
            model, prepared, pixels, event, fits["parameters"][event], buffers
        )
        own = buffers.pages[: -(-n_pixels // BLOCK_SIZE)]
        values, charges, times = (
            own[name].transpose(0, 2, 1).reshape(len(own) * BLOCK_SIZE, -1)[:n_pixels]
            for name in ("inputs", "levers", "time_levers")
        )
        inputs[event] = np.clip(np.rint(STEPS * values), -127, 127).astype(np.int8)
        if response is not None:
            scaled = response[event].T * timed[event]
            both = np.hstack([charges @ scaled, times @ scaled[:N_GEOMETRY_PARAMETERS]])
            levers[event] = np.clip(np.nan_to_num(both), -100, 100).astype(np.float16)
    return {"pixel_inputs": inputs, "pixel_levers": levers}
