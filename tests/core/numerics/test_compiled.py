"""The cache of compiled code, tested with jobs that compile one tiny kernel in a copied core."""

import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import ctapipe_3dmodel.core
from ctapipe_3dmodel.core.numerics.compiled import KernelCall
from ctapipe_3dmodel.core.numerics.parallel_compilation import _group_by_kernel, _start_worker

CORE = Path(ctapipe_3dmodel.core.__file__).parent
KERNEL_MODULE = """
from .numerics.compiled import kernel

@kernel
def double(x):
    return 2 * x

@kernel
def halve(x):
    return x / 2
"""
JOB = """
import contextlib, io, sys
import numba.core.event
from core.doubling import double
from core.numerics.parallel_compilation import compile_kernels

with contextlib.redirect_stderr(io.StringIO()) as messages:
    compile_kernels(lambda: double(0.0), n_processes=2, show_progress=True)
sys.stderr.write(messages.getvalue())
with numba.core.event.install_recorder("numba:compile") as compilations:
    result = double(1.0)
if compilations.buffer:
    print(result, "compiled by the job")
elif "100%" in messages.getvalue():
    print(result, "compiled by a worker")
else:
    print(result, "loaded")
"""
COMPILED = "2.0 compiled by a worker"
COMPILED_BY_THE_JOB = "2.0 compiled by the job"
LOADED = "2.0 loaded"


def install_core(folder):
    """Make a copy of the core beside which nothing can be written, even by root."""
    shutil.copytree(CORE, folder / "core", ignore=shutil.ignore_patterns("__pycache__"))
    (folder / "core" / "__pycache__").write_text("")
    (folder / "core" / "doubling.py").write_text(KERNEL_MODULE)
    return folder


def start_job(installation, cache, temporary_folder=None, script=JOB, **options):
    environment = dict(os.environ)
    environment.pop("NUMBA_CACHE_DIR", None)
    environment["XDG_CACHE_HOME"] = str(cache)
    environment["TMPDIR"] = str(temporary_folder or cache.parent)
    return subprocess.Popen(
        [sys.executable, "-c", script],
        cwd=installation,
        env=environment,
        stdout=subprocess.PIPE,
        text=True,
        **options,
    )


def wait_for_output(job):
    stdout, _ = job.communicate()
    return stdout.strip()


def run_job(installation, cache, **options):
    return wait_for_output(start_job(installation, cache, **options))


def assert_compiles_once(installation, cache, first_output=COMPILED, **options):
    assert run_job(installation, cache, **options) == first_output
    assert run_job(installation, cache, **options) == LOADED


@pytest.fixture(scope="module")
def installation(tmp_path_factory):
    return install_core(tmp_path_factory.mktemp("installation"))


@pytest.fixture(scope="module")
def first_jobs(installation, tmp_path_factory):
    """The cache and the outputs of four jobs that started together."""
    cache = tmp_path_factory.mktemp("first_jobs") / "cache"
    jobs = [start_job(installation, cache) for _ in range(4)]
    return cache, [wait_for_output(job) for job in jobs]


@pytest.fixture
def filled_cache(first_jobs, tmp_path):
    cache, _ = first_jobs
    return shutil.copytree(cache, tmp_path / "cache")


def test_jobs_that_start_together_from_a_read_only_installation_compile_once(first_jobs):
    _, outputs = first_jobs
    assert sorted(outputs) == [COMPILED, LOADED, LOADED, LOADED]


def test_a_copied_cache_is_used(installation, filled_cache):
    assert run_job(installation, filled_cache) == LOADED


def test_without_a_home_the_temporary_folder_serves(installation, tmp_path):
    impossible_folder = installation / "core" / "__pycache__" / "home"
    assert_compiles_once(installation, impossible_folder, temporary_folder=tmp_path)


def test_a_change_in_any_file_of_the_core_compiles_anew_and_a_new_date_does_not(tmp_path):
    installation = install_core(tmp_path)
    cache = tmp_path / "cache"
    run_job(installation, cache)
    for path in installation.rglob("*"):
        os.utime(path, (10**9, 10**9))
    assert run_job(installation, cache) == LOADED
    with open(installation / "core" / "status.py", "a") as file:
        file.write("\n")
    assert run_job(installation, cache) == COMPILED


@pytest.mark.parametrize(
    ("suffix", "kept_fraction"),
    [
        ("nbi", 0),
        pytest.param("nbi", 0.7, marks=pytest.mark.slow),
        ("nbc", 0.5),
    ],
)
def test_a_truncated_file_is_compiled_again(installation, filled_cache, suffix, kept_fraction):
    (path,) = filled_cache.rglob(f"*.{suffix}")
    os.truncate(path, int(kept_fraction * path.stat().st_size))
    assert_compiles_once(installation, filled_cache, COMPILED_BY_THE_JOB)


def test_a_full_disk_stops_no_job(installation, tmp_path):
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))

    cache = tmp_path / "cache"
    assert run_job(installation, cache, preexec_fn=limit_file_size) == COMPILED_BY_THE_JOB
    assert_compiles_once(installation, cache)


@pytest.mark.parametrize(
    "pattern",
    [
        pytest.param("cache", marks=pytest.mark.slow),
        pytest.param("cache/*/kernels-*", marks=pytest.mark.slow),
        "cache/**/*.nbc",
    ],
)
def test_a_cache_that_others_can_write_is_refused(installation, filled_cache, pattern, capfd):
    (path,) = filled_cache.parent.glob(pattern)
    path.chmod(0o777)
    assert_compiles_once(installation, filled_cache)
    assert f"Other users can write to {path}" in capfd.readouterr().err


@pytest.mark.parametrize("interpreter", ["/no/such/python", shutil.which("false")])
def test_without_a_worker_the_job_compiles_and_warns(installation, tmp_path, interpreter, capfd):
    script = f"import logging, sys; logging.basicConfig(); sys.executable = {interpreter!r}\n{JOB}"
    assert run_job(installation, tmp_path / "cache", script=script) == COMPILED_BY_THE_JOB
    assert "compiles the rest itself" in capfd.readouterr().err


TWO_KERNELS_AND_A_SIDE_TASK = """
import numba.core.event
from core.doubling import double, halve
from core.numerics.parallel_compilation import SideTask, compile_kernels

print("script")
side_task = SideTask(lambda: print("side task"), seconds=1)
for _ in range(2):
    compile_kernels(lambda: (double(0.0), halve(0.0), halve(0)), 2, False, side_task)
with numba.core.event.install_recorder("numba:compile") as compilations:
    print(double(1.0), halve(1.0), halve(3), len(compilations.buffer))
"""


def test_a_script_needs_no_main_guard_and_each_task_runs_once(installation, filled_cache, capfd):
    path = installation / "script.py"
    path.write_text(TWO_KERNELS_AND_A_SIDE_TASK)
    script = f"import runpy; runpy.run_path({str(path)!r}, run_name='__main__')"
    output = run_job(installation, filled_cache, script=script)
    assert output.splitlines() == ["script", "side task", "2.0 0.5 1.5 0"]
    assert capfd.readouterr().err == ""


def test_all_versions_of_a_kernel_go_to_one_worker():
    calls = [
        KernelCall("first", "fit", ("float",)),
        KernelCall("second", "fit", ("float",)),
        KernelCall("first", "fit", ("int",)),
    ]
    assert _group_by_kernel(calls) == [[calls[0], calls[2]], [calls[1]]]


def test_a_worker_ends_when_its_job_has_gone():
    with _start_worker() as worker:
        worker.stdin.close()
        assert worker.wait(timeout=60) == 0
