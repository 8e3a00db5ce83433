"""One ``ArrayEventContainer`` as the core's batch."""

import math
import os
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
import tables
from ctapipe.containers import ArrayEventContainer

from ...core.camera.inputs import EVENT_DTYPE, FLAG_IN_MASK, IMAGE_DTYPE, Batch
from ...core.status import Status
from ...instrument.site import UNKNOWN_FIELD, GeomagneticField
from ..rules.context import ReaderContext
from ..rules.drive_log import NO_POINTING, extrapolates
from ..rules.files import LAYOUT_TABLE
from ..rules.pixel_flags import NOT_SHOWERS, outlier_flags, pedestals, restates_status, status_flags
from ..rules.validity import NEVER_SET
from .source_file import OriginFile

_NO_HINT = (math.nan,) * 4
_DEGREE = u.deg.to(u.rad)


def _radians(angle: u.Quantity | None) -> float:
    if angle is None:
        return math.nan
    # astropy takes long to find a factor. A run that a file lists twice has its angle twice.
    value, unit = np.ndarray.item(angle, 0), angle.unit
    return value if unit is u.rad else value * (_DEGREE if unit is u.deg else unit.to(u.rad))


def triggered_telescopes(event: ArrayEventContainer) -> list[int]:
    """Return the ids in the trigger or, for an event built without one, those with data."""
    listed = event.trigger.tels_with_trigger
    return list(event.dl1.tel) if listed is None or len(listed) == 0 else np.ravel(listed).tolist()


def _joined(arrays: list[np.ndarray], dtype: type) -> np.ndarray:
    return np.concatenate(arrays, dtype=dtype) if arrays else np.empty(0, dtype)


def _unmasked(values: np.ndarray) -> np.ndarray:
    return np.ma.filled(values.astype(float), np.nan) if hasattr(values, "mask") else values


class EventReader:
    """Makes a batch of one from an event."""

    def __init__(self, context: ReaderContext) -> None:
        self.context, self._engine = context, context.engine
        self._quality_query = context.quality_query
        self._index = {tel_id: index for index, tel_id in enumerate(self._engine.tel_ids.tolist())}
        self._n_pixels = self._engine.setup.array.telescopes["n_pixels"].tolist()
        self._origin: tuple[Any, OriginFile | None] = (None, None)
        #: Geomagnetic fields by obs_id, for events whose file cannot be asked.
        self.fields: dict[int, GeomagneticField] = {}
        #: Whether a monitoring source, and not the file's drive log, gives the pointing.
        self.trusts_pointing = False

    def origin_file(self, path: Path | None) -> OriginFile | None:
        """Return what is known of a file, if it is one of ctapipe's own."""
        # The events of one source share their path's object, so the disk is asked only once.
        if path is not self._origin[0]:
            origin, extrapolate = None, extrapolates(self.context.component.config)
            if path and os.path.isfile(path) and tables.is_hdf5_file(path):
                with tables.open_file(path) as h5file:
                    ours = LAYOUT_TABLE in h5file and "/configuration/observation" in h5file
                origin = OriginFile(path, self._engine.tel_ids, extrapolate) if ours else None
            self._origin = path, origin
        return self._origin[1]

    def __call__(self, event: ArrayEventContainer, count: bool = True) -> Batch:
        """Return the batch. With ``count``, its images enter the quality statistics."""
        origin = self.origin_file(event.meta.get("input_url"))
        non_triggered, fields = np.zeros((1, len(self._index)), bool), self.fields
        if origin is not None:
            origin.mend_images(event)
            fields = origin.fields
            if self._engine.setup.refined and (row := origin.row_of(event)) is not None:
                non_triggered[0] = origin.non_triggered(row)
        members = sorted({t for t in triggered_telescopes(event) if t in self._index})
        kind = event.trigger.event_type
        status = Status.NOT_A_SHOWER if getattr(kind, "value", kind) in NOT_SHOWERS else Status.OK

        images, charges, times, flags, given = [], [], [], [], []
        n_charges = n_given = 0
        any_image, flagged = False, self._heeds_is_valid(event, origin)
        for tel_id in members:
            dl1, index = event.dl1.tel.get(tel_id), self._index[tel_id]
            first_charge = first_pedestal = -1
            n_pixels, non_triggered[0, index] = self._n_pixels[index], False
            any_image = any_image or (dl1 is not None and dl1.image is not None)
            if status is Status.OK and self._usable(tel_id, dl1, count, flagged):
                flag, pedestal = self._pixel_state(event, tel_id, n_pixels)
                first_charge, n_charges = n_charges, n_charges + n_pixels
                charges.append(_unmasked(dl1.image))
                times.append(self._times(dl1.peak_time, n_pixels))
                flags.append(flag)
                if pedestal is not None:
                    first_pedestal, n_given = n_given, n_given + len(pedestal)
                    given.append(pedestal)
            pointing = self._pointing(event, tel_id, origin)
            images.append((index, first_charge, first_pedestal, *pointing))

        if status is Status.OK and members and not any_image:
            status = Status.NO_IMAGES
            self._engine.warn(
                "images",
                "An event has no camera images, which the 3D model is fitted to. Calibrate it "
                "first, or make the DL1 file with --write-images.",
            )
        array = event.monitoring.pointing
        aim = _radians(array.array_altitude), _radians(array.array_azimuth)
        field = self._engine.field_for(fields.get(event.index.obs_id, UNKNOWN_FIELD))
        head = (0, len(images), len(members), status.value, *aim, self._hint(event), field)
        with np.errstate(over="ignore"):
            return Batch(
                np.array([head], EVENT_DTYPE),
                np.array(images, IMAGE_DTYPE),
                _joined(charges, np.float32),
                _joined(times, np.float32),
                _joined(flags, np.uint8),
                _joined(given, np.float32),
                non_triggered,
            )

    def _heeds_is_valid(self, event: ArrayEventContainer, origin: OriginFile | None) -> bool:
        """Tell whether the flag was set: by the file's writer, a calibrator, or the caller."""
        if origin is None:
            raw = event.r1.tel or event.dl0.tel
            return any(dl1.is_valid for dl1 in event.dl1.tel.values()) or bool(
                raw and event.meta.get("input_url")
            )
        if not origin.sets_is_valid:
            self._engine.warn("is_valid", NEVER_SET)
        return origin.sets_is_valid

    def _times(self, times: Any, n_pixels: int) -> np.ndarray:
        if not self._engine.settings.use_times or np.shape(times) != (n_pixels,):
            return np.zeros(n_pixels, np.float32)
        return times.to_value(u.ns) if isinstance(times, u.Quantity) else _unmasked(times)

    def _pointing(
        self, event: ArrayEventContainer, tel_id: int, origin: OriginFile | None
    ) -> tuple[float, float]:
        altitude = azimuth = math.nan
        if origin and tel_id in origin.unsound_logs and not self.trusts_pointing:
            trigger = event.trigger.tel.get(tel_id, event.trigger)
            altitude, azimuth = origin.unsound_logs[tel_id](trigger.time)
        elif (monitoring := event.monitoring.tel.get(tel_id)) is not None:
            altitude = _radians(monitoring.pointing.altitude)
            azimuth = _radians(monitoring.pointing.azimuth)
        if altitude != altitude or azimuth != azimuth:
            self._engine.warn("pointing", NO_POINTING)
        return altitude, azimuth

    def _usable(self, tel_id: int, dl1: Any, count: bool, flagged: bool) -> bool:
        n_pixels = self._n_pixels[self._index[tel_id]]
        if dl1 is None or dl1.image is None or (flagged and not dl1.is_valid):
            return False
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
        query = self._quality_query
        if query.quality_criteria and dl1.parameters is None:
            self._engine.warn(
                "parameters",
                "Quality criteria are set, but an image has no parameters and is left out. Run "
                "the ImageProcessor first, or remove the criteria.",
            )
            return False
        return all(
            query(parameters=dl1.parameters)
            if count
            else query.engine({"parameters": dl1.parameters})
        )

    def _pixel_state(
        self, event: ArrayEventContainer, tel_id: int, n_pixels: int
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return an image's flags, and its pedestal if the monitoring has it."""
        flags, gain, status = np.zeros(n_pixels, np.uint8), None, None
        if self._engine.setup.use_mask:
            flags[np.asarray(event.dl1.tel[tel_id].image_mask, bool)] = FLAG_IN_MASK
        raws = [level[tel_id] for level in (event.dl0.tel, event.r1.tel) if tel_id in level]
        for raw in raws:
            if np.shape(raw.selected_gain_channel) == (n_pixels,):
                gain = raw.selected_gain_channel
        for raw in raws:
            if np.shape(raw.pixel_status) == (n_pixels,):
                flags |= status_flags(status := raw.pixel_status, gain)
        if (monitoring := event.monitoring.tel.get(tel_id)) is None:
            return flags, None
        camera = monitoring.camera
        outliers = outlier_flags(camera, n_pixels, gain)
        if outliers is not None and (status is None or not restates_status(camera, status)):
            flags |= outliers
        return flags, pedestals(camera, n_pixels, gain)

    def _hint(self, event: ArrayEventContainer) -> tuple[float, ...]:
        name = self._engine.settings.start_from
        if name is None:
            return _NO_HINT
        other = event.dl2.stereo.geometry.get(name)
        if other is None:
            self._engine.warn(
                "start_from",
                f"start_from names {name}, but an event has no such geometry. Run it first.",
            )
        if other is None or not other.is_valid:
            return _NO_HINT
        core = other.core_x.to_value(u.m), other.core_y.to_value(u.m)
        return _radians(other.alt), _radians(other.az), *core
