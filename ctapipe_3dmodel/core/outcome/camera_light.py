"""What a fitted shower is expected to leave in whole cameras."""

from typing import NamedTuple

import numpy as np

from ..camera.blocks import TIMES
from ..camera.cleaning import N_RINGS
from ..camera.pixels import Region, gather
from ..camera.scene import VIEW, Scenes, Seen, place_views
from ..fitting.objective import Model, evaluate_all
from ..geometry.parameters import axis_of
from ..refined.geomagnetism import bend
from ..refined.model import RefinedModel


class Expected(NamedTuple):
    """One camera, as the model has it."""

    charge: np.ndarray  # photoelectrons of the shower in every pixel
    level: np.ndarray  # of the pedestal that the fit allowed for beneath them
    #: Of the pixels that were timed: angle to the axis, measured time, expected time and error.
    times: np.ndarray


def _whole_camera(seen: Seen, image: int) -> Seen:
    """Return an event in which one image is all there is, and every pixel of it is kept."""
    row, night = seen.batch.images[image], seen.night
    n_pixels = seen.array.telescopes["n_pixels"][row["telescope"]]
    images, skies = row[None].copy(), night.images[image : image + 1].copy()
    images["first_charge"], skies["windowed"], skies["own_peak"] = 0, 0, 0
    zeros, flags = np.zeros(n_pixels, np.float32), np.zeros(n_pixels, np.uint8)
    scenes = Scenes(seen.scenes.events.copy(), np.zeros(1, VIEW), np.ones(1, bool))
    scenes.events["first_view"], scenes.events["n_views"] = 0, 1
    batch = seen.batch._replace(images=images, charge=zeros, flags=flags)
    place_views(seen.array, batch, scenes)
    cleaned = seen.cleaned._replace(
        pixel=np.arange(n_pixels, dtype=np.int32), length=np.full((1, N_RINGS + 1), n_pixels)
    )
    night = night._replace(images=skies, level=zeros, width=zeros + 1, state=flags)
    return Seen(seen.array, batch, night, cleaned, scenes)


def expected_cameras(seen: Seen, model: Model, parameters: np.ndarray) -> dict[int, Expected]:
    """Return each camera by its telescope's index, for a batch of one fitted event."""
    scenes, where, out = seen.scenes.events, parameters[None], {}
    fitted = gather(seen, model.region, where)
    evaluate_all(model, scenes, fitted, where)
    images = seen.batch.images
    for image in np.flatnonzero(np.isfinite(images["altitude"] + images["azimuth"])):
        pixels = gather(_whole_camera(seen, int(image)), Region(0, model.region.cleared))
        if isinstance(model, RefinedModel):
            bend(model.geomagnetism, model.air, scenes, where, pixels)
        evaluate_all(model, scenes, pixels, where)
        charge = pixels.blocks["expected"][pixels.in_use()].astype(float)
        first, level = images["first_charge"][image], np.zeros(len(charge))
        if first >= 0:
            level[:] = seen.night.level[first : first + len(charge)]
        timed = fitted.in_use(TIMES) & (fitted.blocks["image"] == image)
        rows = ("x", "y", "z", "measured", "expected", "width")
        *sight, measured, expected, error = (fitted.blocks[row][timed] for row in rows)
        angle = np.linalg.norm(np.transpose(sight) - axis_of(parameters), axis=1)
        times = np.array([angle, measured, expected, error])
        out[int(images["telescope"][image])] = Expected(charge, level, times)
    return out
