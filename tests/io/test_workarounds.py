"""ctapipe still does what each workaround answers. Once a test here fails, remove that one."""

from types import SimpleNamespace

import numpy as np
import pytest
from ctapipe.io import EventSource, HDF5MonitoringSource
from ctapipe.tools.process import ProcessorTool
from support import faults
from support.data import GAMMAS, ROOT, run
from support.files import INTERVAL, START, add_camera_monitoring, write_observed

from ctapipe_3dmodel.io import workarounds
from ctapipe_3dmodel.io.workarounds import Workaround

LATE = START + 1000 * INTERVAL


@pytest.fixture(scope="module")
def sound(tmp_path_factory, subarray, gammas):
    path = write_observed(tmp_path_factory.mktemp("run") / "run.h5", subarray, gammas[:14])
    shape = 1, 1, 960
    add_camera_monitoring(path, subarray, [(0, 14)], np.zeros(shape, bool), np.ones(shape))
    return path


def images(path):
    with EventSource(path) as source:
        return [event.dl1.tel[1].image for event in source if 1 in event.dl1.tel]


def test_surplus_images(sound, tmp_path):
    spoilt = faults.spoilt(sound, tmp_path / "in.h5", faults.surplus_image)
    assert not np.array_equal(images(spoilt), images(sound))


def test_short_drive_log(sound, tmp_path):
    with pytest.raises(ValueError, match="interpolation range"):
        images(faults.spoilt(sound, tmp_path / "in.h5", faults.short_log))


def test_stored_masks(tmp_path):
    options = "-m", 5, "--write-showers", "--write-images"
    run(ProcessorTool, "-i", GAMMAS, "-o", "first.h5", *options, cwd=tmp_path)
    other = "--recompute-dl2", "--reconstructor=HillasIntersection"
    with pytest.raises(IndexError):
        run(ProcessorTool, "-i", "first.h5", "-o", "second.h5", *options, *other, cwd=tmp_path)


def test_dl1_monitoring(sound, tmp_path, monkeypatch):
    filled = []
    monkeypatch.setattr(HDF5MonitoringSource, "fill_monitoring_container", filled.append)
    options = "--monitoring-source=HDF5MonitoringSource", "--HDF5MonitoringSource.input_files"
    run(ProcessorTool, "-i", sound, "-o", "out.h5", "-m", 2, *options, sound, cwd=tmp_path)
    assert bool(filled) == workarounds.FILLS_DL1_MONITORING


def test_monitoring_drive_log(sound):
    with pytest.raises(ValueError, match="interpolation range"):
        HDF5MonitoringSource(input_files=[sound]).get_telescope_pointing_container(1, LATE)


def test_monitoring_range(sound):
    early = START - 1000 * INTERVAL
    with pytest.raises(ValueError, match=r"(?i)bounds"):
        HDF5MonitoringSource(input_files=[sound]).get_camera_monitoring_container(1, early)


def test_monitoring_subarray(sound, tmp_path):
    path = faults.spoilt(sound, tmp_path / "in.h5", faults.no_effective_focal_length)
    with pytest.raises(RuntimeError, match=r"(?i)focal"):
        HDF5MonitoringSource(input_files=[path])


def test_each_has_its_test_and_its_line_in_the_manual():
    manual = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    assert all(f"test_{one.name.lower()}" in globals() for one in Workaround)
    assert all(f"`{one.name}`" in manual for one in Workaround)


def test_each_switches_itself_off_if_ctapipe_changes(sound, subarray, monkeypatch):
    topics = []

    def warn(topic, message):
        assert "Upgrade ctapipe_3dmodel" in message
        topics.append(topic)

    bare = SimpleNamespace(
        monitoring_source_list=["x"],
        is_simulation=False,
        has_pointings=True,
        telescope_pointings={},
    )
    before = dict(vars(bare))
    workarounds.pair_images(bare, print, warn)
    assert workarounds.monitoring_sources(bare, warn) == []
    workarounds.tidy_drive_logs(bare, False, warn)
    workarounds.allow_any_time(bare, warn)
    monkeypatch.setattr(workarounds, "HDF5MonitoringSource", SimpleNamespace)
    assert vars(workarounds.open_monitoring(None, warn)) == {"parent": None}
    assert vars(bare) == before
    assert len(set(topics)) == 5
