"""Files written with ctapipe's own writer from the demo showers."""

from types import SimpleNamespace

import astropy.units as u
import numpy as np
from astropy.table import Table
from astropy.time import Time
from ctapipe.containers import (
    CoordinateFrameType,
    ObservationBlockContainer,
    SchedulingBlockContainer,
    TelescopeTriggerContainer,
)
from ctapipe.core import Provenance
from ctapipe.image import ImageProcessor
from ctapipe.io import DataWriter, write_table

from .events import fresh

START = Time("2026-03-01T22:00:00", scale="tai")
INTERVAL = 10 * u.s


def track(elapsed):
    """Return altitude and azimuth while following a source through the meridian."""
    minutes = elapsed.to_value(u.min)
    return (69.0 + 0.1 * minutes) * u.deg, (178.0 + 0.4 * minutes) * u.deg


def write_observed(
    path, subarray, events, tracked=None, change=lambda event: None, parameters=False
):
    """Write a run with no simulation, no atmosphere, and pointing in its monitoring.

    The pointing table covers the first ``tracked`` events.
    """
    block = ObservationBlockContainer(
        obs_id=np.uint64(7),
        sb_id=np.uint64(1),
        subarray_pointing_frame=CoordinateFrameType.ICRS,
        subarray_pointing_lon=329.7 * u.deg,
        subarray_pointing_lat=-30.2 * u.deg,
    )
    source = SimpleNamespace(
        is_simulation=False,
        subarray=subarray,
        obs_ids=[7],
        observation_blocks={7: block},
        scheduling_blocks={1: SchedulingBlockContainer(sb_id=np.uint64(1))},
    )
    events = [fresh(event) for event in events]
    for number, event in enumerate(events):
        event.index.obs_id, event.index.event_id = np.uint64(7), np.uint64(number + 1)
        event.trigger.time = START + number * INTERVAL
        for tel_id in event.dl1.tel:
            event.trigger.tel[tel_id] = TelescopeTriggerContainer(time=event.trigger.time)
        change(event)
    levels = {"write_dl1_parameters": parameters, "write_r1_waveforms": bool(events[0].r1.tel)}
    parametrise = ImageProcessor(subarray) if parameters else lambda event: None
    with (
        Provenance().activity("observe"),
        DataWriter(source, output_path=path, write_dl1_images=True, **levels) as writer,
    ):
        for event in events:
            parametrise(event)
            writer(event)

    elapsed = np.linspace(-0.5, (tracked or len(events)) - 0.5, 40) * INTERVAL
    altitude, azimuth = track(elapsed)
    table = Table({"time": START + elapsed, "altitude": altitude, "azimuth": azimuth})
    for tel_id in subarray.tel:
        write_table(table, path, f"/dl0/monitoring/telescope/pointing/tel_{tel_id:03d}")
    return path


def add_camera_monitoring(path, subarray, spans, outliers, widths, factor=1.0):
    """Add an outlier mask and pedestal widths, each (span, gain, pixel), for spans of events."""
    start, end = (START + (np.array(edge) - 0.5) * INTERVAL for edge in zip(*spans, strict=True))
    widths = widths / factor
    zeros, valid = np.zeros(widths.shape), np.ones(len(spans), bool)
    coefficients = Table(
        {"time": start, "factor": zeros + factor, "pedestal_offset": zeros, "time_shift": zeros}
        | {"outlier_mask": outliers, "is_valid": valid}
    )
    statistics = Table(
        {"time_start": start, "time_end": end, "mean": zeros, "median": zeros, "std": widths}
        | {"outlier_mask": zeros > 0, "is_valid": valid}
    )
    group = "/dl1/monitoring/telescope/calibration/camera"
    for tel_id in subarray.tel:
        write_table(coefficients, path, f"{group}/coefficients/tel_{tel_id:03d}")
        write_table(
            statistics, path, f"{group}/pixel_statistics/sky_pedestal_image/tel_{tel_id:03d}"
        )
