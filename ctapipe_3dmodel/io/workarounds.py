"""Every change that this package makes to ctapipe's tool, event source and monitoring source.

`Workaround` lists the behaviours of ctapipe that need one. The function that applies a workaround
says which of the supported ctapipe versions, 0.28 to 0.32, need it and why.

Each workaround has a test in ``tests/io/test_workarounds.py`` that fails once ctapipe changes the
behaviour. A workaround that replaces a method or reads a private attribute first checks that
ctapipe still has it. If not, the workaround switches itself off with a warning.
"""

from collections.abc import Callable, Iterator
from enum import Enum
from functools import lru_cache
from pathlib import Path
from typing import Any

import astropy.units as u
import ctapipe
import numpy as np
from astropy.time import Time
from ctapipe.containers import (
    ArrayEventContainer,
    CameraMonitoringContainer,
    TelescopePointingContainer,
)
from ctapipe.core import Component, Tool
from ctapipe.instrument import FocalLengthKind, SubarrayDescription
from ctapipe.io import EventSource, HDF5MonitoringSource

from .rules.context import Warn
from .rules.drive_log import DriveLog

#: The major and minor version of the installed ctapipe.
_CTAPIPE_VERSION = tuple(int(part) for part in ctapipe.__version__.split(".")[:2])
#: Whether ``ctapipe-process`` itself fills the monitoring of events that are already calibrated.
PROCESS_FILLS_DL1_MONITORING = _CTAPIPE_VERSION >= (0, 29)


class Workaround(Enum):
    """The behaviours of ctapipe that this module works around. The values appear in warnings."""

    SURPLUS_IMAGES = "The event source pairs images with events by their position"
    SHORT_DRIVE_LOG = "The event source raises an error for an event beyond its drive log"
    STORED_MASKS = (
        "The event source reads a result's telescopes as a mask, which the writer refuses"
    )
    DL1_MONITORING = "ctapipe-process before 0.29 fills the monitoring only for raw data"
    MONITORING_DRIVE_LOG = (
        "A monitoring source raises an error beyond its drive log, and keeps bad readings"
    )
    MONITORING_RANGE = "A monitoring source raises an error for an event outside its camera tables"
    MONITORING_SUBARRAY = "A monitoring source refuses a file without an effective focal length"

    def check_attribute(self, owner: object, name: str, warn: Warn) -> bool:
        """Tell whether an object has the attribute that this workaround needs, and warn if not."""
        if hasattr(owner, name):
            return True
        warn(
            self.name,
            f"ctapipe {ctapipe.__version__} has no {type(owner).__name__}.{name}, so this may "
            f"no longer be corrected: {self.value}. Upgrade ctapipe_3dmodel.",
        )
        return False


def correct_image_pairing(
    source: EventSource, correct_images: Callable[[ArrayEventContainer], None], warn: Warn
) -> None:
    """Give each event of a source its own images (``SURPLUS_IMAGES``, ctapipe 0.28 to 0.32).

    ``HDF5EventSource`` takes the next row of an image table for each event in which the telescope
    triggered. After an image that the trigger table does not list, every event gets the image of
    an earlier one. The source's generator is wrapped, so that the image cleaning, the other
    reconstructors and the writer also see the right images.

    Parameters
    ----------
    source
        The event source, before its first event is read.
    correct_images
        Replaces the images of one event, in place.
    warn
        Is called if the workaround cannot be applied.
    """
    if not Workaround.SURPLUS_IMAGES.check_attribute(source, "_generator", warn):
        return
    generate_events = source._generator

    def generate_corrected_events() -> Iterator[ArrayEventContainer]:
        for event in generate_events():
            correct_images(event)
            yield event

    source._generator = generate_corrected_events


def allow_short_drive_log(source: EventSource) -> None:
    """Let a source read events beyond its drive log (``SHORT_DRIVE_LOG``, ctapipe 0.28 to 0.32).

    By default, the pointing interpolator of ``HDF5EventSource`` raises a `ValueError` for such an
    event, which ends the whole job. After this call, the telescope gets NaN as its pointing
    instead, so that its image is left out. Call this before the first event is read.
    """
    source.config.PointingInterpolator.bounds_error = False


def convert_masks_to_ids(event: ArrayEventContainer, subarray: SubarrayDescription) -> None:
    """Convert stored telescope masks to lists of ids (``STORED_MASKS``, ctapipe 0.28 to 0.32).

    A file stores the field ``telescopes`` of a DL2 result as a boolean mask. ``HDF5EventSource``
    returns that mask, but ``DataWriter`` expects ids and raises an `IndexError`. Without this
    workaround, the 3D model could not be added to a file that has other DL2 results.

    Parameters
    ----------
    event
        All containers in ``event.dl2.stereo`` are converted, in place.
    subarray
        The telescopes that are processed. Others are dropped from the lists.
    """
    for results_by_prefix in event.dl2.stereo.values():
        for container in results_by_prefix.values():
            mask = container.telescopes
            if not isinstance(mask, np.ndarray) or mask.dtype != bool:
                continue
            mask_tel_ids = subarray.tel_ids
            # With allowed_tels, the subarray is smaller than the one that the mask was made for.
            if len(mask) != len(mask_tel_ids) and (path := event.meta.get("input_url")):
                mask_tel_ids = _read_tel_ids(path, path.stat().st_mtime_ns)
            if len(mask) == len(mask_tel_ids):
                used_tel_ids = mask_tel_ids[mask].tolist()
                container.telescopes = [tel_id for tel_id in used_tel_ids if tel_id in subarray.tel]


@lru_cache(maxsize=1)
def _read_tel_ids(path: Path, _modification_time: int) -> np.ndarray:
    """Read a file's telescope ids. The second argument renews the cache if the file changes."""
    return SubarrayDescription.from_hdf(path, FocalLengthKind.EQUIVALENT).tel_ids


def get_monitoring_sources(tool: Tool, warn: Warn) -> list[Any]:
    """Return the monitoring sources of ``ctapipe-process``, which keeps them in a private list.

    `fill_monitoring`, `use_cleaned_drive_logs` and `allow_events_outside_monitoring` need them.
    """
    if not getattr(tool, "monitoring_source_list", None):
        return []
    if not Workaround.DL1_MONITORING.check_attribute(tool, "_monitoring_sources", warn):
        return []
    return list(tool._monitoring_sources)


def fill_monitoring(event: ArrayEventContainer, sources: list[Any]) -> None:
    """Fill the monitoring of an event from a DL1 file (``DL1_MONITORING``, ctapipe 0.28 only).

    In that version, ``ctapipe-process`` asks its monitoring sources only when it calibrates
    waveforms. The fit of DL1 images needs their pointing, outlier masks and pedestals too. From
    0.29 on the tool asks them for every event, and this function does nothing.

    Parameters
    ----------
    event
        Its ``monitoring`` is filled in place.
    sources
        The tool's monitoring sources, from `get_monitoring_sources`.
    """
    if PROCESS_FILLS_DL1_MONITORING:
        return
    for source in sources:
        source.fill_monitoring_container(event)


def use_cleaned_drive_logs(
    source: HDF5MonitoringSource, extrapolate: bool, warn: Warn
) -> dict[int, DriveLog]:
    """Let a source answer from cleaned drive logs (``MONITORING_DRIVE_LOG``, ctapipe 0.28 to 0.32).

    ``HDF5MonitoringSource`` builds its pointing interpolator without the user's configuration, so
    it always raises a `ValueError` beyond the ends of the log. It also interpolates through bad
    readings and across gaps. `DriveLog` drops the bad readings, and returns NaN in a gap and,
    unless it extrapolates, beyond the ends.

    Parameters
    ----------
    source
        The monitoring source. Its method ``get_telescope_pointing_container`` is replaced.
    extrapolate
        Whether to continue the logs beyond their ends.
    warn
        Is called if the workaround cannot be applied.

    Returns
    -------
    dict
        The cleaned logs by telescope id. It is empty for a simulation, and for a source without
        drive logs.
    """
    if source.is_simulation or not source.has_pointings:
        return {}
    drive_logs = {
        int(tel_id): DriveLog(table, extrapolate)
        for tel_id, table in source.telescope_pointings.items()
    }

    def get_pointing(tel_id: int, time: Time) -> TelescopePointingContainer:
        altitude, azimuth = drive_logs[int(tel_id)](time) * u.rad
        return TelescopePointingContainer(altitude=altitude, azimuth=azimuth)

    workaround = Workaround.MONITORING_DRIVE_LOG
    if workaround.check_attribute(source, "get_telescope_pointing_container", warn):
        source.get_telescope_pointing_container = get_pointing
    return drive_logs


def allow_events_outside_monitoring(source: HDF5MonitoringSource, warn: Warn) -> None:
    """Let a source answer for any time (``MONITORING_RANGE``, ctapipe 0.28 to 0.32).

    ``HDF5MonitoringSource`` raises a `ValueError` for an event outside the times of its camera
    tables, which ends the whole job. With this workaround the source warns and returns an empty
    container, so that the event is fitted without the monitoring.
    """
    workaround = Workaround.MONITORING_RANGE
    if not workaround.check_attribute(source, "get_camera_monitoring_container", warn):
        return
    get_camera_monitoring = source.get_camera_monitoring_container

    def get_camera_monitoring_or_empty(*args: Any) -> CameraMonitoringContainer:
        try:
            return get_camera_monitoring(*args)
        except ValueError:
            warn(
                "monitoring",
                "Some events lie outside the times of the camera monitoring. They are fitted "
                "without it. Check that the monitoring belongs to this run.",
            )
            return CameraMonitoringContainer()

    source.get_camera_monitoring_container = get_camera_monitoring_or_empty


def open_monitoring_source(parent: Component, warn: Warn) -> HDF5MonitoringSource:
    """Open monitoring files with any optics (``MONITORING_SUBARRAY``, ctapipe 0.28 to 0.32).

    ``HDF5MonitoringSource`` always reads the subarray of its files with the effective focal
    length, and raises a `RuntimeError` if a file has none. The monitoring tables are found by
    telescope id, so neither the optics nor the order of the telescopes matters. This source takes
    the subarray of its first file, with the equivalent focal length.

    Parameters
    ----------
    parent
        A component whose configuration names the files, in ``HDF5MonitoringSource.input_files``.
    warn
        Is called if the workaround cannot be applied.

    Returns
    -------
    ctapipe.io.HDF5MonitoringSource
        The source. The caller must check that it has the right cameras.
    """
    # __init__ reads the subarray, so the method must be replaced between __new__ and __init__.
    source = HDF5MonitoringSource.__new__(HDF5MonitoringSource)

    def read_subarray() -> None:
        path = source.input_files[0]
        source.subarray = SubarrayDescription.from_hdf(path, FocalLengthKind.EQUIVALENT)

    if Workaround.MONITORING_SUBARRAY.check_attribute(source, "_read_and_validate_subarrays", warn):
        source._read_and_validate_subarrays = read_subarray
    source.__init__(parent=parent)
    return source
