"""ctapipe still has each behaviour that we work around.

If one of these tests fails with a new ctapipe, that version no longer needs the workaround.
"""

from types import SimpleNamespace

import numpy as np
import pytest
from ctapipe.containers import ArrayEventContainer, ReconstructedGeometryContainer
from ctapipe.io import EventSource, HDF5MonitoringSource
from ctapipe.tools.process import ProcessorTool
from support import faults
from support.data import GAMMAS, ROOT, run
from support.files import INTERVAL, START, add_camera_monitoring, write_observed

from ctapipe_3dmodel.io import workarounds
from ctapipe_3dmodel.io.workarounds import Workaround

BEFORE_THE_RUN = START - 1000 * INTERVAL
AFTER_THE_RUN = START + 1000 * INTERVAL


@pytest.fixture(scope="module")
def nominal_run(tmp_path_factory, subarray, gammas):
    path = write_observed(tmp_path_factory.mktemp("run") / "run.h5", subarray, gammas[:14])
    shape = (1, 1, 960)
    add_camera_monitoring(path, subarray, [(0, 14)], np.zeros(shape, bool), np.ones(shape))
    return path


def read_images_of_telescope_1(path):
    with EventSource(path) as source:
        return [event.dl1.tel[1].image for event in source if 1 in event.dl1.tel]


def test_surplus_images(nominal_run, tmp_path):
    path = faults.spoilt(nominal_run, tmp_path / "in.h5", faults.surplus_image)
    expected = read_images_of_telescope_1(nominal_run)
    assert not np.array_equal(read_images_of_telescope_1(path), expected)


def test_short_drive_log(nominal_run, tmp_path):
    path = faults.spoilt(nominal_run, tmp_path / "in.h5", faults.short_log)
    with pytest.raises(ValueError, match="interpolation range"):
        read_images_of_telescope_1(path)


def test_stored_masks(tmp_path):
    options = ["-m", 5, "--write-showers", "--write-images"]
    run(ProcessorTool, "-i", GAMMAS, "-o", "first.h5", *options, cwd=tmp_path)
    options += ["--recompute-dl2", "--reconstructor=HillasIntersection"]
    with pytest.raises(IndexError):
        run(ProcessorTool, "-i", "first.h5", "-o", "second.h5", *options, cwd=tmp_path)


@pytest.mark.parametrize(("tel_ids", "expected"), [([1, 2, 3, 4], [2, 4]), ([1, 2, 3], [2])])
def test_a_stored_mask_becomes_the_ids_of_the_processed_telescopes(subarray, tel_ids, expected):
    event = ArrayEventContainer()
    event.meta["input_url"] = GAMMAS
    stored = ReconstructedGeometryContainer(telescopes=np.array([False, True, False, True]))
    event.dl2.stereo.geometry["Another"] = stored
    workarounds.convert_masks_to_ids(event, subarray.select_subarray(tel_ids))
    assert stored.telescopes == expected


def test_dl1_monitoring(nominal_run, tmp_path, monkeypatch):
    filled_events = []
    monkeypatch.setattr(HDF5MonitoringSource, "fill_monitoring_container", filled_events.append)
    options = [
        "--monitoring-source=HDF5MonitoringSource",
        f"--HDF5MonitoringSource.input_files={nominal_run}",
    ]
    run(ProcessorTool, "-i", nominal_run, "-o", "out.h5", "-m", 2, *options, cwd=tmp_path)
    assert bool(filled_events) == workarounds.PROCESS_FILLS_DL1_MONITORING


def test_monitoring_drive_log(nominal_run):
    source = HDF5MonitoringSource(input_files=[nominal_run])
    with pytest.raises(ValueError, match="interpolation range"):
        source.get_telescope_pointing_container(1, AFTER_THE_RUN)


def test_monitoring_range(nominal_run):
    source = HDF5MonitoringSource(input_files=[nominal_run])
    with pytest.raises(ValueError, match=r"(?i)bounds"):
        source.get_camera_monitoring_container(1, BEFORE_THE_RUN)


def test_monitoring_subarray(nominal_run, tmp_path):
    path = faults.spoilt(nominal_run, tmp_path / "in.h5", faults.no_effective_focal_length)
    with pytest.raises(RuntimeError, match=r"(?i)focal"):
        HDF5MonitoringSource(input_files=[path])


def test_each_workaround_has_a_test_and_a_line_in_the_manual():
    manual = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    for workaround in Workaround:
        assert f"test_{workaround.name.lower()}" in globals()
        assert f"`{workaround.name}`" in manual


def test_each_workaround_switches_itself_off_if_ctapipe_changes(monkeypatch):
    topics = []

    def warn(topic, message):
        assert "Upgrade ctapipe_3dmodel" in message
        topics.append(topic)

    # This stands for a tool or a source that has lost the attributes which the workarounds use.
    changed = SimpleNamespace(
        monitoring_source_list=["x"],
        is_simulation=False,
        has_pointings=True,
        telescope_pointings={},
    )
    attributes_before = dict(vars(changed))
    workarounds.correct_image_pairing(changed, print, warn)
    assert workarounds.get_monitoring_sources(changed, warn) == []
    workarounds.use_cleaned_drive_logs(changed, False, warn)
    workarounds.allow_events_outside_monitoring(changed, warn)
    monkeypatch.setattr(workarounds, "HDF5MonitoringSource", SimpleNamespace)
    assert vars(workarounds.open_monitoring_source(None, warn)) == {"parent": None}
    assert vars(changed) == attributes_before
    assert len(set(topics)) == 5
