"""H.E.S.S. II, its parts, and events of one image."""

import numpy as np
import pytest
from support.data import ENERGY, GAMMANESS, GEOMETRY, HESS2, reconstruct, truth
from support.events import table_miss
from traitlets.config import Config


def part(*tel_ids, **traits):
    config = Config({"EventSource": {"allowed_tels": list(tel_ids)}})
    return reconstruct(HESS2, config=config, **traits)


@pytest.mark.parametrize(
    ("tel_ids", "name"),
    [((1, 2, 3, 4, 5), "hess2"), ((1, 2, 3, 4), "hess1"), ((2, 5), "hess2"), ((1, 3), "hess1")],
)
def test_each_part_of_the_array_gets_its_calibration(model, tel_ids, name):
    events = part(*tel_ids, model=model)
    assert events[f"{GEOMETRY}_calibration"][0].startswith(f"{name}_{model}.json#")
    assert not events[f"{GEOMETRY}_first_look"].any()
    assert events[f"{ENERGY}_is_valid"].sum() > 0.7 * events[f"{GEOMETRY}_is_valid"].sum() > 8


def test_single_images_are_fitted_only_when_asked_for_and_change_no_other_row():
    stereo, both = (reconstruct(HESS2, model="refined", min_images=n) for n in (2, 1))
    counts, valid = both[f"{GEOMETRY}_telescopes"].sum(axis=1), stereo[f"{GEOMETRY}_is_valid"]
    np.testing.assert_array_equal(counts > 1, valid)
    np.testing.assert_array_equal(
        both[f"{ENERGY}_energy"][valid], stereo[f"{ENERGY}_energy"][valid]
    )
    assert (both[f"{GEOMETRY}_head_probability"][valid] == 1).all()

    single = both[counts == 1]
    assert len(single) > 15
    assert single[f"{ENERGY}_is_valid"].all()
    assert single[f"{GAMMANESS}_is_valid"].all()
    assert np.isfinite(single[f"{GEOMETRY}_core_uncert_x"]).all()
    assert np.isnan(single[f"{GEOMETRY}_omega"]).all()
    assert not single[f"{GEOMETRY}_is_gamma_like"].any()
    assert (single[f"{GEOMETRY}_paper_status"] == 1).all()


def test_one_telescope_alone_needs_no_setting():
    events, showers = part(5, model="refined"), truth(HESS2)
    showers = showers[np.isin(showers["event_id"], events["event_id"])]
    theta, head = table_miss(events, showers), events[f"{GEOMETRY}_head_probability"]
    assert events[f"{GEOMETRY}_is_valid"].mean() > 0.95
    assert np.median(theta) < 0.25
    assert 0.5 < np.mean(theta < events[f"{GEOMETRY}_ang_distance_uncert"]) < 0.85
    assert np.mean(theta[head > 0.95] < 0.7) > 0.9
    assert np.nanmedian(np.abs(np.log(events[f"{ENERGY}_energy"] / showers["true_energy"]))) < 0.3


def test_the_papers_model_stays_stereoscopic(caplog):
    assert not part(5)[f"{GEOMETRY}_is_valid"].any()
    assert "needs two images" in caplog.text
