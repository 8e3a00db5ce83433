"""Files as observers have them: no simulation, no atmosphere, and tracking."""

import astropy.units as u
import numpy as np
import pytest
import tables
from astropy.coordinates import AltAz, SkyCoord
from ctapipe.containers import EventType
from ctapipe.coordinates import TelescopeFrame
from support.data import ENERGY, GEOMETRY, apply, assert_same_rows, ours, process
from support.events import fit, fresh
from support.files import INTERVAL, add_camera_monitoring, track, write_observed

from ctapipe_3dmodel import Status

N_EVENTS, N_TRACKED, PEDESTAL_EVENT = 30, 27, 1


def in_camera(alt, az, pointing):
    frame = TelescopeFrame(
        telescope_pointing=SkyCoord(alt=pointing[0], az=pointing[1], frame=AltAz())
    )
    place = SkyCoord(alt=alt, az=az, frame=AltAz()).transform_to(frame)
    return place.fov_lon.deg + 1j * place.fov_lat.deg


@pytest.fixture
def run(tmp_path, subarray, bright):
    def first_is_a_pedestal(event):
        if event.index.event_id == PEDESTAL_EVENT:
            event.trigger.event_type = EventType.SKY_PEDESTAL

    return write_observed(
        tmp_path / "run.h5", subarray, bright[:N_EVENTS], N_TRACKED, first_is_a_pedestal
    )


def test_directions_follow_the_tracking(run, reconstructor, model, bright, tmp_path):
    events = ours(process(run, tmp_path / "process.h5", model))
    assert_same_rows(events, ours(apply(run, tmp_path / "apply.h5", model)))
    untracked = [Status.NO_POINTING] * (N_EVENTS - N_TRACKED)
    assert (
        events[f"{GEOMETRY}_status"].tolist()
        == [Status.NOT_A_SHOWER] + [Status.OK] * (N_TRACKED - 1) + untracked
    )

    tracked = events[1:N_TRACKED]
    assert tracked[f"{ENERGY}_is_valid"].all()
    assert np.isfinite(tracked[f"{GEOMETRY}_core_tilted_x"]).all()
    angles = tracked[f"{GEOMETRY}_alt"].quantity, tracked[f"{GEOMETRY}_az"].quantity
    found = in_camera(*angles, track(np.arange(1, N_TRACKED) * INTERVAL))
    still = [fit(reconstructor, fresh(event)) for event in bright[1:N_TRACKED]]
    expected = in_camera(
        *(u.Quantity([s[name] for s in still]) for name in ("alt", "az")),
        (69.5 * u.deg, 180 * u.deg),
    )
    assert np.median(np.abs(found - expected)) < 0.01


@pytest.mark.parametrize("factor", [1.0, 0.02])
def test_monitoring_gives_both_tools_outliers_and_pedestals(run, subarray, tmp_path, factor):
    stated = f"--{GEOMETRY}.pedestal_width_pe=0.875", f"--{GEOMETRY}.pedestal_level_pe=0"
    plain, rng = (
        ours(apply(run, tmp_path / "plain.h5", "refined", *stated)),
        np.random.default_rng(0),
    )
    outliers, widths = rng.random((3, 1, 960)) < 0.1, np.full((3, 1, 960), 0.875)
    outliers[[0, 2]], widths[2] = False, 2.0
    add_camera_monitoring(
        run, subarray, [(0, 10), (10, 20), (20, N_EVENTS)], outliers, widths, factor
    )
    (monitoring := tmp_path / "monitoring.h5").write_bytes(run.read_bytes())
    with tables.open_file(monitoring, "a") as h5file:
        h5file.remove_node("/dl0", recursive=True)

    options = (
        "--monitoring-source=HDF5MonitoringSource",
        f"--HDF5MonitoringSource.input_files={monitoring}",
    )
    events = ours(apply(run, tmp_path / "apply.h5", "refined", "--monitoring", monitoring))
    assert_same_rows(events, ours(process(run, tmp_path / "process.h5", "refined", *options)))
    moved = np.abs(events[f"{GEOMETRY}_alt"] - plain[f"{GEOMETRY}_alt"]) > 1e-5
    assert not moved[:10].any()
    assert moved[10:N_TRACKED].all()
