"""Measure speed and memory, as ratios within one run.

With no arguments it uses the demo files and writes to a folder of its own.
"""

import argparse
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

from common import CONFIGS, ROOT, copy, publish, run  # isort: skip

import numpy as np
import tables
from ctapipe.containers import EventType
from ctapipe.image import ImageProcessor
from ctapipe.io import EventSource
from ctapipe.reco import HillasReconstructor
from ctapipe.tools.process import ProcessorTool
from traitlets.config import Config

from ctapipe_3dmodel import ShowerModel3DReconstructor
from ctapipe_3dmodel.resources import RESOURCES
from ctapipe_3dmodel.tools.apply import ApplyTool

N_FEW, N_LOOPED, N_TABLEWISE, N_REPEATS = 10, 300, 3000, 3
CLEANING = {"picture_threshold_pe": 7, "boundary_threshold_pe": 5, "min_picture_neighbors": 0}
#: A fresh process that applies a model, and prints its time in `start` and its peak memory.
APPLY = """
import time
from ctapipe.core import run_tool
from ctapipe_3dmodel.tools.apply import ApplyTool
class Timed(ApplyTool):
    def start(self):
        begin = time.perf_counter()
        super().start()
        peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
        print(time.perf_counter() - begin, peak.split()[1])
run_tool(Timed(), {arguments!r}, raises=True)
"""
#: One that prints the time of some calls.
CALLS = """
import sys, timeit
from ctapipe.io import EventSource
from ctapipe_3dmodel import ShowerModel3DReconstructor
events = list(EventSource(sys.argv[1], max_events=200))
fit = ShowerModel3DReconstructor.from_file(sys.argv[1], model=sys.argv[2])
print(min(timeit.repeat(lambda: [fit(event) for event in events], number=1, repeat=8)))
"""


def seconds(work: Callable[[], object]) -> float:
    """Return how long a call takes."""
    begin = time.perf_counter()
    work()
    return time.perf_counter() - begin


def event_calls(path: Path) -> list[list[str]]:
    """Time the whole ``__call__`` beside Hillas's, on the same events."""
    with EventSource(path, max_events=N_LOOPED) as source:
        events, instrument = list(source), (source.subarray, source.atmosphere_density_profile)
    parametrise = ImageProcessor(instrument[0], config=Config({"TailcutsImageCleaner": CLEANING}))
    for event in events:
        parametrise(event)

    def loop(reconstructor: Any, n_events: int = N_LOOPED) -> float:
        return seconds(lambda: [reconstructor(event) for event in events[:n_events]]) / len(
            events[:n_events]
        )

    contenders = {"Hillas": HillasReconstructor(instrument[0])}
    contenders |= {model: ShowerModel3DReconstructor(*instrument, model=model) for model in CONFIGS}
    for reconstructor in contenders.values():
        loop(reconstructor, 5)
    rounds = np.array([[loop(r) for r in contenders.values()] for _ in range(N_REPEATS)])
    rows = [
        [name, f"{1e3 * t:.2f}", f"{t / rounds[:, 0].min():.3f}"]
        for name, t in zip(contenders, rounds.min(axis=0), strict=True)
    ]

    hillas = rounds[:, 0].min()
    for model in CONFIGS:
        migrad = ShowerModel3DReconstructor(*instrument, model=model, minimizer="migrad")
        loop(migrad, 2)
        spent = loop(migrad)
        rows.append([f"{model}, MIGRAD", f"{1e3 * spent:.1f}", f"{spent / hillas:.3f}"])
    for event in events:
        event.trigger.event_type = EventType.SKY_PEDESTAL
    spent = loop(contenders["refined"])
    return [
        *rows,
        ["refined, pedestal events", f"{1e3 * spent:.2f}", f"{spent / rounds[:, 0].min():.3f}"],
    ]


def repeated(path: Path, target: Path, times: int) -> int:
    """Write a file that holds another's runs several times over; return its events."""
    copy(path, target)
    with tables.open_file(target, "a") as h5file:
        for table in h5file.walk_nodes("/", "Table"):
            if "obs_id" in table.colnames:
                rows = table.read()
                for _ in range(times - 1):
                    rows["obs_id"] += 100_000
                    table.append(rows)
        return h5file.root.dl1.event.subarray.trigger.nrows


def enlarged(path: Path, target: Path, factor: int = 1) -> int:
    """Repeat a file until it is long enough to time, and then ``factor`` times more."""
    with tables.open_file(path) as h5file:
        n_events = h5file.root.dl1.event.subarray.trigger.nrows
    times = factor * -(-N_TABLEWISE // n_events)
    return repeated(path, target, times)


def working_time(tool_class: type, folder: Path, *args: object) -> float:
    """Return the time that a tool spends on events, which leaves out its start-up."""
    tool = tool_class()
    start, spent = tool.start, []
    tool.start = lambda: spent.append(seconds(start))
    run(tool, folder, *args)
    return spent[0]


def throughput(files: dict[str, Path], folder: Path) -> list[list[str]]:
    """Compare events per second of the event loop and the table-wise tool, on one thread.

    The time for a file of a few events, which goes into laying out tables, is taken off.
    """
    rows = []
    for particle, path in files.items():
        n_events = enlarged(path, long := folder / "long.h5")
        run(
            ProcessorTool(),
            folder,
            "-i",
            path,
            "-o",
            few := folder / "few.h5",
            "--write-images",
            "--no-write-parameters",
            "-m",
            N_FEW,
        )
        for model, config in CONFIGS.items():
            options = "-o", folder / "out.h5", "-c", config
            setup, whole = (
                min(
                    working_time(ApplyTool, folder, "-i", source, *options, "--n-jobs", 1)
                    for _ in range(2)
                )
                for source in (few, long)
            )
            tablewise = (n_events - N_FEW) / (whole - setup)
            _, setup, whole = (
                working_time(ProcessorTool, folder, "-i", long, *options, "-m", count)
                for count in (N_FEW, N_FEW, N_LOOPED)
            )
            looped = (N_LOOPED - N_FEW) / (whole - setup)
            rows.append(
                [model, particle, f"{looped:.0f}", f"{tablewise:.0f}", f"{tablewise / looped:.1f}"]
            )
    return rows


def in_new_process(path: Path, model: str, n_jobs: int, **environment: str) -> tuple[float, float]:
    """Return the seconds spent on events, and the peak memory in MB."""
    output = path.with_name(f"out{n_jobs}.h5")
    arguments = [
        "-q",
        "--overwrite",
        f"--input={path}",
        f"--output={output}",
        f"--config={CONFIGS[model]}",
        f"--n-jobs={n_jobs}",
    ]
    command = [sys.executable, "-c", APPLY.format(arguments=arguments)]
    printed = subprocess.check_output(
        command, cwd=path.parent, env=os.environ | environment, text=True
    )
    spent, kilobytes = map(float, printed.split())
    return spent, kilobytes / 1024


def same_results(one: Path, other: Path) -> bool:
    """Tell whether two files hold the same DL2 rows, bit for bit."""
    with tables.open_file(one) as first, tables.open_file(other) as second:
        nodes = first.walk_nodes("/dl2", "Table")
        return all(
            t.read().tobytes() == second.get_node(t._v_pathname).read().tobytes() for t in nodes
        )


def scaling(files: dict[str, Path], folder: Path) -> list[list[str]]:
    """Compare two threads with one, and ten times the events with once."""
    rows = []
    for particle, path in files.items():
        enlarged(path, short := folder / "short.h5")
        n_events = enlarged(path, long := folder / "long.h5", 10)
        for model in CONFIGS:
            few = in_new_process(short, model, 1)
            rounds = 2 if model == "paper" else 1  # its runs are short, and so less steady
            many, double = (
                min(in_new_process(long, model, n) for _ in range(rounds)) for n in (1, 2)
            )
            same = same_results(folder / "out1.h5", folder / "out2.h5")
            ratios = many[0] / double[0], many[0] / few[0], many[1] / few[1]
            rows.append(
                [
                    model,
                    particle,
                    n_events,
                    f"{ratios[0]:.2f}",
                    "yes" if same else "NO",
                    f"{ratios[1]:.1f}",
                    f"{ratios[2]:.2f}",
                    f"{many[1]:.0f}, {double[1]:.0f}",
                ]
            )
    return rows


def cold_start(folder: Path) -> list[list[str]]:
    """Time the compilation, as the first run's excess over the second's."""
    repeated(RESOURCES / "demo_proton.dl1.h5", small := folder / "small.h5", 1)
    rows = []
    for model in CONFIGS:
        cache = {"NUMBA_CACHE_DIR": str(folder / model)}
        cold, warm = (in_new_process(small, model, 1, **cache)[0] for _ in range(2))
        rows.append([model, f"{cold - warm:.0f}"])
    return rows


def against(path: Path, folder: Path, other: Path) -> list[list[str]]:
    """Compare an event's and a file's time with those of another checkout, in turns."""
    (own := folder / "events.h5").symlink_to(path)

    def times(model: str, checkout: Path) -> tuple[float, float]:
        environment = {"PYTHONPATH": str(checkout.resolve())}
        command = [sys.executable, "-c", CALLS, str(own), model]
        calls = subprocess.check_output(command, cwd=folder, env=os.environ | environment)
        return float(calls), in_new_process(own, model, 1, **environment)[0]

    rows = []
    for model in CONFIGS:
        rounds = [[times(model, checkout) for checkout in (ROOT, other)] for _ in range(N_REPEATS)]
        rows.append([model, *(f"{ratio:.2f}" for ratio in np.divide(*np.min(rounds, axis=0)))])
    return rows


def machine() -> str:
    """Describe what the figures were measured on."""
    info = Path("/proc/cpuinfo").read_text().splitlines()
    name = next(
        (line.split(":")[1].strip() for line in info if "model name" in line), platform.machine()
    )
    return (
        f"Measured on {os.cpu_count()} cores of an {name}, with Python "
        f"{platform.python_version()}, "
        f"ctapipe {version('ctapipe')} and numba {version('numba')}."
    )


def main() -> None:
    """Run the chosen parts."""
    parts = "calls", "throughput", "scaling", "compilation"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gamma", type=Path, default=RESOURCES / "demo_gamma.dl1.h5")
    parser.add_argument("--proton", type=Path, default=RESOURCES / "demo_proton.dl1.h5")
    parser.add_argument("--output", type=Path, default=Path("build/benchmarks"))
    parser.add_argument("--against", type=Path, help="only compare with this other checkout")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    args = parser.parse_args()
    files = {"gamma rays": args.gamma.resolve(), "protons": args.proton.resolve()}

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        measurements = {
            "calls": (
                ["Reconstructor", "ms per event", "Over Hillas"],
                lambda: event_calls(args.gamma),
            ),
            "throughput": (
                ["Model", "Particle", "ctapipe-process, events/s", "Table-wise, events/s", "Ratio"],
                lambda: throughput(files, folder),
            ),
            "scaling": (
                [
                    "Model",
                    "Particle",
                    "Events",
                    "Two threads over one",
                    "Identical",
                    "Time over a tenth's",
                    "Memory over a tenth's",
                    "Peak MB (1, 2 threads)",
                ],
                lambda: scaling(files, folder),
            ),
            "compilation": (["Model", "Seconds, once"], lambda: cold_start(folder)),
            "against": (
                ["Model", "An event, over the other checkout's", "A file"],
                lambda: against(files["gamma rays"], folder, args.against),
            ),
        }
        for part in ["against"] if args.against else args.only:
            header, measure = measurements[part]
            publish(
                args.output,
                f"speed_{part}",
                header,
                measure(),
                machine() if part == "calls" else "",
            )


if __name__ == "__main__":
    main()
