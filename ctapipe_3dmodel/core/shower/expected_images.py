"""What a fitted shower is expected to leave in whole cameras."""

from typing import NamedTuple

import numpy as np

from ..camera.cleaning import N_RINGS
from ..camera.fit_frame import (
    IMAGE_MOMENTS_DTYPE,
    FitFrames,
    PreparedBatch,
    update_frame_coordinates,
)
from ..camera.fit_pixels import FitRegion, collect_fit_pixels
from ..camera.pixel_blocks import ROLE_TIMES
from ..fitting.objective import LightModel, evaluate_all
from ..geometry.parameters import shower_axis
from ..refined.geomagnetism import apply_geomagnetic_stretch
from ..refined.model import RefinedModel


class ExpectedCamera(NamedTuple):
    """One camera, as the model has it."""

    charge: np.ndarray  # photoelectrons of the shower in every pixel
    level: np.ndarray  # of the pedestal that the fit allowed for beneath them
    #: Of the pixels that were timed: angle to the axis, measured time, expected time and error.
    times: np.ndarray


def _whole_camera(prepared: PreparedBatch, image: int) -> PreparedBatch:
    """Return an event in which one image is all there is, and every pixel of it is kept."""
    row, pedestals = prepared.batch.images[image], prepared.pedestals
    n_pixels = prepared.array.telescopes["n_pixels"][row["telescope"]]
    images, conditions = row[None].copy(), pedestals.images[image : image + 1].copy()
    images["first_charge"], conditions["windowed"], conditions["own_peak"] = 0, 0, 0
    zeros, flags = np.zeros(n_pixels, np.float32), np.zeros(n_pixels, np.uint8)
    fit_frames = FitFrames(
        prepared.fit_frames.events.copy(), np.zeros(1, IMAGE_MOMENTS_DTYPE), np.ones(1, bool)
    )
    fit_frames.events["first_moments"], fit_frames.events["n_used_images"] = 0, 1
    batch = prepared.batch._replace(images=images, charge=zeros, flags=flags)
    update_frame_coordinates(prepared.array, batch, fit_frames)
    cleaned = prepared.cleaned._replace(
        pixel=np.arange(n_pixels, dtype=np.int32), length=np.full((1, N_RINGS + 1), n_pixels)
    )
    pedestals = pedestals._replace(images=conditions, level=zeros, width=zeros + 1, state=flags)
    return PreparedBatch(prepared.array, batch, pedestals, cleaned, fit_frames)


def expected_cameras(
    prepared: PreparedBatch, model: LightModel, parameters: np.ndarray
) -> dict[int, ExpectedCamera]:
    """Return each camera by its telescope's index, for a batch of one fitted event."""
    fit_frames, where, out = prepared.fit_frames.events, parameters[None], {}
    fitted = collect_fit_pixels(prepared, model.region, where)
    evaluate_all(model, fit_frames, fitted, where)
    images = prepared.batch.images
    for image in np.flatnonzero(np.isfinite(images["altitude"] + images["azimuth"])):
        pixels = collect_fit_pixels(
            _whole_camera(prepared, int(image)), FitRegion(0, model.region.cleared)
        )
        if isinstance(model, RefinedModel):
            apply_geomagnetic_stretch(model.geomagnetism, model.air, fit_frames, where, pixels)
        evaluate_all(model, fit_frames, pixels, where)
        charge = pixels.blocks["expected"][pixels.in_use()].astype(float)
        first, level = images["first_charge"][image], np.zeros(len(charge))
        if first >= 0:
            level[:] = prepared.pedestals.level[first : first + len(charge)]
        timed = fitted.in_use(ROLE_TIMES) & (fitted.blocks["image"] == image)
        rows = ("x", "y", "z", "measured", "expected", "width")
        *sight, measured, expected, error = (fitted.blocks[row][timed] for row in rows)
        angle = np.linalg.norm(np.transpose(sight) - shower_axis(parameters), axis=1)
        times = np.array([angle, measured, expected, error])
        out[int(images["telescope"][image])] = ExpectedCamera(charge, level, times)
    return out
