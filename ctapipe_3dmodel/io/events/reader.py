"""Convert one ``ArrayEventContainer`` to a batch of one event, the input of the fit.

The table-wise counterpart is ``io.tables.batch_builder``. Both must make the same batch of the
same event. An incomplete event does not raise an error: the image concerned is left out, or the
event gets a status that says why it is not fitted. A file whose rows the event source would pair
wrongly does raise one; see ``source_file``.
"""

import math
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from ctapipe.containers import ArrayEventContainer, DL1CameraContainer

from ...core.camera.inputs import EVENT_DTYPE, FLAG_IN_MASK, IMAGE_DTYPE, Batch
from ...core.status import Status
from ...instrument.site import UNKNOWN_FIELD, GeomagneticField
from ..rules.context import ReaderContext
from ..rules.drive_log import NO_POINTING_WARNING, is_extrapolation_enabled
from ..rules.event_index import NON_SHOWER_EVENT_TYPES
from ..rules.flat_buffer import NO_VALUES, FlatBuffer
from ..rules.pixel_state import (
    calibrate_pedestals,
    flags_from_outlier_mask,
    flags_from_pixel_status,
    outlier_mask_repeats_status,
)
from ..rules.validity import IS_VALID_UNSET_WARNING
from .source_file import SourceFile, is_ctapipe_file

_RADIANS_PER_DEGREE = u.deg.to(u.rad)
#: The direction (altitude, azimuth) and the shower core (x, y) if no other reconstructor gives a
#: starting point.
_NO_START_GEOMETRY = (math.nan, math.nan, math.nan, math.nan)


class _PixelBuffers:
    """The flat per-pixel arrays of a batch, while the images are being added."""

    def __init__(self) -> None:
        self.charge = FlatBuffer(np.float32)
        self.time = FlatBuffer(np.float32)
        self.flags = FlatBuffer(np.uint8)
        self.pedestal = FlatBuffer(np.float32)


class EventReader:
    """Converts events to batches. Call it with an event.

    Parameters
    ----------
    context
        The reconstructor's engine, quality criteria and configuration.

    Attributes
    ----------
    simulated_fields : dict
        The geomagnetic field by ``obs_id``, for events that do not come from a ctapipe HDF5 file.
    has_monitoring_pointing : bool
        Whether a monitoring source fills the pointing. It then overrides the file's drive logs.
    """

    def __init__(self, context: ReaderContext) -> None:
        self.context = context
        self.simulated_fields: dict[int, GeomagneticField] = {}
        self.has_monitoring_pointing = False

        self._engine = context.engine
        tel_ids = self._engine.tel_ids.tolist()
        n_pixels = self._engine.setup.array.telescopes["n_pixels"].tolist()
        self._telescope_index = {tel_id: index for index, tel_id in enumerate(tel_ids)}
        self._n_pixels = dict(zip(tel_ids, n_pixels, strict=True))
        self._source_path: Path | None = None
        self._source_file: SourceFile | None = None

    def __call__(self, event: ArrayEventContainer, count: bool = True) -> Batch:
        """Convert an event.

        Parameters
        ----------
        event
            An event with calibrated images. If the event source has given it the images of
            another event, these are replaced in place.
        count
            Whether the images are counted in the statistics of the quality query.

        Returns
        -------
        Batch
            One event, with one record in ``images`` for each of the reconstructor's telescopes
            that triggered. The record of an image that must not be fitted has no pixel values.
        """
        source_file = self.get_source_file(event.meta.get("input_url"))
        if source_file is not None:
            source_file.correct_images(event)
        tel_ids = sorted(self._telescope_index.keys() & _get_triggered_tel_ids(event))
        is_shower = _is_shower(event)
        requires_is_valid = self._is_valid_is_meaningful(event, source_file)

        images = np.empty(len(tel_ids), IMAGE_DTYPE)
        images["telescope"] = [self._telescope_index[tel_id] for tel_id in tel_ids]
        images["first_charge"] = NO_VALUES
        images["first_pedestal"] = NO_VALUES
        buffers = _PixelBuffers()
        for position, tel_id in enumerate(tel_ids):
            image = images[position]
            dl1 = event.dl1.tel.get(tel_id)
            if is_shower and self._is_usable(tel_id, dl1, requires_is_valid, count):
                self._add_pixels(event, tel_id, image, buffers)
            image["altitude"], image["azimuth"] = self._read_pointing(event, tel_id, source_file)

        status = self._check_for_images(event, tel_ids) if is_shower else Status.NOT_A_SHOWER
        events = self._make_event_record(event, len(tel_ids), status, source_file)
        non_triggered = self._find_non_triggered(event, images, source_file)
        # A value beyond the range of float32 becomes infinite, which needs no warning.
        with np.errstate(over="ignore"):
            return Batch(
                events=events,
                images=images,
                charge=buffers.charge.to_array(),
                time=buffers.time.to_array(),
                flags=buffers.flags.to_array(),
                pedestal=buffers.pedestal.to_array(),
                non_triggered=non_triggered,
            )

    def get_source_file(self, path: Path | None) -> SourceFile | None:
        """Return the checked input file, or None if it is not a ctapipe HDF5 file."""
        # All events of one source share the same Path object, so the file is read only once.
        # Comparing by identity means that a new source for the same name reads it again.
        if path is not self._source_path:
            source_file = None
            if path is not None and is_ctapipe_file(path):
                extrapolate = is_extrapolation_enabled(self.context.component.config)
                source_file = SourceFile(path, self._engine.tel_ids, extrapolate)
            self._source_file = source_file
            self._source_path = path
        return self._source_file

    def _is_valid_is_meaningful(
        self, event: ArrayEventContainer, source_file: SourceFile | None
    ) -> bool:
        """Tell whether the images' ``is_valid`` has been set, or is just ctapipe's default."""
        if source_file is not None:
            if not source_file.sets_is_valid:
                self._engine.warn("is_valid", IS_VALID_UNSET_WARNING)
            return source_file.sets_is_valid
        # ctapipe's calibrator sets the flag when it makes the images of a raw data file.
        has_waveforms = bool(event.r1.tel or event.dl0.tel)
        if has_waveforms and event.meta.get("input_url"):
            return True
        return any(dl1.is_valid for dl1 in event.dl1.tel.values())

    def _is_usable(
        self, tel_id: int, dl1: DL1CameraContainer | None, requires_is_valid: bool, count: bool
    ) -> bool:
        """Tell whether an image is complete and valid, and passes the quality criteria."""
        if dl1 is None or dl1.image is None:
            return False
        if requires_is_valid and not dl1.is_valid:
            return False

        n_pixels = self._n_pixels[tel_id]
        if np.shape(dl1.image) != (n_pixels,):
            self._engine.warn(
                "shape",
                f"Leaving out an image of telescope {tel_id} with the shape {np.shape(dl1.image)}: "
                f"its camera has {n_pixels} pixels. Select a gain, and check the subarray.",
            )
            return False
        if self._engine.setup.use_mask and np.shape(dl1.image_mask) != (n_pixels,):
            self._engine.warn(
                "mask",
                "use_event_mask is set, but an image has no mask and is left out. Run the "
                "ImageProcessor first, or unset use_event_mask.",
            )
            return False

        query = self.context.quality_query
        if query.quality_criteria and dl1.parameters is None:
            self._engine.warn(
                "parameters",
                "Quality criteria are set, but an image has no parameters and is left out. Run "
                "the ImageProcessor first, or remove the criteria.",
            )
            return False
        if count:
            return all(query(parameters=dl1.parameters))
        # The query's expression engine evaluates the criteria without counting the image.
        return all(query.engine({"parameters": dl1.parameters}))

    def _add_pixels(
        self, event: ArrayEventContainer, tel_id: int, image: np.void, buffers: _PixelBuffers
    ) -> None:
        """Append one telescope's pixel values, and note their positions in the record ``image``."""
        dl1 = event.dl1.tel[tel_id]
        n_pixels = self._n_pixels[tel_id]
        flags, pedestals = _read_pixel_state(event, tel_id, n_pixels)
        if self._engine.setup.use_mask:
            flags[np.asarray(dl1.image_mask, bool)] |= FLAG_IN_MASK

        image["first_charge"] = buffers.charge.append(_masked_to_nan(dl1.image))
        buffers.time.append(self._convert_peak_times(dl1.peak_time, n_pixels))
        buffers.flags.append(flags)
        if pedestals is not None:
            image["first_pedestal"] = buffers.pedestal.append(pedestals)

    def _convert_peak_times(self, peak_time: Any, n_pixels: int) -> np.ndarray:
        """Return the peak times in ns, or zeros, which tell the fit that there are none."""
        if not self._engine.settings.use_times or np.shape(peak_time) != (n_pixels,):
            return np.zeros(n_pixels, np.float32)
        if isinstance(peak_time, u.Quantity):
            return peak_time.to_value(u.ns)
        return _masked_to_nan(peak_time)

    def _read_pointing(
        self, event: ArrayEventContainer, tel_id: int, source_file: SourceFile | None
    ) -> tuple[float, float]:
        """Return a telescope's altitude and azimuth in radians, or NaN."""
        drive_log = None
        if source_file is not None and not self.has_monitoring_pointing:
            drive_log = source_file.cleaned_drive_logs.get(tel_id)

        altitude = azimuth = math.nan
        if drive_log is not None:
            trigger = event.trigger.tel.get(tel_id, event.trigger)
            altitude, azimuth = drive_log(trigger.time)
        elif tel_id in event.monitoring.tel:
            pointing = event.monitoring.tel[tel_id].pointing
            altitude = _to_radians(pointing.altitude)
            azimuth = _to_radians(pointing.azimuth)
        if math.isnan(altitude) or math.isnan(azimuth):
            self._engine.warn("pointing", NO_POINTING_WARNING)
        return altitude, azimuth

    def _check_for_images(self, event: ArrayEventContainer, tel_ids: list[int]) -> Status:
        """Return ``NO_IMAGES`` if telescopes triggered but none has an image, and else ``OK``."""
        if not tel_ids:
            return Status.OK
        for tel_id in tel_ids:
            dl1 = event.dl1.tel.get(tel_id)
            if dl1 is not None and dl1.image is not None:
                return Status.OK
        self._engine.warn(
            "images",
            "An event has no camera images, which the 3D model is fitted to. Calibrate it "
            "first, or make the DL1 file with --write-images.",
        )
        return Status.NO_IMAGES

    def _make_event_record(
        self,
        event: ArrayEventContainer,
        n_triggered: int,
        status: Status,
        source_file: SourceFile | None,
    ) -> np.ndarray:
        """Return ``Batch.events``, an array of one record."""
        fields = self.simulated_fields if source_file is None else source_file.simulated_fields
        array_pointing = event.monitoring.pointing

        events = np.zeros(1, EVENT_DTYPE)
        events["n_images"] = n_triggered
        events["n_triggered"] = n_triggered
        events["status"] = status.value
        events["altitude"] = _to_radians(array_pointing.array_altitude)
        events["azimuth"] = _to_radians(array_pointing.array_azimuth)
        events["hint"] = self._read_start_geometry(event)
        events["field"] = self._engine.choose_geomagnetic_field(
            fields.get(event.index.obs_id, UNKNOWN_FIELD)
        )
        return events

    def _read_start_geometry(self, event: ArrayEventContainer) -> tuple[float, float, float, float]:
        """Return altitude and azimuth in radians, and the shower core's x and y in metres.

        They are the result of the reconstructor that ``start_from`` names, or NaN.
        """
        reconstructor_name = self._engine.settings.start_from
        if reconstructor_name is None:
            return _NO_START_GEOMETRY
        geometry = event.dl2.stereo.geometry.get(reconstructor_name)
        if geometry is None:
            self._engine.warn(
                "start_from",
                f"start_from names {reconstructor_name}, but an event has no such geometry. Run "
                "that reconstructor first.",
            )
            return _NO_START_GEOMETRY
        if not geometry.is_valid:
            return _NO_START_GEOMETRY
        return (
            _to_radians(geometry.alt),
            _to_radians(geometry.az),
            geometry.core_x.to_value(u.m),
            geometry.core_y.to_value(u.m),
        )

    def _find_non_triggered(
        self, event: ArrayEventContainer, images: np.ndarray, source_file: SourceFile | None
    ) -> np.ndarray:
        """Return ``Batch.non_triggered``. It needs a file, and only the refined model uses it."""
        non_triggered = np.zeros((1, len(self._telescope_index)), bool)
        if source_file is not None and self._engine.setup.refined is not None:
            non_triggered[0] = source_file.find_non_triggered(event)
            # The event's trigger overrides the file's, since the caller may have changed it.
            non_triggered[0, images["telescope"]] = False
        return non_triggered


def _get_triggered_tel_ids(event: ArrayEventContainer) -> list[int]:
    """Return the ids in the trigger or, for an event built without one, those with DL1 data."""
    tel_ids = event.trigger.tels_with_trigger
    if tel_ids is None or len(tel_ids) == 0:
        return list(event.dl1.tel)
    return np.ravel(tel_ids).tolist()


def _is_shower(event: ArrayEventContainer) -> bool:
    event_type = event.trigger.event_type
    # The type may be an EventType or a plain integer.
    return getattr(event_type, "value", event_type) not in NON_SHOWER_EVENT_TYPES


def _read_pixel_state(
    event: ArrayEventContainer, tel_id: int, n_pixels: int
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return an image's broken and saturated flags, and its pedestals if the monitoring has any."""
    # Both raw data levels may have the gain selection and the pixel status. R1's gain wins.
    raw_cameras = [level[tel_id] for level in (event.dl0.tel, event.r1.tel) if tel_id in level]
    gain = None
    for raw_camera in raw_cameras:
        if np.shape(raw_camera.selected_gain_channel) == (n_pixels,):
            gain = raw_camera.selected_gain_channel

    flags = np.zeros(n_pixels, np.uint8)
    pixel_status = None
    for raw_camera in raw_cameras:
        if np.shape(raw_camera.pixel_status) == (n_pixels,):
            pixel_status = raw_camera.pixel_status
            flags |= flags_from_pixel_status(pixel_status, gain)

    if tel_id not in event.monitoring.tel:
        return flags, None
    camera = event.monitoring.tel[tel_id].camera
    outlier_flags = flags_from_outlier_mask(camera, n_pixels, gain)
    if outlier_flags is not None and (
        pixel_status is None or not outlier_mask_repeats_status(camera, pixel_status)
    ):
        flags |= outlier_flags
    return flags, calibrate_pedestals(camera, n_pixels, gain)


def _to_radians(angle: u.Quantity | None) -> float:
    """Convert an angle to radians, faster than ``to_value`` does. An unset angle gives NaN."""
    if angle is None:
        return math.nan
    # If a merged file lists a run twice, ctapipe gives its pointing as an array of equal angles.
    value = np.ndarray.item(angle, 0)
    # astropy is slow to look up a conversion factor, so the two usual units are handled here.
    if angle.unit is u.rad:
        return value
    if angle.unit is u.deg:
        return value * _RADIANS_PER_DEGREE
    return value * angle.unit.to(u.rad)


def _masked_to_nan(values: np.ndarray) -> np.ndarray:
    if hasattr(values, "mask"):
        return np.ma.filled(values.astype(float), np.nan)
    return values
