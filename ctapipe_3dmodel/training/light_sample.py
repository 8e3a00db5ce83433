"""Simulated gamma rays, each in the frame of its true axis, for learning the light model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.camera.fit_frame import MIN_STEREO_IMAGES, update_frame_coordinates
from ..core.camera.fit_pixels import FitRegion, collect_fit_pixels
from ..core.camera.inputs import DEFAULT_RESPONSE, Batch
from ..core.camera.pixel_blocks import ROLE_CHARGES, ROLE_NON_TRIGGERED, ROLE_TIMES, PixelBlocks
from ..core.geometry.atmosphere_table import ALTITUDES, AtmosphereTable, refraction_angles
from ..core.geometry.parameters import LOG_DISTANCE, LOG_SIZE, N_PARAMETERS
from ..core.numerics.neural_network import Features
from ..core.pipeline import FitSetup, clean_and_prepare
from ..core.refined.model import RefinedModel
from ..core.refined.shape import TYPICAL_SIZE
from ..core.status import SKIPPED

#: Outside these depths, in g/cm², a simulation's own fit of X_max has failed.
_CREDIBLE_DEPTH = 100.0, 800.0
#: Further rings hold too little light to matter, and double the time.
REGION = FitRegion(rings=2, cleared=False, times=True, non_triggered=True, limits=True)


class LightSample(NamedTuple):
    """The axis is each frame's z axis, so four parameters are left: distance to size.

    The pixels know nothing that a calibration has learned. Their telescopes are counted as
    the calibration's are.
    """

    fit_frames: np.ndarray  # SCENE
    parameters: np.ndarray  # as the truth has them
    depth: np.ndarray  # true X_max
    log_energy: np.ndarray
    pixels: PixelBlocks  # with charges
    off_axis: np.ndarray  # the square of each one's angle in its camera, in degrees
    times: PixelBlocks
    triggers: PixelBlocks  # every telescope as if it had not triggered
    triggered: np.ndarray  # for each place in those blocks, whether it did


def _of_role(pixels: PixelBlocks, role: int) -> tuple[PixelBlocks, np.ndarray]:
    own = pixels.blocks["role"] == role
    return PixelBlocks(pixels.blocks[own], np.append(0, np.cumsum(own))[pixels.first_block]), own


def _true_parameters(
    air: AtmosphereTable, truth: Features, depth: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a shower's parameters in its own frame, and by how much its axis seems lifted."""
    cos_zenith, parameters = np.sin(truth["alt"]), np.zeros((len(depth), N_PARAMETERS))
    altitude = np.interp(-np.log(depth * cos_zenith), -air.log_depth, ALTITUDES)
    parameters[:, LOG_DISTANCE] = np.log(np.maximum(altitude - air.ground, 1000) / cos_zenith)
    parameters[:, LOG_SIZE] = TYPICAL_SIZE + np.log(truth["energy"])
    return parameters, np.array(
        [refraction_angles(air, *row)[0] for row in zip(altitude, cos_zenith, strict=True)]
    )


def on_true_axis(
    setup: FitSetup, model: RefinedModel, batch: Batch, truth: Features, ids: np.ndarray, least: int
) -> LightSample:
    """Return the events that can be fitted; ``ids`` renumbers their telescopes."""
    telescopes = setup.array.telescopes.copy()
    for name, value in (DEFAULT_RESPONSE | {"trigger_level": 1.0, "typical_width": np.inf}).items():
        telescopes[name] = value
    setup = setup._replace(array=setup.array._replace(telescopes=telescopes))
    triggered = np.zeros_like(batch.non_triggered)
    triggered[batch.event_indices(), batch.images["telescope"]] = True
    # A telescope is a fair trial of the trigger only if the event did not need it.
    spare = triggered & (batch.events["n_images"] > MIN_STEREO_IMAGES)[:, None]
    batch = batch._replace(
        non_triggered=(
            batch.non_triggered & (batch.events["n_images"] >= MIN_STEREO_IMAGES)[:, None]
        )
        | spare
    )
    prepared = clean_and_prepare(
        setup, batch, setup.measure(setup.array, batch), model.cleaning, least
    )

    fit_frames, depth = prepared.fit_frames.events, truth["x_max"]
    kept = (_CREDIBLE_DEPTH[0] < depth) & (depth < _CREDIBLE_DEPTH[1]) & (fit_frames["status"] == 0)
    kept &= np.isfinite(truth["core_x"])
    fit_frames["status"][~kept] = SKIPPED
    parameters, lift = _true_parameters(model.air, truth, np.where(kept, depth, 300.0))
    fit_frames["altitude"], fit_frames["azimuth"] = truth["alt"] + lift, truth["az"]
    fit_frames["origin"] = np.c_[truth["core_x"], truth["core_y"], np.zeros(len(kept))]
    update_frame_coordinates(setup.array, batch, prepared.fit_frames)
    # Non-triggered telescopes are told to look along the frame, so only central showers try them.
    aim = batch.events["altitude"], batch.events["azimuth"]
    turn = np.angle(np.exp(1j * (aim[1] - truth["az"]))) * np.cos(aim[0])
    fit_frames["divergence"] = np.hypot(aim[0] - truth["alt"], turn) > 0.4 * fit_frames["radius"]

    whole = collect_fit_pixels(prepared, REGION, parameters)
    telescopes["extra_growth2"] = 1.0
    with np.errstate(all="ignore"):  # unused places hold anything
        off_axis = 1e6 * (
            collect_fit_pixels(prepared, REGION, parameters).blocks["blur2"] - whole.blocks["blur2"]
        )
    whole = PixelBlocks(whole.blocks, whole.first_block[np.append(np.flatnonzero(kept), len(kept))])
    (pixels, own), (times, _), (triggers, _) = (
        _of_role(whole, r) for r in (ROLE_CHARGES, ROLE_TIMES, ROLE_NON_TRIGGERED)
    )
    for part, role in ((pixels, ROLE_CHARGES), (times, ROLE_TIMES), (triggers, ROLE_NON_TRIGGERED)):
        index = part.blocks["telescope"]
        index = np.where(part.in_use(role), index, index[:, :1])
        part.blocks["telescope"] = ids[index]
    fired = triggered[kept][triggers.event_indices()[:, None], index]
    off_axis = np.where(pixels.in_use(), off_axis[own], 0)
    log_energy = np.log(truth["energy"][kept])
    return LightSample(
        fit_frames[kept],
        parameters[kept],
        depth[kept],
        log_energy,
        pixels,
        off_axis,
        times,
        triggers,
        fired,
    )


def join(samples: Sequence[LightSample]) -> LightSample:
    """Return several samples as one."""

    def joined(parts: Sequence[PixelBlocks] | Sequence[np.ndarray]) -> PixelBlocks | np.ndarray:
        if isinstance(parts[0], np.ndarray):
            return np.concatenate(parts)
        counts = np.concatenate([[0], *(np.diff(part[1]) for part in parts)])
        return PixelBlocks(np.concatenate([part[0] for part in parts]), np.cumsum(counts))

    return LightSample._make(map(joined, zip(*samples, strict=True)))
