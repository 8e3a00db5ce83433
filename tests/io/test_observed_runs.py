"""Files as observers have them: no simulation, no atmosphere, and telescopes that track."""

import shutil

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

N_EVENTS = 30
#: The drive log ends after this many events.
N_TRACKED = 27
PEDESTAL_EVENT_ID = 1
#: Altitude and azimuth of the telescopes in the simulation that the images come from.
SIMULATED_POINTING = (69.5 * u.deg, 180 * u.deg)
PEDESTAL_WIDTH = 0.875


def position_in_camera(alt, az, pointing):
    """Return a direction in the telescope frame, as a complex number in degrees."""
    pointing_alt, pointing_az = pointing
    telescope_pointing = SkyCoord(alt=pointing_alt, az=pointing_az, frame=AltAz())
    direction = SkyCoord(alt=alt, az=az, frame=AltAz())
    position = direction.transform_to(TelescopeFrame(telescope_pointing=telescope_pointing))
    return position.fov_lon.deg + 1j * position.fov_lat.deg


@pytest.fixture(scope="module")
def observed_run(tmp_path_factory, subarray, bright):
    def make_first_event_a_pedestal(event):
        if event.index.event_id == PEDESTAL_EVENT_ID:
            event.trigger.event_type = EventType.SKY_PEDESTAL

    path = tmp_path_factory.mktemp("observed") / "run.h5"
    return write_observed(path, subarray, bright[:N_EVENTS], N_TRACKED, make_first_event_a_pedestal)


@pytest.fixture(scope="module")
def events_without_monitoring(observed_run):
    pedestal = [
        f"--{GEOMETRY}.pedestal_width_pe={PEDESTAL_WIDTH}",
        f"--{GEOMETRY}.pedestal_level_pe=0",
    ]
    return ours(apply(observed_run, observed_run.with_name("plain.h5"), "refined", *pedestal))


@pytest.mark.parametrize("model", ["refined", pytest.param("paper", marks=pytest.mark.slow)])
def test_directions_follow_the_tracking(observed_run, build, model, bright, tmp_path):
    events = ours(process(observed_run, tmp_path / "process.h5", model))
    assert_same_rows(events, ours(apply(observed_run, tmp_path / "apply.h5", model)))
    expected_status = [Status.NOT_A_SHOWER]
    expected_status += [Status.OK] * (N_TRACKED - 1)
    expected_status += [Status.NO_POINTING] * (N_EVENTS - N_TRACKED)
    assert events[f"{GEOMETRY}_status"].tolist() == expected_status

    tracked = events[1:N_TRACKED]
    assert tracked[f"{ENERGY}_is_valid"].all()
    assert np.isfinite(tracked[f"{GEOMETRY}_core_tilted_x"]).all()

    # The same images must give the same position in the camera, wherever the telescopes point.
    positions = position_in_camera(
        tracked[f"{GEOMETRY}_alt"].quantity,
        tracked[f"{GEOMETRY}_az"].quantity,
        pointing=track(np.arange(1, N_TRACKED) * INTERVAL),
    )
    reconstructor = build(model=model)
    showers = [fit(reconstructor, fresh(event)) for event in bright[1:N_TRACKED]]
    expected_positions = position_in_camera(
        u.Quantity([shower.alt for shower in showers]),
        u.Quantity([shower.az for shower in showers]),
        pointing=SIMULATED_POINTING,
    )
    assert np.median(np.abs(positions - expected_positions)) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("calibration_factor", [1.0, 0.02])
def test_monitoring_gives_both_tools_outliers_and_pedestals(
    observed_run, events_without_monitoring, subarray, tmp_path, calibration_factor
):
    # The first interval is nominal, the second has outliers, and the third has wider pedestals.
    intervals = [(0, 10), (10, 20), (20, N_EVENTS)]
    outliers = np.random.default_rng(0).random((3, 1, 960)) < 0.1
    outliers[[0, 2]] = False
    widths = np.full((3, 1, 960), PEDESTAL_WIDTH)
    widths[2] = 2.0
    path = shutil.copyfile(observed_run, tmp_path / "run.h5")
    add_camera_monitoring(path, subarray, intervals, outliers, widths, calibration_factor)
    monitoring = shutil.copyfile(path, tmp_path / "monitoring.h5")
    with tables.open_file(monitoring, "a") as h5file:
        h5file.remove_node("/dl0", recursive=True)

    events = ours(apply(path, tmp_path / "apply.h5", "refined", "--monitoring", monitoring))
    options = [
        "--monitoring-source=HDF5MonitoringSource",
        f"--HDF5MonitoringSource.input_files={monitoring}",
    ]
    assert_same_rows(events, ours(process(path, tmp_path / "process.h5", "refined", *options)))
    altitude_change = events[f"{GEOMETRY}_alt"] - events_without_monitoring[f"{GEOMETRY}_alt"]
    has_moved = np.abs(altitude_change) > 1e-5
    assert not has_moved[:10].any()
    assert has_moved[10:N_TRACKED].all()
