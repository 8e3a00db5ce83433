"""Pointing, outlier masks and pedestals from monitoring files, for many events at once.

The event loop asks ctapipe's ``HDF5MonitoringSource`` for every event. The camera monitoring is
piecewise constant in time, so this module asks once for each interval and gets the same values.
"""

from collections.abc import Iterator
from typing import Any

import astropy.units as u
import numpy as np
from astropy.time import Time
from ctapipe.containers import CameraMonitoringContainer
from ctapipe.core import ToolConfigurationError
from ctapipe.instrument import SubarrayDescription

from ...engine.config_checks import get_configured_value
from .. import workarounds
from ..rules.context import ReaderContext
from ..rules.drive_log import is_extrapolation_enabled
from ..rules.files import explain_read_errors
from ..rules.flat_buffer import NO_VALUES, FlatBuffer
from ..rules.pixel_state import calibrate_pedestals, flags_from_outlier_mask


class MonitoringReader:
    """Reads the files that are configured in ``HDF5MonitoringSource.input_files``.

    Attributes
    ----------
    drive_logs : dict
        The drive logs of these files by telescope id. They override the pointing of the DL1 file.
    """

    def __init__(self, context: ReaderContext) -> None:
        warn = context.engine.warn
        config = context.component.config
        with explain_read_errors(
            get_configured_value(config, "HDF5MonitoringSource", "input_files")
        ):
            self._source = workarounds.open_monitoring_source(context.component, warn)
        self._check_cameras(context.engine.subarray)
        workarounds.allow_events_outside_monitoring(self._source, warn)
        extrapolate = is_extrapolation_enabled(config)
        self.drive_logs = workarounds.use_cleaned_drive_logs(self._source, extrapolate, warn)

    def apply(
        self,
        tel_id: int,
        times: Time,
        gain: np.ndarray | None,
        flags: np.ndarray,
        pedestal_buffer: FlatBuffer,
    ) -> np.ndarray:
        """Flag the outlier pixels in one telescope's images, and store their pedestals.

        Parameters
        ----------
        tel_id
            The telescope.
        times
            The event time of each image, shape (n_images,).
        gain
            The selected gain channels, shape (n_images, n_pixels), or None if unknown.
        flags
            The pixel flags, shape (n_images, n_pixels). They are changed in place.
        pedestal_buffer
            The pedestals are appended to it.

        Returns
        -------
        numpy.ndarray
            For each image, where its pedestals start in the buffer, or `NO_VALUES`.
        """
        n_images, n_pixels = flags.shape
        first_pedestal = np.full(n_images, NO_VALUES)
        for in_interval, camera in self._split_into_intervals(tel_id, times):
            interval_gain = None if gain is None else gain[in_interval]
            outlier_flags = flags_from_outlier_mask(camera, n_pixels, interval_gain)
            if outlier_flags is not None:
                flags[in_interval] |= outlier_flags

            pedestals = calibrate_pedestals(camera, n_pixels, interval_gain)
            if pedestals is None:
                continue
            if interval_gain is None:
                # All images of the interval share one set of pedestals.
                first_pedestal[in_interval] = pedestal_buffer.append(pedestals)
            else:
                # The gain selection differs from image to image, and the pedestals with it.
                first_pedestal[in_interval] = [pedestal_buffer.append(row) for row in pedestals]
        return first_pedestal

    def _check_cameras(self, subarray: SubarrayDescription) -> None:
        """Refuse monitoring that lacks a telescope, or has another number of pixels for it."""
        for tel_id in sorted(subarray.tel_ids.tolist()):
            n_pixels = subarray.tel[tel_id].camera.geometry.n_pixels
            monitored = self._source.subarray.tel.get(tel_id)
            if monitored is None or monitored.camera.geometry.n_pixels != n_pixels:
                raise ToolConfigurationError(
                    f"The monitoring file {self._source.input_files[0]} belongs to another array: "
                    f"it lacks telescope {tel_id}, or has another camera there. Give the "
                    "monitoring of this run."
                )

    def _split_into_intervals(
        self, tel_id: int, times: Time
    ) -> Iterator[tuple[np.ndarray, CameraMonitoringContainer]]:
        """Yield, for each interval of constant monitoring, a mask of its times and its values."""
        get_camera_monitoring = self._source.get_camera_monitoring_container
        if self._source.is_simulation:
            # The monitoring of a simulation does not depend on time.
            yield np.ones(len(times), bool), get_camera_monitoring(tel_id)
            return
        edges = self._find_interval_edges(tel_id)
        # With the sum of both searches, a time exactly on an edge is an interval by itself. So it
        # does not matter to which side ctapipe assigns it.
        n_edges_before = np.searchsorted(edges, times.mjd, side="left")
        n_edges_before_or_at = np.searchsorted(edges, times.mjd, side="right")
        interval_of_time = n_edges_before + n_edges_before_or_at
        intervals, first_positions = np.unique(interval_of_time, return_index=True)
        for interval, position in zip(intervals, first_positions, strict=True):
            yield interval_of_time == interval, get_camera_monitoring(tel_id, times[position])

    def _find_interval_edges(self, tel_id: int) -> np.ndarray:
        """Return the sorted times, as MJD, at which a camera's monitoring may change."""
        source = self._source
        time_columns = [np.empty(0)]
        if tel_id in source.camera_coefficients:
            time_columns.append(_to_mjd(source.camera_coefficients[tel_id]["time"]))
        for statistics in source.pixel_statistics.get(tel_id, {}).values():
            time_columns.append(_to_mjd(statistics["time_start"]))
            time_columns.append(_to_mjd(statistics["time_end"]))
        changes = np.concatenate(time_columns)
        # A source with this trait, as in ctapipe 0.32, also applies its values slightly outside
        # their time range.
        tolerance = getattr(source, "timestamp_tolerance", 0 * u.s).to_value(u.day)
        return np.sort(np.concatenate([changes - tolerance, changes, changes + tolerance]))


def open_monitoring(context: ReaderContext) -> MonitoringReader | None:
    """Open the monitoring that ``ctapipe-process`` would use with this configuration, if any."""
    config = context.component.config
    source_names = list(get_configured_value(config, "ProcessorTool", "monitoring_source_list", []))
    if not source_names:
        return None
    if source_names != ["HDF5MonitoringSource"]:
        raise ToolConfigurationError(
            f"The table-wise reconstruction can read only HDF5MonitoringSource, not "
            f"{source_names}. Use ctapipe-process."
        )
    return MonitoringReader(context)


def _to_mjd(times: Any) -> np.ndarray:
    """Convert a time column, which ctapipe's source keeps either as `Time` or already as MJD."""
    return np.asarray(getattr(times, "mjd", times), float)
