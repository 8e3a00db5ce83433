import shutil

import numpy as np
import pytest
import tables
from astropy.table import Table
from ctapipe.core import ToolConfigurationError
from ctapipe.tools.merge import MergeTool
from support.data import GAMMAS, GEOMETRY, apply, load, process, run

from ctapipe_3dmodel.performance.report import SECTIONS
from ctapipe_3dmodel.tools.performance import PerformanceTool


def report(folder, *args):
    run(PerformanceTool, "-o", "report", "--n-draws", 5, *args, cwd=folder)
    return (folder / "report" / "index.html").read_text("utf-8")


def test_page_is_whole_and_its_numbers_are_right(dl2, tmp_path):
    hostile = shutil.copyfile(
        dl2["refined", "gamma"], tmp_path / "<img src=x onerror=alert(1)>&.h5"
    )
    page = report(
        tmp_path,
        "--gamma",
        hostile,
        "--proton",
        dl2["refined", "proton"],
        "--title",
        "<script>$x^$",
    )
    assert page.count('src="data:image/png') == page.count("<img") == len(SECTIONS)
    assert "&lt;img src=x onerror=alert(1)&gt;&amp;.h5" in page
    assert "<script" not in page
    assert "The plot against zenith angle is left out" in page

    events, row = load(hostile), Table.read(tmp_path / "report" / "selection.ecsv")[0]
    weights = np.asarray(events["true_energy"]) ** (-2.4 + 1.8)
    assert row["efficiency_shape"] == pytest.approx(
        np.average(events[f"{GEOMETRY}_is_gamma_like"], weights=weights), rel=1e-4
    )
    assert row["quality"] == pytest.approx(
        row["efficiency_global"] * np.sqrt(row["rejection_global"])
    )

    with pytest.raises(ToolConfigurationError, match="--overwrite"):
        report(tmp_path, "--gamma", hostile)
    (tmp_path / "report" / "mine.ecsv").write_text("mine")
    assert "Left out: it needs 20 protons" in report(tmp_path, "--gamma", hostile, "--overwrite")
    assert not (tmp_path / "report" / "roc.ecsv").exists()
    assert (tmp_path / "report" / "mine.ecsv").exists()


def test_other_reconstructors_appear_on_the_same_events(tmp_path):
    both = "--reconstructor", "HillasReconstructor", "--reconstructor", GEOMETRY
    report(tmp_path, "--gamma", process(GAMMAS, tmp_path / "both.h5", "refined", "-m", 120, *both))
    table = Table.read(tmp_path / "report" / "point_spread.ecsv")[:2]
    assert list(table["reconstructor"]) == [GEOMETRY, "HillasReconstructor"]
    assert table["n_events"][0] == table["n_events"][1]


def test_a_tiny_file_gives_a_page_of_reasons(tmp_path):
    page = report(tmp_path, "--gamma", process(GAMMAS, tmp_path / "tiny.h5", "paper", "-m", 3))
    assert page.count("Left out: ") == len(SECTIONS)


def test_each_class_is_shown_and_the_first_is_the_best(dl2, tmp_path):
    report(tmp_path, "--gamma", dl2["refined", "gamma"], "--n-classes", 2)
    table = Table.read(tmp_path / "report" / "classes_by_true_energy.ecsv")
    best, rest = (table["r68"][table["series"] == f"class {n}"].mean() for n in (1, 2))
    assert best < 0.8 * rest


def test_a_single_telescope_gets_its_curves(tmp_path):
    page = report(tmp_path, "--gamma", apply(GAMMAS, tmp_path / "one.h5", "refined", "-t", 2))
    assert set(Table.read(tmp_path / "report" / "point_spread.ecsv")["multiplicity"]) > {
        "1 telescope"
    }
    assert (tmp_path / "report" / "energy_by_true_energy.ecsv").exists()
    assert "The inputs differ" not in page


def test_inputs_of_different_origin_are_pointed_out_even_after_a_merge(dl2, tmp_path):
    dim = apply(
        GAMMAS, tmp_path / "dim.h5", "paper", "-m", 9, f"--{GEOMETRY}.optical_efficiency=0.7"
    )
    for path, run_id in (
        (dim, 1),
        (whole := apply(GAMMAS, tmp_path / "a.h5", "paper", "-m", 9), 2),
    ):
        with tables.open_file(path, "a") as h5file:
            for table in h5file.walk_nodes("/", "Table"):
                if "obs_id" in table.colnames:
                    table.cols.obs_id[:] = np.full(table.nrows, run_id)
    run(MergeTool, dim, whole, "-o", "merged.h5", cwd=tmp_path)
    page = report(tmp_path, "--gamma", tmp_path / "merged.h5")
    assert "differ in their optical_efficiency: 0.7, 1." in page
    assert "differ in their calibration" not in page


def test_wrong_inputs_are_explained(dl2, tmp_path):
    for files, message in [
        ([GAMMAS], "no results of the 3D model"),
        ([dl2["paper", "proton"]], "wrong particles"),
        ([dl2["paper", "gamma"], dl2["refined", "gamma"]], "one report for each"),
    ]:
        with pytest.raises(ToolConfigurationError, match=message):
            report(tmp_path, "--gamma", *files)
