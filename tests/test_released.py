"""What earlier releases wrote still opens, and gives its results."""

from pathlib import Path

import numpy as np
import pytest
from ctapipe.io import read_table
from support.data import ENERGY, GAMMANESS, GAMMAS, GEOMETRY, apply, load, process

from ctapipe_3dmodel import Status
from ctapipe_3dmodel.performance.event_sample import read_weighted_samples

FOLDER = Path(__file__).parent / "released"
IMAGES = FOLDER / "refined.dl2.h5"
#: Releases differ in their rounding, so the fits of a few events end in another minimum.
TOLERANCES = {
    f"{GEOMETRY}_alt": 0.005,
    f"{GEOMETRY}_core_x": 1.0,
    f"{GEOMETRY}_omega": 2e-5,
    f"{GAMMANESS}_prediction": 0.02,
}


@pytest.mark.parametrize("tool", [process, apply])
def test_its_configuration_and_calibration_give_its_rows(model, tool, tmp_path):
    option = f"--{GEOMETRY}.calibration_file={FOLDER / model}.json"
    now = load(tool(IMAGES, tmp_path / "out.h5", FOLDER / f"{model}.yaml", option))
    then = load(FOLDER / f"{model}.dl2.h5")
    assert all(now[name].dtype == then[name].dtype for name in then.colnames if "3D" in name)
    # Those that it placed above the atmosphere were wrong, and have a status of their own.
    wrong = then[f"{GEOMETRY}_h_max"] > 30_000
    assert (now[f"{GEOMETRY}_status"][wrong] == Status.OUTSIDE_ATMOSPHERE).all()
    now, then = now[~wrong], then[~wrong]
    for name in ("is_valid", "is_gamma_like", "settings_id", "telescopes"):
        np.testing.assert_array_equal(now[f"{GEOMETRY}_{name}"], then[f"{GEOMETRY}_{name}"])
    for name, tolerance in TOLERANCES.items():
        assert np.isclose(now[name], then[name], 0, tolerance, equal_nan=True).mean() > 0.9, name
    ratio = now[f"{ENERGY}_energy"] / then[f"{ENERGY}_energy"]
    assert np.nanquantile(np.abs(ratio - 1), 0.9) < 0.03


def test_its_configuration_runs_with_todays_calibration(model, tmp_path):
    now = load(apply(IMAGES, tmp_path / "out.h5", FOLDER / f"{model}.yaml"))
    ratio = now[f"{ENERGY}_energy"] / load(FOLDER / f"{model}.dl2.h5")[f"{ENERGY}_energy"]
    assert np.nanmedian(ratio) == pytest.approx(1, abs=0.06)


def test_the_report_reads_its_files(model):
    gammas = read_weighted_samples([FOLDER / f"{model}.dl2.h5"], [], 2.4, 2.7)[0]
    assert np.isfinite(gammas["omega"]).sum() > 20
    assert set(gammas["calibration"]) == {"not recorded"}


def test_a_calibration_of_format_2_gives_its_rows(model, tmp_path):
    option = f"--{GEOMETRY}.calibration_file={FOLDER / 'format2' / model}.json"
    now = load(apply(GAMMAS, tmp_path / "out.h5", model, option, "-m", 40))
    then = load(FOLDER / "format2" / f"{model}.dl2.h5")
    assert all(
        now[name].dtype.kind == then[name].dtype.kind for name in then.colnames if "3D" in name
    )
    np.testing.assert_array_equal(now[f"{GEOMETRY}_status"], then[f"{GEOMETRY}_status"])
    for name, tolerance in TOLERANCES.items():
        assert np.isclose(now[name], then[name], 0, tolerance, equal_nan=True).mean() > 0.9, name
    assert (
        np.nanquantile(np.abs(now[f"{ENERGY}_energy"] / then[f"{ENERGY}_energy"] - 1), 0.9) < 0.03
    )
    assert (
        len(read_weighted_samples([FOLDER / "format2" / f"{model}.dl2.h5"], [], 2.4, 2.7)[0]) == 40
    )


def test_a_calibration_of_format_3_keeps_its_cleaning(tmp_path):
    option = f"--{GEOMETRY}.calibration_file={FOLDER / 'format3' / 'paper.json'}"
    now_path = apply(GAMMAS, tmp_path / "out.h5", "paper", option)
    then_path = FOLDER / "format3" / "paper.dl2.h5"
    now = load(now_path)
    then = load(then_path)
    assert not now[f"{GEOMETRY}_scaled_thresholds"].any()
    np.testing.assert_array_equal(now[f"{GEOMETRY}_status"], then[f"{GEOMETRY}_status"])
    for name, tolerance in TOLERANCES.items():
        assert np.isclose(now[name], then[name], 0, tolerance, equal_nan=True).mean() > 0.9, name

    table = f"/dl2/event/telescope/impact/{GEOMETRY}/tel_001"
    column = f"{GEOMETRY}_tel_impact_picture_threshold"
    thresholds = read_table(now_path, table)[column]
    np.testing.assert_allclose(thresholds, read_table(then_path, table)[column], rtol=1e-5)
    assert np.nanmedian(thresholds) == 7
