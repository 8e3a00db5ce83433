"""What a fitted shower is expected to leave in whole cameras."""

from typing import NamedTuple

import numpy as np

from ..camera.cleaning import N_RINGS
from ..camera.fit_frame import VIEW, Prepared, Scenes, place_views
from ..camera.fit_pixels import Region, gather
from ..camera.pixel_blocks import TIMES
from ..fitting.objective import Model, evaluate_all
from ..geometry.parameters import axis_of
from ..refined.geomagnetism import apply_stretch
from ..refined.model import RefinedModel


class Expected(NamedTuple):
    """One camera, as the model has it."""

    charge: np.ndarray  # photoelectrons of the shower in every pixel
    level: np.ndarray  # of the pedestal that the fit allowed for beneath them
    #: Of the pixels that were timed: angle to the axis, measured time, expected time and error.
    times: np.ndarray


def _whole_camera(prepared: Prepared, image: int) -> Prepared:
    """Return an event in which one image is all there is, and every pixel of it is kept."""
    row, pedestals = prepared.batch.images[image], prepared.pedestals
    n_pixels = prepared.array.telescopes["n_pixels"][row["telescope"]]
    images, conditions = row[None].copy(), pedestals.images[image : image + 1].copy()
    images["first_charge"], conditions["windowed"], conditions["own_peak"] = 0, 0, 0
    zeros, flags = np.zeros(n_pixels, np.float32), np.zeros(n_pixels, np.uint8)
    scenes = Scenes(prepared.scenes.events.copy(), np.zeros(1, VIEW), np.ones(1, bool))
    scenes.events["first_view"], scenes.events["n_views"] = 0, 1
    batch = prepared.batch._replace(images=images, charge=zeros, flags=flags)
    place_views(prepared.array, batch, scenes)
    cleaned = prepared.cleaned._replace(
        pixel=np.arange(n_pixels, dtype=np.int32), length=np.full((1, N_RINGS + 1), n_pixels)
    )
    pedestals = pedestals._replace(images=conditions, level=zeros, width=zeros + 1, state=flags)
    return Prepared(prepared.array, batch, pedestals, cleaned, scenes)


def expected_cameras(
    prepared: Prepared, model: Model, parameters: np.ndarray
) -> dict[int, Expected]:
    """Return each camera by its telescope's index, for a batch of one fitted event."""
    scenes, where, out = prepared.scenes.events, parameters[None], {}
    fitted = gather(prepared, model.region, where)
    evaluate_all(model, scenes, fitted, where)
    images = prepared.batch.images
    for image in np.flatnonzero(np.isfinite(images["altitude"] + images["azimuth"])):
        pixels = gather(_whole_camera(prepared, int(image)), Region(0, model.region.cleared))
        if isinstance(model, RefinedModel):
            apply_stretch(model.geomagnetism, model.air, scenes, where, pixels)
        evaluate_all(model, scenes, pixels, where)
        charge = pixels.blocks["expected"][pixels.in_use()].astype(float)
        first, level = images["first_charge"][image], np.zeros(len(charge))
        if first >= 0:
            level[:] = prepared.pedestals.level[first : first + len(charge)]
        timed = fitted.in_use(TIMES) & (fitted.blocks["image"] == image)
        rows = ("x", "y", "z", "measured", "expected", "width")
        *sight, measured, expected, error = (fitted.blocks[row][timed] for row in rows)
        angle = np.linalg.norm(np.transpose(sight) - axis_of(parameters), axis=1)
        times = np.array([angle, measured, expected, error])
        out[int(images["telescope"][image])] = Expected(charge, level, times)
    return out
