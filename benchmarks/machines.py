"""Measure what depends on the machine: the first run, other processors, and a busy node.

Every measurement starts the tools as programs, as a user does. With no arguments it uses the demo
files, and writes its tables to build/benchmarks. It needs Linux on an x86-64 processor.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from common import CONFIGS, ROOT, ManualTable, publish  # isort: skip

import astropy.units as u
import numpy as np
from astropy.coordinates import angular_separation
from ctapipe.io import read_table
from speed import describe_machine, have_identical_dl2, parse_arguments

from ctapipe_3dmodel.engine.containers import GEOMETRY_PREFIX
from ctapipe_3dmodel.resources import RESOURCES

#: The environments that imitate other processors, by their labels in the manual.
OTHER_PROCESSORS = {
    "Tuned for Nehalem": {"NUMBA_CPU_NAME": "nehalem"},
    # The name alone keeps this machine's instructions. Here numba, NumPy and the C library all do
    # without the vector instructions and the fused multiply-add that came after Nehalem.
    "Nehalem's instructions": {
        "NUMBA_CPU_NAME": "nehalem",
        "NUMBA_CPU_FEATURES": "",
        "NPY_DISABLE_CPU_FEATURES": "X86_V3 X86_V4 AVX512_ICL AVX512_SPR",
        "OPENBLAS_CORETYPE": "Nehalem",
        "GLIBC_TUNABLES": "glibc.cpu.hwcaps=-AVX,-AVX2,-FMA",
    },
}
#: A direction counts as the same on two processors if it moves by less than this.
MAX_MOVE = 0.02 * u.deg
#: The variables with which a user would limit the threads of BLAS and OpenMP.
THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")


def run_program(name: str, arguments: list[object], folder: Path, **variables: str) -> float:
    """Run a tool in a folder, with further environment variables, and return its seconds."""
    environment = {key: value for key, value in os.environ.items() if key not in THREAD_VARIABLES}
    command = [Path(sys.executable).with_name(name), "--quiet", "--overwrite", *map(str, arguments)]
    start_time = time.perf_counter()
    subprocess.run(command, cwd=folder, env=environment | variables, check=True)
    return time.perf_counter() - start_time


def time_first_run(model: str, checkout: Path, folder: Path) -> tuple[float, float, bool]:
    """Return the seconds of the first and the second run, and whether their rows are identical."""
    seconds = []
    outputs = [folder / "first.h5", folder / "second.h5"]
    # A new NUMBA_CACHE_DIR also hides the cache of ctapipe's own functions.
    with tempfile.TemporaryDirectory(dir=folder) as empty_cache:
        variables = {"NUMBA_CACHE_DIR": empty_cache, "PYTHONPATH": str(checkout)}
        for output in outputs:
            arguments = ["-i", RESOURCES / "demo_gamma.dl1.h5", "-o", output, "-c", CONFIGS[model]]
            seconds.append(run_program("ctapipe-process", arguments, folder, **variables))
    first_seconds, second_seconds = seconds
    return first_seconds, second_seconds, have_identical_dl2(*outputs)


def first_run(folder: Path, other_checkout: Path | None) -> ManualTable:
    """Time ctapipe-process on the demo gamma rays, with empty caches and with filled ones."""
    header = ["Model", "First run / s", "Second run / s", "Identical rows"]
    if other_checkout:
        header.append("First run, relative to the other checkout")
    rows = []
    for model in CONFIGS:
        first, second, is_identical = time_first_run(model, ROOT, folder)
        row = [model, f"{first:.0f}", f"{second:.0f}", "yes" if is_identical else "NO"]
        if other_checkout:
            other_first, _, _ = time_first_run(model, other_checkout.resolve(), folder)
            row.append(f"{first / other_first:.2f}")
        rows.append(row)
    return ManualTable(header, rows, describe_machine())


def compute_moves(first_path: Path, second_path: Path) -> u.Quantity:
    """Return the angles between the directions in two DL2 files.

    An event that is valid in only one of them has moved by 180°. One that is valid in neither is
    left out.
    """
    table_path = f"/dl2/event/subarray/geometry/{GEOMETRY_PREFIX}"
    first = read_table(first_path, table_path)
    second = read_table(second_path, table_path)
    azimuth = f"{GEOMETRY_PREFIX}_az"
    altitude = f"{GEOMETRY_PREFIX}_alt"
    moves = angular_separation(
        first[azimuth].quantity,
        first[altitude].quantity,
        second[azimuth].quantity,
        second[altitude].quantity,
    )
    is_valid = f"{GEOMETRY_PREFIX}_is_valid"
    moves[first[is_valid] != second[is_valid]] = 180 * u.deg
    return moves[first[is_valid] | second[is_valid]]


def other_processors(files: dict[str, Path], folder: Path) -> ManualTable:
    """Count the events whose direction stays the same with code for another processor."""

    def reconstruct(source: Path, model: str, output_name: str, **variables: str) -> Path:
        arguments = ["-i", source, "-o", output_name, "-c", CONFIGS[model]]
        run_program("ctapipe-3dmodel-apply", arguments, folder, **variables)
        return folder / output_name

    rows = []
    for model in CONFIGS:
        for particle, source in files.items():
            reference = reconstruct(source, model, "this.h5")
            cells = []
            for variables in OTHER_PROCESSORS.values():
                other = reconstruct(source, model, "other.h5", **variables)
                moves = compute_moves(reference, other)
                cells.append(f"{np.sum(moves < MAX_MOVE)} of {len(moves)}")
            rows.append([model, particle, *cells])
    return ManualTable(["Model", "Particle", *OTHER_PROCESSORS], rows)


@contextmanager
def keep_all_cores_busy() -> Iterator[None]:
    """Run an endless loop on each core, as other jobs on a node would."""
    command = [sys.executable, "-c", "while True: pass"]
    loops = [subprocess.Popen(command) for _ in os.sched_getaffinity(0)]
    try:
        yield
    finally:
        for loop in loops:
            loop.kill()
            loop.wait()


def check_processor_seconds(source: Path, folder: Path, **variables: str) -> float:
    """Return the processor time of ctapipe-3dmodel-check with ``--n-jobs=1``."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    arguments = ["-i", source, "-o", "check", "--n-jobs=1"]
    run_program("ctapipe-3dmodel-check", arguments, folder, **variables)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def busy_node(source: Path, folder: Path, other_checkout: Path | None) -> ManualTable:
    """Compare the check's processor time on busy cores with that on idle ones."""
    checkouts = {"this": ROOT}
    if other_checkout:
        checkouts["other"] = other_checkout.resolve()
    rows = []
    for name, checkout in checkouts.items():
        # The first run fills the caches.
        check_processor_seconds(source, folder, PYTHONPATH=str(checkout))
        one_thread = dict.fromkeys(THREAD_VARIABLES, "1")
        idle = check_processor_seconds(source, folder, PYTHONPATH=str(checkout), **one_thread)
        with keep_all_cores_busy():
            busy = check_processor_seconds(source, folder, PYTHONPATH=str(checkout))
        rows.append([name, f"{idle:.1f}", f"{busy / idle:.2f}"])
    header = ["Checkout", "Processor time, idle and with one BLAS thread / s", "Busy over idle"]
    return ManualTable(header, rows)


def main() -> None:
    """Run the chosen measurements."""
    parts = ("first_run", "processors", "busy_node")
    args = parse_arguments(__doc__, parts, "also time this other checkout")
    files = {"gamma rays": args.gamma.resolve(), "protons": args.proton.resolve()}

    with tempfile.TemporaryDirectory() as temporary_folder:
        folder = Path(temporary_folder)
        measurements = {
            "first_run": lambda: first_run(folder, args.against),
            "processors": lambda: other_processors(files, folder),
            "busy_node": lambda: busy_node(files["protons"], folder, args.against),
        }
        for part in args.only:
            publish(args.output, f"machines_{part}", measurements[part]())


if __name__ == "__main__":
    main()
