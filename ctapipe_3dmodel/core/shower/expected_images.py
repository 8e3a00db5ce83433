"""The camera images that a fitted shower predicts, for display and for users' own comparisons.

The fit evaluates its light model only on the pixels around each cleaned image. This module
evaluates the same model on all pixels of a camera. To do so, it builds an artificial event in
which that camera is the only one, and in which the cleaning has kept every pixel.
"""

from typing import NamedTuple

import numpy as np

from ..camera.cleaning import N_RINGS
from ..camera.fit_frame import FitFrames, PreparedBatch, update_frame_coordinates
from ..camera.fit_pixels import FitRegion, collect_fit_pixels
from ..camera.image_moments import IMAGE_MOMENTS_DTYPE
from ..camera.pixel_blocks import ROLE_TIMES, PixelBlocks
from ..fitting.objective import LightModel, evaluate_points
from ..geometry.parameters import shower_axis
from ..refined.geomagnetism import apply_geomagnetic_stretch
from ..refined.model import RefinedModel


class PixelTimes(NamedTuple):
    """The pixels of one camera whose peak times were fitted. Each array has shape (n_timed,)."""

    #: The angle between the line of sight and the shower axis, in radians.
    angle_to_axis: np.ndarray
    #: The measured time, the model's time and the standard deviation of the measured time, in ns.
    #: Both times are counted from the image's mean peak time.
    measured: np.ndarray
    expected: np.ndarray
    uncertainty: np.ndarray


class ExpectedCamera(NamedTuple):
    """The prediction of the fitted model for one camera."""

    #: The expected charge from the shower alone, in p.e., shape (n_pixels,).
    charge: np.ndarray
    #: The pedestal level, in p.e., shape (n_pixels,); 0 for a telescope without an image. It is
    #: not included in ``charge``.
    pedestal_level: np.ndarray
    #: The fitted peak times. The arrays are empty if the fit has used none from this camera.
    times: PixelTimes
    #: The altitude angle and the azimuth of this telescope's pointing, in radians.
    pointing: tuple[float, float]


def compute_expected_cameras(
    prepared: PreparedBatch,
    model: LightModel,
    parameters: np.ndarray,
) -> dict[int, ExpectedCamera]:
    """Compute the expected charges and times in the triggered cameras of one fitted event.

    Parameters
    ----------
    prepared
        A batch that holds only this event.
    model
        The light model that was fitted.
    parameters
        The fitted parameters, shape (n_parameters,).

    Returns
    -------
    dict
        The prediction for each triggered telescope that has a known pointing, whether its image
        was fitted or not. The key is the index into ``TelescopeArray.telescopes``.
    """
    batch_parameters = parameters[np.newaxis]
    fitted_pixels = collect_fit_pixels(prepared, model.region, batch_parameters)
    evaluate_points(model, prepared.fit_frames.events, fitted_pixels, batch_parameters)

    images = prepared.batch.images
    has_pointing = np.isfinite(images["altitude"] + images["azimuth"])
    cameras = {}
    for image in np.flatnonzero(has_pointing).tolist():
        charge = _predict_charges(prepared, image, model, batch_parameters)
        cameras[int(images["telescope"][image])] = ExpectedCamera(
            charge=charge,
            pedestal_level=_get_pedestal_levels(prepared, image, len(charge)),
            times=_collect_times(fitted_pixels, image, parameters),
            pointing=(images["altitude"][image], images["azimuth"][image]),
        )
    return cameras


def _predict_charges(
    prepared: PreparedBatch,
    image: int,
    model: LightModel,
    batch_parameters: np.ndarray,
) -> np.ndarray:
    fit_frames = prepared.fit_frames.events
    whole_camera = _make_whole_camera_event(prepared, image)
    pixels = collect_fit_pixels(
        whole_camera, FitRegion(rings=0, clears_rings=model.region.clears_rings)
    )
    if isinstance(model, RefinedModel):
        apply_geomagnetic_stretch(
            model.geomagnetism, model.air, fit_frames, batch_parameters, pixels
        )
    evaluate_points(model, fit_frames, pixels, batch_parameters)
    return pixels.blocks["expected"][pixels.in_use()].astype(float)


def _make_whole_camera_event(prepared: PreparedBatch, image: int) -> PreparedBatch:
    """Return a copy of an event with only one image, which is empty and has all its pixels kept."""
    images = prepared.batch.images[image : image + 1].copy()
    images["first_charge"] = 0
    n_pixels = prepared.array.telescopes["n_pixels"][images["telescope"][0]]
    zeros = np.zeros(n_pixels, np.float32)
    no_flags = np.zeros(n_pixels, np.uint8)
    batch = prepared.batch._replace(images=images, charge=zeros, flags=no_flags)

    # The prediction is the shower's true charge, without the biases of a charge extractor.
    conditions = prepared.pedestals.images[image : image + 1].copy()
    conditions["windowed"] = 0
    conditions["own_peak"] = 0
    pedestals = prepared.pedestals._replace(
        images=conditions,
        level=zeros,
        width=np.ones(n_pixels, np.float32),
        state=no_flags,
    )

    cleaned = prepared.cleaned._replace(
        pixel=np.arange(n_pixels, dtype=np.int32),
        length=np.full((1, N_RINGS + 1), n_pixels),
    )

    # The fit frame must stay the original event's, because the parameters refer to it.
    events = prepared.fit_frames.events.copy()
    events["moments_start"] = 0
    events["n_used_images"] = 1
    fit_frames = FitFrames(events, np.zeros(1, IMAGE_MOMENTS_DTYPE), np.ones(1, bool))
    update_frame_coordinates(prepared.array, batch, fit_frames)
    return PreparedBatch(prepared.array, batch, pedestals, cleaned, fit_frames)


def _get_pedestal_levels(prepared: PreparedBatch, image: int, n_pixels: int) -> np.ndarray:
    """Return the pedestal level of each pixel, or zeros for a telescope without charges."""
    first = prepared.batch.images["first_charge"][image]
    if first < 0:
        return np.zeros(n_pixels)
    return prepared.pedestals.level[first : first + n_pixels].astype(float)


def _collect_times(pixels: PixelBlocks, image: int, parameters: np.ndarray) -> PixelTimes:
    """Return the times of one image, from pixels on which the model has been evaluated."""
    blocks = pixels.blocks
    is_timed = pixels.in_use(ROLE_TIMES) & (blocks["image"] == image)
    lines_of_sight = np.transpose([blocks[name][is_timed] for name in ("x", "y", "z")])
    # For such small angles, the distance between two unit vectors is the angle between them.
    angle_to_axis = np.linalg.norm(lines_of_sight - shower_axis(parameters), axis=1)
    return PixelTimes(
        angle_to_axis=angle_to_axis,
        measured=blocks["measured"][is_timed].astype(float),
        expected=blocks["expected"][is_timed].astype(float),
        uncertainty=blocks["width"][is_timed].astype(float),
    )
