import numpy as np
import pytest
import tables
from ctapipe.core import ToolConfigurationError
from ctapipe.io import EventSource
from matplotlib.image import imread
from support.data import CONFIGS, GAMMAS, run
from support.events import make_event, parts
from support.files import write_observed

from ctapipe_3dmodel.display import plot_event
from ctapipe_3dmodel.io.events.event_search import find_event
from ctapipe_3dmodel.tools.display import DisplayTool


def find_panel(figure, title):
    (panel,) = [panel for panel in figure.axes if panel.get_title().startswith(title)]
    return panel


def test_panels_show_the_image_the_model_and_both_directions(reconstructor, bright, event):
    event.simulation = bright[0].simulation
    figure = plot_event(event, reconstructor)

    measured_panel = find_panel(figure, "Telescope 3: measured")
    np.testing.assert_array_equal(measured_panel.collections[0].get_array(), event.dl1.tel[3].image)
    model_panel = find_panel(figure, "Telescope 3: model")
    expected_image = reconstructor.expected_images(event)[3]
    np.testing.assert_array_equal(model_panel.collections[0].get_array(), expected_image)

    markers = {line.get_label(): line.get_xydata()[0] for line in model_panel.lines}
    np.testing.assert_allclose(markers["true"], [0, 0.5], atol=1e-3)
    np.testing.assert_allclose(markers["fitted"], [0, 0.5], atol=0.15)
    assert len(find_panel(figure, "The photosphere").patches) == 2


def test_times_are_shown_where_the_fit_used_them(build, event):
    figure = plot_event(event, build(model="refined"))
    time_panel = find_panel(figure, "Telescope 3: times")
    measured, expected = [line.get_ydata() for line in time_panel.lines]
    assert len(measured) > 8
    assert np.median(np.abs(measured.astype(float) - expected)) < 1

    without_times = plot_event(event, build(model="refined", use_times=False))
    assert not any("times" in panel.get_title() for panel in without_times.axes)


def test_a_single_image_is_shown_with_the_chance_of_its_head(build, subarray, event):
    figure = plot_event(event, build(subarray.select_subarray([2]), model="refined"))
    assert "one image, head" in figure.get_suptitle()
    assert "nan" not in figure.get_suptitle()


def test_an_invalid_event_is_shown_with_its_reason(reconstructor, event):
    images, pointings = parts(event)
    figure = plot_event(make_event({1: images[1]}, pointings), reconstructor)
    assert "TOO_FEW_IMAGES" in figure.get_suptitle()


def test_the_tool_writes_a_picture(tmp_path, gammas):
    event_id = gammas[2].index.event_id
    arguments = ["-i", GAMMAS, "-c", CONFIGS["refined"], "-e", event_id, "-o", "event.png"]
    run(DisplayTool, *arguments, cwd=tmp_path)
    assert imread(tmp_path / "event.png").std() > 0.1


def test_a_missing_run_is_explained(tmp_path):
    arguments = ["-i", GAMMAS, "--obs-id", 5, "--EventSource.max_events=3", "-o", "event.png"]
    with pytest.raises(ToolConfigurationError, match=r"no event .* in run 5"):
        run(DisplayTool, *arguments, cwd=tmp_path)


@pytest.mark.parametrize("by_id", [True, False])
def test_the_event_is_the_one_asked_for_or_else_the_first_that_can_be_fitted(gammas, by_id):
    event_ids = [event.index.event_id for event in gammas[:4]]
    with EventSource(GAMMAS, max_events=4) as source:
        event = find_event(
            source,
            parent=None,
            obs_id=None,
            event_id=event_ids[1] if by_id else None,
            needs_image_parameters=False,
            can_reconstruct=lambda event: event.index.event_id in event_ids[2:],
        )
    assert event.index.event_id == (event_ids[1] if by_id else event_ids[2])


def test_directions_are_marked_with_the_pointing_of_the_fit(reconstructor, bright, tmp_path):
    path = write_observed(tmp_path / "observed.h5", reconstructor.subarray, bright[:1])
    with tables.open_file(path, "a") as h5file:
        for drive_log in h5file.get_node("/dl0/monitoring/telescope/pointing"):
            drive_log.cols.altitude[19] = np.nan  # the last reading before the event
    with EventSource(path) as source:
        event = next(iter(source))
        assert np.isnan(event.monitoring.tel[3].pointing.altitude)
        figure = plot_event(event, reconstructor)
    (marker,) = find_panel(figure, "Telescope 3: model").lines
    np.testing.assert_allclose(marker.get_xydata()[0], [0, 0.5], atol=0.15)


def test_an_event_beyond_the_drive_log_can_be_drawn(subarray, bright, tmp_path):
    path = write_observed(tmp_path / "observed.h5", subarray, bright[:2], tracked=1)
    run(DisplayTool, "-i", path, "-e", 2, "-o", "event.png", cwd=tmp_path)
    assert imread(tmp_path / "event.png").std() > 0.1
