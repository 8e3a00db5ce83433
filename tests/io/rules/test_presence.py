import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ctapipe_3dmodel.io.rules.presence import find_observing_telescopes


@given(seed=st.integers(0, 1000), start=st.integers(0, 500), length=st.integers(80, 600))
def test_a_telescope_that_was_switched_off_was_not_observing(seed, start, length):
    obs_id = np.repeat([7, 8], 600)
    triggered = np.random.default_rng(seed).random((1200, 4)) < 0.6
    triggered[:, 0] = True
    outage = slice(start, min(start + length, 600))
    triggered[outage, 1] = False
    triggered[obs_id == 8, 2] = False

    is_observing = find_observing_telescopes(obs_id, triggered)
    assert not is_observing[outage, 1].any()
    assert not is_observing[obs_id == 8, 2].any()
    assert is_observing[obs_id == 8, 1].mean() > 0.95
    assert is_observing[obs_id == 7, 2].mean() > 0.95
    assert is_observing[:, 3].mean() > 0.95


@pytest.mark.parametrize(("n_triggers", "expected"), [(4, False), (5, True)])
def test_five_triggers_show_that_a_telescope_took_part(n_triggers, expected):
    triggered = np.zeros((10, 2), bool)
    triggered[:, 0] = True
    triggered[: 2 * n_triggers : 2, 1] = True
    assert find_observing_telescopes(np.ones(10), triggered)[1, 1] == expected


@pytest.mark.parametrize(("pause_length", "expected"), [(13, True), (14, False)])
def test_a_pause_is_an_outage_if_it_is_rarer_than_one_in_ten_thousand(pause_length, expected):
    # The telescope misses every second event, and 0.5**13 > 1e-4 > 0.5**14.
    pattern = [True, False] * 500 + [True] + [False] * pause_length + [True, False] * 500
    triggered = np.column_stack([np.ones(len(pattern), bool), pattern])
    assert find_observing_telescopes(np.ones(len(pattern)), triggered)[1005, 1] == expected
