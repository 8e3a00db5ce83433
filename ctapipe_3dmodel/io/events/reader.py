"""One ``ArrayEventContainer`` as the core's batch."""

import math
from typing import Any

import astropy.units as u
import numpy as np
from ctapipe.containers import (
    ArrayEventContainer,
)
from ctapipe.core import QualityQuery

from ...core.camera.images import EVENT, IMAGE, IN_MASK, Batch
from ...core.status import Status
from ...engine import Engine
from ..rules.pixel_flags import NOT_SHOWERS, outlier_flags, pedestal_widths, status_flags

_NO_HINT = (math.nan,) * 4
_DEGREE = u.deg.to(u.rad)


def _radians(angle: u.Quantity | None) -> float:
    if angle is None:
        return math.nan
    # Degrees are the usual case, and astropy takes long to find their factor.
    return angle.value * _DEGREE if angle.unit is u.deg else angle.to_value(u.rad)


def triggered_telescopes(event: ArrayEventContainer) -> list[int]:
    """Return the ids in the trigger or, for an event built without one, those with data."""
    listed = event.trigger.tels_with_trigger
    return list(event.dl1.tel) if listed is None or len(listed) == 0 else list(listed)


def _joined(arrays: list[np.ndarray], dtype: type) -> np.ndarray:
    return np.concatenate(arrays, dtype=dtype) if arrays else np.empty(0, dtype)


class EventReader:
    """Makes a batch of one from an event."""

    def __init__(self, engine: Engine, quality_query: QualityQuery) -> None:
        self._engine, self._quality_query = engine, quality_query
        self._index = {int(tel_id): index for index, tel_id in enumerate(engine.subarray.tel_ids)}
        self._n_pixels = engine.setup.array.telescopes["n_pixels"].tolist()

    def __call__(self, event: ArrayEventContainer, count: bool = True) -> Batch:
        """Return the batch. With ``count``, its images enter the quality statistics."""
        triggered = [tel_id for tel_id in triggered_telescopes(event) if tel_id in self._index]
        members = {self._index[t]: t for t in (*triggered, *event.dl1.tel) if t in self._index}
        kind = event.trigger.event_type
        status = Status.NOT_A_SHOWER if getattr(kind, "value", kind) in NOT_SHOWERS else Status.OK

        images, charges, flags, pedestals = [], [], [], []
        n_charges = n_pedestals = 0
        any_image = False
        for index, tel_id in sorted(members.items()):
            dl1, monitoring = event.dl1.tel.get(tel_id), event.monitoring.tel.get(tel_id)
            first_charge = first_pedestal = -1
            n_pixels = self._n_pixels[index]
            any_image = any_image or (dl1 is not None and dl1.image is not None)
            if status is Status.OK and self._usable(tel_id, dl1, n_pixels, count):
                flag, pedestal = self._pixel_state(event, tel_id, n_pixels)
                first_charge, n_charges = n_charges, n_charges + n_pixels
                charges.append(
                    np.ma.filled(dl1.image, np.nan) if hasattr(dl1.image, "mask") else dl1.image
                )
                flags.append(flag)
                if pedestal is not None:
                    first_pedestal, n_pedestals = n_pedestals, n_pedestals + n_pixels
                    pedestals.append(pedestal)
            altitude = azimuth = math.nan
            if monitoring is not None:
                altitude = _radians(monitoring.pointing.altitude)
                azimuth = _radians(monitoring.pointing.azimuth)
            images.append((index, first_charge, first_pedestal, altitude, azimuth))

        if status is Status.OK and members and not any_image:
            status = Status.NO_IMAGES
            self._engine.warn(
                "images",
                "An event has no camera images, which the 3D model is fitted to. Calibrate it "
                "first, or make the DL1 file with --write-images.",
            )
        array = event.monitoring.pointing
        pointing = _radians(array.array_altitude), _radians(array.array_azimuth)
        row = (0, len(images), len(triggered), status.value, *pointing, self._hint(event))
        with np.errstate(over="ignore"):
            return Batch(
                np.array([row], EVENT),
                np.array(images, IMAGE),
                _joined(charges, np.float32),
                _joined(flags, np.uint8),
                _joined(pedestals, np.float32),
            )

    def _usable(self, tel_id: int, dl1: Any, n_pixels: int, count: bool) -> bool:
        if dl1 is None or dl1.image is None:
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
        """Return an image's flags, and its pedestal widths if the monitoring has them."""
        flags, gain = np.zeros(n_pixels, np.uint8), None
        if self._engine.setup.use_mask:
            flags[np.asarray(event.dl1.tel[tel_id].image_mask, bool)] = IN_MASK
        for raw in (event.r1.tel.get(tel_id), event.dl0.tel.get(tel_id)):
            if raw is not None and np.shape(raw.pixel_status) == (n_pixels,):
                flags |= status_flags(raw.pixel_status)
            if raw is not None and np.shape(raw.selected_gain_channel) == (n_pixels,):
                gain = raw.selected_gain_channel
        monitoring = event.monitoring.tel.get(tel_id)
        if monitoring is None:
            return flags, None
        if (outliers := outlier_flags(monitoring.camera, n_pixels, gain)) is not None:
            flags |= outliers
        return flags, pedestal_widths(monitoring.camera, n_pixels, gain)

    def _hint(self, event: ArrayEventContainer) -> tuple[float, ...]:
        name = self._engine.start_from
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
