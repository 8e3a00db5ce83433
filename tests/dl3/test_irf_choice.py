"""A run gets the IRFs that suit it best, and a warning for each way in which they differ."""

from dataclasses import replace

import astropy.units as u
import pytest
from astropy.io import fits
from ctapipe.core import ToolConfigurationError
from support.toy import ToyRun
from support.toy_irfs import DIFFUSE_GAMMAS, POINT_GAMMAS, make_irfs

from ctapipe_3dmodel.dl3.irf_choice import check_source_offset, choose_irfs, require_distinct_irfs
from ctapipe_3dmodel.dl3.run_file import write_run_file
from ctapipe_3dmodel.irf.provenance import SampleProvenance, describe_differences

DIVERGENCES = (1.0, -1.0, 1.0, -1.0)


def diverge(seconds, tel_id):
    return 0 * seconds + DIVERGENCES[tel_id - 1]


def variant(irfs, zenith=20.0, azimuth=180.0, corrections="", tel_ids=(1, 2, 3, 4)):
    labels = irfs.provenance.labels | {"corrections": frozenset([corrections])}
    provenance = replace(irfs.provenance, labels=labels, tel_ids=frozenset(tel_ids))
    return replace(irfs, provenance=provenance, zenith=zenith, azimuth=azimuth)


@pytest.fixture
def toy():
    return ToyRun.draw(rate=10)


@pytest.mark.parametrize(
    ("provenance", "message"),
    [
        ({"corrections": "check.json#0000abcd"}, "simulated_faults_file"),
        ({"atmosphere": "winter.ecsv#0000abcd"}, "winter.ecsv"),
        ({"optical_efficiency": "0.8"}, "threshold differs"),
        ({"corrections": "nothing_found.json#00000000"}, None),
        ({"atmosphere": "renamed.ecsv#00000002"}, None),
    ],
)
def test_another_reconstruction_is_reported(read_toy_run, toy, provenance, message):
    toy.provenance = provenance
    warnings = read_toy_run(toy).warnings
    assert [message in warning for warning in warnings] == ([True] if message else [])


def test_a_run_that_is_only_partly_corrected_differs_from_both_irfs(toy_irfs):
    corrected = variant(toy_irfs, corrections="a.json#0000abcd").provenance
    mixed = SampleProvenance.join([corrected, toy_irfs.provenance], "the run")
    for irfs in (corrected, toy_irfs.provenance):
        assert len(describe_differences(mixed, irfs, ("the run", "its IRFs"))) == 1


def test_another_minimum_number_of_images_is_reported(read_toy_run, toy):
    toy.keep(toy.telescopes.sum(axis=1) >= 3)
    (warning,) = read_toy_run(toy).warnings
    assert "at least 3 images for the run, but at least 2 for its IRFs" in warning


def test_the_header_has_the_telescopes_of_the_run(read_toy_run, toy, tmp_path):
    toy.telescopes[:, 3] = False
    toy.keep(toy.telescopes.sum(axis=1) > 1)
    run = read_toy_run(toy)
    (warning,) = run.warnings
    assert "telescopes [1, 2, 3], and its IRFs [1, 2, 3, 4]" in warning
    header = fits.getheader(write_run_file(tmp_path, run), "EVENTS")
    assert (header["TELLIST"], header["N_TELS"]) == ("1,2,3", 3)


def test_a_telescope_that_hardly_takes_part_is_reported(read_toy_run, toy):
    toy.telescopes[:, 3] = False
    toy.telescopes[::20, 3] = True
    toy.keep(toy.telescopes.sum(axis=1) > 1)
    (warning,) = read_toy_run(toy).warnings
    assert "telescopes [4] take part far more rarely" in warning


def test_another_layout_is_reported(read_toy_run, toy, toy_irfs):
    moved = toy_irfs.telescopes | {2: toy_irfs.telescopes[2]._replace(position_m=[0, 0, 0])}
    (warning,) = read_toy_run(toy, [replace(toy_irfs, telescopes=moved)]).warnings
    assert "telescope 2 has a different position" in warning


def test_divergent_and_parallel_pointing_are_told_apart(read_toy_run, toy, tmp_path):
    divergent_irfs = make_irfs(tmp_path, POINT_GAMMAS.but(divergences=DIVERGENCES))
    (warning,) = read_toy_run(toy, [divergent_irfs]).warnings
    assert "0.00° from the mean of the array in the run, and 1.00°" in warning
    toy.drive_error = diverge
    (warning,) = read_toy_run(toy).warnings
    assert "1.00° from the mean of the array in the run, and 0.00°" in warning
    assert read_toy_run(toy, [divergent_irfs]).warnings == []


def test_drive_logs_beside_the_blocks_pointing_are_reported(read_toy_run, toy):
    toy.drive_error = lambda seconds, tel_id: 0 * seconds + 0.5
    (warning,) = read_toy_run(toy).warnings
    assert "drive logs point 0.50° from" in warning


def test_drive_logs_can_come_from_another_file(read_toy_run, toy, tmp_path):
    toy.drive_error = diverge
    monitoring = toy.write(tmp_path / "with_logs.h5")
    toy.drive_error = None
    (warning,) = read_toy_run(toy, monitoring_paths=[monitoring]).warnings
    assert "divergent" in warning


def test_the_zenith_angle_comes_before_telescopes_and_corrections(toy_irfs):
    nominal = variant(toy_irfs)
    north = variant(toy_irfs, azimuth=0)
    low = variant(toy_irfs, zenith=45)
    corrected = variant(toy_irfs, zenith=22, corrections="simulated a.json#0000abcd")
    three_telescopes = variant(toy_irfs, tel_ids=(1, 2, 3))
    all_irfs = [corrected, three_telescopes, low, north, nominal]
    require_distinct_irfs(all_irfs)

    corrected_run = variant(toy_irfs, corrections="a.json#0000abcd").provenance
    other_run = variant(toy_irfs, corrections="b.json#00001234").provenance
    assert choose_irfs(all_irfs, nominal.provenance, 22, 170) is nominal
    assert choose_irfs(all_irfs, nominal.provenance, 22, 350) is north
    assert choose_irfs(all_irfs, corrected_run, 20, 180) is corrected
    assert choose_irfs(all_irfs, corrected_run, 44, 180) is low
    assert choose_irfs(all_irfs, other_run, 22, 180) is nominal
    assert choose_irfs(all_irfs, three_telescopes.provenance, 20, 180) is three_telescopes
    with pytest.raises(ToolConfigurationError, match="same pointing"):
        require_distinct_irfs([north, variant(toy_irfs, azimuth=360)])


def test_a_source_where_the_irfs_do_not_hold_is_reported(read_toy_run, toy, tmp_path):
    source = toy.target.directional_offset_by(0 * u.deg, 1.5 * u.deg)
    (warning,) = read_toy_run(toy, source=source).warnings
    assert "1.5° off axis, and the IRFs hold for 0.5°" in warning
    ring_irfs = make_irfs(tmp_path, DIFFUSE_GAMMAS.but(cone=(1, 2), n_showers=5000))
    has_warning = [bool(check_source_offset(offset, ring_irfs)) for offset in (0.2, 1.5, 2.2)]
    assert has_warning == [True, False, True]
    assert "Check --source" in check_source_offset(96.6, ring_irfs)[0]
