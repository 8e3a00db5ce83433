import logging

import astropy.units as u
import numba
import pytest
from astropy.coordinates import EarthLocation
from ctapipe.atmosphere import ExponentialAtmosphereDensityProfile
from support.events import rebuilt

from ctapipe_3dmodel import ShowerModel3DReconstructor, hess2_subarray
from ctapipe_3dmodel.engine import ctapipe_import
from ctapipe_3dmodel.engine.containers import TEXT_LENGTH
from ctapipe_3dmodel.engine.engine import OnceOnlyWarnings
from ctapipe_3dmodel.instrument.site import UNKNOWN_FIELD
from ctapipe_3dmodel.reconstructor import get_engine
from ctapipe_3dmodel.resources import RESOURCES


def move_up(subarray, distance):
    site = subarray.reference_location
    higher_site = EarthLocation(lon=site.lon, lat=site.lat, height=site.height + distance)
    return rebuilt(subarray, location=higher_site)


def test_each_topic_gives_one_warning(caplog):
    warn = OnceOnlyWarnings(logging.getLogger(__name__))
    warn("times", "first")
    warn("times", "second")
    warn("pointing", "third")
    assert caplog.messages == ["first", "third"]


def test_the_field_is_the_users_else_the_simulations_else_the_sites(build):
    simulated = (30.0, 0.0, -20.0)
    engine = get_engine(build())
    engine_with_field = get_engine(build(geomagnetic_field_ut=[1, 2, 3]))

    assert engine_with_field.choose_geomagnetic_field(simulated) == (1, 2, 3)
    assert engine.choose_geomagnetic_field(simulated) == simulated
    assert engine.choose_geomagnetic_field(UNKNOWN_FIELD) == (12.5, 0, 25.9)


@pytest.mark.parametrize(
    ("rise", "origin"), [(50 * u.m, "calibration"), (150 * u.m, "built-in Namibia")]
)
def test_a_calibration_lends_its_atmosphere_only_at_its_altitude(subarray, rise, origin):
    reconstructor = ShowerModel3DReconstructor(
        move_up(subarray, rise), calibration_file=RESOURCES / "hess1_paper.json"
    )
    engine = get_engine(reconstructor)

    assert engine.provenance.atmosphere.startswith(f"{origin}#")
    assert engine.setup.air.ground == 1800 + rise.value


def test_the_trigger_level_is_used_only_in_the_array_of_the_calibration(build, subarray):
    def get_trigger_levels(subarray):
        reconstructor = build(
            subarray, model="refined", calibration_file=RESOURCES / "hess1_refined.json"
        )
        return get_engine(reconstructor).setup.array.telescopes["trigger_level"]

    assert (get_trigger_levels(subarray) > 0).all()
    assert (get_trigger_levels(move_up(subarray, 500 * u.m)) == 0).all()


def test_an_unknown_type_of_telescope_takes_the_noise_but_not_the_optics(build):
    reconstructor = build(
        hess2_subarray(), model="refined", calibration_file=RESOURCES / "hess1_refined.json"
    )
    telescopes = get_engine(reconstructor).setup.array.telescopes
    known = telescopes[0]
    unknown = telescopes[4]

    assert unknown["clumping"] == known["clumping"]
    assert unknown["extra_blur2"] == 0 != known["extra_blur2"]


def test_only_the_settings_of_the_fit_change_the_settings_id(build):
    def get_settings_id(**traits):
        return get_engine(build(**traits)).provenance.settings_id

    default_id = get_settings_id()
    assert get_settings_id(charge_width_pe=0.5) != default_id
    assert get_settings_id(optical_blur="1 mrad", optical_efficiency=0.5) == default_id
    assert get_settings_id(cherenkov_angle="0.8594367 deg") == default_id  # 15 mrad


def test_atmospheres_that_differ_by_a_thousandth_get_other_checksums(subarray):
    labels = set()
    for density in [1.250e-3, 1.251e-3] * (u.g / u.cm**3):
        profile = ExponentialAtmosphereDensityProfile(8 * u.km, density)
        labels.add(get_engine(ShowerModel3DReconstructor(subarray, profile)).provenance.atmosphere)
    assert len(labels) == 2


def test_the_efficiencies_are_recorded_within_the_width_of_their_column(build):
    def get_label(efficiency):
        return get_engine(build(optical_efficiency=efficiency)).provenance.optical_efficiency

    assert get_label(0.8) == "0.8"
    assert get_label([("id", 2, 0.7)]) == "1:1 2:0.7 3:1 4:1"

    # These two lists are too long, and differ only in the part that is cut off.
    first = get_label([("type", "*", 0.00123456), ("id", 4, 0.00123457)])
    second = get_label([("type", "*", 0.00123456), ("id", 4, 0.00123458)])
    assert len(first) == len(second) == TEXT_LENGTH
    assert first != second


@pytest.mark.parametrize(("disable_jit", "expected_during_imports"), [(0, []), (1, [False])])
def test_ctapipe_is_imported_specially_only_if_the_compiler_is_off(
    monkeypatch, disable_jit, expected_during_imports
):
    during_imports = []
    monkeypatch.setattr(numba.config, "DISABLE_JIT", disable_jit)
    monkeypatch.setattr(
        ctapipe_import,
        "import_module",
        lambda name: during_imports.append(numba.config.DISABLE_JIT),
    )

    ctapipe_import.import_ctapipe()

    assert during_imports == expected_during_imports
    assert disable_jit == numba.config.DISABLE_JIT
