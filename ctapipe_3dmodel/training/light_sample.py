"""The images of simulated gamma rays, prepared for the fit of the light model.

Each event's fit frame is placed on its true shower axis. That fixes the direction and the shower
core, and leaves four free parameters: the distance of the maximum, the length, the width and the
size. The size is the fit parameter ``LOG_SIZE``, not the Hillas size.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..core.camera.cleaning import MIN_STEREO_IMAGES
from ..core.camera.fit_frame import PreparedBatch, update_frame_coordinates
from ..core.camera.fit_pixels import FitRegion, collect_fit_pixels
from ..core.camera.inputs import DEFAULT_RESPONSE, Batch
from ..core.camera.pixel_blocks import ROLE_CHARGES, ROLE_NON_TRIGGERED, ROLE_TIMES, PixelBlocks
from ..core.geometry.atmosphere_table import ALTITUDES, AtmosphereTable, refraction_angles
from ..core.geometry.parameters import LOG_DISTANCE, LOG_SIZE, N_PARAMETERS
from ..core.numerics.neural_network import Features
from ..core.pipeline import FitSetup, clean_and_prepare
from ..core.refined.model import RefinedModel
from ..core.refined.shape import TYPICAL_DEPTH, TYPICAL_SIZE
from ..core.status import SKIPPED, Status

#: Events whose derivatives are held in memory together. A chosen value.
EVENTS_PER_GROUP = 100

#: Below this true X_max, in g/cm², the simulation's fit of the longitudinal profile has failed.
#: This limit and the next two are chosen values.
_MIN_TRUE_DEPTH = 100.0
#: Above this one it has failed too.
_MAX_TRUE_DEPTH = 800.0
#: The first guess puts the maximum at least this far above the ground, in metres.
_MIN_HEIGHT = 1000
#: The pixels that are used. Further rings hold too little light to matter, and double the time.
_TRAINING_REGION = FitRegion(
    rings=2, clears_rings=False, times=True, non_triggered=True, upper_limits=True
)
#: The telescopes' response while the pixels are collected: nothing that a calibration has fitted.
#: Any positive trigger level makes a telescope enter the trigger blocks, and an infinite typical
#: pedestal width keeps that level from being raised with the NSB.
_NEUTRAL_RESPONSE = DEFAULT_RESPONSE | {"trigger_level": 1.0, "typical_width": np.inf}
#: Only showers within this fraction of the camera's radius from the pointing test the trigger.
#: A chosen value.
_MAX_TRIGGER_OFFSET_FRACTION = 0.4
#: Converts a squared angle from rad² to mrad².
_MRAD2_PER_RAD2 = 1e6


class LightSample(NamedTuple):
    """Gamma rays in the frames of their true axes.

    When the sample is made, its pixels have the default telescope response. Their telescope
    indices refer to the instrument that is being calibrated.
    """

    #: For each event, a record of ``FIT_FRAME_DTYPE`` whose z axis is the true shower axis, as
    #: refraction makes it appear.
    fit_frames: np.ndarray
    #: The fit parameters that the true X_max and energy suggest, shape (n_events, N_PARAMETERS).
    initial_parameters: np.ndarray
    #: X_max, in g/cm².
    true_depth: np.ndarray
    #: ln(E / TeV).
    true_log_energy: np.ndarray
    #: The pixels with their charges.
    pixels: PixelBlocks
    #: For each slot of those blocks, the squared angle from the optical axis, in deg².
    off_axis_angle2: np.ndarray
    #: The bright pixels with their peak times.
    times: PixelBlocks
    #: The telescopes that test the trigger, each as one wide pixel that looks at the maximum.
    triggers: PixelBlocks
    #: For each slot of those blocks, whether the telescope has triggered.
    triggered: np.ndarray

    def iterate_groups(self) -> Iterator[tuple[slice, PixelBlocks]]:
        """Yield the rows of a few events at a time, with a view of their charge pixels."""
        for start in range(0, len(self.fit_frames), EVENTS_PER_GROUP):
            stop = start + EVENTS_PER_GROUP
            yield slice(start, stop), self.pixels.of_events(start, stop)


def make_light_sample(
    setup: FitSetup,
    model: RefinedModel,
    batch: Batch,
    truth: Features,
    telescope_indices: np.ndarray,
    min_images: int,
) -> LightSample:
    """Return the events of a batch that pass the cleaning and have a true X_max and core.

    Parameters
    ----------
    setup
        Describes the array of the batch.
    model
        Gives the cleaning and the atmosphere.
    batch
        Simulated gamma rays.
    truth
        Their true showers, as in `TrainingFile.truth`.
    telescope_indices
        For each telescope of the batch's array, its index in the instrument that is calibrated.
    min_images
        Events with fewer images are left out.
    """
    telescopes = setup.array.telescopes.copy()
    for name, value in _NEUTRAL_RESPONSE.items():
        telescopes[name] = value
    array = setup.array._replace(telescopes=telescopes)
    setup = setup._replace(array=array)

    triggered = np.zeros_like(batch.non_triggered)
    triggered[batch.event_indices(), batch.images["telescope"]] = True
    # The subpackage ``core`` puts only non-triggered telescopes into the trigger blocks. So every
    # telescope that tests the trigger is marked as non-triggered.
    batch = batch._replace(non_triggered=_find_trigger_trials(batch, triggered))
    pedestals = setup.measure(array, batch)
    prepared = clean_and_prepare(setup, batch, pedestals, model.cleaning, min_images)

    fit_frames = prepared.fit_frames.events
    depth = truth["x_max"]
    is_kept = (depth > _MIN_TRUE_DEPTH) & (depth < _MAX_TRUE_DEPTH) & np.isfinite(truth["core_x"])
    is_kept &= fit_frames["status"] == Status.OK.value
    fit_frames["status"][~is_kept] = SKIPPED
    finite_depth = np.where(is_kept, depth, TYPICAL_DEPTH)
    parameters, refraction = _parameters_from_truth(model.air, truth, finite_depth)
    _move_frames_to_true_axes(prepared, truth, refraction)

    all_pixels = collect_fit_pixels(prepared, _TRAINING_REGION, parameters)
    off_axis_angle2 = _measure_off_axis_angles(prepared, parameters, all_pixels)
    # The skipped events have no blocks, so only their entries in first_block must go.
    kept_entries = np.append(np.flatnonzero(is_kept), len(is_kept))
    all_pixels = PixelBlocks(all_pixels.blocks, all_pixels.first_block[kept_entries])

    charges = _select_role(all_pixels, ROLE_CHARGES)
    times = _select_role(all_pixels, ROLE_TIMES)
    triggers = _select_role(all_pixels, ROLE_NON_TRIGGERED)
    event_of_block = triggers.event_indices()[:, None]
    has_triggered = triggered[is_kept][event_of_block, triggers.blocks["telescope"]]
    for pixels in (charges, times, triggers):
        pixels.blocks["telescope"] = telescope_indices[pixels.blocks["telescope"]]

    is_charge_block = all_pixels.blocks["role"] == ROLE_CHARGES
    return LightSample(
        fit_frames=fit_frames[is_kept],
        initial_parameters=parameters[is_kept],
        true_depth=depth[is_kept],
        true_log_energy=np.log(truth["energy"][is_kept]),
        pixels=charges,
        off_axis_angle2=np.where(charges.in_use(), off_axis_angle2[is_charge_block], 0),
        times=times,
        triggers=triggers,
        triggered=has_triggered,
    )


def concatenate_light_samples(samples: Sequence[LightSample]) -> LightSample:
    """Join at least one sample, event after event."""
    fields: list[np.ndarray | PixelBlocks] = []
    for parts in zip(*samples, strict=True):
        if isinstance(parts[0], PixelBlocks):
            fields.append(_concatenate_pixels(parts))
        else:
            fields.append(np.concatenate(parts))
    return LightSample._make(fields)


def _concatenate_pixels(parts: Sequence[PixelBlocks]) -> PixelBlocks:
    blocks = np.concatenate([part.blocks for part in parts])
    blocks_per_event = np.concatenate([np.diff(part.first_block) for part in parts])
    return PixelBlocks(blocks, np.append(0, np.cumsum(blocks_per_event)))


def _find_trigger_trials(batch: Batch, triggered: np.ndarray) -> np.ndarray:
    """Tell for each event and telescope whether the telescope is an unbiased test of its trigger.

    It is one if the other telescopes alone would have made a stereo event. Otherwise the event
    is in the file only because this telescope has triggered.
    """
    n_images = batch.events["n_images"][:, None]
    failures = batch.non_triggered & (n_images >= MIN_STEREO_IMAGES)
    successes = triggered & (n_images > MIN_STEREO_IMAGES)
    return failures | successes


def _parameters_from_truth(
    air: AtmosphereTable, truth: Features, depth: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each shower's parameters, and the angle in radians by which refraction lifts it."""
    cos_zenith = np.sin(truth["alt"])
    # ALTITUDES are heights above sea level. The depth falls with them; np.interp needs it to rise.
    altitude_of_maximum = np.interp(-np.log(depth * cos_zenith), -air.log_depth, ALTITUDES)
    height = np.maximum(altitude_of_maximum - air.ground, _MIN_HEIGHT)
    parameters = np.zeros((len(depth), N_PARAMETERS))
    parameters[:, LOG_DISTANCE] = np.log(height / cos_zenith)
    parameters[:, LOG_SIZE] = TYPICAL_SIZE + np.log(truth["energy"])

    refraction = np.empty(len(depth))
    for event in range(len(depth)):
        refraction[event], _ = refraction_angles(air, altitude_of_maximum[event], cos_zenith[event])
    return parameters, refraction


def _move_frames_to_true_axes(
    prepared: PreparedBatch, truth: Features, refraction: np.ndarray
) -> None:
    """Put each fit frame's origin at the true shower core, and its z axis on the apparent axis."""
    fit_frames = prepared.fit_frames.events
    fit_frames["altitude"] = truth["alt"] + refraction
    fit_frames["azimuth"] = truth["az"]
    fit_frames["origin"] = np.c_[truth["core_x"], truth["core_y"], np.zeros(len(fit_frames))]
    update_frame_coordinates(prepared.array, prepared.batch, prepared.fit_frames)

    # The trigger blocks assume that all telescopes look along the z axis. That is now only roughly
    # true, and only for showers near the centre of the field of view. The other showers are given
    # a large divergence of the pointing, 1 rad, which switches their trigger blocks off.
    pointing = prepared.batch.events
    azimuth_difference = np.angle(np.exp(1j * (pointing["azimuth"] - truth["az"])))
    offset = np.hypot(
        pointing["altitude"] - truth["alt"], azimuth_difference * np.cos(pointing["altitude"])
    )
    is_off_centre = offset > _MAX_TRIGGER_OFFSET_FRACTION * fit_frames["radius"]
    fit_frames["divergence"] = np.where(is_off_centre, 1.0, 0.0)


def _measure_off_axis_angles(
    prepared: PreparedBatch, parameters: np.ndarray, pixels: PixelBlocks
) -> np.ndarray:
    """Return each pixel's squared angle from the optical axis, in deg².

    The result has the shape (n_blocks, pixels_per_block). The blocks do not store this angle. But
    they store the variance of the PSF, so the pixels are collected a second time, with a variance
    that grows by a further 1 mrad² for each deg².
    """
    telescopes = prepared.array.telescopes.copy()
    telescopes["extra_growth2"] = 1.0
    with_growth = prepared._replace(array=prepared.array._replace(telescopes=telescopes))
    blurred = collect_fit_pixels(with_growth, _TRAINING_REGION, parameters)
    with np.errstate(all="ignore"):  # The unused slots of a block are not initialised.
        return _MRAD2_PER_RAD2 * (blurred.blocks["blur2"] - pixels.blocks["blur2"])


def _select_role(pixels: PixelBlocks, role: int) -> PixelBlocks:
    """Return a copy of the blocks of one role, with a valid telescope index in every slot."""
    has_role = pixels.blocks["role"] == role
    n_selected_before = np.append(0, np.cumsum(has_role))
    selected = PixelBlocks(pixels.blocks[has_role], n_selected_before[pixels.first_block])
    telescope = selected.blocks["telescope"]
    selected.blocks["telescope"] = np.where(selected.in_use(role), telescope, telescope[:, :1])
    return selected
