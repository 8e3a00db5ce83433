import numpy as np
import pytest
from support.events import fit, fresh, miss
from support.fitting import inside

from ctapipe_3dmodel import Status
from ctapipe_3dmodel.core.camera.fit_pixels import collect_fit_pixels
from ctapipe_3dmodel.core.fitting import fisher_scoring
from ctapipe_3dmodel.core.fitting.minimiser import StoppingCriteria
from ctapipe_3dmodel.core.fitting.objective import evaluate_points
from ctapipe_3dmodel.core.fitting.seed import SEED_OPPOSITE_SIDE, SEED_SAME_SIDE, compute_seeds
from ctapipe_3dmodel.core.geometry.parameters import LOG_WIDTH, PARAMETER_STEP_SCALES


@pytest.mark.slow
def test_scoring_reaches_the_minimum_of_migrad(reconstructor, build, model, gammas):
    with_migrad = build(model=model, minimizer="migrad")
    gaps = []
    for event in gammas[:150:2]:
        scoring_fit = inside(reconstructor, fresh(event)).fit
        migrad_fit = inside(with_migrad, fresh(event)).fit
        if migrad_fit["status"] == Status.OK:
            gaps.append(scoring_fit["value"] - migrad_fit["value"])
    gaps = np.array(gaps)
    assert len(gaps) > 60
    # Of 483 events, 0.94 of the refined fits do. A sample this small scatters about that by 0.03.
    assert np.mean(gaps < 0.1) > 0.9
    assert np.median(np.abs(gaps)) < 0.01


def test_both_minimisers_report_the_same_shower(reconstructor, build, model, event):
    scoring = fit(reconstructor, fresh(event))
    migrad = fit(build(model=model, minimizer="migrad"), fresh(event))
    assert miss(scoring, migrad) < 0.003
    assert scoring.omega == pytest.approx(migrad.omega, rel=0.01)
    assert scoring.ang_distance_uncert.value == pytest.approx(
        migrad.ang_distance_uncert.value, rel=0.05
    )


def test_a_fit_that_runs_out_of_iterations_is_invalid(build, model, event):
    fitted = fit(build(model=model, max_iterations=1), event)
    assert fitted.status == Status.NOT_CONVERGED
    assert np.isnan(fitted.alt)


def test_work_on_huge_images_is_bounded(build, model, event):
    rng = np.random.default_rng(0)
    for dl1 in event.dl1.tel.values():
        dl1.image[:350] = 10 ** rng.uniform(1, 3, 350)
    fitted = inside(build(model=model, max_iterations=20), event).fit
    assert fitted["n_pixels"] > 1400
    assert 0 < fitted["n_evaluations"] <= 6 * (20 + 2)
    assert fit(build(model=model, max_pixels=1000), event).status == Status.TOO_MANY_PIXELS


@pytest.fixture(scope="module")
def paper_stage(build, bright):
    return inside(build(), fresh(bright[0]))


def minimise_again(stage, model, starts):
    """Return the fit from starts of shape (n_starts, 8), and the pixels as it has left them."""
    pixels = collect_fit_pixels(stage.prepared, model.region, stage.fit["parameters"][np.newaxis])
    criteria = StoppingCriteria(max_iterations=100)
    fits = fisher_scoring.minimise(model, stage.fit_frames, pixels, starts[np.newaxis], criteria)
    return fits[0], pixels


def test_covariance_is_the_inverse_of_the_information(paper_stage):
    start = paper_stage.fit["parameters"]
    result, pixels = minimise_again(paper_stage, paper_stage.model, start[np.newaxis])
    assert result["n_pixels"] == pixels.in_use().sum()
    assert not result["on_bound"]
    inverse = np.linalg.inv(paper_stage.point(result["parameters"])["information"])
    np.testing.assert_allclose(np.diag(result["covariance"]), np.diag(inverse), rtol=0.01)


@pytest.mark.parametrize(("side", "shift"), [("lower", 0.3), ("upper", -0.3)])
def test_a_bound_holds_its_parameter_while_the_others_are_fitted(paper_stage, side, shift):
    free_minimum = paper_stage.fit["parameters"]
    bounds = getattr(paper_stage.model, side).copy()
    bounds[LOG_WIDTH] = free_minimum[LOG_WIDTH] + shift
    model = paper_stage.model._replace(**{side: bounds})
    result, _ = minimise_again(paper_stage, model, free_minimum[np.newaxis])
    assert result["status"] == Status.OK
    assert result["on_bound"]
    assert result["parameters"][LOG_WIDTH] == bounds[LOG_WIDTH]

    # A Newton step in the other parameters would gain next to nothing.
    point = paper_stage.point(result["parameters"])
    others = np.arange(len(bounds)) != LOG_WIDTH
    gradient = point["gradient"][others]
    information = point["information"][others][:, others]
    assert 0.5 * gradient @ np.linalg.solve(information, gradient) < 0.1


def test_a_final_fit_leaves_the_prediction_of_its_minimum_in_the_pixels(paper_stage):
    model = paper_stage.model
    minimum = paper_stage.fit["parameters"]
    # The descent from the last start is abandoned before it reaches the minimum.
    starts = np.array([[minimum, minimum + 0.1 * PARAMETER_STEP_SCALES]])
    pixels = collect_fit_pixels(paper_stage.prepared, model.region)
    criteria = StoppingCriteria(max_iterations=100, final=True)
    fits = fisher_scoring.minimise(model, paper_stage.fit_frames, pixels, starts, criteria)
    left_behind = pixels.blocks["expected"][pixels.in_use()]
    evaluate_points(model, paper_stage.fit_frames.events, pixels, fits["parameters"])
    np.testing.assert_allclose(left_behind, pixels.blocks["expected"][pixels.in_use()], rtol=1e-5)


def test_the_other_end_of_a_single_image_is_the_second_minimum(build, gammas):
    reconstructor = build(model="refined", min_images=1, use_times=False)
    n_ambiguous = 0
    for original in gammas[:8]:
        event = fresh(original)
        for tel_id in list(event.dl1.tel)[1:]:
            del event.dl1.tel[tel_id]
        stage = inside(reconstructor, event)
        if stage.fit["status"] != Status.OK:
            continue
        ends = compute_seeds(stage.batch, stage.fit_frames)[0, [SEED_SAME_SIDE, SEED_OPPOSITE_SIDE]]
        ends[:, 5:] = 0, 0, 15  # the length, width and size of a typical gamma ray
        result, _ = minimise_again(stage, stage.model, ends)
        if np.isfinite(result["second_minimum"]):
            n_ambiguous += 1
            second_value = stage.point(result["second_parameters"])["value"]
            assert result["second_minimum"] >= 0
            assert result["second_minimum"] == pytest.approx(
                second_value - result["value"], abs=0.01
            )
    assert n_ambiguous >= 2
