"""The instrument check reports a trigger rate that is not steady."""

import numpy as np
import pytest
import tables
from support.data import GAMMAS, PROTONS
from support.misaligned import editable_copy
from support.toy import ToyRun, subarray

from ctapipe_3dmodel.checking import check_instrument
from ctapipe_3dmodel.datacheck import pixel_maps
from ctapipe_3dmodel.datacheck.trigger_rate import measure_trigger_rates
from ctapipe_3dmodel.mock_run import mock_run


def measure(*paths):
    return measure_trigger_rates(paths, subarray().reference_location)


def test_a_cloud_is_reported_for_its_run_only(tmp_path):
    cloudy = ToyRun.draw()
    cloudy.obs_id = 8
    is_dimmed = np.random.default_rng(1).random(len(cloudy.seconds)) < 0.4
    cloudy.keep((cloudy.seconds < 30) | ~is_dimmed)
    clear_rate, cloudy_rate = measure(
        ToyRun.draw().write(tmp_path / "clear.h5"), cloudy.write(tmp_path / "cloudy.h5")
    )
    assert clear_rate.changes == []
    (change,) = cloudy_rate.changes
    assert change.relative_rate == pytest.approx(0.6, abs=0.06)
    assert "run 8 is not steady" in cloudy_rate.describe_changes()[0]


def test_a_file_that_holds_only_a_part_of_its_run_is_steady(tmp_path):
    part = ToyRun.draw()
    part.keep(part.seconds > 40)
    (rate,) = measure(part.write(tmp_path / "part.h5"))
    assert rate.changes == []


def test_a_simulation_has_no_rate():
    assert measure(GAMMAS) == []


@pytest.mark.slow
def test_a_pause_reaches_the_verdict_the_table_and_the_page(tmp_path, monkeypatch):
    monkeypatch.setattr(pixel_maps, "_MIN_MEASUREMENTS_PER_PIXEL", np.inf)
    path = tmp_path / "run.h5"
    mock_run([editable_copy(GAMMAS, tmp_path / "gammas.h5"), PROTONS], path)
    with tables.open_file(path, "a") as h5file:
        h5file.root.dl1.event.subarray.trigger.cols.event_type[200:400] = np.full(200, 2)
    check = check_instrument(path, max_images=100)
    assert check.verdict == "The trigger rate is not steady. No other faults found."
    assert "Only pedestal" in check.faults[0]
    assert list(check.findings[check.findings["flagged"]]["quantity"]) == ["trigger_rate"]
    check.write(tmp_path)
    page = (tmp_path / "index.html").read_text("utf-8")
    assert "The trigger rate of run 7" in page
    assert "Next step" not in page
