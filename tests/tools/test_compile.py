import json
import os
import platform
import subprocess
import sys
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import angular_separation
from support.data import CONFIGS, GAMMAS, GEOMETRY, PROTONS, ROOT, assert_same_dl2, ours

pytestmark = pytest.mark.slow

ALTITUDE = f"{GEOMETRY}_alt"
TOY_CORRECTIONS = ROOT / "tests" / "released" / "0.2.0" / "corrections.json"
UNGUARDED_SCRIPT = """
import sys

import numba.core.event
from ctapipe.io import EventSource
from ctapipe_3dmodel import ShowerModel3DReconstructor

path, corrections = sys.argv[1:]
config = {"EventSource": {"max_events": 40}}
with numba.core.event.install_recorder("numba:compile") as compilations:
    for traits in (
        {"model": "paper"},
        {"model": "paper", "minimizer": "migrad"},
        {"model": "refined", "corrections_file": corrections},
    ):
        reconstructor = ShowerModel3DReconstructor.from_file(path, config=config, **traits)
        reconstructor.reconstruct_file(path)
        for event in EventSource(path, max_events=10):
            reconstructor(event)
functions = {event.data["dispatcher"].py_func for _, event in compilations.buffer}
ours = [function.__name__ for function in functions if "3dmodel" in str(function.__module__)]
print("Compiled by the job:", ours)
"""


def start_tool(folder, tool, *args):
    """Start a tool as a program, with a cache of compiled code inside the folder."""
    command = [Path(sys.executable).with_name(f"ctapipe-3dmodel-{tool}"), *args]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    return subprocess.Popen(command, cwd=folder, env=environment, stderr=subprocess.PIPE, text=True)


def start_refined_fit(output):
    return start_tool(output.parent, "apply", "-i", GAMMAS, "-o", output, "-c", CONFIGS["refined"])


def get_direction(events):
    return events[f"{GEOMETRY}_az"].quantity, events[ALTITUDE].quantity


def wait_for_stderr(job):
    _, stderr = job.communicate()
    return stderr


def test_first_runs_at_once_say_that_they_compile_and_give_the_bits_of_later_ones(tmp_path):
    first_outputs = [tmp_path / "0.h5", tmp_path / "1.h5"]
    jobs = [start_refined_fit(output) for output in first_outputs]
    messages = [wait_for_stderr(job) for job in jobs]
    assert max(text.count("Compiling") for text in messages) == 1
    assert all(text.find("Compiling") < text.index("0/400") for text in messages)

    later_output = tmp_path / "later.h5"
    assert "Compiling" not in wait_for_stderr(start_refined_fit(later_output))

    for output in first_outputs:
        assert_same_dl2(output, later_output)


def write_corrections(subarray, path):
    """Write corrections of the light yield for the telescopes of a subarray."""
    content = json.loads(TOY_CORRECTIONS.read_text())
    template = content["telescopes"][1]
    content["telescopes"] = [
        template | {"tel_id": int(tel_id), "position_m": position.value.tolist(), "n_pixels": 960}
        for tel_id, position in subarray.positions.items()
    ]
    path.write_text(json.dumps(content))
    return path


def test_the_workers_compile_all_that_a_fit_needs(subarray, tmp_path):
    corrections = write_corrections(subarray, tmp_path / "corrections.json")
    script = tmp_path / "script.py"
    script.write_text(UNGUARDED_SCRIPT)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    command = [sys.executable, script, PROTONS, corrections]
    printed = subprocess.check_output(command, env=environment, text=True)
    assert printed.strip() == "Compiled by the job: []"


@pytest.mark.skipif(platform.machine() != "x86_64", reason="Nehalem is an x86-64 processor")
def test_another_processor_gives_the_same_directions(dl2, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CPU_NAME", "nehalem")
    monkeypatch.setenv("NUMBA_CPU_FEATURES", "")
    for (model, particle), reference in dl2.items():
        output = tmp_path / f"{model}_{particle}.h5"
        source = {"gamma": GAMMAS, "proton": PROTONS}[particle]
        wait_for_stderr(
            start_tool(tmp_path, "apply", "-i", source, "-o", output, "-c", CONFIGS[model])
        )
        here = ours(reference)
        there = ours(output)
        is_valid = here[f"{GEOMETRY}_is_valid"] | there[f"{GEOMETRY}_is_valid"]
        moves = angular_separation(*get_direction(here), *get_direction(there))[is_valid]
        assert np.mean(moves < 0.02 * u.deg) >= {"gamma": 0.998, "proton": 0.99}[particle]


def test_after_compiling_ahead_no_job_compiles(tmp_path):
    assert str(tmp_path / "cache") in wait_for_stderr(start_tool(tmp_path, "compile"))
    messages = wait_for_stderr(start_refined_fit(tmp_path / "out.h5"))
    assert "400 events" in messages
    assert "Compiling" not in messages


def test_without_the_compiler_an_event_runs(tmp_path, dl2, model, monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    arguments = ["-i", GAMMAS, "-o", "out.h5", "-c", CONFIGS[model], "-m", "1"]
    assert "1 events by status" in wait_for_stderr(start_tool(tmp_path, "apply", *arguments))
    interpreted = ours(tmp_path / "out.h5")
    compiled = ours(dl2[model, "gamma"])[:1]
    np.testing.assert_allclose(interpreted[ALTITUDE], compiled[ALTITUDE], atol=0.02)
