import astropy.units as u
import numpy as np
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st
from support.files import START, track

from ctapipe_3dmodel.io.rules.drive_log import DriveLog

SECONDS = np.arange(0, 80, 2.0)


def log_at(seconds):
    altitude, azimuth = track(seconds * u.s)
    return Table({"time": START + seconds * u.s, "altitude": altitude, "azimuth": azimuth})


@settings(max_examples=25)
@given(
    order=st.permutations(range(40)),
    row=st.integers(1, 38),
    column=st.sampled_from(["altitude", "azimuth"]),
    value=st.sampled_from([np.nan, np.inf, 0, 33]),
)
def test_a_log_is_tidied(order, row, column, value):
    table = log_at(SECONDS)
    table[column][row] = value
    asked = np.arange(1, 78, 2.0) * u.s
    found = DriveLog(table[[*order, order[0]]], extrapolate=False)(START + asked)
    np.testing.assert_allclose(np.degrees(found).T, u.Quantity(track(asked)).value, atol=1e-5)


def test_a_real_gap_is_not_bridged():
    log = DriveLog(log_at(SECONDS[(SECONDS <= 20) | (SECONDS >= 50)]), extrapolate=False)
    found = log(START + [-1, 19, 21, 49, 51, 90] * u.s)
    assert np.isfinite(found[:, 0]).tolist() == [False, True, False, False, True, False]
