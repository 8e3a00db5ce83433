import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ctapipe_3dmodel.io.rules.presence import observing


@given(seed=st.integers(0, 1000), start=st.integers(0, 500), length=st.integers(80, 600))
def test_a_telescope_that_was_switched_off_was_not_observing(seed, start, length):
    runs, triggered = np.repeat([7, 8], 600), np.random.default_rng(seed).random((1200, 4)) < 0.6
    triggered[:, 0], off = True, slice(start, min(start + length, 600))
    triggered[off, 1] = triggered[runs == 8, 2] = False
    found = observing(runs, triggered)
    assert not found[off, 1].any()
    assert not found[runs == 8, 2].any()
    assert min(found[runs == 8, 1].mean(), found[runs == 7, 2].mean(), found[:, 3].mean()) > 0.95
