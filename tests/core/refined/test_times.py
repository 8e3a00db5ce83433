import astropy.units as u
import numpy as np
import pytest
from astropy.constants import c
from hypothesis import given
from hypothesis import strategies as st
from support.events import fit, fresh, miss
from support.fitting import zero_record

from ctapipe_3dmodel.core.camera.fit_frame import FIT_FRAME_DTYPE
from ctapipe_3dmodel.core.camera.pixel_blocks import BLOCK_DTYPE
from ctapipe_3dmodel.core.fitting.line_of_sight import WORKSPACE_DTYPE, project_lines_of_sight
from ctapipe_3dmodel.core.geometry.atmosphere_table import (
    ALTITUDES,
    REFRACTIVITY_PER_DENSITY,
    AtmosphereTable,
)
from ctapipe_3dmodel.core.refined.arrival_times import (
    TimingParameters,
    predict_arrival_times,
    refractivity_along_pointing,
)


@given(impact=st.floats(20, 400), distance=st.floats(6000, 20000), depth=st.floats(0.7, 1.3))
def test_delay_is_that_of_light_from_where_the_line_of_sight_meets_the_axis(
    impact, distance, depth
):
    # Eight pixels look at points on the axis of a vertical shower that has no width.
    heights = distance * depth * np.linspace(0.8, 1.2, 8)
    paths = np.hypot(impact, heights)
    block = zero_record(BLOCK_DTYPE)
    block.count = 8
    block.x[:8] = impact / paths
    block.z[:8] = heights / paths
    parameters = np.array([0, 0, impact / distance, 0, np.log(distance), 0, 0, 0])
    workspace = zero_record(WORKSPACE_DTYPE)
    project_lines_of_sight(parameters, block, workspace)
    predict_arrival_times(TimingParameters(log_slimness=-40), (2.4e-4, 8000.0), block, workspace)
    predicted = workspace.light[:8]

    steps = np.linspace(0, paths, 2001)
    optical_paths = np.trapezoid(1 + 2.4e-4 * np.exp(-steps / 8000), steps, axis=0)
    expected = (optical_paths - heights) / c.to_value(u.m / u.ns)
    np.testing.assert_allclose(predicted - predicted.mean(), expected - expected.mean(), atol=1e-4)


def test_an_exponential_atmosphere_is_matched_exactly():
    log_density = np.log(0.12) - ALTITUDES / 8000
    air = AtmosphereTable(log_density, log_density + np.log(8000), 1800.0)
    fit_frame = zero_record(FIT_FRAME_DTYPE)
    fit_frame.altitude = np.radians(30)
    refractivity, scale_length = refractivity_along_pointing(air, fit_frame)
    assert refractivity == pytest.approx(REFRACTIVITY_PER_DENSITY * 0.12 * np.exp(-1800 / 8000))
    assert scale_length == pytest.approx(2 * 8000)


@pytest.fixture(scope="module")
def without_times(build):
    return build(model="refined", use_times=False)


def with_changed_times(original, change):
    event = fresh(original)
    for tel_id, dl1 in event.dl1.tel.items():
        dl1.peak_time = change(dl1.peak_time, tel_id)
    return event


def test_clocks_need_no_synchronising(refined, event):
    shifted = with_changed_times(event, lambda times, tel_id: times + 37 * tel_id)
    assert miss(fit(refined, shifted), fit(refined, event)) < 1e-3


@pytest.mark.parametrize("value", [0, 17.5, np.nan, None])
def test_times_that_say_nothing_give_the_row_without_timing(
    refined, without_times, event, value, caplog
):
    def constant_times(times, _):
        return None if value is None else np.full_like(times, value)

    blank = with_changed_times(event, constant_times)
    untimed_result = fit(without_times, fresh(event))
    assert fit(refined, blank).alt == untimed_result.alt
    assert fit(refined, event).alt != untimed_result.alt
    assert caplog.text == ""


@pytest.mark.parametrize("factor", [1e-9, 1e-3, 1e3])
def test_times_in_another_unit_are_noticed_and_left_out(
    build, without_times, event, factor, caplog
):
    # A reconstructor gives each warning only once, so this test needs a new one.
    scaled = with_changed_times(event, lambda times, _: factor * times)
    result = fit(build(model="refined"), scaled)
    assert "cannot be nanoseconds" in caplog.text
    assert result.alt == fit(without_times, event).alt


def test_times_with_a_unit_are_converted(refined, event):
    in_microseconds = with_changed_times(event, lambda times, _: (times * u.ns).to(u.us))
    assert miss(fit(refined, in_microseconds), fit(refined, event)) < 1e-4


def median_core_error(reconstructor, events):
    errors = []
    for event in events:
        fitted = fit(reconstructor, fresh(event))
        true = event.simulation.shower
        errors.append(np.hypot(fitted.core_x - true.core_x, fitted.core_y - true.core_y).value)
    return np.nanmedian(errors)


def test_times_improve_events_of_two_telescopes(refined, without_times, gammas):
    events = [event for event in gammas if len(event.dl1.tel) == 2]
    assert median_core_error(refined, events) < 0.85 * median_core_error(without_times, events)
