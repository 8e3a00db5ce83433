"""The table-wise tool gives what the event loop gives."""

import shutil

import numpy as np
import pytest
import tables
from ctapipe.core import ToolConfigurationError
from ctapipe.io import EventSource, read_table
from ctapipe.tools.merge import MergeTool
from support.data import (
    CONFIGS,
    GAMMAS,
    GEOMETRY,
    PROTONS,
    apply,
    assert_same_dl2,
    assert_same_rows,
    load,
    ours,
    process,
    run,
    table_paths,
)

from ctapipe_3dmodel import ShowerModel3DReconstructor
from ctapipe_3dmodel.engine.threads import count_threads
from ctapipe_3dmodel.io.tables import dl1_file

#: Replaces the line "model: paper" of the shipped configuration, at its indentation.
MASKS_CRITERIA_AND_START = """model: paper
    use_event_mask: true
    start_from: HillasReconstructor
    StereoQualityQuery:
      quality_criteria:
        - [bright, parameters.hillas.intensity > 80]
        - [wide, parameters.hillas.width > 0 * u.deg]"""
ALTITUDE = f"{GEOMETRY}_alt"


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(dl1_file, "_MAX_CHUNK_EVENTS", 37)


@pytest.mark.slow
def test_rows_equal_those_of_process(dl2, model, tmp_path):
    assert_same_dl2(dl2[model, "proton"], process(PROTONS, tmp_path / "process.h5", model))


@pytest.mark.slow
def test_rows_are_equal_with_masks_quality_criteria_and_a_start_geometry(tmp_path):
    options = [
        "--write-images",
        "--max-events=40",
        "--reconstructor=HillasReconstructor",
        "--TailcutsImageCleaner.keep_isolated_pixels=True",
    ]
    with_hillas = process(GAMMAS, tmp_path / "first.h5", "paper", *options)
    config = tmp_path / "config.yaml"
    shipped_config = CONFIGS["paper"].read_text()
    config.write_text(shipped_config.replace("model: paper", MASKS_CRITERIA_AND_START))

    by_event = process(with_hillas, tmp_path / "process.h5", config)
    by_table = apply(with_hillas, tmp_path / "apply.h5", config)
    statistics = read_table(by_table, f"/dl2/service/tel_event_statistics/{GEOMETRY}")
    assert statistics["counts"][0] > statistics["counts"][1] > 0
    for table_path in table_paths(by_event, "/dl2"):
        assert_same_rows(read_table(by_event, table_path), read_table(by_table, table_path))


@pytest.mark.parametrize(
    ("model", "n_jobs"),
    [
        ("refined", 3),
        pytest.param("refined", 1, marks=pytest.mark.slow),
        pytest.param("paper", 3, marks=pytest.mark.slow),
        pytest.param("paper", 1, marks=pytest.mark.slow),
    ],
)
def test_threads_and_chunks_change_nothing(dl2, model, tmp_path, small_chunks, n_jobs):
    output = apply(GAMMAS, tmp_path / "out.h5", model, "--n-jobs", n_jobs)
    assert_same_dl2(dl2[model, "gamma"], output)


@pytest.mark.parametrize("model", ["paper", pytest.param("refined", marks=pytest.mark.slow)])
def test_python_call_returns_the_same_table(dl2, model):
    table = ShowerModel3DReconstructor.from_file(GAMMAS, model=model).reconstruct_file(GAMMAS)
    stored = load(dl2[model, "gamma"])
    result_columns = {name for name in stored.colnames if name.startswith("ShowerModel3D")}
    assert set(table.colnames) == {"obs_id", "event_id"} | result_columns
    assert_same_rows(table, stored[table.colnames])


@pytest.mark.slow
def test_merged_files(dl2, tmp_path, small_chunks):
    # Only parts are merged: ctapipe takes half a minute to compress the whole demo files as
    # tightly as they are.
    parts = [
        apply(path, tmp_path / path.name, "refined", "-m", 60, "--write-images")
        for path in (PROTONS, GAMMAS)
    ]
    merged = tmp_path / "merged.h5"
    run(MergeTool, *parts, "-o", merged, cwd=tmp_path)
    events = ours(apply(merged, tmp_path / "out.h5", "paper"))
    expected = [ours(dl2["paper", particle])[ALTITUDE][:60] for particle in ("proton", "gamma")]
    np.testing.assert_array_equal(events[ALTITUDE], np.concatenate(expected))


def test_other_tables_are_kept_and_images_dropped(dl2):
    output = dl2["paper", "gamma"]
    with tables.open_file(GAMMAS) as input_file, tables.open_file(output) as output_file:
        for table in input_file.walk_nodes("/", "Table"):
            if table._v_pathname.startswith("/dl1/event/telescope/images"):
                assert table._v_pathname not in output_file
                continue
            original = table.read()
            copy = output_file.get_node(table._v_pathname).read()
            assert set(original.dtype.names) - set(copy.dtype.names) <= {"true_image"}
            assert "true_image" not in copy.dtype.names
            for column in copy.dtype.names:
                assert original[column].tobytes() == copy[column].tobytes()
    with EventSource(output) as source:
        assert [level.name for level in source.datalevels] == ["DL2"]
        assert GEOMETRY in next(iter(source)).dl2.stereo.geometry


@pytest.mark.slow
def test_with_its_images_an_output_can_be_fitted_again(dl2, tmp_path):
    first = apply(PROTONS, tmp_path / "first.h5", "paper", "--write-images")
    assert_same_dl2(dl2["refined", "proton"], apply(first, tmp_path / "second.h5", "refined"))


@pytest.mark.slow
def test_a_triggered_telescope_without_an_image_is_left_out(dl2, tmp_path, small_chunks):
    path = shutil.copyfile(GAMMAS, tmp_path / "gap.h5")
    with tables.open_file(path, "a") as h5file:
        images = h5file.get_node("/dl1/event/telescope/images/tel_002")
        event_id = images[50]["event_id"]
        images.remove_row(50)

    events = load(apply(path, tmp_path / "out.h5", "paper"))
    expected = load(dl2["paper", "gamma"])
    lacks_image = events["event_id"] == event_id
    np.testing.assert_array_equal(events[ALTITUDE][~lacks_image], expected[ALTITUDE][~lacks_image])
    assert not events[f"{GEOMETRY}_telescopes"][lacks_image][0, 1]


@pytest.mark.slow
def test_images_out_of_order_are_refused(tmp_path, small_chunks):
    path = shutil.copyfile(GAMMAS, tmp_path / "shuffled.h5")
    with tables.open_file(path, "a") as h5file:
        images = h5file.get_node("/dl1/event/telescope/images/tel_002")
        images[:] = images[:][::-1].copy()
    with pytest.raises(ToolConfigurationError, match="do not follow the trigger table"):
        apply(path, tmp_path / "out.h5", "paper")
    assert not (tmp_path / "out.h5").exists()


def test_earlier_results_are_replaced(dl2, tmp_path):
    first = apply(PROTONS, tmp_path / "first.h5", "paper", "--write-images", "-m", 5)
    second = apply(first, tmp_path / "second.h5", "refined")
    assert_same_rows(ours(second), ours(dl2["refined", "proton"])[:5])


def test_a_slurm_job_uses_only_its_cores(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert count_threads(None) == 1
    assert count_threads(3) == 3
