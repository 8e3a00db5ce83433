import astropy.units as u
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.events import fit, fresh, miss

from ctapipe_3dmodel.core.camera.pixel_blocks import DOUBLE_BLOCK_DTYPE
from ctapipe_3dmodel.core.fitting.line_of_sight import project_lines_of_sight, workspace_dtype
from ctapipe_3dmodel.core.refined.arrival_times import TimingParameters, predict_arrival_times


@given(impact=st.floats(20, 400), distance=st.floats(6000, 20000), depth=st.floats(0.7, 1.3))
def test_delay_is_that_of_light_from_where_the_line_of_sight_meets_the_axis(
    impact, distance, depth
):
    block, workspace = (
        np.zeros(1, t).view(np.recarray)
        for t in (DOUBLE_BLOCK_DTYPE, workspace_dtype(DOUBLE_BLOCK_DTYPE))
    )
    heights = distance * depth * np.linspace(0.8, 1.2, 8)
    paths = np.hypot(impact, heights)
    block["count"], block["x"][0, :8], block["z"][0, :8] = 8, impact / paths, heights / paths
    project_lines_of_sight(
        np.array([0, 0, impact / distance, 0, np.log(distance), 0, 0, 0]), block[0], workspace[0]
    )
    predict_arrival_times(
        TimingParameters(log_slimness=-40), (2.4e-4, 8000.0), block[0], workspace[0]
    )

    steps = np.linspace(0, paths, 2001)
    optical = np.trapezoid(1 + 2.4e-4 * np.exp(-steps / 8000), steps, axis=0)
    expected, ours = (optical - heights) / 0.299792458, workspace[0].light[:8]
    np.testing.assert_allclose(ours - ours.mean(), expected - expected.mean(), atol=1e-4)


@pytest.fixture(scope="module")
def refined(build):
    return build(model="refined")


def retimed(original, change):
    event = fresh(original)
    for tel_id, dl1 in event.dl1.tel.items():
        dl1.peak_time = change(dl1.peak_time, tel_id)
    return event


def test_clocks_need_no_synchronising(refined, event):
    assert miss(fit(refined, retimed(event, lambda t, n: t + 37 * n)), fit(refined, event)) < 1e-3


@pytest.mark.parametrize("value", [0, 17.5, np.nan, None])
def test_times_that_say_nothing_give_the_row_without_timing(build, refined, event, value, caplog):
    blank = retimed(event, lambda t, _: None if value is None else np.full_like(t, value))
    untimed = fit(build(model="refined", use_times=False), fresh(event))
    assert fit(refined, blank).alt == untimed.alt != fit(refined, event).alt
    assert caplog.text == ""


@pytest.mark.parametrize("factor", [1e-9, 1e-3, 1e3])
def test_times_in_another_unit_are_noticed_and_left_out(build, event, factor, caplog):
    found = fit(build(model="refined"), retimed(event, lambda t, _: factor * t))
    assert "cannot be nanoseconds" in caplog.text
    assert found.alt == fit(build(model="refined", use_times=False), event).alt


def test_times_with_a_unit_are_converted(refined, event):
    stated = retimed(event, lambda t, _: (t * u.ns).to(u.us))
    assert miss(fit(refined, stated), fit(refined, event)) < 1e-4


def test_times_improve_events_of_two_telescopes(build, refined, gammas):
    def core_errors(reconstructor):
        pairs = [
            (fit(reconstructor, fresh(e)), e.simulation.shower)
            for e in gammas
            if len(e.dl1.tel) == 2
        ]
        return [np.hypot(a.core_x - b.core_x, a.core_y - b.core_y).value for a, b in pairs]

    untimed = build(model="refined", use_times=False)
    assert np.nanmedian(core_errors(refined)) < 0.85 * np.nanmedian(core_errors(untimed))
