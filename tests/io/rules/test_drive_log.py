import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st
from support.files import START, track

from ctapipe_3dmodel.io.rules.drive_log import DriveLog, is_extrapolation_enabled

READING_SECONDS = np.arange(0, 80, 2.0)


def make_log_table(seconds):
    altitude, azimuth = track(seconds * u.s)
    return Table({"time": START + seconds * u.s, "altitude": altitude, "azimuth": azimuth})


def has_pointing(drive_log, seconds):
    return np.isfinite(drive_log(START + seconds * u.s)[:, 0]).tolist()


@settings(max_examples=25)
@given(
    order=st.permutations(range(40)),
    row=st.integers(1, 38),
    column=st.sampled_from(["altitude", "azimuth"]),
    value=st.sampled_from([np.nan, np.inf, 0, 33]),
)
def test_unsorted_repeated_and_bad_readings_do_no_harm(order, row, column, value):
    table = make_log_table(READING_SECONDS)
    table[column][row] = value
    shuffled_with_a_repeat = table[[*order, order[0]]]
    elapsed = np.arange(1, 78, 2.0) * u.s
    pointing = DriveLog(shuffled_with_a_repeat, extrapolate=False)(START + elapsed)
    expected_deg = u.Quantity(track(elapsed)).value
    np.testing.assert_allclose(np.degrees(pointing).T, expected_deg, atol=1e-5)


def test_a_real_gap_is_not_bridged():
    seconds = READING_SECONDS[(READING_SECONDS <= 20) | (READING_SECONDS >= 50)]
    drive_log = DriveLog(make_log_table(seconds), extrapolate=False)
    expected = [False, True, False, False, True, False]
    assert has_pointing(drive_log, [-1, 19, 21, 49, 51, 90]) == expected
    assert has_pointing(drive_log, [20, 50]) == [True, True]


def test_a_single_reading_between_two_gaps_holds_at_its_own_time():
    seconds = np.r_[0:21:2, 36, 50:80:2].astype(float)
    drive_log = DriveLog(make_log_table(seconds), extrapolate=False)
    assert has_pointing(drive_log, [35, 36, 37]) == [False, True, False]


@pytest.mark.parametrize(
    ("interval", "n_lost", "is_bridged"),
    [(2.0, 3, True), (2.0, 4, False), (0.25, 18, True), (0.25, 20, False)],
)
def test_a_gap_is_longer_than_both_five_seconds_and_four_intervals(interval, n_lost, is_bridged):
    seconds = np.delete(interval * np.arange(60), np.s_[10 : 10 + n_lost])
    drive_log = DriveLog(make_log_table(seconds), extrapolate=False)
    assert has_pointing(drive_log, [11 * interval]) == [is_bridged]
    assert drive_log.is_flawless == is_bridged


def test_a_fast_move_and_a_small_tracking_error_are_not_glitches():
    table = make_log_table(READING_SECONDS)
    table["azimuth"][20:] += 3 * np.arange(20)
    table["altitude"][5] += 0.1
    assert DriveLog(table, extrapolate=False).is_flawless


def test_the_most_specific_extrapolate_setting_wins():
    enabled = {"PointingInterpolator": {"extrapolate": "True"}}
    disabled = {"PointingInterpolator": {"extrapolate": "False"}}
    assert not is_extrapolation_enabled({})
    assert is_extrapolation_enabled(disabled | {"HDF5EventSource": enabled})
    assert not is_extrapolation_enabled(enabled | {"HDF5EventSource": disabled})
