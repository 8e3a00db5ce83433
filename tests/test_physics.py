"""The figures that the manual promises, on CORSIKA showers that nothing was tuned on."""

import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import score
from ctapipe.io import EventSource
from support.data import (
    ENERGY,
    GAMMANESS,
    GEOMETRY,
    ROOT,
    SHARED,
    apply,
    assert_same_dl2,
    hess,
    load,
    needs_shared,
    ours,
    process,
    reconstruct,
    shared,
    truth,
)
from support.events import fit, miss, table_miss

from ctapipe_3dmodel import ShowerModel3DReconstructor, Status

#: Limits on the scoring script's figures in the ideal camera.
LIMITS = {
    "paper": {
        "valid_fraction": (0.93, 1),
        "omega_median_1e3": (1.5, 1.7),
        "shape_efficiency": (0.76, 1),
        "shape_rejection_2tel_or_more": (5.5, np.inf),
        "core68_over_hillas": (0, 0.75),
        "energy_resolution_paper_cuts": (0, 0.17),
        "energy_bias_paper_cuts": (-0.05, 0.05),
        "direction_coverage": (0.62, 0.74),
        "r68_over_hillas_all": (0, 0.84),
    },
    "refined": {
        "valid_fraction": (0.95, 1),
        "r68_over_hillas_all": (0, 0.458),
        "r68_over_hillas_low": (0, 0.6),
        "core68_over_hillas": (0, 0.425),
        "energy_resolution": (0, 0.13),
        "energy_bias": (-0.03, 0.03),
        "one_minus_auc": (0, 0.01),
        "direction_coverage": (0.64, 0.72),
    },
}
PAPERS_OMEGA = {
    "200GeV_z00": 1.516,
    "500GeV_z00": 1.529,
    "1TeV_z00": 1.55,
    "5TeV_z00": 1.65,
    "1TeV_z46": 1.57,
    "1TeV_z60": 1.54,
}


#: The same on a dark night. Core, energy and 1 - AUC hold what is reached.
DARK = {
    "valid_fraction": (0.93, 1),
    "direction_coverage": (0.62, 0.74),
    "r68_over_hillas_all": (0, 0.45),
    "core68_over_hillas": (0, 0.425),
    "energy_resolution": (0, 0.118),
    "energy_bias": (-0.04, 0.04),
    "one_minus_auc_over_forest": (0, 0.75),
}
FIELD = {
    "r68_growth": (0, 1.25),
    "energy_shift": (-0.04, 0.04),
    "gammas_kept": (0.72, 0.88),
    "direction_coverage": (0.62, 0.74),
}


def slow(test):
    return pytest.mark.slow(needs_shared(test))


def outside(scores, limits):
    return {
        name: scores[name]
        for name, (low, high) in limits.items()
        if not low <= scores[name] <= high
    }


def test_demo_showers_are_reconstructed(dl2, model):
    gammas, protons = load(dl2[model, "gamma"]), load(dl2[model, "proton"])
    # The paper's model reaches 0.16° in the ideal camera, but not in these faint, realistic images.
    assert np.median(table_miss(gammas, gammas)) < {"paper": 0.19, "refined": 0.08}[model]
    errors = np.log(gammas[f"{ENERGY}_energy"] / gammas["true_energy"])[gammas["true_energy"] > 0.3]
    assert np.nanmedian(np.abs(errors)) < {"paper": 0.2, "refined": 0.11}[model]
    assert np.nanmean(gammas[f"{GAMMANESS}_prediction"]) > 2.5 * np.nanmean(
        protons[f"{GAMMANESS}_prediction"]
    )


@slow
def test_scores(model, tmp_path):
    files = [
        apply(hess(f"test_{kind}_z20"), tmp_path / f"{kind}.h5", model)
        for kind in ("gamma", "proton")
    ]
    assert outside(score.score(*files, SHARED / "data" / "peers.fits.gz"), LIMITS[model]) == {}

    events = load(files[0])
    events = events[events[f"{ENERGY}_is_valid"]]
    error = np.abs(np.log(events[f"{ENERGY}_energy"] / events["true_energy"]))
    assert (
        0.62
        < np.mean(error < events[f"{ENERGY}_energy_uncert"] / events[f"{ENERGY}_energy"])
        < 0.74
    )
    covered = table_miss(events, events) < events[f"{GEOMETRY}_ang_distance_uncert"]
    for multiplicity in (2, 3, 4):
        assert 0.6 < covered[events["tels_with_trigger"].sum(axis=1) == multiplicity].mean() < 0.76


@slow
@pytest.mark.parametrize("sample", PAPERS_OMEGA)
def test_omega_is_that_of_the_papers_tables(sample):
    events = reconstruct(hess(f"test_gamma_{sample}"))
    median = 1e3 * np.median(events[f"{GEOMETRY}_omega"][events[f"{GEOMETRY}_is_physical"]])
    assert median == pytest.approx(PAPERS_OMEGA[sample], rel=0.12)


@slow
@pytest.mark.parametrize("zenith", ["z00", "z46", "z60"])
def test_refined_model_holds_at_other_zeniths(zenith):
    name = f"test_gamma_1TeV_{zenith}"
    paper, refined, showers = (
        reconstruct(hess(name)),
        reconstruct(hess(name), model="refined"),
        truth(hess(name)),
    )
    assert np.median(table_miss(refined, showers)) < 0.7 * np.median(table_miss(paper, showers))
    assert abs(np.nanmedian(np.log(refined[f"{ENERGY}_energy"]))) < 0.07
    assert abs(np.nanmedian(refined[f"{GEOMETRY}_goodness_of_fit"])) < 0.3


@slow
@pytest.mark.filterwarnings("ignore:File seems to be truncated")
@pytest.mark.parametrize(
    ("name", "count"), [("history_meta_75.simtel.zst", 1), ("test_lasercal_v3.simtel.gz", 3)]
)
def test_ctao_gamma_rays_need_no_settings(model, tmp_path, name, count):
    events = load(process(SHARED / "data" / "simtel" / name, tmp_path / "ctao.h5", model))
    assert len(events) == count
    assert (table_miss(events, events) < 0.15).all()
    assert not events[f"{ENERGY}_is_valid"].any()


def record_hess1(conditions, kind, folder):
    light = SHARED / "data" / "light" / f"hess_test_{kind}_z20.npz"
    path = folder / "in.h5"
    options = "--conditions", conditions, "-o", path, "--telescopes", "1", "2", "3", "4"
    subprocess.run([sys.executable, ROOT / "benchmarks" / "record.py", light, *options], check=True)
    return path


@slow
def test_scores_under_realistic_conditions(tmp_path):
    def reconstructed(conditions, kind):
        path = record_hess1(conditions, kind, tmp_path)
        return apply(path, tmp_path / f"{conditions}_{kind}.h5", "refined")

    dark, field = (
        [reconstructed(n, kind) for kind in ("gamma", "proton")] for n in ("dark", "field")
    )
    assert (
        outside(score.score(*dark, SHARED / "data" / "light" / "peers_hess1.fits.gz"), DARK) == {}
    )
    assert outside(score.score_change(*field, *dark), FIELD) == {}


@slow
def test_the_papers_model_beats_hillas_on_the_dark_night(tmp_path):
    dl2 = apply(record_hess1("dark", "gamma", tmp_path), tmp_path / "gamma.h5", "paper")
    scores = score.score(dl2, None, SHARED / "data" / "light" / "peers_hess1.fits.gz")
    limits = {
        "valid_fraction": (0.96, 1),
        "r68_over_hillas_all": (0, 0.99),
        "omega_median_1e3": (1.45, 1.7),
        "direction_coverage": (0.62, 0.74),
    }
    assert outside(scores, limits) == {}


@slow
def test_another_simulation_of_hess_gets_a_first_look():
    path = shared("real/hess_2008")
    events, showers = reconstruct(path, model="refined", optical_efficiency=0.7), truth(path)
    assert np.quantile(table_miss(events, showers), 0.68, method="higher") <= 0.065
    assert events[f"{ENERGY}_is_valid"].sum() >= 10
    assert np.nanmedian(events[f"{ENERGY}_energy"] / showers["true_energy"]) == pytest.approx(
        1, abs=0.15
    )
    assert events[f"{GEOMETRY}_first_look"].all()


@slow
def test_observed_magic_events(model, tmp_path):
    path, single = shared("real/magic_crab"), f"--{GEOMETRY}.min_images=1"
    output = apply(path, tmp_path / "apply.h5", model, single)
    assert_same_dl2(output, process(path, tmp_path / "process.h5", model, single))
    events, offsets, empty, levels = ours(output), [], {1: [], 2: []}, {1: [], 2: []}
    with EventSource(path) as source:
        reconstructor = ShowerModel3DReconstructor(source.subarray, model=model, min_images=1)
        for event in source:
            shower, aim = (
                fit(reconstructor, event),
                event.monitoring.tel[min(event.dl1.tel)].pointing,
            )
            offsets.append(miss(shower, SimpleNamespace(alt=aim.altitude, az=aim.azimuth)))
            for tel_id, dl1 in event.dl1.tel.items():
                if shower.status == Status.NOT_A_SHOWER:
                    empty[tel_id].append(dl1.image.mean())
                else:
                    levels[tel_id].append(event.dl2.tel[tel_id].impact[GEOMETRY].pedestal_level)
    for tel_id, measured in levels.items():
        assert np.mean(measured) == pytest.approx(np.mean(empty[tel_id]), abs=0.3)

    counts, offsets = events[f"{GEOMETRY}_telescopes"].sum(axis=1), np.array(offsets)
    assert (counts == 2).sum() >= 12
    assert offsets[counts == 2].max() < 5
    assert np.median(offsets[counts == 2]) < 2
    assert np.nanmax(events[f"{GEOMETRY}_h_max"]) < 30_000
    if model == "refined":
        assert (counts == 1).sum() > 120
        assert offsets[counts == 1].max() < 2.75


@slow
def test_stray_light_gets_a_status_or_no_gammaness():
    events = reconstruct(shared("awkward/stray_light"), model="refined")
    assert {Status.CAMERA_LIT, Status.UNEXPLAINED} <= set(events[f"{GEOMETRY}_status"].tolist())
    assert np.nanmax(events[f"{GAMMANESS}_prediction"]) < 0.01


@pytest.mark.slow
@needs_shared
def test_veritas_gets_a_first_look(tmp_path):
    option = f"--{GEOMETRY}.optical_efficiency=1.7"
    pair = [
        apply(shared(f"veritas/test_{name}_z20"), tmp_path / f"{name}.h5", "refined", option)
        for name in ("gamma", "proton")
    ]
    found = score.score(*pair, SHARED / "data" / "veritas" / "peers.fits.gz")
    assert found["r68_over_hillas_all"] < 0.42
    assert found["energy_resolution"] < 0.15
    assert found["one_minus_auc_over_forest"] < 0.8
    assert 0.62 < found["direction_coverage"] < 0.74


@pytest.mark.slow
@needs_shared
def test_cleaned_images_far_above_the_simulated_energies_have_honest_errors():
    events = reconstruct(path := shared("real/taiga_gamma"), model="refined")
    miss = np.nan_to_num(table_miss(events, truth(path)), nan=180)
    assert np.quantile(miss, 0.68) < 0.45
    assert 0.55 < np.mean(miss < events[f"{GEOMETRY}_ang_distance_uncert"].value) < 0.8
    assert events[f"{GEOMETRY}_uncertainty_widened"][events[f"{GEOMETRY}_is_valid"]].all()
