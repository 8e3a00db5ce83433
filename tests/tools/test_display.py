import numpy as np
import pytest
from ctapipe.core import ToolConfigurationError
from matplotlib.image import imread
from support.data import CONFIGS, GAMMAS, run
from support.events import make_event, parts

from ctapipe_3dmodel.display import plot_event
from ctapipe_3dmodel.tools.display import DisplayTool


def panel(figure, title):
    (found,) = (ax for ax in figure.axes if ax.get_title().startswith(title))
    return found


def test_panels_show_the_image_the_model_and_both_directions(reconstructor, bright, event):
    event.simulation = bright[0].simulation
    figure = plot_event(event, reconstructor)
    np.testing.assert_array_equal(
        panel(figure, "Telescope 3: measured").collections[0].get_array(), event.dl1.tel[3].image
    )
    model = panel(figure, "Telescope 3: model")
    np.testing.assert_array_equal(
        model.collections[0].get_array(), reconstructor.expected_images(event)[3]
    )
    marks = {line.get_label(): line.get_xydata()[0] for line in model.lines}
    np.testing.assert_allclose(marks["true"], [0, 0.5], atol=1e-3)
    np.testing.assert_allclose(marks["fitted"], [0, 0.5], atol=0.15)
    assert len(panel(figure, "The photosphere").patches) == 2


def test_times_are_shown_where_the_fit_used_them(build, event):
    figure = plot_event(event, build(model="refined"))
    measured, expected = (line.get_ydata() for line in panel(figure, "Telescope 3: times").lines)
    assert len(measured) > 8
    assert np.median(np.abs(measured.astype(float) - expected)) < 1
    untimed = plot_event(event, build(model="refined", use_times=False))
    assert not any("times" in ax.get_title() for ax in untimed.axes)


def test_a_single_image_is_shown_with_the_chance_of_its_head(build, subarray, event):
    figure = plot_event(event, build(subarray.select_subarray([2]), model="refined"))
    assert "one image, head" in figure.get_suptitle()
    assert "nan" not in figure.get_suptitle()


def test_an_invalid_event_is_shown_with_its_reason(reconstructor, event):
    images, pointings = parts(event)
    assert (
        "TOO_FEW_IMAGES"
        in plot_event(make_event({1: images[1]}, pointings), reconstructor).get_suptitle()
    )


def test_tool_writes_a_picture(tmp_path, gammas):
    run(
        DisplayTool,
        "-i",
        GAMMAS,
        "-c",
        CONFIGS["refined"],
        "-e",
        gammas[2].index.event_id,
        "-o",
        "event.png",
        cwd=tmp_path,
    )
    assert imread(tmp_path / "event.png").std() > 0.1
    with pytest.raises(ToolConfigurationError, match=r"no event .* in run 5"):
        run(
            DisplayTool,
            "-i",
            GAMMAS,
            "--obs-id",
            5,
            "--EventSource.max_events=3",
            "-o",
            "other.png",
            cwd=tmp_path,
        )
