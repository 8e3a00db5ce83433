"""Both tools, over spoilt files and settings: the same rows, bit for bit."""

import numpy as np
import pytest
import yaml
from ctapipe.core import ToolConfigurationError
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import faults
from support.data import CONFIGS, GEOMETRY, apply, assert_same_dl2, load, process
from support.events import rebuilt
from support.files import add_camera_monitoring, write_observed

N_EVENTS = 12
FAULTS = ["lost_reading", "gap_in_log", "short_log", "surplus_image", "repeated_ids"]
QUERY = {
    "StereoQualityQuery": {"quality_criteria": [["bright", "parameters.hillas.intensity > 90"]]}
}
#: Each is a place in the configuration, and what is put there.
SETTINGS = {
    "query at the top": ((), QUERY),
    "query under the processor": (("ShowerProcessor",), QUERY),
    "query under us": (("ShowerProcessor", GEOMETRY), QUERY),
    "extrapolate": (("PointingInterpolator",), {"extrapolate": True}),
    "allowed_tels": (("EventSource",), {"allowed_tels": [1, 3, 4]}),
    "max_events": (("EventSource",), {"max_events": 6}),
    "single images": (("ShowerProcessor", GEOMETRY), {"min_images": 1}),
    "no times": (("ShowerProcessor", GEOMETRY), {"use_times": False}),
    "own mask": (("ShowerProcessor", GEOMETRY), {"use_event_mask": True}),
    "pedestal": (("ShowerProcessor", GEOMETRY), {"pedestal_width_pe": [["id", 3, 2.0]]}),
}


@pytest.fixture(scope="module")
def files(tmp_path_factory, subarray, gammas):
    """A run; the same with gains, or with its telescopes in another order; its monitoring."""
    folder, rng = tmp_path_factory.mktemp("runs"), np.random.default_rng(0)
    shuffled = rebuilt(
        subarray,
        {t: subarray.positions[t] for t in (3, 1, 4, 2)},
        {t: subarray.tel[t] for t in (3, 1, 4, 2)},
    )

    def add_gains(event):
        for tel_id in event.dl1.tel:
            raw = event.r1.tel[tel_id]
            raw.waveform, raw.event_time = np.zeros((1, 960, 1), np.float32), event.trigger.time
            raw.selected_gain_channel = (rng.random(960) < 0.3).astype(np.int8)
            raw.pixel_status = rng.choice([4, 8, 12], 960, p=[0.05, 0.05, 0.9]).astype(np.uint8)

    events = gammas[:N_EVENTS]
    monitoring = write_observed(folder / "monitoring.h5", subarray, events, tracked=N_EVENTS - 3)
    outliers, widths = rng.random((2, 2, 960)) < 0.05, rng.uniform(0.8, 1.2, (2, 2, 960))
    add_camera_monitoring(monitoring, subarray, [(0, 5), (5, N_EVENTS)], outliers, widths, 0.1)
    return {
        "plain": write_observed(folder / "plain.h5", subarray, events, parameters=True),
        "gains": write_observed(folder / "gains.h5", subarray, events, None, add_gains, True),
        "shuffled": write_observed(folder / "shuffled.h5", shuffled, events, parameters=True),
        "monitoring": monitoring,
    }


def compare(files, folder, model, source, spoil, chosen, monitored):
    config = yaml.safe_load(CONFIGS[model].read_text())
    for place, values in (SETTINGS[name] for name in chosen):
        section = config
        for key in place:
            section = section.setdefault(key, {})
        section.update(values)
    if monitored:
        config["ProcessorTool"]["monitoring_source_list"] = ["HDF5MonitoringSource"]
        config["HDF5MonitoringSource"] = {"input_files": [str(files["monitoring"])]}
    (settings_file := folder / "config.yaml").write_text(yaml.safe_dump(config))
    spoil = [getattr(faults, name) for name in FAULTS if name in spoil]
    path = faults.spoilt(files[source], folder / "in.h5", *spoil)

    def through(tool):
        return tool(path, folder / f"{tool.__name__}.h5", settings_file, "--overwrite")

    if {"max_events", "repeated_ids"} <= {*chosen, *(fault.__name__ for fault in spoil)}:
        with pytest.raises(ToolConfigurationError, match="Leave max_events out"):
            through(apply)
    elif monitored and "allowed_tels" in chosen:
        with pytest.raises(OSError, match="Incompatible subarray"):  # ctapipe's own refusal
            through(process)
        assert load(through(apply))[f"{GEOMETRY}_telescopes"].shape[1] == 3
    elif source == "shuffled" and "allowed_tels" in chosen:
        # Here ctapipe's source hands out other events' images.
        with pytest.raises(ToolConfigurationError, match="Use ctapipe-3dmodel-apply"):
            through(process)
        shuffled = through(apply).rename(folder / "shuffled.h5")
        faults.spoilt(files["plain"], path, *spoil)
        assert_same_dl2(shuffled, through(apply))
    else:
        assert_same_dl2(through(process), through(apply))


def cases(test):
    return given(
        model=st.sampled_from(["refined", "paper"]),
        source=st.sampled_from(["plain", "gains", "shuffled"]),
        spoil=st.sets(st.sampled_from(FAULTS), max_size=2).filter(
            lambda s: s != {"surplus_image", "repeated_ids"}
        ),
        chosen=st.sets(st.sampled_from(sorted(SETTINGS)), max_size=3),
        monitored=st.booleans(),
    )(test)


@settings(max_examples=3)
@example(
    model="refined",
    source="gains",
    spoil=set(),
    chosen={"query under the processor"},
    monitored=True,
)
@example(
    model="refined",
    source="shuffled",
    spoil={"short_log"},
    chosen={"extrapolate", "allowed_tels"},
    monitored=False,
)
@cases
def test_a_few_cases(files, tmp_path, model, source, spoil, chosen, monitored):
    compare(files, tmp_path, model, source, spoil, chosen, monitored)


@pytest.mark.slow
@settings(max_examples=40)
@cases
def test_many_cases(files, tmp_path, model, source, spoil, chosen, monitored):
    compare(files, tmp_path, model, source, spoil, chosen, monitored)
