import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import ctapipe_3dmodel.core

CORE = Path(ctapipe_3dmodel.core.__file__).parent
JOB = """
import numba.core.event, numpy as np
from core.doubling import double
from core.numerics.compiled import compile_once
with numba.core.event.install_recorder("numba:compile") as compiled:
    compile_once("double", lambda: double(0.0))
    print(double(1.0), bool(compiled.buffer))
"""
KERNEL = "from .numerics.compiled import kernel\n@kernel\ndef double(x):\n    return 2 * x\n"
COMPILED, LOADED = ["2.0 True"], ["2.0 False"]


@pytest.fixture
def installation(tmp_path):
    """A copy of the core beside which nothing can be written, even by root."""
    shutil.copytree(CORE, tmp_path / "core", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "core" / "__pycache__").write_text("")
    (tmp_path / "core" / "doubling.py").write_text(KERNEL)
    return tmp_path


def run_jobs(folder, n_jobs=1, cache="cache", **options):
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {"XDG_CACHE_HOME": str(folder / cache), "TMPDIR": str(folder)}
    options |= {"cwd": folder, "env": environment, "stdout": subprocess.PIPE, "text": True}
    jobs = [subprocess.Popen([sys.executable, "-c", JOB], **options) for _ in range(n_jobs)]
    return sorted(job.communicate()[0].strip() for job in jobs)


def test_jobs_that_start_together_from_a_read_only_installation_compile_once(installation):
    assert run_jobs(installation, 4) == LOADED * 3 + COMPILED


def test_without_a_home_the_temporary_folder_serves(installation):
    blocked = "core/__pycache__/home"
    assert [run_jobs(installation, 1, blocked) for _ in range(2)] == [COMPILED, LOADED]


def test_a_change_in_any_file_of_the_core_compiles_anew_and_a_new_date_does_not(installation):
    run_jobs(installation)
    for path in installation.rglob("*"):
        os.utime(path, (10**9, 10**9))
    assert run_jobs(installation) == LOADED
    with open(installation / "core" / "status.py", "a") as file:
        file.write("\n")
    assert run_jobs(installation) == COMPILED


@pytest.mark.parametrize(("suffix", "share"), [("nbi", 0), ("nbi", 0.7), ("nbc", 0.5)])
def test_a_file_that_was_cut_short_is_compiled_again(installation, suffix, share):
    run_jobs(installation)
    (path,) = installation.rglob(f"*.{suffix}")
    os.truncate(path, int(share * path.stat().st_size))
    assert [run_jobs(installation) for _ in range(2)] == [COMPILED, LOADED]


def test_a_full_disk_stops_no_job(installation):
    def fill_up():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))

    assert run_jobs(installation, preexec_fn=fill_up) == COMPILED
    assert [run_jobs(installation) for _ in range(2)] == [COMPILED, LOADED]


@pytest.mark.parametrize("pattern", ["cache", "cache/*/kernels-*", "cache/**/*.nbc"])
def test_a_cache_that_others_can_write_is_refused(installation, pattern, capfd):
    run_jobs(installation)
    (path,) = installation.glob(pattern)
    path.chmod(0o777)
    assert [run_jobs(installation) for _ in range(2)] == [COMPILED, LOADED]
    assert f"Other users can write to {path}" in capfd.readouterr().err
