"""All that we change in ctapipe's tool, event source and monitoring, and why.

Each workaround has a test that fails once ctapipe mends the behaviour. One that relies on
something private checks for it, and switches itself off with a warning if it has gone.
"""

from collections.abc import Callable, Iterator
from enum import Enum
from functools import lru_cache
from pathlib import Path
from typing import Any

import astropy.units as u
import ctapipe
import numpy as np
from ctapipe.containers import (
    ArrayEventContainer,
    CameraMonitoringContainer,
    TelescopePointingContainer,
)
from ctapipe.core import Component
from ctapipe.instrument import FocalLengthKind, SubarrayDescription
from ctapipe.io import HDF5MonitoringSource

from .rules.drive_log import DriveLog

Warn = Callable[[str, str], None]
FILLS_DL1_MONITORING = tuple(map(int, ctapipe.__version__.split(".")[:2])) >= (0, 32)


class Workaround(Enum):
    """The behaviours of ctapipe that are answered here."""

    SURPLUS_IMAGES = "The event source pairs images with events by their position"
    SHORT_DRIVE_LOG = "The event source raises for an event beyond its drive log"
    STORED_MASKS = (
        "The event source reads a result's telescopes as a mask, which the writer refuses"
    )
    DL1_MONITORING = "ctapipe-process before 0.32 fills the monitoring only for raw data"
    MONITORING_DRIVE_LOG = "A monitoring source raises beyond its drive log, and does not tidy it"
    MONITORING_RANGE = "A monitoring source raises for an event outside its camera tables"
    MONITORING_SUBARRAY = "A monitoring source refuses a file without an effective focal length"

    def can_use(self, owner: object, name: str, warn: Warn) -> bool:
        """Tell whether ctapipe still has an attribute, and warn if not."""
        if not hasattr(owner, name):
            warn(
                self.name,
                f"ctapipe {ctapipe.__version__} has no {type(owner).__name__}.{name}, so this may "
                f"no longer be corrected: {self.value}. Upgrade ctapipe_3dmodel.",
            )
        return hasattr(owner, name)


def pair_images(source: Any, mend: Callable[[ArrayEventContainer], None], warn: Warn) -> None:
    """SURPLUS_IMAGES: mend each event before any other component sees it."""
    if Workaround.SURPLUS_IMAGES.can_use(source, "_generator", warn):
        events = source._generator

        def mended() -> Iterator[ArrayEventContainer]:
            for event in events():
                mend(event)
                yield event

        source._generator = mended


def allow_short_drive_log(source: Any) -> None:
    """SHORT_DRIVE_LOG: such an event gets no pointing, and so an invalid row."""
    source.config.PointingInterpolator.bounds_error = False


@lru_cache(maxsize=1)
def _ids_in_file(path: Path, _modified: int) -> np.ndarray:
    return SubarrayDescription.from_hdf(path, FocalLengthKind.EQUIVALENT).tel_ids


def masks_to_ids(event: ArrayEventContainer, subarray: SubarrayDescription) -> None:
    """STORED_MASKS: convert every mask in ``event.dl2.stereo``, for the subarray's telescopes."""
    for container in (one for results in event.dl2.stereo.values() for one in results.values()):
        mask = container.telescopes
        if isinstance(mask, np.ndarray) and mask.dtype == bool:
            ids = subarray.tel_ids
            if len(mask) != len(ids) and (path := event.meta.get("input_url")):
                ids = _ids_in_file(path, path.stat().st_mtime_ns)  # allowed_tels hides some
            if len(mask) == len(ids):
                container.telescopes = [t for t in ids[mask].tolist() if t in subarray.tel]


def monitoring_sources(tool: Any, warn: Warn) -> list[Any]:
    """Return the monitoring sources of ``ctapipe-process``."""
    if not getattr(tool, "monitoring_source_list", None):
        return []
    known = Workaround.DL1_MONITORING.can_use(tool, "_monitoring_sources", warn)
    return list(tool._monitoring_sources) if known else []


def fill_monitoring(event: ArrayEventContainer, sources: list[Any]) -> None:
    """DL1_MONITORING: fill it ourselves."""
    for source in () if FILLS_DL1_MONITORING else sources:
        source.fill_monitoring_container(event)


def tidy_drive_logs(source: Any, extrapolate: bool, warn: Warn) -> dict[int, DriveLog]:
    """MONITORING_DRIVE_LOG: let the source answer from tidied logs, and return those."""
    if source.is_simulation or not source.has_pointings:
        return {}
    logs = {int(t): DriveLog(table, extrapolate) for t, table in source.telescope_pointings.items()}

    def pointing(tel_id: int, time: Any) -> TelescopePointingContainer:
        altitude, azimuth = logs[int(tel_id)](time) * u.rad
        return TelescopePointingContainer(altitude=altitude, azimuth=azimuth)

    if Workaround.MONITORING_DRIVE_LOG.can_use(source, "get_telescope_pointing_container", warn):
        source.get_telescope_pointing_container = pointing
    return logs


def allow_any_time(source: Any, warn: Warn) -> None:
    """MONITORING_RANGE: such an event is fitted without the monitoring."""
    if not Workaround.MONITORING_RANGE.can_use(source, "get_camera_monitoring_container", warn):
        return
    camera_at = source.get_camera_monitoring_container

    def camera(*args: Any) -> CameraMonitoringContainer:
        try:
            return camera_at(*args)
        except ValueError:
            warn(
                "monitoring",
                "Some events lie outside the times of the camera monitoring. They are fitted "
                "without it. Check that the monitoring is this run's.",
            )
            return CameraMonitoringContainer()

    source.get_camera_monitoring_container = camera


def open_monitoring(parent: Component, warn: Warn) -> HDF5MonitoringSource:
    """MONITORING_SUBARRAY: its tables go by telescope id, so optics and order do not matter."""
    source = HDF5MonitoringSource.__new__(HDF5MonitoringSource)

    def own_subarray() -> None:
        path = source.input_files[0]
        source.subarray = SubarrayDescription.from_hdf(path, FocalLengthKind.EQUIVALENT)

    if Workaround.MONITORING_SUBARRAY.can_use(source, "_read_and_validate_subarrays", warn):
        source._read_and_validate_subarrays = own_subarray
    source.__init__(parent=parent)
    return source
