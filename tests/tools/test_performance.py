import shutil

import numpy as np
import pytest
import tables
from astropy.table import Table
from ctapipe.core import ToolConfigurationError
from ctapipe.tools.merge import MergeTool
from support.data import GAMMAS, GEOMETRY, apply, load, process, run

from ctapipe_3dmodel.performance.event_classes import make_event_class_section
from ctapipe_3dmodel.performance.event_sample import read_weighted_samples
from ctapipe_3dmodel.performance.report import SECTIONS
from ctapipe_3dmodel.performance.report_folder import REPORT_TABLES
from ctapipe_3dmodel.performance.section import ReportInputs
from ctapipe_3dmodel.tools.performance import PerformanceTool

NAME_WITH_MARKUP = "<img src=x onerror=alert(1)>&.h5"


def make_report(folder, *args):
    """Write a report to the subfolder "report", and return the text of its page."""
    run(PerformanceTool, "-o", "report", "--n-draws", 5, *args, cwd=folder)
    return (folder / "report" / "index.html").read_text("utf-8")


def set_obs_id(path, obs_id):
    with tables.open_file(path, "a") as h5file:
        for table in h5file.walk_nodes("/", "Table"):
            if "obs_id" in table.colnames:
                table.cols.obs_id[:] = np.full(table.nrows, obs_id)


@pytest.fixture(scope="module")
def full_report(dl2, tmp_path_factory):
    """The folder of a report with all sections. Its title and an input's name hold markup."""
    folder = tmp_path_factory.mktemp("full_report")
    gammas = shutil.copyfile(dl2["refined", "gamma"], folder / NAME_WITH_MARKUP)
    protons = dl2["refined", "proton"]
    make_report(folder, "--gamma", gammas, "--proton", protons, "--title", "<script>$x^$")
    return folder / "report"


@pytest.fixture(scope="module")
def tiny_dl2(tmp_path_factory):
    return process(GAMMAS, tmp_path_factory.mktemp("tiny") / "tiny.h5", "paper", "-m", 3)


def test_the_page_has_all_figures_and_escapes_the_users_text(full_report):
    page = (full_report / "index.html").read_text("utf-8")
    assert page.count('src="data:image/png') == page.count("<img") == len(SECTIONS)
    assert "&lt;img src=x onerror=alert(1)&gt;&amp;.h5" in page
    assert "<script" not in page
    assert "The plot against zenith angle is left out" in page


def test_the_efficiency_is_weighted_to_the_spectrum(dl2, full_report):
    events = load(dl2["refined", "gamma"])
    row = Table.read(full_report / "selection.ecsv")[0]
    # The demo file was simulated with E^-1.8.
    weights = np.asarray(events["true_energy"]) ** (-2.4 + 1.8)
    efficiency = np.average(events[f"{GEOMETRY}_is_gamma_like"], weights=weights)
    assert row["efficiency_shape"] == pytest.approx(efficiency, rel=1e-4)
    quality = row["efficiency_global"] * np.sqrt(row["rejection_global"])
    assert row["quality"] == pytest.approx(quality)


def test_an_earlier_report_is_replaced_only_when_asked(full_report, tiny_dl2, tmp_path):
    shutil.copytree(full_report, tmp_path / "report")
    with pytest.raises(ToolConfigurationError, match="--overwrite"):
        make_report(tmp_path, "--gamma", tiny_dl2)


def test_overwriting_removes_every_earlier_table_but_no_users_file(full_report, tiny_dl2, tmp_path):
    folder = shutil.copytree(full_report, tmp_path / "report")
    assert {path.stem for path in folder.glob("*.ecsv")} == set(REPORT_TABLES)
    (folder / "mine.ecsv").write_text("mine")
    page = make_report(tmp_path, "--gamma", tiny_dl2, "--overwrite")
    assert "Left out: this plot needs 20 protons" in page
    assert {path.name for path in folder.iterdir()} == {"index.html", "mine.ecsv"}


def test_a_tiny_file_gives_a_page_of_reasons(tiny_dl2, tmp_path):
    page = make_report(tmp_path, "--gamma", tiny_dl2)
    assert page.count("Left out: ") == len(SECTIONS)


@pytest.mark.slow
def test_other_reconstructors_appear_on_the_same_events(tmp_path):
    reconstructors = ["--reconstructor", "HillasReconstructor", "--reconstructor", GEOMETRY]
    path = process(GAMMAS, tmp_path / "both.h5", "refined", "-m", 120, *reconstructors)
    make_report(tmp_path, "--gamma", path)
    table = Table.read(tmp_path / "report" / "point_spread.ecsv")[:2]
    assert list(table["reconstructor"]) == [GEOMETRY, "HillasReconstructor"]
    assert table["n_events"][0] == table["n_events"][1]


def test_each_class_is_shown_and_the_first_is_the_best(dl2):
    gammas, protons = read_weighted_samples([dl2["refined", "gamma"]], [], 2.4, 2.7)
    inputs = ReportInputs(gammas, protons, 2.4, 2.7, n_draws=5, n_classes=2)
    table = make_event_class_section(inputs).tables["classes_by_true_energy"]
    first_class = table[table["series"] == "class 1"]
    second_class = table[table["series"] == "class 2"]
    assert first_class["r68"].mean() < 0.8 * second_class["r68"].mean()


def test_a_single_telescope_gets_its_curves(tmp_path):
    path = apply(GAMMAS, tmp_path / "one.h5", "refined", "-t", 2)
    page = make_report(tmp_path, "--gamma", path, "--n-classes", 2)
    folder = tmp_path / "report"
    assert set(Table.read(folder / "point_spread.ecsv")["multiplicity"]) > {"1 telescope"}
    assert (folder / "energy_by_true_energy.ecsv").exists()
    classes = Table.read(folder / "classes_by_true_energy.ecsv")
    assert set(classes["series"]) == {"class 1", "class 2"}
    assert "The inputs differ" not in page


def test_inputs_of_different_origin_are_pointed_out_even_after_a_merge(tmp_path):
    lower_efficiency = f"--{GEOMETRY}.optical_efficiency=0.7"
    dim = apply(GAMMAS, tmp_path / "dim.h5", "paper", "-m", 9, lower_efficiency)
    nominal = apply(GAMMAS, tmp_path / "nominal.h5", "paper", "-m", 9)
    set_obs_id(dim, 1)
    set_obs_id(nominal, 2)
    run(MergeTool, dim, nominal, "-o", "merged.h5", cwd=tmp_path)
    page = make_report(tmp_path, "--gamma", tmp_path / "merged.h5")
    assert "differ in their optical_efficiency: 0.7, 1." in page
    assert "differ in their calibration" not in page


def test_wrong_inputs_are_explained(dl2, tmp_path):
    for files, message in [
        ([GAMMAS], "no results of the 3D model"),
        ([dl2["paper", "proton"]], "given as gamma rays, but it holds other"),
        ([dl2["paper", "gamma"], dl2["refined", "gamma"]], "one report for each"),
    ]:
        with pytest.raises(ToolConfigurationError, match=message):
            make_report(tmp_path, "--gamma", *files)
