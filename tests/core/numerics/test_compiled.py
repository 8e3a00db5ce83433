import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import ctapipe_3dmodel.core

CORE = Path(ctapipe_3dmodel.core.__file__).parent
JOB = """
import numba.core.event, numpy as np
from core.numerics.network import Network
network = Network(("x",), np.array([-1.0]), np.ones(1), np.zeros((1, 2)), np.array([[1.0, 2, 0]]))
with numba.core.event.install_recorder("numba:compile") as compiled:
    print(network({"x": np.array([0.5])})[0, 0], bool(compiled.buffer))
"""


@pytest.fixture
def installation(tmp_path):
    """A copy of the core beside which nothing can be written, even by root."""
    shutil.copytree(CORE, tmp_path / "core", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "core" / "__pycache__").write_text("")
    return tmp_path


def run_jobs(folder, n_jobs, cache):
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {"XDG_CACHE_HOME": str(cache), "TMPDIR": str(folder)}
    options = {"cwd": folder, "env": environment, "stdout": subprocess.PIPE, "text": True}
    jobs = [subprocess.Popen([sys.executable, "-c", JOB], **options) for _ in range(n_jobs)]
    return sorted(job.communicate()[0].strip() for job in jobs)


def test_jobs_that_start_together_from_a_read_only_installation_compile_once(installation):
    assert run_jobs(installation, 4, installation / "cache") == ["2.0 False"] * 3 + ["2.0 True"]


def test_without_a_home_the_temporary_folder_serves(installation):
    blocked = installation / "core" / "__pycache__" / "home"
    assert [run_jobs(installation, 1, blocked) for _ in range(2)] == [["2.0 True"], ["2.0 False"]]


def test_a_change_in_any_file_of_the_core_compiles_anew(installation):
    run_jobs(installation, 1, installation / "cache")
    with open(installation / "core" / "status.py", "a") as file:
        file.write("\n")
    assert run_jobs(installation, 1, installation / "cache") == ["2.0 True"]
