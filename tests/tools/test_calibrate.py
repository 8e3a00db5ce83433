import json
from contextlib import redirect_stderr
from io import StringIO
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from ctapipe.core import ToolConfigurationError
from support.data import (
    CONFIGS,
    ENERGY,
    GAMMANESS,
    GAMMAS,
    GEOMETRY,
    PROTONS,
    ROOT,
    process,
    reconstruct,
    run,
    truth,
)
from support.events import table_miss

from ctapipe_3dmodel.calibration.choice import shipped_calibration
from ctapipe_3dmodel.tools.calibrate import CalibrateTool
from ctapipe_3dmodel.training import network_training


class ToolOutput(NamedTuple):
    path: Path
    stderr: str


def calibrate(folder, model, *args):
    path = folder / "calibration.json"
    run(CalibrateTool, "-q", "-c", CONFIGS[model], "-o", path, *args, cwd=folder)
    return path


def read_json(path):
    return json.loads(path.read_text())


def energy_errors(events):
    return np.log(events[f"{ENERGY}_energy"] / truth(GAMMAS)["true_energy"])


def median_direction_error(events):
    return np.median(table_miss(events, truth(GAMMAS)))


@pytest.fixture(scope="module")
def paper_from_images(tmp_path_factory):
    path = tmp_path_factory.mktemp("paper") / "calibration.json"
    with redirect_stderr(StringIO()) as stderr:
        run(CalibrateTool, "-c", CONFIGS["paper"], "-o", path, "--gamma", GAMMAS, cwd=path.parent)
    return ToolOutput(path, stderr.getvalue())


def test_stored_results_and_images_give_the_same_calibration(dl2, paper_from_images, tmp_path):
    from_dl2 = calibrate(tmp_path, "paper", "--gamma", dl2["paper", "gamma"])
    dl2_errors = energy_errors(reconstruct(GAMMAS, calibration_file=from_dl2))
    image_errors = energy_errors(reconstruct(GAMMAS, calibration_file=paper_from_images.path))
    assert abs(np.nanmedian(dl2_errors)) < 0.05
    assert np.nanmedian(np.abs(dl2_errors - image_errors)) < 0.01
    assert read_json(from_dl2)["range"]["zenith_deg"] == pytest.approx([17.5, 23.5])


def test_a_calibration_has_the_cleaning_of_its_stored_results(dl2, paper_from_images, tmp_path):
    assert read_json(paper_from_images.path)["scaled_thresholds"] is True
    unscaled_dl2 = ROOT / "tests" / "released" / "format3" / "paper.dl2.h5"
    with pytest.raises(ToolConfigurationError, match="cleaned differently"):
        calibrate(tmp_path, "paper", "--gamma", unscaled_dl2, dl2["paper", "gamma"])

    content = read_json(calibrate(tmp_path, "paper", "--gamma", unscaled_dl2))
    assert content["scaled_thresholds"] is False
    assert any("keeps that cleaning" in warning for warning in content["report"]["warnings"])


def test_other_settings_get_their_energy_back(tmp_path):
    path = calibrate(tmp_path, "paper", "--gamma", GAMMAS, f"--{GEOMETRY}.picture_threshold_pe=10")
    events = reconstruct(GAMMAS, picture_threshold_pe=10, calibration_file=path)
    assert events[f"{ENERGY}_is_valid"].mean() > 0.55


def test_the_papers_calibration_reports_its_performance(paper_from_images):
    report = read_json(paper_from_images.path)["report"]
    value, error = report["held_out"]["energy_resolution"]
    assert 0.1 < value < 0.4
    assert 0 < error < value
    assert "energy resolution" in paper_from_images.stderr
    assert any("one offset" in warning for warning in report["warnings"])


def test_the_reported_omega_limits_have_the_papers_gamma_efficiency(paper_from_images):
    limits = read_json(paper_from_images.path)["report"]["omega_limits"]
    events = reconstruct(GAMMAS, omega_min=limits["omega_min"], omega_max=limits["omega_max"])
    efficiency = events[f"{GEOMETRY}_is_gamma_like"][events[f"{GEOMETRY}_is_valid"]].mean()
    assert efficiency == pytest.approx(limits["share_kept"], abs=0.01)
    assert efficiency == pytest.approx(0.86, abs=0.03)


def test_wrong_inputs_are_explained(dl2, tmp_path):
    few = process(GAMMAS, tmp_path / "few.h5", "paper", "-m", 5)
    for model, arguments, message in [
        ("paper", [], "needs --gamma"),
        ("paper", ["--gamma", GAMMAS, PROTONS], "other particles than gamma rays"),
        ("paper", ["--gamma", few], "Give more simulations"),
        ("paper", ["--gamma", dl2["refined", "gamma"]], "other fit settings"),
        ("refined", ["--gamma", dl2["refined", "gamma"]], "holds no images"),
        ("refined", ["--gamma", GAMMAS, "--proton", GAMMAS], "holds gamma rays"),
    ]:
        with pytest.raises(ToolConfigurationError, match=message):
            calibrate(tmp_path, model, *arguments)
        assert not (tmp_path / "calibration.json").exists()


def test_a_short_fine_tuning_without_protons_keeps_the_shipped_gammaness(tmp_path, monkeypatch):
    monkeypatch.setattr(network_training, "_MIN_STEPS", 60)
    path = calibrate(tmp_path, "refined", "--gamma", GAMMAS, "--CalibrateTool.light_rounds=1")
    content = read_json(path)
    shipped = read_json(shipped_calibration("refined"))
    for name in ("gammaness", "gamma_features", "pixel_gammaness"):
        assert content["networks"][name] == shipped["networks"][name]
    assert content["scaled_thresholds"] == shipped.get("scaled_thresholds", False)
    assert content["networks"]["energy"] != shipped["networks"]["energy"]
    assert content["range"]["energy_tev"][1] >= shipped["range"]["energy_tev"][1]
    events = reconstruct(GAMMAS, model="refined", calibration_file=path)
    assert np.nanmedian(np.abs(energy_errors(events))) < 0.13


@pytest.mark.slow
def test_the_refined_model_is_trained_from_scratch(tmp_path):
    options = ("--CalibrateTool.light_rounds=8", "--from-scratch")
    path = calibrate(tmp_path, "refined", "--gamma", GAMMAS, "--proton", PROTONS, *options)
    light = read_json(path)["light"]
    shipped = read_json(shipped_calibration("refined"))["light"]
    assert light["shape"] != shipped["shape"]
    assert light["delay"]["geometry"] == pytest.approx(shipped["delay"]["geometry"], abs=0.2)

    gammas = reconstruct(GAMMAS, model="refined", calibration_file=path)
    protons = reconstruct(PROTONS, model="refined", calibration_file=path)
    assert median_direction_error(gammas) < 0.7 * median_direction_error(reconstruct(GAMMAS))
    assert np.nanmedian(np.abs(energy_errors(gammas))) < 0.13
    assert np.nanmedian(protons[f"{GAMMANESS}_prediction"]) < 0.3
    assert np.nanmedian(gammas[f"{GAMMANESS}_prediction"]) > 0.7


@pytest.mark.slow
def test_without_protons_there_is_no_gammaness(tmp_path):
    path = calibrate(tmp_path, "refined", "--gamma", GAMMAS, "--no-fit-light", "--from-scratch")
    assert read_json(path)["light"] == read_json(shipped_calibration("refined"))["light"]
    events = reconstruct(GAMMAS, model="refined", calibration_file=path)
    assert events[f"{ENERGY}_is_valid"].any()
    assert not events[f"{GAMMANESS}_is_valid"].any()


@pytest.mark.slow
def test_a_small_sample_stays_near_the_shipped_calibration(tmp_path):
    path = calibrate(tmp_path, "refined", "--gamma", GAMMAS, "--proton", PROTONS)
    content = read_json(path)
    report = content["report"]
    assert report["held_out"]["r68_deg"][0] < 1.15 * report["held_out_at_start"]["r68_deg"][0]
    assert "more showers" in " ".join(report["warnings"])
    assert content["cosmic_rays"]["time_spread"] == pytest.approx([13] * 4, abs=0.3)
    assert len(content["atmosphere"]["log_density"]) > 100
    events = reconstruct(GAMMAS, model="refined", calibration_file=path)
    assert events[f"{GAMMANESS}_is_valid"].mean() > 0.9
