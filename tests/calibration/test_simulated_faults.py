"""Simulations get the faults of a corrections file, and then behave like the faulty instrument."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
import tables
from ctapipe.core import ToolConfigurationError
from support.data import (
    GAMMAS,
    GEOMETRY,
    apply,
    assert_same_dl2,
    ours,
    process,
)
from traitlets import TraitError

from ctapipe_3dmodel import ShowerModel3DReconstructor
from ctapipe_3dmodel.calibration.corrections import Corrections, dump_corrections
from ctapipe_3dmodel.calibration.simulated_faults import add_faults
from ctapipe_3dmodel.reconstructor import get_engine

N_PIXELS = 960
PEDESTAL_LEVEL = 2.0
#: The standard deviation of the toy image along one axis, in radians.
IMAGE_WIDTH = 4e-3


@pytest.fixture(scope="module")
def engine(build):
    return get_engine(build(model="refined"))


@pytest.fixture(scope="module")
def nominal(engine):
    return Corrections.fault_free(engine.instrument, engine.tel_ids)


@pytest.fixture(scope="module")
def pixel_x(engine):
    return engine.setup.array.pixels["direction"][:N_PIXELS, 0]


@pytest.fixture(scope="module")
def images_with(engine, nominal):
    """Returns the charges and times of many round images, after they were given some faults."""
    x, y, _ = engine.setup.array.pixels["direction"][:N_PIXELS].T
    mean_light = 100 * np.exp(-(x**2 + y**2) / (2 * IMAGE_WIDTH**2))

    def images_with(**faults):
        rng = np.random.default_rng(0)
        telescopes = [replace(telescope, **faults) for telescope in nominal.telescopes]
        charges = []
        times = []
        for _ in range(200):
            light = rng.poisson(mean_light)
            charge = rng.normal(light + PEDESTAL_LEVEL, np.sqrt(1 + 0.4**2 * light))
            batch = engine.make_blank_batch()._replace(
                charge=charge.astype(np.float32),
                time=rng.normal(20, 0.01, N_PIXELS).astype(np.float32),
                flags=np.zeros(N_PIXELS, np.uint8),
            )
            batch.images["first_charge"] = 0
            batch.events["status"] = 0
            changed = add_faults(engine.setup.array, batch, telescopes)
            charges.append(changed.charge - PEDESTAL_LEVEL)
            times.append(changed.time)
        return np.array(charges), np.array(times)

    return images_with


def write_faults(nominal, path, **faults):
    telescopes = [replace(telescope, **faults) for telescope in nominal.telescopes]
    path.write_text(dump_corrections(replace(nominal, telescopes=telescopes)))
    return path


@pytest.mark.parametrize("efficiency", [0.6, 1.3])
def test_another_efficiency_scales_the_light_and_keeps_the_noise(images_with, efficiency):
    before, _ = images_with()
    after, _ = images_with(light_yield=efficiency)
    is_bright = before.mean(axis=0) > 10
    is_empty = before.mean(axis=0) < 0.2
    assert after[:, is_bright].sum() / before[:, is_bright].sum() == pytest.approx(efficiency, 0.01)
    assert after[:, is_empty].std() == pytest.approx(1, abs=0.02)
    if efficiency < 1:
        expected_variance = 1 + (1 + 0.4**2) * after[:, is_bright].mean(axis=0)
        variance_ratio = after[:, is_bright].var(axis=0) / expected_variance
        assert variance_ratio.mean() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("blur_mrad", [1.0, 2.5])
def test_a_wider_psf_adds_its_variance_and_keeps_the_light(images_with, pixel_x, blur_mrad):
    before = images_with()[0].mean(axis=0)
    after = images_with(extra_blur_mrad=blur_mrad)[0].mean(axis=0)
    is_near = np.abs(pixel_x) < 5 * IMAGE_WIDTH
    added_variance = (after - before)[is_near] @ pixel_x[is_near] ** 2 / before.sum()
    assert after.sum() == pytest.approx(before.sum(), rel=0.005)
    assert added_variance == pytest.approx((1e-3 * blur_mrad) ** 2, rel=0.1)


def test_the_delays_differ_from_the_measured_ones_by_their_error(images_with):
    charges, times = images_with(pixel_delay_ns=[3.0] * N_PIXELS, delay_error_ns=0.5)
    delays = times[:, charges.mean(axis=0) > 30] - 20
    assert delays.mean() == pytest.approx(3, abs=0.15)
    assert delays.std() == pytest.approx(0.5, rel=0.25)


@pytest.mark.slow
def test_both_tools_add_the_same_faults_and_record_the_runs_checksum(nominal, tmp_path):
    faults = {"light_yield": 0.7, "extra_blur_mrad": 1.0, "pixel_delay_ns": [1.0] * N_PIXELS}
    path = write_faults(nominal, tmp_path / "check.json", **faults)
    options = (f"--{GEOMETRY}.simulated_faults_file={path}", "-m", 30)
    applied = apply(GAMMAS, tmp_path / "apply.h5", "refined", *options)
    assert_same_dl2(applied, process(GAMMAS, tmp_path / "process.h5", "refined", *options))
    of_run = get_engine(ShowerModel3DReconstructor.from_file(GAMMAS, corrections_file=path))
    assert set(ours(applied)[f"{GEOMETRY}_corrections"]) == {
        f"simulated {of_run.provenance.corrections}"
    }


def test_faults_that_their_corrections_undo_change_nothing(nominal, dl2, tmp_path):
    faults = {"pointing_altitude_deg": 0.3, "time_scale": 2.0, "pixel_gain": [1.5] * N_PIXELS}
    path = write_faults(nominal, tmp_path / "check.json", **faults)
    option = f"--{GEOMETRY}.simulated_faults_file={path}"
    rows = ours(apply(GAMMAS, tmp_path / "apply.h5", "refined", option, "-m", 30))
    nominal_rows = ours(dl2["refined", "gamma"])[:30]
    np.testing.assert_array_equal(rows[f"{GEOMETRY}_alt"], nominal_rows[f"{GEOMETRY}_alt"])


def test_faults_are_not_simulated_together_with_corrections(build, nominal, tmp_path):
    path = write_faults(nominal, tmp_path / "check.json", light_yield=0.7)
    with pytest.raises(TraitError, match="both set"):
        build(corrections_file=path, simulated_faults_file=path)


def test_faults_are_not_added_to_an_observed_run(nominal, tmp_path):
    path = write_faults(nominal, tmp_path / "check.json", light_yield=0.7)
    observed = shutil.copyfile(GAMMAS, tmp_path / "observed.h5")
    with tables.open_file(observed, "a") as h5file:
        h5file.remove_node("/configuration/simulation", recursive=True)
    with pytest.raises(ToolConfigurationError, match="input is an observed run"):
        ShowerModel3DReconstructor.from_file(observed, simulated_faults_file=path)
