"""The paper's thresholds against what ctapipe's extractors read for 7 and 5 photoelectrons."""

import numpy as np
import pytest
from astropy.io import fits
from ctapipe.core import ToolConfigurationError
from ctapipe.io import read_table
from support.data import GAMMAS, GEOMETRY, apply, ours

from ctapipe_3dmodel.core.camera.cleaning import PAPER_CLEANING
from ctapipe_3dmodel.irf.provenance import SampleProvenance, require_same_reconstruction
from ctapipe_3dmodel.reconstructor import get_engine

UNSCALED_CLEANING = PAPER_CLEANING._replace(scales_thresholds=False)


def read_thresholds(dl2_path):
    table = read_table(dl2_path, f"/dl2/event/telescope/impact/{GEOMETRY}/tel_001")
    names = ("picture_threshold", "boundary_threshold")
    return [np.nanmedian(table[f"{GEOMETRY}_tel_impact_{name}"]) for name in names]


def toy_thresholds(toy, level, width, time, rule=PAPER_CLEANING):
    batch = toy.batch(toy.shower() + toy.noise(level, width), time=time)
    return toy.prepare(batch, rule).cleaned.thresholds[0]


def random_times(toy):
    return np.random.default_rng(1).uniform(0, 40, toy.n_pixels)


def test_the_thresholds_are_what_the_demo_files_extractor_reads(dl2):
    charge = read_table(GAMMAS, "/dl1/event/telescope/images/tel_001")["image"]
    true_charge = read_table(GAMMAS, "/simulation/event/telescope/images/tel_001")["true_image"]
    readings = [charge[true_charge == count].mean() for count in (7, 5)]
    assert readings[0] < 6.2
    assert read_thresholds(dl2["paper", "gamma"]) == pytest.approx(readings, abs=0.3)


def test_a_threshold_of_the_user_is_taken_as_given(tmp_path):
    options = [f"--{GEOMETRY}.picture_threshold_pe=7", "-m", 20]
    output = apply(GAMMAS, tmp_path / "out.h5", "paper", *options)
    assert read_thresholds(output) == [7, 5]
    assert not ours(output)[f"{GEOMETRY}_scaled_thresholds"].any()


@pytest.mark.parametrize("traits", [{}, {"picture_threshold_pe": 7, "boundary_threshold_pe": 5}])
def test_setting_the_default_values_changes_the_cleaning_and_warns(build, traits):
    assert ("thresholds" in get_engine(build(**traits)).warn.given) == bool(traits)


def test_irfs_of_the_other_cleaning_are_refused(dl2, tmp_path):
    fixed = apply(GAMMAS, tmp_path / "out.h5", "paper", f"--{GEOMETRY}.picture_threshold_pe=7")
    tel_ids = np.arange(1, 5)
    run = SampleProvenance.from_events(ours(fixed), tel_ids)
    simulation = SampleProvenance.from_events(ours(dl2["paper", "gamma"]), tel_ids)
    irfs = SampleProvenance.from_header(fits.Header(simulation.to_cards()))
    require_same_reconstruction(simulation, irfs, "The two")
    with pytest.raises(ToolConfigurationError, match="scaled_thresholds"):
        require_same_reconstruction(run, irfs, "The two")


def test_without_a_window_the_thresholds_are_the_published_ones(toy):
    assert list(toy_thresholds(toy, level=0, width=0.8, time=0.0)) == [7, 5]


def test_a_window_on_each_pixels_peak(toy):
    # On the training simulations, LocalPeakWindowSum reads 6.2 and 4.4 p.e. in a faint image.
    thresholds = toy_thresholds(toy, level=1.2, width=0.7, time=random_times(toy))
    assert thresholds == pytest.approx([6.2, 4.4], abs=0.3)


def test_a_short_window_that_all_pixels_share(toy):
    # On the training simulations, GlobalPeakWindowSum reads 4.0 and 2.8 p.e.
    time = toy.noise(level=20, width=1.5, seed=1)
    assert toy_thresholds(toy, level=0, width=0.6, time=time) == pytest.approx([4, 2.8], abs=0.1)


def test_the_thresholds_still_rise_with_the_nsb(toy):
    thresholds = toy_thresholds(toy, level=0, width=2, time=random_times(toy))
    assert thresholds == pytest.approx([5.2 * 2, 3.7 * 2], rel=0.07)


def test_an_offset_is_added_to_the_converted_thresholds(toy):
    time = toy.noise(level=20, width=1.5, seed=1)
    raised = toy_thresholds(toy, level=2, width=0.6, time=time)
    assert raised - toy_thresholds(toy, level=0, width=0.6, time=time) == pytest.approx(2, abs=0.1)


def test_the_cleaning_of_earlier_calibrations_ignores_the_extractor(toy):
    assert list(toy_thresholds(toy, 0, 0.8, random_times(toy), UNSCALED_CLEANING)) == [7, 5]
