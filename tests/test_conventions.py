"""The output means what ctapipe and the paper say that it means."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import AltAz, SkyCoord
from ctapipe.containers import ReconstructedGeometryContainer
from ctapipe.coordinates import GroundFrame, TiltedGroundFrame, shower_impact_distance
from ctapipe.image import hillas_parameters, tailcuts_clean
from ctapipe.reco import Reconstructor
from support.data import CONFIGS, ENERGY, GAMMANESS, GAMMAS, GEOMETRY, PROTONS, ROOT, apply, load
from support.events import fit, fresh, miss
from support.fitting import inside

import ctapipe_3dmodel
from ctapipe_3dmodel import ShowerModel3DReconstructor, Status
from ctapipe_3dmodel.core.geometry.parameters import PARAMETER_STEP_SCALES
from ctapipe_3dmodel.core.pipeline import fit_batch
from ctapipe_3dmodel.io.tables.dl1_file import open_dl1
from ctapipe_3dmodel.reconstructor import get_reader_context
from ctapipe_3dmodel.resources import RESOURCES


def test_ctapipe_finds_the_plugin(subarray):
    assert isinstance(
        Reconstructor.from_name(GEOMETRY, subarray=subarray), ShowerModel3DReconstructor
    )


def test_public_names():
    assert set(ctapipe_3dmodel.__all__) >= {
        "ShowerModel3DContainer",
        GEOMETRY,
        "Status",
        "hess1_subarray",
        "hess2_subarray",
    }


def test_shipped_configurations_are_those_of_the_repository(model):
    assert (RESOURCES / CONFIGS[model].name).read_bytes() == CONFIGS[model].read_bytes()


def test_tilted_core_is_the_core_in_the_frame_of_the_array_pointing(reconstructor, event):
    pointing = event.monitoring.pointing
    pointing.array_altitude, pointing.array_azimuth = 66 * u.deg, 171 * u.deg
    shower = fit(reconstructor, event)
    frame = TiltedGroundFrame(pointing_direction=AltAz(alt=66 * u.deg, az=171 * u.deg))
    tilted = SkyCoord(shower.core_x, shower.core_y, 0 * u.m, frame=GroundFrame()).transform_to(
        frame
    )
    assert u.allclose([shower.core_tilted_x, shower.core_tilted_y], [tilted.x, tilted.y])


def test_impacts_are_ctapipes_and_only_for_triggered_telescopes(reconstructor, subarray, event):
    del event.dl1.tel[2]
    event.trigger.tels_with_trigger = np.array([1, 3, 4])
    shower = fit(reconstructor, event)
    assert shower.telescopes == list(event.dl2.tel) == [1, 3, 4]
    ours = [event.dl2.tel[tel_id].impact[GEOMETRY].distance for tel_id in (1, 3, 4)]
    assert u.allclose(ours, shower_impact_distance(shower, subarray)[[0, 2, 3]])


def test_h_max_is_vertical_above_sea_level_and_omega_is_the_papers(build, source, event):
    shower, profile = fit(build(), event), source.atmosphere_density_profile
    depth = profile.integral(shower.h_max) / np.sin(shower.alt)
    assert u.isclose(shower.slant_depth, depth, rtol=1e-4)
    assert shower.omega == pytest.approx(
        (shower.sigma_t * profile(shower.h_max) / depth).to_value(u.one), rel=1e-4
    )


def test_refined_h_max_follows_the_true_maximum(dl2, source):
    events = load(dl2["refined", "gamma"])
    events = events[events[f"{GEOMETRY}_is_valid"] & (events["true_energy"] > 0.3)]
    depth = source.atmosphere_density_profile.integral(events[f"{GEOMETRY}_h_max"].quantity)
    error = depth.value / np.cos(np.radians(20)) - events["true_x_max"]
    assert abs(np.median(error)) < 10
    assert np.median(np.abs(error)) < 25


def test_average_intensity_is_the_mean_hillas_intensity(build, model, subarray, event):
    geometry, sizes = subarray.tel[1].camera.geometry, []
    traits = {"picture_threshold_pe": 7, "pedestal_level_pe": 0, "stray_pair_distance": "180 deg"}
    reconstructor = build(model=model, use_times=False, **traits)
    for dl1 in event.dl1.tel.values():
        mask = tailcuts_clean(geometry, dl1.image, 7, 5)
        sizes.append(hillas_parameters(geometry[mask], dl1.image[mask]).intensity)
    assert fit(reconstructor, event).average_intensity == pytest.approx(np.mean(sizes), rel=1e-6)


@pytest.mark.parametrize("particle", ["gamma", "proton"])
def test_selection_is_equations_2_and_3(dl2, build, particle):
    events, context = load(dl2["paper", particle]), get_reader_context(build())
    with open_dl1({"gamma": GAMMAS, "proton": PROTONS}[particle], context) as dl1:
        batches = [chunk.complete() for chunk in dl1.chunks()]
    # The exemptions: a first minimum where no shower can be, and a minimum on a bound.
    setup = context.engine.setup
    setup = setup._replace(paper=setup.paper._replace(n_retry_rounds=0))
    fits = np.concatenate([fit_batch(setup, batch).final.fits for batch in batches])
    margin = np.minimum(
        fits["parameters"] - setup.paper.lower, setup.paper.upper - fits["parameters"]
    )
    exempt = (fits["status"] != Status.OK) | (margin < 1e-3 * PARAMETER_STEP_SCALES).any(axis=1)
    exempt, events = (rows[events[f"{GEOMETRY}_is_valid"]] for rows in (exempt, events))
    depth, omega = events[f"{GEOMETRY}_slant_depth"], events[f"{GEOMETRY}_omega"]
    x = np.log(events[f"{GEOMETRY}_n_cherenkov"]) + 3.28 * (
        1 - np.sin(np.radians(events[f"{GEOMETRY}_alt"]))
    )
    physical = (61.5 * (x - 13.5) <= depth) & (depth <= 61.5 * (x - 10) + 300)
    assert (physical & exempt).mean() < {"gamma": 0.05, "proton": 0.2}[particle]
    physical &= ~exempt
    assert 0 < physical.mean() < 1
    np.testing.assert_array_equal(events[f"{GEOMETRY}_is_physical"], physical)
    np.testing.assert_array_equal(
        events[f"{GEOMETRY}_is_gamma_like"], physical & (omega > 8e-4) & (omega < 2e-3)
    )
    np.testing.assert_array_equal(
        events[f"{GAMMANESS}_prediction"], events[f"{GEOMETRY}_is_gamma_like"]
    )


def test_refined_model_leaves_the_papers_values_alone(dl2, tmp_path):
    paper, refined = load(dl2["paper", "gamma"]), load(dl2["refined", "gamma"])
    if not refined[f"{GEOMETRY}_scaled_thresholds"].any():
        # The refined calibration keeps its cleaning, so the paper's fit needs one that has it too.
        calibration = ROOT / "tests" / "released" / "format3" / "paper.json"
        option = f"--{GEOMETRY}.calibration_file={calibration}"
        paper = load(apply(GAMMAS, tmp_path / "paper.h5", "paper", option))
    valid = paper[f"{GEOMETRY}_is_valid"] & refined[f"{GEOMETRY}_is_valid"]
    assert valid.mean() > 0.8
    for name in (
        "omega",
        "sigma_t",
        "sigma_l_uncert",
        "n_cherenkov",
        "slant_depth",
        "is_physical",
        "is_gamma_like",
    ):
        np.testing.assert_array_equal(
            refined[f"{GEOMETRY}_{name}"][valid], paper[f"{GEOMETRY}_{name}"][valid]
        )
    for name in (f"{GEOMETRY}_alt", f"{GEOMETRY}_core_x", f"{GEOMETRY}_h_max", f"{ENERGY}_energy"):
        assert (refined[name] != paper[name])[valid].all()
    assert (set(paper[f"{GEOMETRY}_model"]), set(refined[f"{GEOMETRY}_model"])) == (
        {"paper"},
        {"refined"},
    )


def test_another_geometry_is_a_further_start(build, bright, event):
    true = bright[0].simulation.shower
    alone = inside(build(), event).fit
    event.dl2.stereo.geometry["Other"] = ReconstructedGeometryContainer(
        alt=true.alt, az=true.az, core_x=true.core_x, core_y=true.core_y, is_valid=True
    )
    helped = inside(build(start_from="Other"), event).fit
    assert helped["n_evaluations"] > alone["n_evaluations"]
    assert helped["value"] <= alone["value"] + 0.01
    assert miss(fit(build(start_from="Other"), event), true) < 0.2


def test_a_changed_trait_takes_effect(build, event):
    reconstructor = build()
    omega = fit(reconstructor, fresh(event)).omega
    for factor in (1.01, 0.99):
        reconstructor.omega_max = factor * omega
        assert fit(reconstructor, event).is_gamma_like == (factor > 1)
