import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support.data import CONFIGS, GAMMAS, GEOMETRY, assert_same_dl2, ours

pytestmark = pytest.mark.slow


def start(folder, tool, *args):
    command = [Path(sys.executable).with_name(f"ctapipe-3dmodel-{tool}"), *args]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    return subprocess.Popen(command, cwd=folder, env=environment, stderr=subprocess.PIPE, text=True)


def fitting(folder, name):
    return start(folder, "apply", "-i", GAMMAS, "-o", name, "-c", CONFIGS["refined"])


def test_first_runs_at_once_say_that_they_compile_and_agree_with_later_ones(tmp_path):
    printed = [job.communicate()[1] for job in [fitting(tmp_path, f"{n}.h5") for n in (0, 1)]]
    assert max(text.count("Compiling") for text in printed) == 1
    assert all(text.find("Compiling") < text.index("0/400") for text in printed)
    assert "Compiling" not in fitting(tmp_path, "later.h5").communicate()[1]
    # numba links the code that it has just compiled otherwise than that from its cache, which
    # changes the rounding. So only a job that waited for the compilation gives the same bits.
    paths, later = [tmp_path / f"{number}.h5" for number in (0, 1)], tmp_path / "later.h5"
    moves = [np.abs(ours(p)[f"{GEOMETRY}_alt"] - ours(later)[f"{GEOMETRY}_alt"]) for p in paths]
    for moved in moves:
        assert np.nanmedian(moved) < 1e-5
        assert np.mean(moved > 0.02) < 0.02
    assert_same_dl2(paths[np.argmin(np.nanmax(moves, axis=1))], later)


def test_after_compiling_ahead_no_job_compiles(tmp_path):
    assert str(tmp_path / "cache") in start(tmp_path, "compile").communicate()[1]
    printed = fitting(tmp_path, "out.h5").communicate()[1]
    assert "400 events" in printed
    assert "Compiling" not in printed


def test_without_the_compiler_an_event_runs(tmp_path, dl2, model, monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    job = start(tmp_path, "apply", "-i", GAMMAS, "-o", "out.h5", "-c", CONFIGS[model], "-m", "1")
    assert "1 events by status" in job.communicate()[1]
    plain, compiled = ours(tmp_path / "out.h5"), ours(dl2[model, "gamma"])[:1]
    np.testing.assert_allclose(plain[f"{GEOMETRY}_alt"], compiled[f"{GEOMETRY}_alt"], atol=0.02)
