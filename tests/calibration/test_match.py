"""Which instruments a calibration is valid for, at the tolerances that the manual states."""

import json
from dataclasses import replace

import numpy as np
import pytest

from ctapipe_3dmodel.calibration.match import compare_instruments, telescope_type_indices
from ctapipe_3dmodel.calibration.scope import (
    Instrument,
    Telescope,
    ValidityRange,
    validity_range,
)

POSITIONS = np.array([[0, 0, 0], [100, 0, 0], [0, 140, 0], [-60, -70, 0]], float)
TELESCOPE = Telescope([0, 0, 0], 100.0, 1000, 1e-5, {"optical_blur": 1e-3}, {})


def make_array(positions=POSITIONS, **changes):
    telescopes = [
        TELESCOPE._replace(position_m=list(position), **changes) for position in positions
    ]
    return Instrument("the array", "refined", 1800.0, telescopes, {"use_times": True})


CALIBRATED = make_array()


def outcome(instrument, **options):
    match = compare_instruments(instrument, CALIBRATED, **options)
    if match.obstacle:
        return "does not apply"
    return "first look" if match.first_look else "valid"


@pytest.mark.parametrize("field", ["mirror_area_m2", "n_pixels", "pixel_solid_angle_sr"])
@pytest.mark.parametrize(
    ("factor", "expected"),
    [
        (1.03, "valid"),
        (0.96, "first look"),
        (1.10, "first look"),
        (0.89, "does not apply"),
    ],
)
def test_the_tolerances_on_the_optics(field, factor, expected):
    instrument = make_array(**{field: factor * getattr(TELESCOPE, field)})
    assert outcome(instrument) == expected


def test_a_rotated_shifted_and_renumbered_array_is_the_same():
    rotation = np.array([[0.6, -0.8, 0], [0.8, 0.6, 0], [0, 0, 1]])
    assert outcome(make_array(POSITIONS[::-1] @ rotation + 500)) == "valid"


@pytest.mark.parametrize(("shift_m", "expected"), [(2.5, "valid"), (3.5, "does not apply")])
def test_the_tolerance_on_a_position(shift_m, expected):
    positions = POSITIONS.copy()
    positions[1, 0] += shift_m
    assert outcome(make_array(positions)) == expected


def test_another_altitude_gives_a_first_look_only_if_the_calibration_transfers():
    assert outcome(replace(CALIBRATED, altitude_m=1890.0)) == "valid"
    lower_site = replace(CALIBRATED, altitude_m=1690.0)
    assert outcome(lower_site) == "does not apply"
    assert outcome(lower_site, transfers=True) == "first look"


def test_part_of_the_array_keeps_the_centre_of_the_whole():
    match = compare_instruments(make_array(POSITIONS[:2]), CALIBRATED)
    assert match.is_part
    assert match.obstacle is None
    np.testing.assert_allclose(match.centre, [10, 17.5, 0])


def test_unknown_telescopes_need_an_efficiency_for_each():
    larger = make_array(mirror_area_m2=400.0)
    for efficiency_is_set, lacks_efficiency in [([True] * 3 + [False], True), ([True] * 4, False)]:
        match = compare_instruments(larger, CALIBRATED, True, efficiency_is_set)
        assert match.lacks_efficiency == lacks_efficiency
        assert (match.obstacle is not None) == lacks_efficiency
        assert not match.classifies


def test_only_unknown_telescopes_may_have_another_psf_in_the_general_calibration():
    blurred = {"optical_blur": 2e-3}
    unknown = make_array(mirror_area_m2=400.0, settings=blurred)
    assert outcome(unknown, transfers=True, general=True) == "first look"
    assert outcome(make_array(settings=blurred), transfers=True, general=True) == "does not apply"


def test_other_fit_settings_are_always_an_obstacle():
    instrument = replace(CALIBRATED, settings={"use_times": False})
    match = compare_instruments(instrument, CALIBRATED, transfers=True, general=True)
    assert "use_times = True, not False" in match.obstacle


def test_telescope_types_are_numbered_in_order_of_appearance():
    telescopes = [TELESCOPE._replace(mirror_area_m2=area) for area in (400, 100, 401, 30, 100)]
    instrument = replace(CALIBRATED, telescopes=telescopes)
    assert telescope_type_indices(instrument).tolist() == [0, 1, 0, 2, 1]


@pytest.mark.parametrize(
    ("zeniths_deg", "expected_deg"), [([2, 20], [0, 23]), ([10, 60], [6.5, 63.5])]
)
def test_the_validity_range_has_the_margins_of_the_manual(zeniths_deg, expected_deg):
    gammas = {
        "pointing_zenith": np.radians(zeniths_deg),
        "true_offset": np.radians([1.5, 2.0]),
        "true_impact": np.array([10.0, 400.0]),
        "true_log_energy": np.log([0.1, 30.0]),
    }
    expected = [expected_deg, [0.5, 3.0], [0, 600], [0.05, 60]]
    np.testing.assert_allclose(validity_range(gammas), expected)


def test_a_fine_tuned_calibration_inherits_every_range_but_the_zenith():
    narrow = ValidityRange([17, 23], [0, 1], [0, 900], [1, 10])
    start = ValidityRange([0, 70], [0, 4], [0, 500], [0.1, 5])
    assert narrow.extended_to(start) == ValidityRange([17, 23], [0, 4], [0, 900], [0.1, 10])


def test_the_stored_settings_say_which_telescope_has_which():
    uniform = make_array()
    assert json.loads(uniform.settings_json)["kind_of_telescope"] is None

    telescopes = list(uniform.telescopes)
    telescopes[2] = telescopes[2]._replace(settings={"optical_blur": 2e-3})
    stored = json.loads(replace(uniform, telescopes=telescopes).settings_json)
    assert stored["kinds"] == [{"optical_blur": 1e-3}, {"optical_blur": 2e-3}]
    assert stored["kind_of_telescope"] == [0, 0, 1, 0]
