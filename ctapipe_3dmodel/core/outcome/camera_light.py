"""What a fitted shower is expected to leave in whole cameras."""

import numpy as np

from ..camera.cleaning import N_RINGS, Cleaned
from ..camera.images import Array, Batch
from ..camera.pixels import Region, gather
from ..camera.scene import VIEW, Scenes, place_views
from ..fitting.objective import Model, inspect_blocks


def expected_images(
    array: Array, batch: Batch, scene: np.ndarray, model: Model, parameters: np.ndarray
) -> dict[int, np.ndarray]:
    """Return q_th in every pixel, by telescope index, for a batch of one fitted event."""
    out = {}
    for image in batch.images[np.isfinite(batch.images["altitude"] + batch.images["azimuth"])]:
        n_pixels = array.telescopes["n_pixels"][image["telescope"]]
        alone = np.array([image])
        alone["first_charge"], alone["first_pedestal"] = 0, -1
        dark = batch._replace(
            images=alone, charge=np.zeros(n_pixels, np.float32), flags=np.zeros(n_pixels, np.uint8)
        )
        everything = Cleaned(
            np.arange(n_pixels, dtype=np.int32), np.full((1, N_RINGS + 1), n_pixels)
        )
        scenes = Scenes(scene.copy(), np.zeros(1, VIEW), np.ones(1, bool))
        scenes.events["first_view"], scenes.events["n_views"] = 0, 1
        place_views(array, dark, scenes)
        pixels = gather(array, dark, everything, scenes, Region(rings=0, cleared=False))
        sheets = inspect_blocks(model, scenes.events, pixels, parameters[None])
        out[int(image["telescope"])] = np.exp(sheets["log_expected"][pixels.in_use()])
    return out
