"""Measure speed and memory, as ratios within one run.

With no arguments it uses the demo files, and writes its tables to build/benchmarks. It needs Linux.
The event loop is that of ctapipe-process, and the table-wise tool is ctapipe-3dmodel-apply.
"""

import argparse
import math
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from common import CONFIGS, ROOT, ManualTable, copy_file, publish, run  # isort: skip

import tables
from ctapipe.containers import ArrayEventContainer, EventType
from ctapipe.core import Tool
from ctapipe.image import ImageProcessor
from ctapipe.io import EventSource
from ctapipe.reco import HillasReconstructor, Reconstructor
from ctapipe.tools.process import ProcessorTool
from traitlets.config import Config

from ctapipe_3dmodel import ShowerModel3DReconstructor
from ctapipe_3dmodel.resources import RESOURCES
from ctapipe_3dmodel.tools.apply import ApplyTool

#: Number of events whose time stands for a tool's fixed cost, such as laying out its tables.
N_FEW_EVENTS = 10
#: Number of events on which the event loop and the single calls are timed.
N_LOOP_EVENTS = 300
#: Minimum number of events on which the table-wise tool is timed.
N_TABLEWISE_EVENTS = 3000
#: Number of events that are reconstructed before a timing, which loads the compiled code.
N_WARM_UP_EVENTS = 5
#: `event_calls` and `against_checkout` repeat their main timings this often. The fastest counts.
N_REPEATS = 3
#: Each repetition of a file's runs adds this to their obs_ids.
OBS_ID_STEP = 100_000
#: The paper's image cleaning, for the Hillas parameters.
HILLAS_CLEANING = {
    "picture_threshold_pe": 7,
    "boundary_threshold_pe": 5,
    "min_picture_neighbors": 0,
}
PROBE = Path(__file__).with_name("speed_probe.py")


class Cost(NamedTuple):
    """What ctapipe-3dmodel-apply spent on the events of a file."""

    seconds: float
    peak_memory_mb: float


def measure_seconds(work: Callable[[], object]) -> float:
    """Return how long a call takes."""
    start_time = time.perf_counter()
    work()
    return time.perf_counter() - start_time


def seconds_per_event(reconstructor: Reconstructor, events: list[ArrayEventContainer]) -> float:
    """Return the mean time of a reconstructor's ``__call__``, after a warm-up."""
    for event in events[:N_WARM_UP_EVENTS]:
        reconstructor(event)
    start_time = time.perf_counter()
    for event in events:
        reconstructor(event)
    return (time.perf_counter() - start_time) / len(events)


def describe_machine() -> str:
    """Return a sentence that says what the figures were measured on."""
    processor = platform.machine()
    for line in Path("/proc/cpuinfo").read_text().splitlines():
        if line.startswith("model name"):
            processor = line.partition(":")[2].strip()
    return (
        f"Measured on {os.cpu_count()} cores of an {processor}, with Python "
        f"{platform.python_version()}, ctapipe {version('ctapipe')} and numba {version('numba')}."
    )


def event_calls(path: Path) -> ManualTable:
    """Time the whole ``__call__`` beside that of HillasReconstructor, on the same events."""
    with EventSource(path, max_events=N_LOOP_EVENTS) as source:
        events = list(source)
        subarray = source.subarray
        atmosphere = source.atmosphere_density_profile
    parametrise = ImageProcessor(subarray, config=Config({"TailcutsImageCleaner": HILLAS_CLEANING}))
    for event in events:
        parametrise(event)

    reconstructors = {"Hillas": HillasReconstructor(subarray)}
    for model in CONFIGS:
        reconstructors[model] = ShowerModel3DReconstructor(subarray, atmosphere, model=model)
    # The reconstructors take turns, so that a busy machine slows all of them alike.
    seconds = dict.fromkeys(reconstructors, math.inf)
    for _ in range(N_REPEATS):
        for name, reconstructor in reconstructors.items():
            seconds[name] = min(seconds[name], seconds_per_event(reconstructor, events))

    for model in CONFIGS:
        migrad = ShowerModel3DReconstructor(subarray, atmosphere, model=model, minimizer="migrad")
        seconds[f"{model}, MIGRAD"] = seconds_per_event(migrad, events)
    for event in events:
        event.trigger.event_type = EventType.SKY_PEDESTAL
    seconds["refined, pedestal events"] = seconds_per_event(reconstructors["refined"], events)

    rows = []
    for name, duration in seconds.items():
        n_decimals = 1 if name.endswith("MIGRAD") else 2
        milliseconds = f"{1e3 * duration:.{n_decimals}f}"
        rows.append([name, milliseconds, f"{duration / seconds['Hillas']:.3f}"])
    header = ["Reconstructor", "ms per event", "Relative to Hillas"]
    return ManualTable(header, rows, describe_machine())


def count_events(path: Path) -> int:
    """Return the number of events in a file."""
    with tables.open_file(path) as h5file:
        return h5file.root.dl1.event.subarray.trigger.nrows


def write_long_file(source: Path, target: Path, factor: int = 1) -> None:
    """Repeat a file's runs until it is ``factor`` times as long as a timing needs."""
    n_copies = factor * math.ceil(N_TABLEWISE_EVENTS / count_events(source))
    copy_file(source, target)
    with tables.open_file(target, "a") as h5file:
        for table in h5file.walk_nodes("/", "Table"):
            if "obs_id" not in table.colnames:
                continue
            rows = table.read()
            for _ in range(n_copies - 1):
                rows["obs_id"] += OBS_ID_STEP
                table.append(rows)


def seconds_on_events(tool: Tool, folder: Path, *arguments: object) -> float:
    """Run a tool, and return the time of its ``start`` method, which leaves out its setup."""
    untimed_start = tool.start
    durations = []
    tool.start = lambda: durations.append(measure_seconds(untimed_start))
    run(tool, folder, *arguments)
    return durations[0]


def tablewise_rate(short_file: Path, long_file: Path, config: Path) -> float:
    """Return the events per second of ctapipe-3dmodel-apply on one thread."""
    folder = long_file.parent

    def fastest_run(source: Path) -> float:
        options = ["-i", source, "-o", folder / "out.h5", "-c", config, "--n-jobs", 1]
        return min(seconds_on_events(ApplyTool(), folder, *options) for _ in range(2))

    fixed_seconds = fastest_run(short_file)
    return (count_events(long_file) - N_FEW_EVENTS) / (fastest_run(long_file) - fixed_seconds)


def event_loop_rate(path: Path, config: Path) -> float:
    """Return the events per second of ctapipe-process."""
    folder = path.parent

    def process(n_events: int) -> float:
        options = ["-i", path, "-o", folder / "out.h5", "-c", config, "--max-events", n_events]
        return seconds_on_events(ProcessorTool(), folder, *options)

    process(N_FEW_EVENTS)  # a warm-up
    fixed_seconds = process(N_FEW_EVENTS)
    return (N_LOOP_EVENTS - N_FEW_EVENTS) / (process(N_LOOP_EVENTS) - fixed_seconds)


def throughput(files: dict[str, Path], folder: Path) -> ManualTable:
    """Compare the events per second of the event loop and of the table-wise tool."""
    short_file = folder / "short.h5"
    long_file = folder / "long.h5"
    rows = []
    for particle, path in files.items():
        write_long_file(path, long_file)
        run(
            ProcessorTool(),
            folder,
            f"--input={path}",
            f"--output={short_file}",
            f"--max-events={N_FEW_EVENTS}",
            "--write-images",
            "--no-write-parameters",
        )
        for model, config in CONFIGS.items():
            tablewise = tablewise_rate(short_file, long_file, config)
            event_loop = event_loop_rate(long_file, config)
            ratio = tablewise / event_loop
            rows.append([model, particle, f"{event_loop:.0f}", f"{tablewise:.0f}", f"{ratio:.1f}"])
    header = ["Model", "Particle", "ctapipe-process, events/s", "Table-wise, events/s", "Ratio"]
    return ManualTable(header, rows)


def run_probe(arguments: list[object], folder: Path, environment: dict[str, str]) -> list[float]:
    """Run speed_probe.py, and return the numbers that it prints."""
    command = [sys.executable, PROBE, *map(str, arguments)]
    printed = subprocess.check_output(command, cwd=folder, env=os.environ | environment, text=True)
    return [float(word) for word in printed.split()]


def apply_in_new_process(
    source: Path, output: Path, model: str, n_jobs: int = 1, **environment: str
) -> Cost:
    """Reconstruct a file with the table-wise tool, in a fresh process."""
    arguments = [
        "file",
        "--quiet",
        "--overwrite",
        f"--input={source}",
        f"--output={output}",
        f"--config={CONFIGS[model]}",
        f"--n-jobs={n_jobs}",
    ]
    return Cost(*run_probe(arguments, output.parent, environment))


def have_identical_dl2(first_path: Path, second_path: Path) -> bool:
    """Tell whether two files hold the same DL2 rows, bit for bit."""
    with tables.open_file(first_path) as first, tables.open_file(second_path) as second:
        return all(
            table.read().tobytes() == second.get_node(table._v_pathname).read().tobytes()
            for table in first.walk_nodes("/dl2", "Table")
        )


def scaling_cells(short_file: Path, long_file: Path, model: str) -> list[str]:
    """Compare two threads with one, and a file with one that is a tenth as long."""
    outputs = {n_jobs: long_file.with_name(f"threads_{n_jobs}.h5") for n_jobs in (1, 2)}
    short = apply_in_new_process(short_file, outputs[1], model)
    # The runs of the paper's model are short, so their times scatter more.
    n_repeats = 2 if model == "paper" else 1

    def fastest_run(n_jobs: int) -> Cost:
        return min(
            apply_in_new_process(long_file, outputs[n_jobs], model, n_jobs)
            for _ in range(n_repeats)
        )

    one_thread = fastest_run(1)
    two_threads = fastest_run(2)
    return [
        f"{one_thread.seconds / two_threads.seconds:.2f}",
        "yes" if have_identical_dl2(outputs[1], outputs[2]) else "NO",
        f"{one_thread.seconds / short.seconds:.1f}",
        f"{one_thread.peak_memory_mb / short.peak_memory_mb:.2f}",
        f"{one_thread.peak_memory_mb:.0f}, {two_threads.peak_memory_mb:.0f}",
    ]


def scaling(files: dict[str, Path], folder: Path) -> ManualTable:
    """Measure how time and memory change with the number of threads and of events."""
    short_file = folder / "short.h5"
    long_file = folder / "long.h5"
    rows = []
    for particle, path in files.items():
        write_long_file(path, short_file)
        write_long_file(path, long_file, factor=10)
        for model in CONFIGS:
            cells = scaling_cells(short_file, long_file, model)
            rows.append([model, particle, count_events(long_file), *cells])
    header = [
        "Model",
        "Particle",
        "Events",
        "Speed-up with two threads",
        "Identical rows",
        "Time, relative to a tenth of the events",
        "Memory, relative to a tenth of the events",
        "Peak MB (1, 2 threads)",
    ]
    return ManualTable(header, rows)


def against_checkout(path: Path, folder: Path, other_checkout: Path) -> ManualTable:
    """Compare the event loop and the table-wise tool with those of another checkout."""
    checkouts = {"this": ROOT, "other": other_checkout.resolve()}
    rows = []
    for model in CONFIGS:
        loop_seconds = {name: [] for name in checkouts}
        file_seconds = {name: [] for name in checkouts}
        # The checkouts take turns, so that a busy machine slows both alike.
        for _ in range(N_REPEATS):
            for name, checkout in checkouts.items():
                environment = {"PYTHONPATH": str(checkout)}
                loop_seconds[name] += run_probe(["events", path, model], folder, environment)
                cost = apply_in_new_process(path, folder / "out.h5", model, **environment)
                file_seconds[name].append(cost.seconds)
        loop_ratio = min(loop_seconds["this"]) / min(loop_seconds["other"])
        file_ratio = min(file_seconds["this"]) / min(file_seconds["other"])
        rows.append([model, f"{loop_ratio:.2f}", f"{file_ratio:.2f}"])
    header = ["Model", "Time of an event, relative to the other checkout", "Time of a file"]
    return ManualTable(header, rows)


def parse_arguments(
    description: str, parts: tuple[str, ...], against_help: str
) -> argparse.Namespace:
    """Read the command line of a benchmark that makes the named tables from two DL1 files."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--gamma", type=Path, default=RESOURCES / "demo_gamma.dl1.h5", help="DL1 file with images"
    )
    parser.add_argument(
        "--proton", type=Path, default=RESOURCES / "demo_proton.dl1.h5", help="DL1 file with images"
    )
    parser.add_argument(
        "--output", type=Path, default=Path("build/benchmarks"), help="folder for the tables"
    )
    parser.add_argument("--against", type=Path, help=against_help)
    parser.add_argument(
        "--only", nargs="+", choices=parts, default=parts, help="make only these tables"
    )
    return parser.parse_args()


def main() -> None:
    """Run the chosen measurements."""
    parts = ("calls", "throughput", "scaling")
    args = parse_arguments(__doc__, parts, "only compare with this other checkout")
    gammas = args.gamma.resolve()
    files = {"gamma rays": gammas, "protons": args.proton.resolve()}

    with tempfile.TemporaryDirectory() as temporary_folder:
        folder = Path(temporary_folder)
        measurements = {
            "calls": lambda: event_calls(gammas),
            "throughput": lambda: throughput(files, folder),
            "scaling": lambda: scaling(files, folder),
            "against": lambda: against_checkout(gammas, folder, args.against),
        }
        chosen_parts = ["against"] if args.against else args.only
        for part in chosen_parts:
            publish(args.output, f"speed_{part}", measurements[part]())


if __name__ == "__main__":
    main()
