"""A ctapipe monitoring source, made to obey our rules for pointing and never to end a run."""

from collections.abc import Callable
from typing import Any

import astropy.units as u
from astropy.time import Time
from ctapipe.containers import CameraMonitoringContainer, TelescopePointingContainer

from .pointing import DriveLog


def tame(source: Any, extrapolate: bool, warn: Callable[[str, str], None]) -> dict[int, DriveLog]:
    """Change an ``HDF5MonitoringSource`` in place, and return its drive logs.

    Left alone it raises for an event outside its tables, and reads its logs untidied.
    """
    logs = {}
    if source.has_pointings and not source.is_simulation:
        found = source.telescope_pointings.items()
        logs = {int(tel_id): DriveLog(table, extrapolate) for tel_id, table in found}
    camera_at = source.get_camera_monitoring_container

    def pointing(tel_id: int, time: Time) -> TelescopePointingContainer:
        altitude, azimuth = logs[int(tel_id)](time) * u.rad
        return TelescopePointingContainer(altitude=altitude, azimuth=azimuth)

    def camera(tel_id: int, time: Time | None = None) -> CameraMonitoringContainer:
        try:
            return camera_at(tel_id, time)
        except ValueError:
            warn(
                "monitoring",
                "Some events lie outside the times of the camera monitoring. They are fitted "
                "without it. Check that the monitoring is this run's.",
            )
            return CameraMonitoringContainer()

    source.get_telescope_pointing_container = pointing
    source.get_camera_monitoring_container = camera
    return logs
