"""Simulated gamma rays, each in the frame of its true axis, for learning the light model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.camera.images import Batch
from ..core.camera.pixels import Pixels, Region, gather
from ..core.camera.scene import place_views
from ..core.numerics.network import Features
from ..core.pipeline import Setup, look
from ..core.status import Status

#: Outside these depths, in g/cm², a simulation's own fit of X_max has failed.
_CREDIBLE_DEPTH = 100.0, 800.0
#: Further rings hold too little light to teach anything, and double the time.
REGION = Region(rings=2, cleared=False)


class Sample(NamedTuple):
    """The axis is each frame's z axis, so four parameters are left: distance to size."""

    scenes: np.ndarray  # SCENE
    pixels: Pixels
    depth: np.ndarray  # true X_max
    log_energy: np.ndarray


def on_true_axis(
    setup: Setup, batch: Batch, truth: Features, wanted: np.ndarray, region: Region = REGION
) -> Sample:
    """Return those of the wanted events that can be fitted."""
    cleaned, scenes = look(setup, batch)
    credible = (_CREDIBLE_DEPTH[0] < truth["x_max"]) & (truth["x_max"] < _CREDIBLE_DEPTH[1])
    kept = wanted & credible & (scenes.events["status"] == Status.OK)
    scenes = scenes._replace(events=scenes.events[kept])
    events = scenes.events
    events["altitude"], events["azimuth"] = truth["alt"][kept], truth["az"][kept]
    events["origin"] = np.c_[truth["core_x"], truth["core_y"], np.zeros(len(kept))][kept]
    place_views(setup.array, batch, scenes)
    pixels = gather(setup.array, batch, cleaned, scenes, region)
    return Sample(events, pixels, truth["x_max"][kept], np.log(truth["energy"][kept]))


def join(samples: Sequence[Sample]) -> Sample:
    """Return several samples as one."""
    scenes, pixels, depth, log_energy = zip(*samples, strict=True)
    counts = np.concatenate([[0], *(np.diff(part.first_block) for part in pixels)])
    joined = Pixels(np.concatenate([part.blocks for part in pixels]), np.cumsum(counts))
    return Sample(np.concatenate(scenes), joined, np.concatenate(depth), np.concatenate(log_energy))
