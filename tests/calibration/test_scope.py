"""A calibration is never applied silently where it does not hold."""

import json

import astropy.units as u
import pytest
from astropy.coordinates import EarthLocation
from support.data import ENERGY, GAMMANESS
from support.events import fit, fresh, make_event, parts, rebuilt

from ctapipe_3dmodel.calibration.file import shipped_calibration
from ctapipe_3dmodel.containers import PARTICLE_TYPE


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


def test_another_layout(build, model, subarray, event, caplog):
    wider = rebuilt(subarray, {tel_id: 1.1 * place for tel_id, place in subarray.positions.items()})
    assert_no_energy(build(wider, model=model), event, caplog, "another layout")


def test_another_altitude(build, model, subarray, event, caplog):
    higher = rebuilt(
        subarray, location=EarthLocation(lon=0 * u.deg, lat=0 * u.deg, height=2200 * u.m)
    )
    assert_no_energy(build(higher, model=model), event, caplog, "not 2200 m")


def test_another_mirror(build, model, event, caplog, tmp_path):
    content = json.loads(shipped_calibration(model).read_text())
    content["instrument"]["telescopes"] = [
        t | {"mirror_area_m2": 120} for t in content["instrument"]["telescopes"]
    ]
    (path := tmp_path / "other.json").write_text(json.dumps(content))
    assert_no_energy(build(model=model, calibration_file=path), event, caplog, "other telescopes")


def test_a_zenith_beyond_the_range(build, model, event, caplog):
    images, pointings = parts(event)
    low = make_event(images, dict.fromkeys(pointings, (24 * u.deg, 180 * u.deg)))
    assert_no_energy(build(model=model), low, caplog, "zenith_deg 0 to 63")


def test_part_of_the_array_gets_an_energy_and_a_warning(build, model, subarray, event, caplog):
    assert fit(build(subarray.select_subarray([1, 2, 4]), model=model), event).telescopes == [
        1,
        2,
        4,
    ]
    assert event.dl2.stereo.energy[ENERGY].is_valid
    assert "more telescopes than take part" in caplog.text
