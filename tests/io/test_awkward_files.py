"""A spoilt file gives the rows of the sound one, or a message whose remedy works."""

import subprocess
import sys

import numpy as np
import pytest
import tables
from ctapipe.core import ToolConfigurationError
from ctapipe.io import EventSource
from ctapipe.tools.merge import MergeTool
from support import faults
from support.data import (
    CONFIGS,
    GAMMAS,
    GEOMETRY,
    PROTONS,
    apply,
    assert_same_dl2,
    load,
    ours,
    process,
    run,
)
from support.faults import spoilt
from support.files import write_observed

from ctapipe_3dmodel import Status

both = pytest.mark.parametrize("tool", [process, apply])


@pytest.fixture(scope="module")
def sound(tmp_path_factory, subarray, gammas):
    return write_observed(tmp_path_factory.mktemp("sound") / "run.h5", subarray, gammas[:14])


@pytest.fixture(scope="module")
def right(sound):
    return ours(apply(sound, sound.with_name("right.h5"), "refined"))


@pytest.fixture
def attempt(sound, tmp_path):
    """Reconstructs a spoilt copy, and returns the rows and the log."""

    def attempt(tool, spoil, *options, source=sound):
        path, log = spoilt(source, tmp_path / "in.h5", *spoil), tmp_path / "run.log"
        output = tool(
            path, tmp_path / "out.h5", "refined", f"--log-file={log}", "--overwrite", *options
        )
        return ours(output), log.read_text()

    return attempt


def assert_right(events, right):
    np.testing.assert_array_equal(events[f"{GEOMETRY}_telescopes"], right[f"{GEOMETRY}_telescopes"])
    for name in ("alt", "az"):
        np.testing.assert_allclose(
            events[f"{GEOMETRY}_{name}"], right[f"{GEOMETRY}_{name}"], atol=1e-3
        )


@both
@pytest.mark.parametrize("fault", [faults.lost_reading, faults.surplus_image, faults.repeated_ids])
def test_what_can_be_mended_is(attempt, right, tool, fault):
    assert_right(attempt(tool, [fault])[0], right)


@both
def test_a_drive_log_in_another_file(attempt, sound, right, tool):
    events, log = attempt(tool, [faults.no_log])
    assert set(events[f"{GEOMETRY}_status"]) <= {Status.NO_POINTING, Status.TOO_FEW_IMAGES}
    assert "--monitoring" in log
    options = (
        "--monitoring-source=HDF5MonitoringSource",
        f"--HDF5MonitoringSource.input_files={sound}",
    )
    options = ("--monitoring", sound) if tool is apply else options
    assert_right(attempt(tool, [faults.no_log], *options)[0], right)


def test_a_table_that_ends_early_is_named(attempt, right):
    with pytest.raises(
        ToolConfigurationError, match=r"telescope 2 has 5 of .*ctapipe-3dmodel-apply"
    ):
        attempt(process, [faults.short_table])
    events, log = attempt(apply, [faults.short_table])
    assert "Telescope 2" in log
    assert "5 of their rows are missing" in log
    assert_right(events[:4], right[:4])
    assert not events[f"{GEOMETRY}_telescopes"][-3:, 1].any()


@both
def test_repeated_ids_with_a_missing_image_are_refused(attempt, tool, tmp_path):
    with pytest.raises(ToolConfigurationError, match="event_id"):
        attempt(tool, [faults.short_table, faults.repeated_ids])
    assert not (tmp_path / "out.h5").exists()


@both
def test_two_pointings_under_one_run_are_refused(attempt, tool):
    def second_pointing(h5file):
        table = h5file.root.configuration.telescope.pointing.tel_001
        rows = table[:]
        rows["telescope_pointing_altitude"] *= 0.9
        table.append(rows)

    with pytest.raises(ToolConfigurationError, match="obs_id"):
        attempt(tool, [second_pointing], source=PROTONS)


def test_an_empty_run_gives_an_empty_file_and_a_warning(attempt, tmp_path):
    events, log = attempt(apply, [faults.no_events])
    assert len(events) == len(load(tmp_path / "out.h5")) == 0
    assert "holds no events" in log


def test_a_file_that_is_held_open_is_said_to_be_in_use(sound, tmp_path):
    hold = "import sys, tables; f = tables.open_file(sys.argv[1], 'a'); print(flush=True); input()"
    path, pipes = (
        spoilt(sound, tmp_path / "in.h5"),
        dict.fromkeys(("stdin", "stdout"), subprocess.PIPE),
    )
    with subprocess.Popen([sys.executable, "-W", "ignore", "-c", hold, path], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(ToolConfigurationError, match="is in use"):
            apply(path, tmp_path / "out.h5", "paper")
        holder.communicate(b"\n")
    assert len(ours(apply(path, tmp_path / "out.h5", "paper"))) == 14


def test_without_an_effective_focal_length_the_equivalent_one_serves(attempt, right):
    events, log = attempt(apply, [faults.no_effective_focal_length])
    assert "equivalent one" in log
    assert_right(events, right)
    option = "--HDF5EventSource.focal_length_choice=EQUIVALENT"
    assert_right(attempt(process, [faults.no_effective_focal_length], option)[0], right)


@both
def test_a_file_without_a_location_stands_where_its_simulation_did(attempt, dl2, tool):
    events = attempt(tool, [faults.no_location], "-m", 8, source=GAMMAS)[0]
    expected = ours(dl2["refined", "gamma"])[f"{GEOMETRY}_h_max"][:8]
    np.testing.assert_allclose(events[f"{GEOMETRY}_h_max"], expected, rtol=0.02)
    with pytest.raises(ToolConfigurationError, match="ground_altitude"):
        attempt(tool, [faults.no_location])
    stated = attempt(tool, [faults.no_location], f"--{GEOMETRY}.ground_altitude=1800 m")[0]
    assert stated[f"{GEOMETRY}_is_valid"].any()


@both
def test_a_lost_atmosphere_is_named_and_recorded(attempt, dl2, tool):
    def lose(h5file):
        h5file.remove_node("/simulation/service/atmosphere_density_profile")

    events, log = attempt(tool, [lose], "-m", 3, source=GAMMAS)
    assert "built-in Namibian profile" in log
    own = ours(dl2["refined", "gamma"])[f"{GEOMETRY}_atmosphere"][0]
    assert events[f"{GEOMETRY}_atmosphere"][0].split("#")[0] != own.split("#")[0]


def test_criteria_on_parameters_in_the_cameras_frame(tmp_path):
    first = process(
        GAMMAS, tmp_path / "first.h5", "paper", "--write-images", "--camera-frame", "-m", 20
    )
    query = (
        "StereoQualityQuery: {quality_criteria: [[long, parameters.hillas.length > 0.03 * u.m]]}"
    )
    (config := tmp_path / "cut.yaml").write_text(f"{CONFIGS['paper'].read_text()}\n{query}\n")
    output = apply(first, tmp_path / "apply.h5", config)
    assert_same_dl2(output, process(first, tmp_path / "process.h5", config))
    used = [ours(path)[f"{GEOMETRY}_telescopes"].sum() for path in (output, first)]
    assert 0 < used[0] < used[1]


def test_the_origin_of_each_row_survives_a_merge(dl2, tmp_path):
    dim = apply(PROTONS, tmp_path / "dim.h5", "paper", f"--{GEOMETRY}.optical_efficiency=0.7")
    run(MergeTool, dl2["paper", "gamma"], dim, "-o", "merged.h5", cwd=tmp_path)
    first, last = load(tmp_path / "merged.h5")[[0, -1]]
    assert [row[f"{GEOMETRY}_optical_efficiency"] for row in (first, last)] == ["1", "0.7"]
    assert last[f"{GEOMETRY}_calibration"].startswith("hess1_paper.json#")


def test_the_data_model_version_is_true_of_the_tables(dl2):
    with tables.open_file(dl2["refined", "gamma"]) as h5file:
        version = h5file.root._v_attrs["CTA PRODUCT DATA MODEL VERSION"]
        assert ("particle_type" in h5file.root.dl2.event.subarray) == (version >= "v7.2")
    with EventSource(dl2["refined", "gamma"]) as source:
        stereo = next(iter(source)).dl2.stereo
    assert sum(len(results) for results in stereo.values()) == 3
