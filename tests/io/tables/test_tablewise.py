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
from ctapipe_3dmodel.io.tables import dl1_file
from ctapipe_3dmodel.io.tables.chunks import count_threads


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(dl1_file, "_CHUNK_EVENTS", 37)


def test_rows_equal_those_of_process(dl2, model, tmp_path):
    assert_same_dl2(dl2[model, "proton"], process(PROTONS, tmp_path / "process.h5", model))


def test_rows_are_equal_with_masks_quality_criteria_and_a_further_start(tmp_path):
    options = (
        "--write-images",
        "-m",
        40,
        "--reconstructor",
        "HillasReconstructor",
        "--TailcutsImageCleaner.keep_isolated_pixels=True",
    )
    first = process(GAMMAS, tmp_path / "first.h5", "paper", *options)
    settings = (
        "model: paper\n    use_event_mask: true\n    start_from: HillasReconstructor\n    "
        "StereoQualityQuery:\n"
        "      quality_criteria: [[bright, parameters.hillas.intensity > 80], [wide, "
        "parameters.hillas.width > 0 * u.deg]]"
    )
    (config := tmp_path / "config.yaml").write_text(
        CONFIGS["paper"].read_text().replace("model: paper", settings)
    )
    by_event, by_table = (
        process(first, tmp_path / "process.h5", config),
        apply(first, tmp_path / "apply.h5", config),
    )
    statistics = read_table(by_table, f"/dl2/service/tel_event_statistics/{GEOMETRY}")
    assert statistics["counts"][0] > statistics["counts"][1] > 0
    for name in table_paths(by_event, "/dl2"):
        assert_same_rows(read_table(by_event, name), read_table(by_table, name))


@pytest.mark.parametrize("n_jobs", [1, 3])
def test_threads_and_chunks_change_nothing(dl2, model, tmp_path, small_chunks, n_jobs):
    assert_same_dl2(
        dl2[model, "gamma"], apply(GAMMAS, tmp_path / "out.h5", model, "--n-jobs", n_jobs)
    )


def test_python_call_returns_the_same_table(dl2, model):
    table = ShowerModel3DReconstructor.from_file(GAMMAS, model=model).reconstruct_file(GAMMAS)
    stored = load(dl2[model, "gamma"])
    assert set(table.colnames) == {"obs_id", "event_id"} | {
        n for n in stored.colnames if n.startswith("ShowerModel3D")
    }
    assert_same_rows(table, stored[table.colnames])


def test_merged_files(dl2, tmp_path, small_chunks):
    # ctapipe takes half a minute to compress the whole demo files as tightly as they are.
    parts = [
        apply(path, tmp_path / path.name, "refined", "-m", 60, "--write-images")
        for path in (PROTONS, GAMMAS)
    ]
    run(MergeTool, *parts, "-o", merged := tmp_path / "merged.h5", cwd=tmp_path)
    found = ours(apply(merged, tmp_path / "out.h5", "paper"))[f"{GEOMETRY}_alt"]
    whole = [ours(dl2["paper", particle])[f"{GEOMETRY}_alt"] for particle in ("proton", "gamma")]
    np.testing.assert_array_equal(found, np.concatenate([column[:60] for column in whole]))


def test_other_tables_are_kept_and_images_dropped(dl2):
    path = dl2["paper", "gamma"]
    for name in table_paths(GAMMAS, "/"):
        if name.startswith("/dl1/event/telescope/images"):
            assert name not in table_paths(path, "/")
            continue
        with tables.open_file(GAMMAS) as before, tables.open_file(path) as after:
            old, new = before.get_node(name).read(), after.get_node(name).read()
        assert set(old.dtype.names) - set(new.dtype.names) <= {"true_image"}
        assert "true_image" not in new.dtype.names
        assert all(old[column].tobytes() == new[column].tobytes() for column in new.dtype.names)
    with EventSource(path) as source:
        assert [level.name for level in source.datalevels] == ["DL2"]
        assert GEOMETRY in next(iter(source)).dl2.stereo.geometry


def test_with_its_images_an_output_can_be_fitted_again(dl2, tmp_path):
    first = apply(PROTONS, tmp_path / "first.h5", "paper", "--write-images")
    assert_same_dl2(dl2["refined", "proton"], apply(first, tmp_path / "second.h5", "refined"))


def test_a_triggered_telescope_without_an_image_is_left_out(dl2, tmp_path, small_chunks):
    with tables.open_file(shutil.copyfile(GAMMAS, tmp_path / "gap.h5"), "a") as h5file:
        images = h5file.get_node("/dl1/event/telescope/images/tel_002")
        event_id = images[50]["event_id"]
        images.remove_row(50)
    found, whole = (
        load(apply(tmp_path / "gap.h5", tmp_path / "out.h5", "paper")),
        load(dl2["paper", "gamma"]),
    )
    others = found["event_id"] != event_id
    np.testing.assert_array_equal(
        found[f"{GEOMETRY}_alt"][others], whole[f"{GEOMETRY}_alt"][others]
    )
    assert not found[f"{GEOMETRY}_telescopes"][~others][0, 1]


def test_images_out_of_order_are_refused(tmp_path, small_chunks):
    with tables.open_file(shutil.copyfile(GAMMAS, tmp_path / "shuffled.h5"), "a") as h5file:
        images = h5file.get_node("/dl1/event/telescope/images/tel_002")
        images[:] = images[:][::-1].copy()
    with pytest.raises(ToolConfigurationError, match="do not follow the trigger table"):
        apply(tmp_path / "shuffled.h5", tmp_path / "out.h5", "paper")
    assert not (tmp_path / "out.h5").exists()


def test_a_slurm_job_uses_only_its_cores(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert (count_threads(None), count_threads(3)) == (1, 3)
