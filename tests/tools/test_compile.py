import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support.data import CONFIGS, GAMMAS, GEOMETRY, assert_same_dl2, ours

pytestmark = pytest.mark.slow

ALTITUDE = f"{GEOMETRY}_alt"


def start_tool(folder, tool, *args):
    """Start a tool as a program, with a cache of compiled code inside the folder."""
    command = [Path(sys.executable).with_name(f"ctapipe-3dmodel-{tool}"), *args]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    return subprocess.Popen(command, cwd=folder, env=environment, stderr=subprocess.PIPE, text=True)


def start_refined_fit(output):
    return start_tool(output.parent, "apply", "-i", GAMMAS, "-o", output, "-c", CONFIGS["refined"])


def wait_for_stderr(job):
    _, stderr = job.communicate()
    return stderr


def test_first_runs_at_once_say_that_they_compile_and_agree_with_later_ones(tmp_path):
    first_outputs = [tmp_path / "0.h5", tmp_path / "1.h5"]
    jobs = [start_refined_fit(output) for output in first_outputs]
    messages = [wait_for_stderr(job) for job in jobs]
    assert max(text.count("Compiling") for text in messages) == 1
    assert all(text.find("Compiling") < text.index("0/400") for text in messages)

    later_output = tmp_path / "later.h5"
    assert "Compiling" not in wait_for_stderr(start_refined_fit(later_output))

    # numba links freshly compiled code differently from code that it loads from its cache, which
    # changes the rounding. So only the job that waited for the other gives the same bits.
    later_altitude = ours(later_output)[ALTITUDE]
    differences = [np.abs(ours(output)[ALTITUDE] - later_altitude) for output in first_outputs]
    for difference in differences:
        assert np.nanmedian(difference) < 1e-5
        assert np.mean(difference > 0.02) < 0.02
    job_that_waited = np.argmin(np.nanmax(differences, axis=1))
    assert_same_dl2(first_outputs[job_that_waited], later_output)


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
