"""A calibration is never applied silently where it does not hold."""

import json
from copy import deepcopy

import astropy.units as u
import pytest
from astropy.coordinates import EarthLocation
from support.data import ENERGY, GAMMANESS
from support.events import fit, fresh, make_event, parts, rebuilt

from ctapipe_3dmodel.calibration.choice import shipped_calibration
from ctapipe_3dmodel.engine.containers import PARTICLE_TYPE


def assert_no_energy(reconstructor, event, caplog, cause):
    for _ in range(3):
        copy = fresh(event)
        assert fit(reconstructor, copy).is_valid
        assert not copy.dl2.stereo.energy[ENERGY].is_valid
    (record,) = caplog.records
    assert cause in record.message
    assert "ctapipe-3dmodel-calibrate" in record.message
    return copy


@pytest.mark.parametrize(
    "traits", [{"picture_threshold_pe": [("id", 2, 10)]}, {"cherenkov_angle": "14 mrad"}]
)
def test_other_fit_settings(build, model, event, caplog, traits):
    event = assert_no_energy(build(model=model, **traits), event, caplog, next(iter(traits)))
    assert event.dl2.stereo[PARTICLE_TYPE][GAMMANESS].is_valid == (model == "paper")


@pytest.fixture(params=["another layout", "not 2200 m"])
def elsewhere(request, subarray):
    if request.param == "another layout":
        return rebuilt(
            subarray, {t: 1.04 * p for t, p in subarray.positions.items()}
        ), request.param
    site = EarthLocation(lon=16.5 * u.deg, lat=-23.3 * u.deg, height=2200 * u.m)
    return rebuilt(subarray, location=site), request.param


def test_the_papers_energy_does_not_transfer(build, elsewhere, event, caplog):
    assert_no_energy(build(elsewhere[0]), event, caplog, elsewhere[1])


def test_the_refined_energy_transfers_as_a_first_look(build, elsewhere, event, caplog):
    assert not fit(build(model="refined"), home := fresh(event)).first_look
    travelled = build(elsewhere[0], model="refined")
    assert all(fit(travelled, event).first_look for _ in range(3))
    (record,) = caplog.records
    assert "first look" in record.message
    assert elsewhere[1] in record.message
    assert u.isclose(*(e.dl2.stereo.energy[ENERGY].energy for e in (home, event)), rtol=0.2)


def test_another_telescope_gets_an_energy_once_its_efficiency_is_stated(
    build, subarray, event, caplog
):
    telescope = deepcopy(subarray.tel[1])
    telescope.optics.mirror_area = 2 * telescope.optics.mirror_area
    larger = rebuilt(subarray, descriptions=dict.fromkeys(subarray.tel, telescope))
    assert_no_energy(build(larger, model="refined"), event, caplog, "set optical_efficiency")
    fit(build(model="refined"), home := fresh(event))
    assert fit(build(larger, model="refined", optical_efficiency=0.5), event).first_look
    assert u.isclose(*(e.dl2.stereo.energy[ENERGY].energy for e in (home, event)), rtol=0.06)
    assert event.dl2.stereo[PARTICLE_TYPE][GAMMANESS].is_valid  # of the general calibration


def test_another_mirror(build, model, event, caplog, tmp_path):
    content = json.loads(shipped_calibration(model).read_text())
    content["instrument"]["telescopes"] = [
        t | {"mirror_area_m2": 140} for t in content["instrument"]["telescopes"]
    ]
    (path := tmp_path / "other.json").write_text(json.dumps(content))
    assert_no_energy(build(model=model, calibration_file=path), event, caplog, "other telescopes")


def test_a_zenith_beyond_the_range(build, model, event, caplog):
    images, pointings = parts(event)
    low = make_event(images, dict.fromkeys(pointings, (12 * u.deg, 180 * u.deg)))
    assert_no_energy(build(model=model), low, caplog, "zenith_deg 0 to 7")


def test_part_of_the_array_gets_an_energy(build, model, subarray, event, caplog):
    assert fit(build(subarray.select_subarray([1, 2, 4]), model=model), event).telescopes == [
        1,
        2,
        4,
    ]
    assert event.dl2.stereo.energy[ENERGY].is_valid
    assert ("more telescopes than take part" in caplog.text) == (model == "paper")
