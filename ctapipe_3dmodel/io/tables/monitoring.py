"""A ctapipe monitoring source, asked once for each span of time in which it is constant."""

from collections.abc import Iterator
from typing import Any

import astropy.units as u
import numpy as np
from astropy.time import Time
from ctapipe.core import ToolConfigurationError

from ...engine.config_checks import configured_value
from .. import workarounds
from ..rules.context import ReaderContext
from ..rules.drive_log import extrapolates
from ..rules.files import explain_read_errors
from ..rules.pixel_flags import outlier_flags, pedestals


def _mjd(times: Any) -> np.ndarray:
    return np.asarray(getattr(times, "mjd", times), float)


class Monitoring:
    """Outliers, pedestals and pointing from the configured ``HDF5MonitoringSource``."""

    def __init__(self, context: ReaderContext) -> None:
        engine, component = context.engine, context.component
        with explain_read_errors(
            configured_value(component.config, "HDF5MonitoringSource", "input_files")
        ):
            source = self._source = workarounds.open_monitoring(component, engine.warn)
        for tel_id in engine.tel_ids.tolist():
            ours, theirs = engine.subarray.tel[tel_id], source.subarray.tel.get(tel_id)
            if theirs is None or theirs.camera.geometry.n_pixels != ours.camera.geometry.n_pixels:
                raise ToolConfigurationError(
                    f"The monitoring {source.input_files[0]} is not this array's: it lacks "
                    f"telescope {tel_id}, or has another camera there. Give this run's."
                )
        workarounds.allow_any_time(source, engine.warn)
        extrapolate = extrapolates(component.config)
        self._logs = workarounds.tidy_drive_logs(source, extrapolate, engine.warn)

    @classmethod
    def configured(cls, context: ReaderContext) -> "Monitoring | None":
        """Return the monitoring that ``ctapipe-process`` would use with this configuration."""
        config = context.component.config
        names = list(configured_value(config, "ProcessorTool", "monitoring_source_list", []))
        if names not in ([], ["HDF5MonitoringSource"]):
            raise ToolConfigurationError(
                f"Table-wise, only HDF5MonitoringSource can be read, not {names}. Use "
                "ctapipe-process."
            )
        return cls(context) if names else None

    def pointing(self, tel_id: int, times: Time) -> np.ndarray | None:
        """Return altitude and azimuth, if the monitoring has a drive log."""
        return self._logs[tel_id](times) if tel_id in self._logs else None

    def amend(
        self,
        tel_id: int,
        times: Time,
        gain: np.ndarray | None,
        flags: np.ndarray,
        given: list[np.ndarray],
    ) -> np.ndarray:
        """Flag one telescope's outliers, append its pedestals, and return each image's place."""
        places, n_pixels = np.full(len(times), -1), flags.shape[1]
        for during, camera in self._cameras(tel_id, times):
            own = None if gain is None else gain[during]
            if (outliers := outlier_flags(camera, n_pixels, own)) is not None:
                flags[during] |= outliers
            if (values := pedestals(camera, n_pixels, own)) is not None:
                each = 0 if own is None else 2 * n_pixels * np.arange(len(own))
                places[during] = sum(map(len, given)) + each
                given.append(values.ravel())
        return places

    def _cameras(self, tel_id: int, times: Time) -> Iterator[tuple[np.ndarray, Any]]:
        """Yield which of the times share a ``CameraMonitoringContainer``, and that container."""
        source = self._source
        if source.is_simulation:
            yield np.ones(len(times), bool), source.get_camera_monitoring_container(tel_id)
            return
        changes = [np.empty(0)]
        if tel_id in source.camera_coefficients:
            changes.append(_mjd(source.camera_coefficients[tel_id]["time"]))
        for table in source.pixel_statistics.get(tel_id, {}).values():
            changes += [_mjd(table["time_start"]), _mjd(table["time_end"])]
        slack = getattr(source, "timestamp_tolerance", 0 * u.s).to_value(u.day)
        edges = np.sort((np.concatenate(changes)[:, None] + [-slack, 0, slack]).ravel())
        spans = np.searchsorted(edges, times.mjd) + np.searchsorted(edges, times.mjd, "right")
        for span, first in zip(*np.unique(spans, return_index=True), strict=True):
            yield spans == span, source.get_camera_monitoring_container(tel_id, times[first])
