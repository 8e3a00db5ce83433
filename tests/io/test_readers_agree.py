"""The event loop and the table-wise reader give the fit the same input. Nothing is fitted here."""

import astropy.units as u
import numpy as np
import pytest
import tables
from astropy.table import Table
from ctapipe.io import EventSource, read_table, write_table
from support import faults
from support.files import INTERVAL, START, add_camera_monitoring, write_observed
from traitlets.config import Config

from ctapipe_3dmodel.io.events.reader import EventReader
from ctapipe_3dmodel.io.tables.dl1_file import open_dl1
from ctapipe_3dmodel.reconstructor import get_reader_context

N_EVENTS = 14
N_PIXELS = 960


@pytest.fixture(scope="module")
def nominal_run(tmp_path_factory, subarray, gammas):
    path = tmp_path_factory.mktemp("run") / "run.h5"
    return write_observed(path, subarray, gammas[:N_EVENTS], parameters=True)


@pytest.fixture(scope="module")
def context(build):
    return get_reader_context(build(model="refined"))


def get_charges(batch, image):
    if image["first_charge"] < 0:
        return []
    return batch.charge[image["first_charge"] :][:N_PIXELS].tolist()


def read_both_ways(path, context):
    """Check that the batches agree, and return the table-wise one."""
    with open_dl1(path, context) as dl1:
        (chunk,) = dl1.chunks()
        table_batch = chunk.complete()
    read_event = EventReader(context)
    with EventSource(path) as source:
        event_batches = [read_event(event) for event in source]

    assert len(event_batches) == len(table_batch.events) == N_EVENTS
    for position, event_batch in enumerate(event_batches):
        images = table_batch.images[table_batch.event_indices() == position]
        for image, expected in zip(images, event_batch.images, strict=True):
            for name in ("telescope", "altitude", "azimuth"):
                assert image[name] == pytest.approx(expected[name], rel=1e-12)
            assert get_charges(table_batch, image) == get_charges(event_batch, expected)
        assert table_batch.non_triggered[position].tolist() == event_batch.non_triggered[0].tolist()
        np.testing.assert_allclose(
            table_batch.events["hint"][position], event_batch.events["hint"][0]
        )
    return table_batch


@pytest.mark.parametrize("fault", [faults.lost_reading, faults.surplus_image, faults.repeated_ids])
def test_a_correctable_fault_does_not_reach_the_fit(nominal_run, context, tmp_path, fault):
    batch = read_both_ways(faults.spoilt(nominal_run, tmp_path / "in.h5", fault), context)
    with open_dl1(nominal_run, context) as dl1:
        expected = next(dl1.chunks()).complete()
    np.testing.assert_array_equal(batch.charge, expected.charge)
    np.testing.assert_allclose(batch.images["azimuth"], expected.images["azimuth"], atol=1e-7)


def test_quality_criteria_and_a_start_geometry(nominal_run, build, tmp_path):
    path = faults.spoilt(nominal_run, tmp_path / "in.h5")
    is_valid = np.arange(N_EVENTS) % 2 == 0
    geometry = read_table(path, "/dl1/event/subarray/trigger")["obs_id", "event_id"]
    geometry["Other_alt"] = np.full(N_EVENTS, 60.0) * u.deg
    geometry["Other_az"] = np.full(N_EVENTS, 180.0) * u.deg
    geometry["Other_core_x"] = np.full(N_EVENTS, 10.0) * u.m
    geometry["Other_core_y"] = np.full(N_EVENTS, -20.0) * u.m
    geometry["Other_is_valid"] = is_valid
    write_table(geometry, path, "/dl2/event/subarray/geometry/Other")
    criteria = [("bright", "parameters.hillas.intensity > 90")]
    config = Config({"StereoQualityQuery": {"quality_criteria": criteria}})

    batch = read_both_ways(path, get_reader_context(build(config=config, start_from="Other")))
    np.testing.assert_allclose(batch.events["hint"][0], [np.pi / 3, np.pi, 10, -20])
    assert np.isnan(batch.events["hint"][~is_valid]).all()
    parameters = read_table(path, "/dl1/event/telescope/parameters/tel_001")
    is_bright = parameters["hillas_intensity"] > 90
    assert 0 < is_bright.sum() < len(is_bright)
    images = batch.images[batch.images["telescope"] == 0]
    assert (images["first_charge"] >= 0).tolist() == is_bright.tolist()


def test_each_event_gets_the_monitoring_of_its_time(nominal_run, build, subarray, tmp_path):
    path = faults.spoilt(nominal_run, tmp_path / "in.h5")
    outliers = np.zeros((2, 1, N_PIXELS), bool)
    outliers[1, 0, 17] = True
    widths = np.ones((2, 1, N_PIXELS))
    widths[1] = 2.0
    add_camera_monitoring(path, subarray, [(0, 5), (5, N_EVENTS)], outliers, widths)
    config = Config()
    config.ProcessorTool.monitoring_source_list = ["HDF5MonitoringSource"]
    config.HDF5MonitoringSource.input_files = [path]

    with open_dl1(path, get_reader_context(build(config=config))) as dl1:
        batch = next(dl1.chunks()).complete()
    is_late = batch.event_indices() >= 5
    first_widths = batch.pedestal[batch.images["first_pedestal"] + N_PIXELS]
    assert first_widths.tolist() == np.where(is_late, 2, 1).tolist()
    is_flagged = batch.flags[batch.images["first_charge"] + 17] != 0
    assert is_flagged.tolist() == is_late.tolist()


def test_working_telescopes_without_a_trigger_are_marked(nominal_run, context):
    batch = read_both_ways(nominal_run, context)
    n_non_triggered = batch.non_triggered.sum(axis=1)
    assert n_non_triggered.any()
    assert (n_non_triggered + batch.events["n_triggered"] == 4).all()


@pytest.mark.parametrize(("n_invalid", "n_left_out"), [(1, 4), (N_EVENTS, 0)])
def test_is_valid_counts_only_if_the_file_sets_it(
    nominal_run, context, tmp_path, n_invalid, n_left_out
):
    def mark_invalid(h5file):
        for table in h5file.get_node(faults.IMAGES):
            rows = table[:]
            rows["is_valid"][:n_invalid] = False
            faults.replace_rows(table, rows)

    batch = read_both_ways(faults.spoilt(nominal_run, tmp_path / "in.h5", mark_invalid), context)
    assert np.count_nonzero(batch.images["first_charge"] < 0) == n_left_out


def test_a_legacy_pointing_table_gives_its_nearest_row(nominal_run, context, tmp_path):
    path = faults.spoilt(nominal_run, tmp_path / "in.h5", faults.no_log)
    times = START + np.array([0, 9]) * INTERVAL
    table = Table({"time": times, "altitude": [60, 70] * u.deg, "azimuth": [180, 180] * u.deg})
    for tel_id in range(1, 5):
        write_table(table, path, f"/dl1/monitoring/telescope/pointing/tel_{tel_id:03d}")
    batch = read_both_ways(path, context)
    expected_deg = np.where(batch.event_indices() < 4.5, 60, 70)
    np.testing.assert_allclose(np.degrees(batch.images["altitude"]), expected_deg)


def test_a_wrong_row_in_a_table_of_the_right_length_is_noticed(nominal_run, context, tmp_path):
    def change_one_id(h5file):
        h5file.get_node(faults.IMAGES, "tel_002").cols.event_id[3] = 999

    path = faults.spoilt(nominal_run, tmp_path / "in.h5", change_one_id)
    with open_dl1(path, context) as dl1:
        batch = next(dl1.chunks()).complete()
    with tables.open_file(path) as h5file:
        expected = h5file.get_node(faults.IMAGES, "tel_002").col("image").tolist()
    expected[3] = []
    images = batch.images[batch.images["telescope"] == 1]
    assert [get_charges(batch, image) for image in images] == expected
