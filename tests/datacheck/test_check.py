"""The full check finds the faults that were injected, and its corrections undo them."""

import json
import re
import shutil
from types import SimpleNamespace

import astropy.units as u
import numpy as np
import pytest
import tables
from astropy.coordinates import AltAz, SkyCoord
from astropy.table import Table
from ctapipe.coordinates import CameraFrame
from ctapipe.core import ToolConfigurationError
from support.data import (
    CONFIGS,
    ENERGY,
    GAMMANESS,
    GAMMAS,
    GEOMETRY,
    HESS2,
    PROTONS,
    ours,
    reconstruct,
    run,
    truth,
)
from support.events import table_miss
from support.misaligned import faulty_run, with_camera_turned, with_faults, with_pixel_gains
from traitlets.config import Config

from ctapipe_3dmodel.checking import check_instrument, open_runs
from ctapipe_3dmodel.datacheck import instrument_check, pixel_maps
from ctapipe_3dmodel.datacheck.limitations import Limitations
from ctapipe_3dmodel.tools.check import CheckTool

FAULTS = ("time_unit", "delays", "pointing", "efficiency")
#: An angle between two directions in AltAz depends neither on the site nor on the time.
NO_SITE_NEEDED = pytest.mark.filterwarnings("ignore:AltAz coordinate has no")


def skip_pixel_maps(monkeypatch):
    """The maps take most of the time of a check. test_pixels.py and the slow tests cover them."""
    monkeypatch.setattr(pixel_maps, "_MIN_MEASUREMENTS_PER_PIXEL", np.inf)


def only_telescopes(*tel_ids):
    return Config({"EventSource": {"allowed_tels": list(tel_ids)}})


def run_check_tool(path, folder):
    run(CheckTool, "-q", "-i", path, "-c", CONFIGS["paper"], "-o", "out", cwd=folder)
    return folder / "out"


def rows(findings, quantity, tel_id):
    return findings[(findings["quantity"] == quantity) & (findings["tel_id"] == tel_id)]


def flagged_quantities(findings):
    flagged = findings[findings["flagged"] & (findings["pixel_id"] < 0)]
    return set(flagged["quantity", "tel_id"].iterrows())


def true_values(injected):
    """Return the injected values by quantity and tel_id."""
    values = {}
    for tel_id, efficiency in injected["efficiency"].items():
        values["light_yield", tel_id] = efficiency
    for tel_id, factor in injected["time_unit"].items():
        values["time_scale", tel_id] = factor
    for tel_id, offset in injected["pointing"].items():
        values["pointing_altitude", tel_id] = offset["altitude_deg"]
        values["pointing_azimuth", tel_id] = offset["across_deg"]
    return values


def assert_within_three_errors(findings, expected):
    for (quantity, tel_id), value in expected.items():
        (row,) = rows(findings, quantity, tel_id)
        assert row["value"] == pytest.approx(value, abs=3 * row["error"]), quantity


def rotation_on_sky(telescope, degrees):
    """Convert a rotation from pix_x towards pix_y into one from altitude towards azimuth.

    This uses only ctapipe's frames and astropy's position angle, which in AltAz counts from rising
    altitude towards rising azimuth.
    """
    pointing = SkyCoord(alt=70 * u.deg, az=180 * u.deg, frame=AltAz())
    geometry_frame = telescope.camera.geometry.frame
    assert isinstance(geometry_frame, CameraFrame)
    frame = CameraFrame(
        focal_length=telescope.optics.equivalent_focal_length,
        rotation=geometry_frame.rotation,
        telescope_pointing=pointing,
    )
    angles = [0, degrees] * u.deg
    points = SkyCoord(0.1 * u.m * np.cos(angles), 0.1 * u.m * np.sin(angles), frame=frame)
    before, after = pointing.position_angle(points.transform_to(AltAz()))
    return (after - before).wrap_at(180 * u.deg).deg


def gamma_efficiency(results, nominal):
    """Return the fraction of bright gamma rays that pass a cut which keeps 80 % nominally."""
    bright = nominal[f"{GEOMETRY}_average_intensity"] > 100
    cut = np.nanquantile(nominal[f"{GAMMANESS}_prediction"][bright], 0.2)
    return np.mean(results[f"{GAMMANESS}_prediction"][bright] > cut)


def verdict_class(folder):
    return re.search('<div class="(verdict.*?)"', (folder / "index.html").read_text("utf-8"))[1]


@pytest.fixture(scope="module")
def quick_check(tmp_path_factory):
    """The tool's output for the demo gamma rays, with one fault in each of three telescopes."""
    folder = tmp_path_factory.mktemp("quick_check")
    path, injected = with_faults(GAMMAS, folder, "time_unit", "pointing", "efficiency")
    path = with_camera_turned(path, folder / "turned.h5", degrees=6, factor=1.08)
    with pytest.MonkeyPatch.context() as monkeypatch:
        skip_pixel_maps(monkeypatch)
        return SimpleNamespace(output=run_check_tool(path, folder), injected=injected)


@pytest.fixture(scope="module")
def full_check(tmp_path_factory):
    folder = tmp_path_factory.mktemp("full_check")
    path, injected = faulty_run(folder, *FAULTS)
    return SimpleNamespace(output=run_check_tool(path, folder), injected=injected)


@NO_SITE_NEEDED
def test_the_tool_measures_several_faults_at_once(quick_check, subarray):
    findings = Table.read(quick_check.output / "findings.ecsv")
    expected = true_values(quick_check.injected)
    expected["rotation", 2] = rotation_on_sky(subarray.tel[2], 6)
    expected["plate_scale", 2] = 1.08
    assert_within_three_errors(findings, expected)
    assert flagged_quantities(findings) == set(expected)

    telescopes = json.loads((quick_check.output / "corrections.json").read_text())["telescopes"]
    for quantity, tel_id in expected:
        (row,) = rows(findings, quantity, tel_id)
        entry = f"{quantity}_deg" if row["unit"] == "deg" else quantity
        assert telescopes[tel_id - 1][entry] == pytest.approx(row["value"], abs=1e-4)


def test_the_page_of_a_faulty_instrument_is_red_and_names_the_faults(quick_check):
    page = (quick_check.output / "index.html").read_text("utf-8")
    assert verdict_class(quick_check.output) == "verdict bad"
    assert "Instrument faults found." in page
    assert "Telescope 4 has a mispointing" in page


@pytest.mark.parametrize(
    ("complete", "verdict", "expected_class"),
    [
        (True, "No faults found, but this wording does not matter.", "verdict"),
        (False, "No faults found.", "verdict unsure"),
    ],
)
def test_the_colour_of_the_page_follows_completeness_and_not_the_wording(
    complete, verdict, expected_class, monkeypatch, tmp_path
):
    monkeypatch.setattr(instrument_check, "list_limitations", lambda *_: Limitations([], complete))
    monkeypatch.setattr("ctapipe_3dmodel.datacheck.check_page.html_figure", lambda *_: "")
    check = check_instrument(PROTONS, max_images=10)
    assert ("not everything" in check.verdict) != complete
    check.verdict = verdict
    check.write(tmp_path)
    assert verdict_class(tmp_path) == expected_class


@pytest.mark.slow
def test_the_findings_are_the_faults(full_check):
    findings = Table.read(full_check.output / "findings.ecsv")
    expected = true_values(full_check.injected)
    assert_within_three_errors(findings, expected)
    true_delays = full_check.injected["delays"]
    delay_flags = {("delay_rms", tel_id) for tel_id in true_delays}
    assert flagged_quantities(findings) == set(expected) | delay_flags
    assert np.corrcoef(rows(findings, "pixel_delay", 2)["value"], true_delays[2])[0, 1] > 0.75
    assert "Telescope 4 has a mispointing" in (full_check.output / "index.html").read_text("utf-8")


@pytest.mark.slow
def test_the_corrections_undo_the_faults(full_check, tmp_path):
    path, _ = with_faults(GAMMAS, tmp_path, *FAULTS)
    nominal = reconstruct(GAMMAS, model="refined")
    faulty = reconstruct(path, model="refined")
    corrections_file = full_check.output / "corrections.json"
    corrected = reconstruct(path, model="refined", corrections_file=corrections_file)

    def median_miss(results):
        return np.nanmedian(table_miss(results, truth(GAMMAS)))

    assert median_miss(corrected) < 1.3 * median_miss(nominal)
    assert median_miss(faulty) > 1.6 * median_miss(nominal)
    energy_ratios = corrected[f"{ENERGY}_energy"] / nominal[f"{ENERGY}_energy"]
    assert np.nanmedian(energy_ratios) == pytest.approx(1, abs=0.04)
    assert corrected[f"{GEOMETRY}_corrections"][0].startswith("corrections.json#")
    assert nominal[f"{GEOMETRY}_corrections"][0] == ""


def test_the_measured_optical_psf_improves_the_gamma_efficiency(dl2, monkeypatch, tmp_path):
    skip_pixel_maps(monkeypatch)
    protons, injected = with_faults(PROTONS, tmp_path, "blur")
    check = check_instrument(protons)
    expected = {("blur", tel_id): blur for tel_id, blur in injected["blur"].items()}
    assert_within_three_errors(check.findings, expected)
    assert flagged_quantities(check.findings) == set(expected)

    check.write(tmp_path)
    gammas, _ = with_faults(GAMMAS, tmp_path, "blur")
    nominal = ours(dl2["refined", "gamma"])
    faulty = reconstruct(gammas, model="refined")
    corrected = reconstruct(gammas, model="refined", corrections_file=tmp_path / "corrections.json")
    # Measured: 0.66 without the correction, and 0.73 with it.
    assert gamma_efficiency(corrected, nominal) > gamma_efficiency(faulty, nominal) + 0.04


@pytest.mark.slow
def test_the_measured_pixel_gains_improve_the_gamma_efficiency(tmp_path):
    gammas, true_gains = with_pixel_gains(GAMMAS, tmp_path / "gammas.h5", log_rms=0.3)
    protons, _ = with_pixel_gains(PROTONS, tmp_path / "protons.h5", log_rms=0.3)
    check = check_instrument([protons, gammas])
    assert flagged_quantities(check.findings) == {("gain_rms", tel_id) for tel_id in true_gains}
    measured_gains = rows(check.findings, "pixel_gain", 3)["value"]
    assert np.corrcoef(measured_gains, true_gains[3])[0, 1] > 0.5
    assert np.median(measured_gains) == pytest.approx(1, abs=0.05)

    check.write(tmp_path)
    nominal = reconstruct(GAMMAS, model="refined")
    faulty = reconstruct(gammas, model="refined")
    corrected = reconstruct(gammas, model="refined", corrections_file=tmp_path / "corrections.json")
    # Measured: 0.58 without the correction, and 0.67 with it.
    assert gamma_efficiency(corrected, nominal) > gamma_efficiency(faulty, nominal) + 0.04


@pytest.mark.slow
def test_an_excluded_telescope_is_as_if_not_allowed(tmp_path, caplog):
    observed, _ = faulty_run(tmp_path, "wrong_events")
    check_instrument(observed).write(tmp_path)
    path, _ = with_faults(GAMMAS, tmp_path, "wrong_events")
    corrected = reconstruct(path, model="refined", corrections_file=tmp_path / "corrections.json")
    assert "Telescope 1 is left out" in caplog.text
    without_first = reconstruct(path, model="refined", config=only_telescopes(2, 3, 4))
    for name in (f"{GEOMETRY}_alt", f"{ENERGY}_energy"):
        np.testing.assert_allclose(corrected[name], without_first[name], rtol=1e-5)


def test_an_uncorrectable_fault_excludes_the_telescope(monkeypatch, tmp_path):
    skip_pixel_maps(monkeypatch)
    path, _ = with_faults(PROTONS, tmp_path, "wrong_events")
    check = check_instrument(path, max_images=400)
    check.write(tmp_path)
    telescopes = json.loads((tmp_path / "corrections.json").read_text())["telescopes"]
    assert [telescope["excluded"] for telescope in telescopes] == ["wrong_events", "", "", ""]
    assert "telescope 1 cannot be corrected" in (tmp_path / "index.html").read_text("utf-8")
    assert not re.search("of telescopes? 1", " ".join(check.limits))


@pytest.mark.slow
@NO_SITE_NEEDED
def test_a_rotated_and_magnified_camera_is_measured(subarray, tmp_path):
    paths = [with_camera_turned(path, tmp_path / path.name, 6, 1.08) for path in (GAMMAS, PROTONS)]
    findings = check_instrument(paths).findings
    (rotation,) = rows(findings, "rotation", 2)
    (plate_scale,) = rows(findings, "plate_scale", 2)
    assert rotation["flagged"]
    assert plate_scale["flagged"]
    assert rotation["value"] == pytest.approx(rotation_on_sky(subarray.tel[2], 6), abs=0.8)
    assert plate_scale["value"] == pytest.approx(1.08, abs=0.02)


@pytest.mark.slow
def test_a_nominal_instrument_has_nothing_flagged():
    check = check_instrument([GAMMAS, PROTONS])
    assert not check.findings["flagged"].any()
    assert check.verdict.startswith("No fault")


def test_a_short_run_and_a_single_telescope_say_what_is_unknown(tmp_path):
    short = check_instrument(PROTONS, max_images=30)
    unmeasured = "Not measured: the mispointing and camera rotation of telescopes 1, 2, 3, 4"
    assert unmeasured in " ".join(short.limits)
    single = check_instrument(HESS2, config=only_telescopes(5))
    assert "single telescope" in single.limits[0]
    for check in (short, single):
        check.write(tmp_path)
        assert "not everything" in check.verdict
        assert not check.findings["flagged"].any()
        assert json.loads((tmp_path / "corrections.json").read_text())["version"] == 2


def test_long_runs_are_thinned_evenly():
    images = open_runs([GAMMAS, GAMMAS], max_images=200).fit_sample().images
    assert 150 < len(images) < 230
    # The events of the second file are numbered on from those of the first.
    events_per_quarter, _ = np.histogram(np.unique(images["event"]), bins=4, range=(0, 800))
    assert np.ptp(events_per_quarter) <= 2


def test_wrong_inputs_are_explained(quick_check, tmp_path):
    with pytest.raises(ToolConfigurationError, match="other telescopes"):
        check_instrument([GAMMAS, HESS2])
    with pytest.raises(ToolConfigurationError, match="--overwrite"):
        run(CheckTool, "-i", GAMMAS, "-o", quick_check.output, cwd=tmp_path)


def test_runs_with_the_same_ids_at_other_positions_are_refused(tmp_path):
    moved = shutil.copyfile(GAMMAS, tmp_path / "moved.h5")
    with tables.open_file(moved, "a") as h5file:
        h5file.root.configuration.instrument.subarray.layout.cols.pos_x[1] += 10
    with pytest.raises(ToolConfigurationError, match="telescope 2 has a different position"):
        check_instrument([GAMMAS, moved])


def test_the_tool_ignores_corrections_on_its_command_line(tmp_path):
    # The check would fail if it read this file.
    (tmp_path / "damaged.json").write_text("{}")
    corrections = "--ShowerModel3DReconstructor.corrections_file=damaged.json"
    run(CheckTool, "-i", PROTONS, "-o", "check", "--max-events", 10, corrections, cwd=tmp_path)
    assert (tmp_path / "check" / "corrections.json").exists()
