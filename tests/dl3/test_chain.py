"""From the demo showers to a spectrum, through the tools."""

import shutil
from pathlib import Path
from typing import NamedTuple

import astropy.units as u
import numpy as np
import pytest
import tables
from astropy.coordinates import SkyCoord
from astropy.io import fits
from ctapipe.core import ToolConfigurationError
from ctapipe.io import read_table
from ctapipe.tools.compute_irf import IrfTool as CtapipesIrfTool
from ctapipe.tools.optimize_event_selection import EventSelectionOptimizer
from support.data import GAMMAS, PROTONS, apply, run
from support.misaligned import editable_copy

from ctapipe_3dmodel.mock_run import mock_run
from ctapipe_3dmodel.resources import RESOURCES
from ctapipe_3dmodel.tools.dl3 import DL3Tool
from ctapipe_3dmodel.tools.irf import IrfTool

gammapy_fits = pytest.importorskip("gammapy_fits", reason="needs gammapy")
spectrum_errors = pytest.importorskip("spectrum_errors", reason="needs gammapy")

IRF_CONFIG = RESOURCES / "workflow" / "irf.yaml"
BLOCK = "/configuration/observation/observation_block"


class Chain(NamedTuple):
    #: Holds run.dl1.h5, run.h5, cuts.fits, irf.fits.gz and the store dl3.
    folder: Path
    #: What mock_run has returned.
    truth: dict


def make_cuts(gammas, path, *options):
    method = "--EventSelectionOptimizer.optimization_algorithm=PercentileCuts"
    arguments = ["-c", IRF_CONFIG, "--gamma-file", gammas, method, "--output", path, *options]
    run(EventSelectionOptimizer, *arguments, cwd=path.parent)
    return path


def store(folder, dl2_path, output, *options):
    """Run the DL3 tool with the IRFs of a folder, and return the run's file."""
    run(DL3Tool, "-i", dl2_path, "--irf", "irf.fits.gz", "-o", output, *options, cwd=folder)
    return output / "run_7.fits.gz"


@pytest.fixture(scope="module")
def chain(tmp_path_factory, dl2):
    folder = tmp_path_factory.mktemp("dl3")
    uncompressed_gammas = editable_copy(GAMMAS, folder / "gammas.dl1.h5")
    truth = mock_run([uncompressed_gammas, PROTONS], folder / "run.dl1.h5")
    apply(folder / "run.dl1.h5", folder / "run.h5", "refined")

    cuts = make_cuts(dl2["refined", "gamma"], folder / "cuts.fits")
    samples = ["-g", dl2["refined", "gamma"], "-p", dl2["refined", "proton"]]
    run(IrfTool, "-q", *samples, "--cuts", cuts, "-o", "irf.fits.gz", cwd=folder)
    source = f"{truth['ra_deg']} {truth['dec_deg']}"
    store(folder, folder / "run.h5", folder / "dl3", "--cuts", "cuts.fits", "--source", source)
    return Chain(folder, truth)


@pytest.fixture
def run_copy(chain, tmp_path):
    return shutil.copyfile(chain.folder / "run.h5", tmp_path / "run.h5")


def change_column(path, table_path, name, change):
    with tables.open_file(path, "a") as h5file:
        table = h5file.get_node(table_path)
        table.modify_column(column=change(table.col(name)), colname=name)


@pytest.mark.slow
def test_gammapy_finds_the_sources_spectrum_and_place(chain):
    truth = chain.truth
    stores = [chain.folder / "dl3"]
    position = SkyCoord(truth["ra_deg"], truth["dec_deg"], unit="deg")
    on_map = gammapy_fits.fit_map(stores, position)
    assert on_map.position.separation(position) < 0.015 * u.deg
    # The 200 showers of the demo file follow their power law only roughly.
    thrown = spectrum_errors.fit_thrown_spectrum(GAMMAS, stores, position)
    for source in (gammapy_fits.fit_spectrum(stores, position), on_map):
        assert source.spectral_model.amplitude.value == pytest.approx(thrown.flux, rel=0.12)
        assert source.spectral_model.index.value == pytest.approx(thrown.index, abs=0.2)


def test_the_clean_run_has_a_page_with_its_source_and_no_warning(chain):
    page = (chain.folder / "dl3" / "run_7.html").read_text("utf-8")
    assert "No problem was found" in page
    assert "The source at RA" in page
    assert page.count("<img") == 2
    significance = fits.getdata(chain.folder / "dl3" / "obs-index.fits.gz")["SIGNIFICANCE"][0]
    assert significance > 15
    assert f"{significance:.1f} σ" in page


@pytest.mark.slow
def test_the_area_counts_the_events_that_ctapipe_selects(chain, dl2, tmp_path):
    gammas = dl2["refined", "gamma"]
    arguments = [
        f"--config={IRF_CONFIG}",
        f"--gamma-file={gammas}",
        f"--cuts={chain.folder / 'cuts.fits'}",
        "--no-do-background",
        "--DefaultTrueEnergyBins.true_energy_min=0.03 TeV",
        "--DefaultTrueEnergyBins.true_energy_max=30 TeV",
        "--output=theirs.fits",
    ]
    run(CtapipesIrfTool, *arguments, cwd=tmp_path)

    # ctapipe divides by the power law of the run header, and we by the thrown histogram.
    theirs = fits.getdata(tmp_path / "theirs.fits", "EFFECTIVE AREA")[0]
    power_law = (theirs["ENERG_LO"] ** -0.8 - theirs["ENERG_HI"] ** -0.8) / (0.03**-0.8 - 30**-0.8)
    ours = fits.getdata(chain.folder / "irf.fits.gz", "EFFECTIVE AREA")[0]
    (thrown,) = read_table(gammas, "/simulation/service/shower_distribution")
    centres = np.sqrt(thrown["bins_energy"][1:] * thrown["bins_energy"][:-1])
    edges = np.append(ours["ENERG_LO"], ours["ENERG_HI"][-1])
    histogram, _ = np.histogram(centres, edges, weights=thrown["histogram"].sum(axis=1))
    assert ours["EFFAREA"][0] @ histogram == pytest.approx(
        theirs["EFFAREA"][0] @ power_law * thrown["n_entries"], rel=0.01
    )


def test_a_small_sample_gives_warnings_and_no_zeros(chain):
    with fits.open(chain.folder / "irf.fits.gz") as irfs:
        assert (irfs["EFFECTIVE AREA"].data["EFFAREA"] > 0).all()
        assert (irfs["BACKGROUND"].data["BKG"] > 0).all()
        warnings = [text for text in irfs["WARNINGS"].data["TEXT"] if "more showers" in text]
    assert ["area" in text for text in warnings] == [True, False]


def test_the_live_time_says_where_it_comes_from(chain, run_copy, tmp_path, without_gammapy):
    header = fits.getheader(chain.folder / "dl3" / "run_7.fits.gz", "EVENTS")
    assert (header["DEADSRC"], header["ONTIMSRC"]) == ("estimated", "observation block")
    assert header["LIVETIME"] == pytest.approx(60, rel=0.02)

    change_column(run_copy, BLOCK, "actual_duration", lambda old: old * np.nan)
    header = fits.getheader(
        store(chain.folder, run_copy, tmp_path, "--dead-time", "10 ms"), "EVENTS"
    )
    assert (header["DEADSRC"], header["ONTIMSRC"]) == ("stated", "first and last event")
    assert header["LIVETIME"] == pytest.approx(60 - 601 * 0.01, rel=0.01)


def test_the_drive_logs_stand_in_for_the_block(chain, run_copy, tmp_path, without_gammapy):
    change_column(run_copy, BLOCK, "subarray_pointing_frame", lambda old: np.full_like(old, -1))
    from_logs = fits.getheader(store(chain.folder, run_copy, tmp_path), "EVENTS")
    from_block = fits.getheader(chain.folder / "dl3" / "run_7.fits.gz", "EVENTS")
    for keyword in ("RA_PNT", "DEC_PNT"):
        assert from_logs[keyword] == pytest.approx(from_block[keyword], abs=0.002)

    with tables.open_file(run_copy, "a") as h5file:
        h5file.remove_node("/dl0", recursive=True)
    with pytest.raises(ToolConfigurationError, match="tracks no point"):
        store(chain.folder, run_copy, tmp_path / "none")


@pytest.mark.slow
def test_what_differs_from_the_irfs_is_refused(chain, dl2, run_copy, tmp_path):
    dl1_run = chain.folder / "run.dl1.h5"
    dl2_run = chain.folder / "run.h5"
    other_efficiency = "--GhPercentileCutCalculator.target_percentile=50"
    other_cuts = make_cuts(dl2["refined", "gamma"], tmp_path / "other.fits", other_efficiency)
    other_cleaning = "--ShowerModel3DReconstructor.picture_threshold_pe=9"
    change_column(run_copy, "/dl1/event/subarray/trigger", "time", lambda old: old[[0] * len(old)])
    twin = shutil.copy(dl2_run, tmp_path / "twin.h5")
    cases = [
        (apply(dl1_run, tmp_path / "paper.h5", "paper"), [], "model: paper and refined"),
        (apply(dl1_run, tmp_path / "hard.h5", "refined", other_cleaning), [], "settings_id"),
        (dl2_run, ["--cuts", other_cuts], "other cuts"),
        (dl1_run, [], "no events with results"),
        (dl2["refined", "gamma"], [], "is simulated"),
        (run_copy, [], "no usable event times"),
        (dl2_run, ["-i", twin], "obs_id of its own"),
    ]
    for path, options, cause in cases:
        with pytest.raises(ToolConfigurationError, match=cause):
            store(chain.folder, path, tmp_path / "dl3", *options)
        assert not (tmp_path / "dl3").exists()


@pytest.mark.slow
def test_other_telescopes_and_another_zenith_get_a_warning(
    chain, tmp_path, capsys, without_gammapy
):
    three = apply(chain.folder / "run.dl1.h5", tmp_path / "three.h5", "refined", "-t", 1, 2, 3)
    with fits.open(chain.folder / "irf.fits.gz") as irfs:
        irfs[0].header["ZEN_PNT"] = 40.0
        irfs.writeto(tmp_path / "irf.fits.gz")
    store(tmp_path, three, tmp_path / "dl3")
    log = capsys.readouterr().err
    assert "telescopes [1, 2, 3]" in log
    assert "nearest IRFs at 40°" in log
