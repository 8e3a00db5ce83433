"""From the demo showers to a spectrum."""

import shutil

import astropy.units as u
import numpy as np
import pytest
import tables
from astropy.coordinates import SkyCoord
from astropy.io import fits
from ctapipe.core import ToolConfigurationError
from ctapipe.tools.compute_irf import IrfTool as CtapipesIrfTool
from ctapipe.tools.optimize_event_selection import EventSelectionOptimizer
from support.data import GAMMAS, PROTONS, apply, run
from support.misaligned import editable_copy

from ctapipe_3dmodel.mock_run import mock_run
from ctapipe_3dmodel.resources import RESOURCES
from ctapipe_3dmodel.tools.dl3 import DL3Tool
from ctapipe_3dmodel.tools.irf import IrfTool

spectrum = pytest.importorskip("gammapy_fits", reason="needs gammapy")
IRF_CONFIG = RESOURCES / "workflow" / "irf.yaml"
BLOCK = "/configuration/observation/observation_block"


def cuts(folder, gammas, name="cuts.fits", *options):
    method = "--EventSelectionOptimizer.optimization_algorithm=PercentileCuts"
    run(
        EventSelectionOptimizer,
        "-c",
        IRF_CONFIG,
        "--gamma-file",
        gammas,
        method,
        "--output",
        name,
        *options,
        cwd=folder,
    )
    return folder / name


@pytest.fixture(scope="module")
def made(tmp_path_factory, dl2):
    folder, gammas = tmp_path_factory.mktemp("dl3"), dl2["refined", "gamma"]
    uncompressed_gammas = editable_copy(GAMMAS, folder / "gammas.dl1.h5")
    truth = mock_run([uncompressed_gammas, PROTONS], folder / "run.dl1.h5")
    apply(folder / "run.dl1.h5", folder / "run.h5", "refined")
    options = "-g", gammas, "-p", dl2["refined", "proton"], "--cuts", cuts(folder, gammas)
    run(IrfTool, "-q", *options, "-o", "irf.fits.gz", cwd=folder)
    source = f"{truth['ra_deg']} {truth['dec_deg']}"
    store(folder, folder / "run.h5", folder / "dl3", "--cuts", "cuts.fits", "--source", source)
    return folder, truth


def store(folder, source, output, *options):
    run(DL3Tool, "-i", source, "--irf", "irf.fits.gz", "-o", output, *options, cwd=folder)
    return output / "run_7.fits.gz"


def edited(made, tmp_path, *edits):
    shutil.copyfile(made[0] / "run.h5", path := tmp_path / "run.h5")
    with tables.open_file(path, "a") as h5file:
        for edit in edits:
            edit(h5file)
    return path


def column(path, name, change):
    def edit(h5file):
        table = h5file.get_node(path)
        table.modify_column(column=change(table.col(name)), colname=name)

    return edit


@pytest.mark.slow
def test_gammapy_finds_the_sources_spectrum_and_place(made):
    folder, truth = made
    place = SkyCoord(truth["ra_deg"], truth["dec_deg"], unit="deg")
    on_map = spectrum.fit_map([folder / "dl3"], place)
    assert on_map.position.separation(place) < 0.015 * u.deg
    for model in (spectrum.fit_spectrum([folder / "dl3"], place), on_map):
        assert model.spectral_model.amplitude.value == pytest.approx(
            truth["flux_at_1_tev_per_cm2_s_tev"], rel=0.12
        )
        assert model.spectral_model.index.value == pytest.approx(truth["index"], abs=0.2)
    assert "The source at RA" in (folder / "dl3" / "run_7.html").read_text("utf-8")


def test_the_area_counts_the_events_that_ctapipe_selects(made, dl2, tmp_path):
    options = (
        "--gamma-file",
        dl2["refined", "gamma"],
        "--cuts",
        made[0] / "cuts.fits",
        "--no-do-background",
    )
    bins = (
        "--DefaultTrueEnergyBins.true_energy_min=0.03 TeV",
        "--DefaultTrueEnergyBins.true_energy_max=30 TeV",
    )
    run(CtapipesIrfTool, "-c", IRF_CONFIG, *options, *bins, "--output", "theirs.fits", cwd=tmp_path)

    def counts(path):
        area = fits.getdata(path, "EFFECTIVE AREA")[0]
        return area["EFFAREA"][0] @ (area["ENERG_LO"] ** -0.8 - area["ENERG_HI"] ** -0.8)

    assert counts(made[0] / "irf.fits.gz") == pytest.approx(
        counts(tmp_path / "theirs.fits"), rel=0.01
    )


def test_a_small_sample_gives_warnings_and_no_zeros(made):
    with fits.open(made[0] / "irf.fits.gz") as irfs:
        assert (irfs["EFFECTIVE AREA"].data["EFFAREA"] > 0).all()
        assert (irfs["BACKGROUND"].data["BKG"] > 0).all()
        said = [text for text in irfs["WARNINGS"].data["TEXT"] if "more showers" in text]
    assert ["area" in text for text in said] == [True, False]


def test_the_live_time_says_where_it_comes_from(made, tmp_path):
    header = fits.getheader(made[0] / "dl3" / "run_7.fits.gz", "EVENTS")
    assert (header["DEADSRC"], header["ONTIMSRC"]) == ("estimated", "observation block")
    assert header["LIVETIME"] == pytest.approx(60, rel=0.02)
    path = edited(made, tmp_path, column(BLOCK, "actual_duration", lambda old: old * np.nan))
    header = fits.getheader(store(made[0], path, tmp_path, "--dead-time", "10 ms"), "EVENTS")
    assert (header["DEADSRC"], header["ONTIMSRC"]) == ("stated", "first and last event")
    assert header["LIVETIME"] == pytest.approx(60 - 601 * 0.01, rel=0.01)


def test_the_drive_logs_stand_in_for_the_block(made, tmp_path):
    unknown = column(BLOCK, "subarray_pointing_frame", lambda old: 0 * old - 1)
    ours, theirs = (
        fits.getheader(path, "EVENTS")
        for path in (
            store(made[0], edited(made, tmp_path, unknown), tmp_path),
            made[0] / "dl3" / "run_7.fits.gz",
        )
    )
    assert [ours["RA_PNT"], ours["DEC_PNT"]] == pytest.approx(
        [theirs["RA_PNT"], theirs["DEC_PNT"]], abs=0.002
    )
    path = edited(
        made, tmp_path, unknown, lambda h5file: h5file.remove_node("/dl0", recursive=True)
    )
    with pytest.raises(ToolConfigurationError, match="tracks no point"):
        store(made[0], path, tmp_path / "none")


def test_what_differs_from_the_irfs_is_refused(made, dl2, tmp_path):
    folder, output = made[0], tmp_path / "dl3"
    other = cuts(
        tmp_path,
        dl2["refined", "gamma"],
        "other.fits",
        "--GhPercentileCutCalculator.target_percentile=50",
    )
    stopped = column("/dl1/event/subarray/trigger", "time", lambda old: old[[0] * len(old)])
    singles = "--ShowerModel3DReconstructor.picture_threshold_pe=9"
    for source, options, cause in [
        (
            apply(folder / "run.dl1.h5", tmp_path / "paper.h5", "paper"),
            [],
            "model: paper and refined",
        ),
        (apply(folder / "run.dl1.h5", tmp_path / "hard.h5", "refined", singles), [], "settings_id"),
        (folder / "run.h5", ["--cuts", other], "other cuts"),
        (folder / "run.dl1.h5", [], "no events with results"),
        (dl2["refined", "gamma"], [], "is simulated"),
        (edited(made, tmp_path, stopped), [], "no usable event times"),
        (
            folder / "run.h5",
            ["-i", shutil.copy(folder / "run.h5", tmp_path / "twin.h5")],
            "obs_id of its own",
        ),
    ]:
        with pytest.raises(ToolConfigurationError, match=cause):
            store(folder, source, output, *options)
        assert not output.exists()


def test_other_telescopes_and_another_zenith_get_a_warning(made, tmp_path, capsys):
    three = apply(made[0] / "run.dl1.h5", tmp_path / "three.h5", "refined", "-t", 1, 2, 3)
    with fits.open(made[0] / "irf.fits.gz") as irfs:
        irfs[0].header["ZEN_PNT"] = 40.0
        irfs.writeto(tmp_path / "irf.fits.gz")
    store(tmp_path, three, tmp_path / "dl3")
    said = capsys.readouterr().err
    assert "telescopes [1, 2, 3]" in said
    assert "nearest IRFs at 40°" in said
