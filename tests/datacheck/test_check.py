"""The check finds what was done to an instrument, and its corrections undo that."""

import json

import numpy as np
import pytest
from astropy.table import Table
from ctapipe.core import ToolConfigurationError
from support.data import CONFIGS, ENERGY, GAMMAS, GEOMETRY, HESS2, PROTONS, reconstruct, run, truth
from support.events import table_miss
from support.misaligned import faulty_run, with_camera_turned, with_faults
from traitlets.config import Config

from ctapipe_3dmodel.checking import check_instrument
from ctapipe_3dmodel.tools.check import CheckTool

FAULTS = "time_unit", "delays", "pointing", "efficiency"


@pytest.fixture(scope="module")
def checked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("check")
    path, drawn = faulty_run(folder, *FAULTS)
    run(CheckTool, "-q", "-i", path, "-c", CONFIGS["paper"], "-o", "out", cwd=folder)
    return folder / "out", drawn


def rows(findings, quantity, tel_id):
    return findings[(findings["quantity"] == quantity) & (findings["tel_id"] == tel_id)]


def test_the_findings_are_the_faults(checked):
    findings, drawn = Table.read(checked[0] / "findings.ecsv"), checked[1]
    expected = {("light_yield", *pair) for pair in drawn["efficiency"].items()}
    expected |= {("time_scale", *pair) for pair in drawn["time_unit"].items()}
    for tel_id, off in drawn["pointing"].items():
        expected |= {
            ("pointing_altitude", tel_id, off["altitude_deg"]),
            ("pointing_azimuth", tel_id, off["across_deg"]),
        }
    for quantity, tel_id, value in expected:
        (row,) = rows(findings, quantity, tel_id)
        assert row["value"] == pytest.approx(value, abs=3 * row["error"]), quantity
    flagged = findings[findings["flagged"] & (findings["pixel_id"] < 0)]
    delays = {("delay_rms", tel_id) for tel_id in drawn["delays"]}
    assert set(flagged["quantity", "tel_id"].iterrows()) == {own[:2] for own in expected} | delays
    assert np.corrcoef(rows(findings, "pixel_delay", 2)["value"], drawn["delays"][2])[0, 1] > 0.75
    assert "Telescope 4 has a stated pointing" in (checked[0] / "index.html").read_text("utf-8")


def test_the_corrections_undo_them(checked, tmp_path):
    path = with_faults(GAMMAS, tmp_path, *FAULTS)[0]
    sound, faulty = (reconstruct(own, model="refined") for own in (GAMMAS, path))
    mended = reconstruct(path, model="refined", corrections_file=checked[0] / "corrections.json")
    misses = [np.nanmedian(table_miss(own, truth(GAMMAS))) for own in (sound, mended, faulty)]
    assert misses[1] < 1.3 * misses[0]
    assert misses[2] > 1.6 * misses[0]
    assert np.nanmedian(mended[f"{ENERGY}_energy"] / sound[f"{ENERGY}_energy"]) == pytest.approx(
        1, abs=0.04
    )
    assert mended[f"{GEOMETRY}_corrections"][0].startswith("corrections.json#")
    assert sound[f"{GEOMETRY}_corrections"][0] == ""


def test_a_telescope_beyond_repair_is_as_if_not_allowed(tmp_path, caplog):
    check_instrument(faulty_run(tmp_path, "wrong_events")[0]).write(tmp_path)
    path = with_faults(GAMMAS, tmp_path, "wrong_events")[0]
    mended = reconstruct(path, model="refined", corrections_file=tmp_path / "corrections.json")
    assert "Telescope 1 is left out" in caplog.text
    three = reconstruct(
        path, model="refined", config=Config({"EventSource": {"allowed_tels": [2, 3, 4]}})
    )
    for name in (f"{GEOMETRY}_alt", f"{ENERGY}_energy"):
        np.testing.assert_allclose(mended[name], three[name], rtol=1e-5)


def test_a_turned_and_magnified_camera_is_measured(tmp_path):
    paths = [with_camera_turned(p, tmp_path / p.name, 6, 1.08) for p in (GAMMAS, PROTONS)]
    findings = check_instrument(paths).findings
    (turn,), (scale,) = (rows(findings, name, 2) for name in ("rotation", "plate_scale"))
    assert turn["flagged"]
    assert scale["flagged"]
    assert abs(turn["value"]) == pytest.approx(6, abs=0.8)
    assert scale["value"] == pytest.approx(1.08, abs=0.02)


def test_a_sound_instrument_has_nothing_flagged():
    check = check_instrument([GAMMAS, PROTONS])
    assert not check.findings["flagged"].any()
    assert check.verdict.startswith("No fault")


def test_a_short_run_and_a_lone_telescope_say_what_is_unknown(tmp_path):
    short = check_instrument(PROTONS, max_images=30)
    assert "not everything" in short.verdict
    assert "Not measured: the pointing and rotation of telescope 1, 2, 3, 4" in " ".join(
        short.limits
    )
    lone = check_instrument(HESS2, config=Config({"EventSource": {"allowed_tels": [5]}}))
    assert "lone telescope" in lone.limits[0]
    for check in (short, lone):
        check.write(tmp_path)
        assert not check.findings["flagged"].any()
        assert json.loads((tmp_path / "corrections.json").read_text())["version"] == 1


def test_wrong_inputs_are_explained(checked, tmp_path):
    with pytest.raises(ToolConfigurationError, match="other telescopes"):
        check_instrument([GAMMAS, HESS2])
    with pytest.raises(ToolConfigurationError, match="--overwrite"):
        run(CheckTool, "-i", GAMMAS, "-o", checked[0], cwd=tmp_path)
