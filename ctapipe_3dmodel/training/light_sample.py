"""Simulated gamma rays, each in the frame of its true axis, for learning the light model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.camera.fit_frame import STEREO, place_views
from ..core.camera.fit_pixels import Region, gather
from ..core.camera.inputs import RESPONSE, Batch
from ..core.camera.pixel_blocks import CHARGES, NON_TRIGGERED, TIMES, Pixels
from ..core.geometry.atmosphere_table import ALTITUDES, Air, refraction
from ..core.geometry.parameters import LOG_DISTANCE, LOG_SIZE, N_PARAMETERS
from ..core.numerics.neural_network import Features
from ..core.pipeline import Setup, look
from ..core.refined.model import RefinedModel
from ..core.refined.shape import TYPICAL_SIZE
from ..core.status import SKIPPED

#: Outside these depths, in g/cm², a simulation's own fit of X_max has failed.
_CREDIBLE_DEPTH = 100.0, 800.0
#: Further rings hold too little light to matter, and double the time.
REGION = Region(rings=2, cleared=False, times=True, non_triggered=True, limits=True)


class Sample(NamedTuple):
    """The axis is each frame's z axis, so four parameters are left: distance to size.

    The pixels know nothing that a calibration has learned. Their telescopes are counted as
    the calibration's are.
    """

    scenes: np.ndarray  # SCENE
    parameters: np.ndarray  # as the truth has them
    depth: np.ndarray  # true X_max
    log_energy: np.ndarray
    pixels: Pixels  # with charges
    off_axis: np.ndarray  # the square of each one's angle in its camera, in degrees
    times: Pixels
    triggers: Pixels  # every telescope as if it had not triggered
    triggered: np.ndarray  # for each place in those blocks, whether it did


def _of_role(pixels: Pixels, role: int) -> tuple[Pixels, np.ndarray]:
    own = pixels.blocks["role"] == role
    return Pixels(pixels.blocks[own], np.append(0, np.cumsum(own))[pixels.first_block]), own


def _true_parameters(air: Air, truth: Features, depth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a shower's parameters in its own frame, and by how much its axis seems lifted."""
    cos_zenith, parameters = np.sin(truth["alt"]), np.zeros((len(depth), N_PARAMETERS))
    altitude = np.interp(-np.log(depth * cos_zenith), -air.log_depth, ALTITUDES)
    parameters[:, LOG_DISTANCE] = np.log(np.maximum(altitude - air.ground, 1000) / cos_zenith)
    parameters[:, LOG_SIZE] = TYPICAL_SIZE + np.log(truth["energy"])
    return parameters, np.array(
        [refraction(air, *row)[0] for row in zip(altitude, cos_zenith, strict=True)]
    )


def on_true_axis(
    setup: Setup, model: RefinedModel, batch: Batch, truth: Features, ids: np.ndarray, least: int
) -> Sample:
    """Return the events that can be fitted; ``ids`` renumbers their telescopes."""
    telescopes = setup.array.telescopes.copy()
    for name, value in (RESPONSE | {"trigger_level": 1.0, "typical_width": np.inf}).items():
        telescopes[name] = value
    setup = setup._replace(array=setup.array._replace(telescopes=telescopes))
    triggered = np.zeros_like(batch.non_triggered)
    triggered[batch.owners(), batch.images["telescope"]] = True
    # A telescope is a fair trial of the trigger only if the event did not need it.
    spare = triggered & (batch.events["n_images"] > STEREO)[:, None]
    batch = batch._replace(
        non_triggered=(batch.non_triggered & (batch.events["n_images"] >= STEREO)[:, None]) | spare
    )
    prepared = look(setup, batch, setup.measure(setup.array, batch), model.cleaning, least)

    scenes, depth = prepared.scenes.events, truth["x_max"]
    kept = (_CREDIBLE_DEPTH[0] < depth) & (depth < _CREDIBLE_DEPTH[1]) & (scenes["status"] == 0)
    kept &= np.isfinite(truth["core_x"])
    scenes["status"][~kept] = SKIPPED
    parameters, lift = _true_parameters(model.air, truth, np.where(kept, depth, 300.0))
    scenes["altitude"], scenes["azimuth"] = truth["alt"] + lift, truth["az"]
    scenes["origin"] = np.c_[truth["core_x"], truth["core_y"], np.zeros(len(kept))]
    place_views(setup.array, batch, prepared.scenes)
    # Non-triggered telescopes are told to look along the frame, so only central showers try them.
    aim = batch.events["altitude"], batch.events["azimuth"]
    turn = np.angle(np.exp(1j * (aim[1] - truth["az"]))) * np.cos(aim[0])
    scenes["divergence"] = np.hypot(aim[0] - truth["alt"], turn) > 0.4 * scenes["radius"]

    whole = gather(prepared, REGION, parameters)
    telescopes["extra_growth2"] = 1.0
    with np.errstate(all="ignore"):  # unused places hold anything
        off_axis = 1e6 * (
            gather(prepared, REGION, parameters).blocks["blur2"] - whole.blocks["blur2"]
        )
    whole = Pixels(whole.blocks, whole.first_block[np.append(np.flatnonzero(kept), len(kept))])
    (pixels, own), (times, _), (triggers, _) = (
        _of_role(whole, r) for r in (CHARGES, TIMES, NON_TRIGGERED)
    )
    for part, role in ((pixels, CHARGES), (times, TIMES), (triggers, NON_TRIGGERED)):
        index = part.blocks["telescope"]
        index = np.where(part.in_use(role), index, index[:, :1])
        part.blocks["telescope"] = ids[index]
    fired = triggered[kept][triggers.owners()[:, None], index]
    off_axis = np.where(pixels.in_use(), off_axis[own], 0)
    log_energy = np.log(truth["energy"][kept])
    return Sample(
        scenes[kept],
        parameters[kept],
        depth[kept],
        log_energy,
        pixels,
        off_axis,
        times,
        triggers,
        fired,
    )


def join(samples: Sequence[Sample]) -> Sample:
    """Return several samples as one."""

    def joined(parts: Sequence[Pixels] | Sequence[np.ndarray]) -> Pixels | np.ndarray:
        if isinstance(parts[0], np.ndarray):
            return np.concatenate(parts)
        counts = np.concatenate([[0], *(np.diff(part[1]) for part in parts)])
        return Pixels(np.concatenate([part[0] for part in parts]), np.cumsum(counts))

    return Sample._make(map(joined, zip(*samples, strict=True)))
