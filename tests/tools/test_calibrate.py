import json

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
    process,
    reconstruct,
    run,
    truth,
)
from support.events import table_miss

from ctapipe_3dmodel.calibration.choice import shipped_calibration
from ctapipe_3dmodel.tools.calibrate import CalibrateTool


def calibrate(folder, model, *args, name="own.json"):
    run(CalibrateTool, "-q", "-c", CONFIGS[model], "-o", folder / name, *args, cwd=folder)
    return folder / name


def energy_errors(events):
    return np.log(events[f"{ENERGY}_energy"] / truth(GAMMAS)["true_energy"])


def test_stored_results_and_images_give_the_same_calibration(dl2, tmp_path):
    stored = calibrate(tmp_path, "paper", "--gamma", dl2["paper", "gamma"], name="stored.json")
    errors = [
        energy_errors(reconstruct(GAMMAS, calibration_file=p))
        for p in (stored, calibrate(tmp_path, "paper", "--gamma", GAMMAS))
    ]
    assert abs(np.nanmedian(errors[0])) < 0.05
    assert np.nanmedian(np.abs(errors[0] - errors[1])) < 0.01
    assert json.loads(stored.read_text())["range"]["zenith_deg"] == pytest.approx([17.5, 23.5])


def test_other_settings_get_their_energy_back(tmp_path):
    path = calibrate(tmp_path, "paper", "--gamma", GAMMAS, f"--{GEOMETRY}.picture_threshold_pe=10")
    assert (
        reconstruct(GAMMAS, picture_threshold_pe=10, calibration_file=path)[
            f"{ENERGY}_is_valid"
        ].mean()
        > 0.55
    )


@pytest.mark.slow
def test_the_refined_model_is_learned_from_nothing(tmp_path):
    path = calibrate(
        tmp_path,
        "refined",
        "--gamma",
        GAMMAS,
        "--proton",
        PROTONS,
        "--CalibrateTool.light_rounds=8",
        "--from-scratch",
    )
    light, shipped = (
        json.loads(p.read_text())["light"] for p in (path, shipped_calibration("refined"))
    )
    assert light["shape"] != shipped["shape"]
    assert light["delay"]["geometry"] == pytest.approx(shipped["delay"]["geometry"], abs=0.2)
    gammas, protons = (
        reconstruct(p, model="refined", calibration_file=path) for p in (GAMMAS, PROTONS)
    )
    assert np.median(table_miss(gammas, truth(GAMMAS))) < 0.7 * np.median(
        table_miss(reconstruct(GAMMAS), truth(GAMMAS))
    )
    assert np.nanmedian(np.abs(energy_errors(gammas))) < 0.13
    assert (
        np.nanmedian(protons[f"{GAMMANESS}_prediction"])
        < 0.3
        < 0.7
        < np.nanmedian(gammas[f"{GAMMANESS}_prediction"])
    )


@pytest.mark.slow
def test_without_protons_there_is_no_gammaness(tmp_path):
    path = calibrate(tmp_path, "refined", "--gamma", GAMMAS, "--no-fit-light", "--from-scratch")
    assert (
        json.loads(path.read_text())["light"]
        == json.loads(shipped_calibration("refined").read_text())["light"]
    )
    events = reconstruct(GAMMAS, model="refined", calibration_file=path)
    assert events[f"{ENERGY}_is_valid"].any()
    assert not events[f"{GAMMANESS}_is_valid"].any()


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
        assert not (tmp_path / "own.json").exists()


def test_the_papers_calibration_reports_on_itself(tmp_path, capsys, caplog):
    run(CalibrateTool, "-c", CONFIGS["paper"], "-o", "own.json", "--gamma", GAMMAS, cwd=tmp_path)
    report, said = (
        json.loads((tmp_path / "own.json").read_text())["report"],
        capsys.readouterr().err,
    )
    value, error = report["held_out"]["energy_resolution"]
    assert 0.1 < value < 0.4
    assert 0 < error < value
    assert "energy resolution" in said
    assert any("one offset" in text for text in report["warnings"])
    limits = {key: report["omega_limits"][key] for key in ("omega_min", "omega_max")}
    events = reconstruct(GAMMAS, **limits)
    kept = events[f"{GEOMETRY}_is_gamma_like"][events[f"{GEOMETRY}_is_valid"]].mean()
    assert kept == pytest.approx(report["omega_limits"]["share_kept"], abs=0.01)
    assert kept == pytest.approx(0.86, abs=0.03)


@pytest.mark.slow
def test_a_small_sample_stays_near_the_shipped_calibration(tmp_path):
    path = calibrate(tmp_path, "refined", "--gamma", GAMMAS, "--proton", PROTONS)
    content = json.loads(path.read_text())
    own, start = (content["report"][key]["r68_deg"][0] for key in ("held_out", "held_out_at_start"))
    assert own < 1.15 * start
    assert "more at least" in " ".join(content["report"]["warnings"])
    assert content["cosmic_rays"]["time_spread"] == pytest.approx([13] * 4, abs=0.3)
    assert len(content["atmosphere"]["log_density"]) > 100
    assert (
        reconstruct(GAMMAS, model="refined", calibration_file=path)[f"{GAMMANESS}_is_valid"].mean()
        > 0.9
    )
