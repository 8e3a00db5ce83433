"""Both tools write the same rows, bit for bit, for many combinations of faults and settings."""

import numpy as np
import pytest
import yaml
from ctapipe.core import ToolConfigurationError
from hypothesis import given, settings
from hypothesis import strategies as st
from support import faults
from support.data import CONFIGS, GEOMETRY, apply, assert_same_dl2, load, process
from support.events import rebuilt
from support.files import add_camera_monitoring, write_observed

N_EVENTS = 12
#: Functions of support.faults, in the order in which they are applied.
FAULTS = ["lost_reading", "gap_in_log", "short_log", "surplus_image", "repeated_ids"]
QUERY = {
    "StereoQualityQuery": {"quality_criteria": [["bright", "parameters.hillas.intensity > 90"]]}
}
#: For each setting, the nested sections of the configuration, and what is put into the last.
SETTINGS = {
    "query at the top": ((), QUERY),
    "query under the processor": (("ShowerProcessor",), QUERY),
    "query under the reconstructor": (("ShowerProcessor", GEOMETRY), QUERY),
    "extrapolate": (("PointingInterpolator",), {"extrapolate": True}),
    "allowed_tels": (("EventSource",), {"allowed_tels": [1, 3, 4]}),
    "max_events": (("EventSource",), {"max_events": 6}),
    "single images": (("ShowerProcessor", GEOMETRY), {"min_images": 1}),
    "no times": (("ShowerProcessor", GEOMETRY), {"use_times": False}),
    "event mask": (("ShowerProcessor", GEOMETRY), {"use_event_mask": True}),
    "pedestal": (("ShowerProcessor", GEOMETRY), {"pedestal_width_pe": [["id", 3, 2.0]]}),
}


@pytest.fixture(scope="module")
def files(tmp_path_factory, subarray, gammas):
    """One run as it is, with gain channels, and with reordered telescopes; and its monitoring."""
    folder = tmp_path_factory.mktemp("runs")
    rng = np.random.default_rng(0)
    events = gammas[:N_EVENTS]
    shuffled_tel_ids = (3, 1, 4, 2)
    shuffled_subarray = rebuilt(
        subarray,
        {tel_id: subarray.positions[tel_id] for tel_id in shuffled_tel_ids},
        {tel_id: subarray.tel[tel_id] for tel_id in shuffled_tel_ids},
    )

    def add_gains(event):
        for tel_id in event.dl1.tel:
            r1 = event.r1.tel[tel_id]
            r1.waveform = np.zeros((1, 960, 1), np.float32)
            r1.event_time = event.trigger.time
            r1.selected_gain_channel = (rng.random(960) < 0.3).astype(np.int8)
            # Only the high gain is stored, or only the low gain, or both.
            r1.pixel_status = rng.choice([4, 8, 12], 960, p=[0.05, 0.05, 0.9]).astype(np.uint8)

    monitoring = write_observed(folder / "monitoring.h5", subarray, events, tracked=N_EVENTS - 3)
    outliers = rng.random((2, 2, 960)) < 0.05
    widths = rng.uniform(0.8, 1.2, (2, 2, 960))
    add_camera_monitoring(monitoring, subarray, [(0, 5), (5, N_EVENTS)], outliers, widths, 0.1)
    return {
        "plain": write_observed(folder / "plain.h5", subarray, events, parameters=True),
        "gains": write_observed(folder / "gains.h5", subarray, events, None, add_gains, True),
        "shuffled": write_observed(
            folder / "shuffled.h5", shuffled_subarray, events, parameters=True
        ),
        "monitoring": monitoring,
    }


def write_config(path, model, setting_names, monitoring_file):
    config = yaml.safe_load(CONFIGS[model].read_text())
    for name in setting_names:
        section_names, values = SETTINGS[name]
        section = config
        for section_name in section_names:
            section = section.setdefault(section_name, {})
        section.update(values)
    if monitoring_file is not None:
        config["ProcessorTool"]["monitoring_source_list"] = ["HDF5MonitoringSource"]
        config["HDF5MonitoringSource"] = {"input_files": [str(monitoring_file)]}
    path.write_text(yaml.safe_dump(config))
    return path


def compare_tools(files, folder, model, run_name, fault_names, setting_names, monitored):
    monitoring_file = files["monitoring"] if monitored else None
    config = write_config(folder / "config.yaml", model, setting_names, monitoring_file)
    fault_functions = [getattr(faults, name) for name in FAULTS if name in fault_names]
    path = faults.spoilt(files[run_name], folder / "in.h5", *fault_functions)

    def run_with(tool):
        return tool(path, folder / f"{tool.__name__}.h5", config, "--overwrite")

    if "max_events" in setting_names and "repeated_ids" in fault_names:
        with pytest.raises(ToolConfigurationError, match="Leave max_events out"):
            run_with(apply)
    elif monitored and "allowed_tels" in setting_names:
        # ctapipe itself refuses this combination.
        with pytest.raises(OSError, match="Incompatible subarray"):
            run_with(process)
        assert load(run_with(apply))[f"{GEOMETRY}_telescopes"].shape[1] == 3
    elif run_name == "shuffled" and "allowed_tels" in setting_names:
        # ctapipe's event source would mix up the images, so the plain file is the reference.
        with pytest.raises(ToolConfigurationError, match="Use ctapipe-3dmodel-apply"):
            run_with(process)
        from_shuffled = run_with(apply).rename(folder / "shuffled.h5")
        faults.spoilt(files["plain"], path, *fault_functions)
        assert_same_dl2(from_shuffled, run_with(apply))
    else:
        assert_same_dl2(run_with(process), run_with(apply))


@pytest.mark.parametrize(
    ("model", "run_name", "fault_names", "setting_names", "monitored"),
    [
        ("refined", "gains", set(), {"query under the processor"}, True),
        pytest.param(
            "refined",
            "shuffled",
            {"short_log"},
            {"extrapolate", "allowed_tels"},
            False,
            marks=pytest.mark.slow,
        ),
        ("paper", "shuffled", {"gap_in_log", "short_log"}, {"extrapolate", "event mask"}, False),
        ("paper", "plain", {"repeated_ids"}, {"max_events"}, False),
    ],
)
def test_a_few_cases(files, tmp_path, model, run_name, fault_names, setting_names, monitored):
    compare_tools(files, tmp_path, model, run_name, fault_names, setting_names, monitored)


@pytest.mark.slow
@settings(max_examples=40)
@given(
    model=st.sampled_from(["refined", "paper"]),
    run_name=st.sampled_from(["plain", "gains", "shuffled"]),
    # Together, these two faults make the images ambiguous, and both tools refuse the file.
    fault_names=st.sets(st.sampled_from(FAULTS), max_size=2).filter(
        lambda names: names != {"surplus_image", "repeated_ids"}
    ),
    setting_names=st.sets(st.sampled_from(sorted(SETTINGS)), max_size=3),
    monitored=st.booleans(),
)
def test_many_cases(files, tmp_path, model, run_name, fault_names, setting_names, monitored):
    compare_tools(files, tmp_path, model, run_name, fault_names, setting_names, monitored)
