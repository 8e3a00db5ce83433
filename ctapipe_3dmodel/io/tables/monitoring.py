"""A ctapipe monitoring source, asked once for each span of time in which it is constant."""

from collections.abc import Iterator
from typing import Any

import astropy.units as u
import numpy as np
from astropy.time import Time
from ctapipe.core import ToolConfigurationError
from ctapipe.io import HDF5MonitoringSource
from ctapipe.monitoring.interpolation import PointingInterpolator

from ...config_checks import setting
from ..rules.pixel_flags import outlier_flags, pedestal_widths
from .pointing import interpolate


def _mjd(times: Any) -> np.ndarray:
    return np.asarray(getattr(times, "mjd", times), float)


class Monitoring:
    """Outliers, pedestal widths and pointing from the configured ``HDF5MonitoringSource``."""

    def __init__(self, source: HDF5MonitoringSource) -> None:
        self._source = source
        self._has_pointing = source.has_pointings and not source.is_simulation
        self._interpolator = PointingInterpolator(bounds_error=False)
        for tel_id, table in source.telescope_pointings.items():
            self._interpolator.add_table(tel_id, table)

    @classmethod
    def configured(cls, reconstructor: Any) -> "Monitoring | None":
        """Return the monitoring that ``ctapipe-process`` would use with this configuration."""
        names = list(setting(reconstructor.config, "ProcessorTool", "monitoring_source_list", []))
        if names not in ([], ["HDF5MonitoringSource"]):
            raise ToolConfigurationError(
                f"Table-wise, only HDF5MonitoringSource can be read, not {names}. Use "
                "ctapipe-process."
            )
        return (
            cls(HDF5MonitoringSource(reconstructor.subarray, parent=reconstructor))
            if names
            else None
        )

    def amend(
        self,
        tel_id: int,
        times: Time,
        images: np.ndarray,
        flags: np.ndarray,
        pedestals: list[np.ndarray],
    ) -> None:
        """Give one telescope's IMAGEs their pointing, outlier flags and pedestal widths."""
        if self._has_pointing:
            images["altitude"], images["azimuth"] = interpolate(self._interpolator, tel_id, times).T
        for during, camera in self._cameras(tel_id, times):
            if (outliers := outlier_flags(camera, flags.shape[1])) is not None:
                flags[during] |= outliers
            if (widths := pedestal_widths(camera, flags.shape[1])) is not None:
                images["first_pedestal"][during] = sum(map(len, pedestals))
                pedestals.append(widths)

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
        spans = np.searchsorted(edges, times.mjd, "left") + np.searchsorted(
            edges, times.mjd, "right"
        )
        for span, first in zip(*np.unique(spans, return_index=True), strict=True):
            yield spans == span, source.get_camera_monitoring_container(tel_id, times[first])
