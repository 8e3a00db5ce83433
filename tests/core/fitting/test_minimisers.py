import numpy as np
import pytest
from support.events import fit, fresh, miss
from support.fitting import inside

from ctapipe_3dmodel import Status


@pytest.mark.slow
def test_scoring_reaches_the_minimum_of_migrad(build, model, gammas):
    fast, reference = build(model=model), build(model=model, minimizer="migrad")
    fits = [[inside(r, fresh(event)).fit for r in (fast, reference)] for event in gammas[:150:2]]
    gaps = np.array(
        [ours["value"] - theirs["value"] for ours, theirs in fits if theirs["status"] == Status.OK]
    )
    assert len(gaps) > 60
    # Of 483 events, 0.94 of the refined fits do. So few scatter about that by 0.03.
    assert np.mean(gaps < 0.1) > 0.9
    assert np.median(np.abs(gaps)) < 0.01


def test_both_minimisers_report_the_same_shower(build, model, event):
    ours, theirs = (
        fit(build(model=model, minimizer=name), fresh(event)) for name in ("scoring", "migrad")
    )
    assert miss(ours, theirs) < 0.003
    assert ours.omega == pytest.approx(theirs.omega, rel=0.01)
    assert ours.ang_distance_uncert.value == pytest.approx(
        theirs.ang_distance_uncert.value, rel=0.05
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
