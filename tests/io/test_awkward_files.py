"""A faulty file gives the rows of the fault-free one, or a message whose remedy works."""

import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest
import tables
from astropy.table import Table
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

N_EVENTS = 14
#: Opens a file for writing, prints an empty line, and keeps the file open until it reads a line.
HOLD_FILE_OPEN = """
import sys, tables
h5file = tables.open_file(sys.argv[1], "a")
print(flush=True)
input()
"""

with_both_tools = pytest.mark.parametrize("tool", [process, apply])
#: For a rule that both tools share, the quick suite runs only the faster tool.
with_apply_and_slow_process = pytest.mark.parametrize(
    "tool", [apply, pytest.param(process, marks=pytest.mark.slow)]
)


class Output(NamedTuple):
    events: Table
    log: str


@pytest.fixture(scope="module")
def nominal_run(tmp_path_factory, subarray, gammas):
    path = tmp_path_factory.mktemp("nominal") / "run.h5"
    return write_observed(path, subarray, gammas[:N_EVENTS])


@pytest.fixture(scope="module")
def nominal_events(nominal_run):
    return ours(apply(nominal_run, nominal_run.with_name("nominal.dl2.h5"), "refined"))


@pytest.fixture
def run_with_faults(nominal_run, tmp_path):
    """Returns a function that reconstructs a faulty copy of a file into out.h5."""

    def run_with_faults(tool, fault_functions, *options, source=nominal_run):
        path = spoilt(source, tmp_path / "in.h5", *fault_functions)
        log_file = tmp_path / "run.log"
        output = tool(
            path, tmp_path / "out.h5", "refined", f"--log-file={log_file}", "--overwrite", *options
        )
        return Output(ours(output), log_file.read_text())

    return run_with_faults


def assert_same_showers(events, expected):
    telescopes = f"{GEOMETRY}_telescopes"
    np.testing.assert_array_equal(events[telescopes], expected[telescopes])
    for angle in (f"{GEOMETRY}_alt", f"{GEOMETRY}_az"):
        np.testing.assert_allclose(events[angle], expected[angle], atol=1e-3)


@pytest.mark.slow
@with_both_tools
@pytest.mark.parametrize("fault", [faults.lost_reading, faults.surplus_image, faults.repeated_ids])
def test_a_correctable_fault_changes_nothing(run_with_faults, nominal_events, tool, fault):
    assert_same_showers(run_with_faults(tool, [fault]).events, nominal_events)


@with_apply_and_slow_process
def test_a_drive_log_in_another_file(run_with_faults, nominal_run, nominal_events, tool):
    events, log = run_with_faults(tool, [faults.no_log])
    assert set(events[f"{GEOMETRY}_status"]) <= {Status.NO_POINTING, Status.TOO_FEW_IMAGES}
    assert "--monitoring" in log

    if tool is apply:
        options = ["--monitoring", nominal_run]
    else:
        options = [
            "--monitoring-source=HDF5MonitoringSource",
            f"--HDF5MonitoringSource.input_files={nominal_run}",
        ]
    assert_same_showers(run_with_faults(tool, [faults.no_log], *options).events, nominal_events)


def test_a_table_that_ends_early_is_named(run_with_faults, nominal_events):
    message = r"telescope 2 has 5 of .*ctapipe-3dmodel-apply"
    with pytest.raises(ToolConfigurationError, match=message):
        run_with_faults(process, [faults.short_table])

    events, log = run_with_faults(apply, [faults.short_table])
    assert "Telescope 2" in log
    assert "5 of their rows are missing" in log
    assert_same_showers(events[:4], nominal_events[:4])
    assert not events[f"{GEOMETRY}_telescopes"][-3:, 1].any()


@with_apply_and_slow_process
def test_repeated_ids_with_a_missing_image_are_refused(run_with_faults, tool, tmp_path):
    with pytest.raises(ToolConfigurationError, match="event_id"):
        run_with_faults(tool, [faults.short_table, faults.repeated_ids])
    assert not (tmp_path / "out.h5").exists()


@with_both_tools
def test_two_pointings_under_one_run_are_refused(run_with_faults, tool):
    def add_second_pointing(h5file):
        table = h5file.root.configuration.telescope.pointing.tel_001
        rows = table[:]
        rows["telescope_pointing_altitude"] *= 0.9
        table.append(rows)

    with pytest.raises(ToolConfigurationError, match="obs_id"):
        run_with_faults(tool, [add_second_pointing], source=PROTONS)


def test_an_empty_run_gives_an_empty_file_and_a_warning(run_with_faults, tmp_path):
    events, log = run_with_faults(apply, [faults.no_events])
    assert len(events) == len(load(tmp_path / "out.h5")) == 0
    assert "holds no events" in log


def test_a_file_that_is_held_open_is_said_to_be_in_use(nominal_run, tmp_path):
    path = spoilt(nominal_run, tmp_path / "in.h5")
    command = [sys.executable, "-W", "ignore", "-c", HOLD_FILE_OPEN, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with pytest.raises(ToolConfigurationError, match="is in use"):
            apply(path, tmp_path / "out.h5", "paper")
        holder.communicate(b"\n")
    assert len(ours(apply(path, tmp_path / "out.h5", "paper"))) == N_EVENTS


def test_without_an_effective_focal_length_the_equivalent_one_is_used(
    run_with_faults, nominal_events
):
    events, log = run_with_faults(apply, [faults.no_effective_focal_length])
    assert "equivalent one" in log
    assert_same_showers(events, nominal_events)

    option = "--HDF5EventSource.focal_length_choice=EQUIVALENT"
    events = run_with_faults(process, [faults.no_effective_focal_length], option).events
    assert_same_showers(events, nominal_events)


@pytest.mark.slow
@with_both_tools
def test_a_file_without_a_location_takes_the_simulated_altitude(run_with_faults, dl2, tool):
    simulated = run_with_faults(tool, [faults.no_location], "-m", 8, source=GAMMAS).events
    expected = ours(dl2["refined", "gamma"])[f"{GEOMETRY}_h_max"][:8]
    np.testing.assert_allclose(simulated[f"{GEOMETRY}_h_max"], expected, rtol=0.02)

    # An observed run has no simulated altitude, so the user must give one.
    with pytest.raises(ToolConfigurationError, match="ground_altitude"):
        run_with_faults(tool, [faults.no_location])
    option = f"--{GEOMETRY}.ground_altitude=1800 m"
    observed = run_with_faults(tool, [faults.no_location], option).events
    assert observed[f"{GEOMETRY}_is_valid"].any()


@with_apply_and_slow_process
def test_a_lost_atmosphere_is_named_and_recorded(run_with_faults, dl2, tool):
    def remove_atmosphere(h5file):
        h5file.remove_node("/simulation/service/atmosphere_density_profile")

    def get_atmosphere_name(events):
        name, _checksum = events[f"{GEOMETRY}_atmosphere"][0].split("#")
        return name

    events, log = run_with_faults(tool, [remove_atmosphere], "-m", 3, source=GAMMAS)
    assert "built-in Namibian profile" in log
    assert get_atmosphere_name(events) != get_atmosphere_name(ours(dl2["refined", "gamma"]))


@pytest.mark.slow
def test_criteria_on_parameters_in_the_camera_frame(tmp_path):
    options = ["--write-images", "--camera-frame", "-m", 20]
    without_cut = process(GAMMAS, tmp_path / "first.h5", "paper", *options)
    query = (
        "StereoQualityQuery: {quality_criteria: [[long, parameters.hillas.length > 0.03 * u.m]]}"
    )
    config = tmp_path / "cut.yaml"
    config.write_text(f"{CONFIGS['paper'].read_text()}\n{query}\n")

    with_cut = apply(without_cut, tmp_path / "apply.h5", config)
    assert_same_dl2(with_cut, process(without_cut, tmp_path / "process.h5", config))
    n_images_with_cut = ours(with_cut)[f"{GEOMETRY}_telescopes"].sum()
    n_images_without_cut = ours(without_cut)[f"{GEOMETRY}_telescopes"].sum()
    assert 0 < n_images_with_cut < n_images_without_cut


@pytest.mark.slow
def test_the_provenance_of_each_row_survives_a_merge(dl2, tmp_path):
    option = f"--{GEOMETRY}.optical_efficiency=0.7"
    protons = apply(PROTONS, tmp_path / "dim.h5", "paper", option)
    run(MergeTool, dl2["paper", "gamma"], protons, "-o", "merged.h5", cwd=tmp_path)
    first, last = load(tmp_path / "merged.h5")[[0, -1]]
    assert first[f"{GEOMETRY}_optical_efficiency"] == "1"
    assert last[f"{GEOMETRY}_optical_efficiency"] == "0.7"
    assert last[f"{GEOMETRY}_calibration"].startswith("hess1_paper.json#")


def test_the_data_model_version_matches_the_tables(dl2):
    with tables.open_file(dl2["refined", "gamma"]) as h5file:
        version = h5file.root._v_attrs["CTA PRODUCT DATA MODEL VERSION"]
        assert ("particle_type" in h5file.root.dl2.event.subarray) == (version >= "v7.2")
    with EventSource(dl2["refined", "gamma"]) as source:
        stereo = next(iter(source)).dl2.stereo
    assert sum(len(results) for results in stereo.values()) == 3
