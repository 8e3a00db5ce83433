"""A data store follows GADF 0.3, grows night by night, and shows each run on a page."""

import shutil
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time
from ctapipe.core import ToolConfigurationError
from support.data import run
from support.toy import START, ToyRun
from support.toy_irfs import POINT_GAMMAS, make_irfs

from ctapipe_3dmodel.dl3.run_file import write_run_file
from ctapipe_3dmodel.irf.irf_file import read_irfs
from ctapipe_3dmodel.tools.dl3 import DL3Tool

gammapy_data = pytest.importorskip("gammapy.data", reason="needs gammapy")

#: A store with the toy run 5, and the IRFs of that run.
RELEASED = Path(__file__).parents[1] / "released" / "0.2.0"
TIME_KEYWORDS = {"MJDREFI", "MJDREFF", "TIMEUNIT", "TIMESYS", "TIMEREF"}
SITE_KEYWORDS = {"GEOLON", "GEOLAT", "ALTITUDE"}
#: What GADF 0.3 requires of a pointed observation, in its events and in the observation index.
RUN_KEYWORDS = {"OBS_ID", "OBS_MODE", "RA_PNT", "DEC_PNT", "TSTART", "TSTOP", "DEADC"}
EVENT_KEYWORDS = {"ONTIME", "LIVETIME", "EQUINOX", "RADECSYS", "ORIGIN", "TELESCOP", "INSTRUME"}


@pytest.fixture
def add_run(toy_irfs, tmp_path):
    def add_run(obs_id, *options, toy=None, irf=toy_irfs.path):
        toy = toy or ToyRun.draw(rate=10, seed=obs_id)
        toy.obs_id = obs_id
        path = toy.write(tmp_path / f"{obs_id}.dl2.h5")
        run(DL3Tool, "-i", path, "--irf", irf, "-o", "dl3", *options, cwd=tmp_path)
        return tmp_path / "dl3"

    return add_run


def listed_runs(store):
    observations = gammapy_data.DataStore.from_dir(store).get_observations()
    assert all(len(observation.events.table) > 100 for observation in observations)
    return [observation.obs_id for observation in observations]


def with_source(toy, offset, n_events=150):
    """Put some events on a point above the pointing, and return that point."""
    toy.offsets[:: len(toy.offsets) // n_events] = [offset, 0]
    # The toy run points south of the zenith, so a higher altitude is farther north.
    return toy.target.directional_offset_by(0 * u.deg, offset * u.deg)


def test_the_files_follow_gadf_0_3(add_run, toy_irfs, without_gammapy):
    store = add_run(7)
    for path in [*store.glob("*.fits.gz"), toy_irfs.path]:
        with fits.open(path) as hdus:
            versions = {hdu.header["HDUVERS"] for hdu in hdus if "HDUCLASS" in hdu.header}
        assert versions == {"0.3"}

    header = fits.getheader(store / "run_7.fits.gz", "EVENTS")
    assert set(header) >= RUN_KEYWORDS | EVENT_KEYWORDS | TIME_KEYWORDS | SITE_KEYWORDS
    assert header["TIMESYS"] == "TT"
    for suffix, seconds in (("OBS", 0), ("END", 60)):
        date = Time(f"{header[f'DATE-{suffix}']} {header[f'TIME-{suffix}']}", scale="tt")
        assert (date - START).to_value(u.s) == pytest.approx(seconds, abs=0.002)

    index = Table.read(store / "obs-index.fits.gz")
    assert set(index.colnames) >= RUN_KEYWORDS
    assert set(index.meta) >= TIME_KEYWORDS | SITE_KEYWORDS
    assert index.meta["GEOLAT"] == pytest.approx(-23.27, abs=0.01)
    assert "need gammapy" in (store / "run_7.html").read_text("utf-8")


def test_the_background_is_per_observation_time(read_toy_run, toy_irfs, tmp_path):
    stored_run = read_toy_run(ToyRun.draw(rate=10), dead_time=0.03)
    observation = gammapy_data.Observation.read(write_run_file(tmp_path, stored_run))
    live_time = observation.observation_live_time_duration.to_value(u.s)
    assert live_time == pytest.approx(42, abs=2)
    counts = observation.bkg.data.sum() * observation.observation_time_duration.to_value(u.s)
    per_live_time = read_irfs(toy_irfs.path).hdus["bkg"].data["BKG"].sum()
    assert counts == pytest.approx(per_live_time * live_time, rel=1e-4)
    assert toy_irfs.hdus["bkg"].data["BKG"].sum() == per_live_time


def test_a_second_night_is_added_and_a_run_is_replaced_only_on_request(add_run, without_gammapy):
    add_run(7)
    store = add_run(8)
    assert listed_runs(store) == [7, 8]
    with pytest.raises(ToolConfigurationError, match=r"run_7\.fits\.gz exists"):
        add_run(7)

    add_run(7, "--overwrite", "--dead-time", "10 ms")
    assert listed_runs(store) == [7, 8]
    assert Table.read(store / "obs-index.fits.gz")["DEADC"] == pytest.approx([0.9, 1], abs=0.02)
    assert (store / "index.html").read_text("utf-8").count("<a href") == 2


def test_an_unusable_run_does_not_replace_its_stored_version(add_run, without_gammapy, capsys):
    add_run(7)
    unusable = ToyRun.draw(rate=10)
    unusable.telescope_clocks = {4: 37.0}
    assert listed_runs(add_run(7, "--overwrite", "--skip-unusable", toy=unusable)) == [7]
    assert "keeps its earlier version" in capsys.readouterr().err


@pytest.mark.slow
def test_runs_that_gammapy_would_skip_are_named(add_run, without_gammapy, tmp_path, capsys):
    add_run(7)
    add_run(8, irf=make_irfs(tmp_path, POINT_GAMMAS).path)
    assert "runs [8] have no background" in capsys.readouterr().err


def test_a_removed_file_leaves_the_index_with_a_warning(add_run, without_gammapy, capsys):
    (add_run(7) / "run_7.fits.gz").unlink()
    assert listed_runs(add_run(8)) == [8]
    assert "runs [7] are no longer in the store" in capsys.readouterr().err


def test_the_store_of_another_program_is_not_touched(add_run, tmp_path):
    (tmp_path / "dl3").mkdir()
    index = Table({"OBS_ID": [1]}, meta={"EXTNAME": "OBS_INDEX"})
    index.write(tmp_path / "dl3" / "obs-index.fits.gz")
    with pytest.raises(ToolConfigurationError, match="another program has written it"):
        add_run(7, "--overwrite")


def test_the_store_and_the_irfs_of_release_0_2_0_stay_usable(add_run, tmp_path, without_gammapy):
    shutil.copytree(RELEASED / "dl3", tmp_path / "dl3")
    store = add_run(7, irf=RELEASED / "irf.fits.gz")
    assert listed_runs(store) == [5, 7]
    with fits.open(store / "run_7.fits.gz") as new, fits.open(RELEASED / "irf.fits.gz") as old:
        assert new["EVENTS"].header["N_WARN"] == 0
        assert new["PSF"].header["HDUVERS"] == "0.3"
        for name in ("EFFECTIVE AREA", "ENERGY DISPERSION", "PSF"):
            assert fits.TableDataDiff(new[name].data, old[name].data).identical


def test_the_options_for_the_good_time_reach_the_run(add_run, tmp_path, without_gammapy, capsys):
    (tmp_path / "good.csv").write_text("7, 10, 50\n70, 0, 5\n")
    toy = ToyRun.draw()
    toy.keep((toy.seconds < 20) | (toy.seconds > 30))
    store = add_run(7, "--good-time", "good.csv", "--no-automatic-cuts", toy=toy)
    header = fits.getheader(store / "run_7.fits.gz", "EVENTS")
    assert (header["ONTIME"], header["USERGTI"], header["AUTOCUTS"]) == (40, True, False)
    log = capsys.readouterr().err
    assert "intervals for the runs [70]" in log
    assert "No showers were recorded" in log
    assert "No showers were recorded" in (store / "run_7.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("offset", "is_given", "method"),
    [(0.7, False, "reflected regions"), (0.0, True, "regions around it")],
)
@pytest.mark.slow
def test_the_quick_look_finds_a_source(read_toy_run, tmp_path, offset, is_given, method):
    from ctapipe_3dmodel.dl3.significance import ON_RADIUS, search_for_source

    toy = ToyRun.draw(rate=200)
    source = with_source(toy, offset)
    path = write_run_file(tmp_path, read_toy_run(toy))
    search = search_for_source(path, source if is_given else None)
    assert search.position.separation(source) < ON_RADIUS
    assert method in search.theta_squared.method
    counts = search.theta_squared.sum_on_region()
    assert counts.n_sig == pytest.approx(0.95 * 150, abs=4 * np.sqrt(counts.n_bkg))
    assert search.significance > 8

    sky_map = search.significance_map
    elsewhere = sky_map.data[sky_map.geom.separation(source) > 0.3 * u.deg]
    assert np.nanstd(elsewhere) == pytest.approx(1, abs=0.15)
    assert abs(np.nanmean(elsewhere)) < 0.3
