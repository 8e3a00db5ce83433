"""Our output goes through ctapipe's own tools."""

import numpy as np
import pytest
import yaml
from ctapipe.io import TableLoader
from ctapipe.tools.apply_models import ApplyModels
from ctapipe.tools.merge import MergeTool
from ctapipe.tools.train_energy_regressor import TrainEnergyRegressor
from ctapipe.tools.train_particle_classifier import TrainParticleClassifier
from support.data import ENERGY, GAMMANESS, GAMMAS, GEOMETRY, PROTONS, apply, load, process, run

HILLAS = "HillasReconstructor"
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def processed(tmp_path_factory):
    """Files with images, parameters, Hillas's geometry and ours."""
    folder = tmp_path_factory.mktemp("processed")
    options = (
        "--write-images",
        "--max-events=160",
        "--reconstructor",
        HILLAS,
        "--reconstructor",
        GEOMETRY,
    )
    return [process(path, folder / path.name, "paper", *options) for path in (GAMMAS, PROTONS)]


def test_table_loader_joins_everything_without_renaming(processed):
    with TableLoader(processed[0]) as loader:
        events = loader.read_telescope_events()
    names = {
        f"{prefix}_{name}"
        for prefix in (GEOMETRY, ENERGY, GAMMANESS)
        for name in ("is_valid", "telescopes")
    }
    assert names | {f"{GEOMETRY}_omega"} <= set(events.colnames)
    error = events[f"{GEOMETRY}_tel_impact_distance"] - events["true_impact_distance"]
    assert np.nanmedian(np.abs(error)) < 20


def test_merge_keeps_our_columns(processed, tmp_path):
    run(MergeTool, *processed, "-o", tmp_path / "merged.h5", cwd=tmp_path)
    separate = np.concatenate([load(path)[f"{GEOMETRY}_omega"] for path in processed])
    np.testing.assert_array_equal(load(tmp_path / "merged.h5")[f"{GEOMETRY}_omega"], separate)


def test_second_pass_beside_a_stored_hillas_result(processed, dl2, model, tmp_path):
    first, second = (
        load(processed[0])[:20],
        load(process(processed[0], tmp_path / "second.h5", model, "-m", 20)),
    )
    for name in (f"{HILLAS}_telescopes", f"{HILLAS}_alt"):
        np.testing.assert_array_equal(second[name], first[name])
    single_pass = load(dl2[model, "gamma"])[:20]
    for name in (f"{GEOMETRY}_is_gamma_like", f"{GEOMETRY}_omega"):
        np.testing.assert_array_equal(second[name], single_pass[name])
    assert set(second[f"{GEOMETRY}_model"]) == {model}


def test_second_pass_with_allowed_tels(processed, tmp_path):
    second = load(
        process(processed[0], tmp_path / "second.h5", "paper", "-m", 20, "-t", 1, "-t", 3, "-t", 4)
    )
    np.testing.assert_array_equal(
        second[f"{HILLAS}_telescopes"], load(processed[0])[f"{HILLAS}_telescopes"][:20, [0, 2, 3]]
    )
    assert second[f"{GEOMETRY}_telescopes"].shape == (20, 3)
    assert second[f"{ENERGY}_is_valid"].sum() > 8


@pytest.mark.parametrize("tool", [process, apply])
def test_forests_learn_from_n_cherenkov_and_omega(processed, tmp_path, tool):
    gammas, protons = processed
    if tool is apply:
        gammas, protons = (apply(path, tmp_path / path.name, "refined") for path in processed)
    common = {
        "features": [f"{GEOMETRY}_n_cherenkov", f"{GEOMETRY}_omega"],
        "model_config": {"n_estimators": 10, "max_depth": 4, "random_state": 0},
        "QualityQuery": {"quality_criteria": [["valid", f"{GEOMETRY}_is_valid"]]},
    }
    settings = {
        "EnergyRegressor": common | {"model_cls": "RandomForestRegressor", "log_target": True},
        "ParticleClassifier": common | {"model_cls": "RandomForestClassifier"},
        "CrossValidator": {"n_cross_validations": 0},
    }
    (config := tmp_path / "forests.yaml").write_text(yaml.safe_dump(settings))
    run(TrainEnergyRegressor, "-i", gammas, "-o", "energy.pkl", "-c", config, cwd=tmp_path)
    run(
        TrainParticleClassifier,
        "--signal",
        gammas,
        "--background",
        protons,
        "-o",
        "kind.pkl",
        "-c",
        config,
        cwd=tmp_path,
    )
    for name, path in (("gammas", gammas), ("protons", protons)):
        run(
            ApplyModels,
            "-i",
            path,
            "-r",
            "energy.pkl",
            "-r",
            "kind.pkl",
            "-o",
            f"{name}.h5",
            cwd=tmp_path,
        )

    signal, background = load(tmp_path / "gammas.h5"), load(tmp_path / "protons.h5")
    assert (
        np.nanmedian(np.abs(np.log(signal["RandomForestRegressor_energy"] / signal["true_energy"])))
        < 0.4
    )
    score = "RandomForestClassifier_prediction"
    assert np.nanmean(signal[score]) > np.nanmean(background[score]) + 0.2
