"""A simulation from which right IRFs cannot be made is refused with the cause."""

import astropy.units as u
import pytest
from ctapipe.core import ToolConfigurationError
from support.data import GAMMAS, apply, process, table_paths
from support.toy import ToySimulation, edit_table
from support.toy_irfs import POINT_GAMMAS, PROTONS, make_irfs, read_toy, toy_selection

from ctapipe_3dmodel.irf.simulated_sample import read_irf_sample
from ctapipe_3dmodel.irf.view_cone import ViewCone

HEADERS = "/configuration/simulation/run"
HISTOGRAMS = "/simulation/service/shower_distribution"
SMALL = ToySimulation(n_showers=4000)
SMALL_DIFFUSE = SMALL.but(cone=(0, 2), centre_offset=0)
ALWAYS_TRIGGERING = ToySimulation(n_showers=400, reuse=15, energy_range=(0.5, 30))


def read(path, particle="gamma"):
    return read_irf_sample(path, toy_selection(), particle)


def set_columns(path, table_name, **values):
    def edit(table):
        for name, value in values.items():
            table[name] = value

    return edit_table(path, table_name, edit)


@pytest.mark.parametrize("tool", [apply, process])
def test_a_simulation_that_max_events_has_cut_off_is_refused(tool, tmp_path):
    path = tool(GAMMAS, tmp_path / "few.h5", "refined", "--max-events=20")
    with pytest.raises(ToolConfigurationError, match=r"max_events = 20.*without --max-events"):
        read(path)


@pytest.mark.slow
def test_a_limit_that_was_not_reached_does_no_harm(tmp_path):
    path = apply(GAMMAS, tmp_path / "all.h5", "refined", "--max-events=401")
    assert read(path).thrown.info.n_showers == 2400


@pytest.mark.parametrize(
    ("toy", "n_events", "evidence"),
    [
        (SMALL, 400, "events of run 1 end at shower"),
        (ALWAYS_TRIGGERING, 1000, "events of run 1 end at shower"),
        (SMALL.but(azimuths=(0, 0, 0), has_consecutive_ids=True), 300, r"run \d has \d+ triggered"),
        (SMALL.but(n_showers=20_000, azimuths=(0, 0), has_consecutive_ids=True), 2100, "run 2 has"),
        (SMALL.but(azimuths=100 * (0,), has_consecutive_ids=True), 300, "runs have no events"),
    ],
)
def test_events_that_an_earlier_step_has_cut_off_are_missed(toy, n_events, evidence, tmp_path):
    assert len(read_toy(toy, tmp_path).events) > 1.2 * n_events
    with pytest.raises(ToolConfigurationError, match=evidence):
        read(toy.write(tmp_path / "few.h5", n_events))


def test_runs_with_another_reuse_are_complete(tmp_path):
    def keep_first_throws_of_run_2(table):
        table.remove_rows((table["obs_id"] == 2) & (table["event_id"] % 100 >= 2))

    toy = SMALL.but(azimuths=(0, 0), reuse=20, has_histogram=False)
    path = set_columns(toy.write(tmp_path / "gamma.h5"), HEADERS, shower_reuse=[20, 2])
    for name in table_paths(path, "/"):
        if "/event/" in name:
            edit_table(path, name, keep_first_throws_of_run_2)
    assert read(path).thrown.info.n_showers == 2000 * 22


def test_a_job_that_stopped_early_counts_the_showers_of_its_histogram(tmp_path):
    path = set_columns(SMALL.write(tmp_path / "gamma.h5"), HEADERS, n_showers=10_000)
    assert read(path).thrown.info.n_showers == SMALL.n_showers


def test_a_histogram_that_has_lost_showers_is_not_used(tmp_path):
    def halve(table):
        table["histogram"] /= 2

    thrown = read(edit_table(SMALL.write(tmp_path / "gamma.h5"), HISTOGRAMS, halve)).thrown
    assert thrown.count_throws([0.05, 100] * u.TeV) == pytest.approx([SMALL.n_showers])


@pytest.mark.parametrize(
    ("particle", "given_as", "message"),
    [
        ("proton", "gamma", "given as gamma rays"),
        ("gamma", "proton", "given as cosmic rays"),
        ("electron", "proton", r"given as protons.*ids \[1\]"),
        ("proton", "electron", r"given as electrons.*ids \[101\]"),
    ],
)
def test_swapped_particles_are_refused(particle, given_as, message, tmp_path):
    path = SMALL_DIFFUSE.but(particle=particle).write(tmp_path / "sample.h5")
    with pytest.raises(ToolConfigurationError, match=message):
        read(path, given_as)


def test_azimuths_of_0_and_360_are_one_pointing(tmp_path):
    sample = read_toy(SMALL_DIFFUSE.but(azimuths=(360, 0), centre_offset=0.5), tmp_path)
    assert sample.azimuth == 0
    assert sample.directions.centre_offset == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("toy", "headers", "message"),
    [
        (SMALL.but(azimuths=(180, 180.1)), {}, "several pointings"),
        (SMALL.but(cone=(0.399, 0.401)), {}, "point sources at several offsets"),
        (SMALL.but(particle="proton"), {}, "point source, not diffuse"),
        (SMALL_DIFFUSE.but(centre_offset=1), {"min_alt": 70 * u.deg}, "not lie in one view cone"),
        (SMALL.but(azimuths=(0, 0)), {"spectral_index": [-2, -3]}, "differ in spectral_index"),
        (SMALL.but(azimuths=(0, 0)), {"obs_id": 1}, "one simulation header for each"),
        (SMALL, {"energy_range_max": 0.05 * u.TeV}, "fixed energy"),
        (SMALL, {"min_scatter_range": 300 * u.m}, "full disc"),
        (SMALL.but(has_histogram=False), {"n_showers": 100}, "only 100 showers were thrown"),
    ],
)
def test_a_sample_that_cannot_be_counted_is_refused(toy, headers, message, tmp_path):
    path = set_columns(toy.write(tmp_path / "sample.h5"), HEADERS, **headers)
    with pytest.raises(ToolConfigurationError, match=message):
        read(path, toy.particle)


def test_a_cone_without_a_stated_centre_is_taken_around_the_pointing(tmp_path):
    path = SMALL_DIFFUSE.write(tmp_path / "gamma.h5")
    set_columns(path, HEADERS, min_alt=68 * u.deg, max_alt=72 * u.deg)
    assert read(path).directions == ViewCone(0, 2, 0)


@pytest.mark.slow
def test_protons_that_do_not_belong_to_the_gamma_rays(tmp_path):
    protons = PROTONS.but(n_showers=2000)
    with pytest.raises(ToolConfigurationError, match="zenith angle of 40°"):
        make_irfs(tmp_path, POINT_GAMMAS, protons.but(altitude=50))
    with pytest.raises(ToolConfigurationError, match="differ in their model: paper and refined"):
        make_irfs(tmp_path, POINT_GAMMAS, protons.but(provenance={"model": "paper"}))
    protons = protons.but(divergences=(1, -1, 1, -1), provenance={"corrections": "a.json#1"})
    warnings = make_irfs(tmp_path, POINT_GAMMAS, protons).warnings
    assert "corrections" in warnings[0]
    assert "divergent pointing" in warnings[1]
