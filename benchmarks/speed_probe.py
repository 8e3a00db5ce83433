"""The measurements of speed.py that need a fresh process.

    speed_probe.py file ARGUMENTS...     run ctapipe-3dmodel-apply; print seconds and peak MB
    speed_probe.py events FILE MODEL     print the seconds for a loop over some events

This script uses only stable interfaces of the package, so that it can also time another checkout.
"""

import sys
import time
import timeit
from pathlib import Path

from ctapipe.core import run_tool
from ctapipe.io import EventSource

from ctapipe_3dmodel import ShowerModel3DReconstructor
from ctapipe_3dmodel.tools.apply import ApplyTool

#: The event loop is timed on at most this many events.
N_EVENTS = 200
#: The loop runs this many times, and the fastest pass counts.
N_PASSES = 8


def peak_memory_mb() -> float:
    """Return the peak resident memory of this process. It needs Linux."""
    status = Path("/proc/self/status").read_text().splitlines()
    _, kilobytes, _ = next(line for line in status if line.startswith("VmHWM")).split()
    return float(kilobytes) / 1024


class TimedApplyTool(ApplyTool):
    """Prints the time that it spends on events, and its peak memory."""

    def start(self) -> None:
        """Reconstruct the file, and print the two figures."""
        start_time = time.perf_counter()
        super().start()
        print(time.perf_counter() - start_time, peak_memory_mb())


def time_event_loop(path: str, model: str) -> float:
    """Return the seconds that the reconstructor needs for the first events of a file."""
    with EventSource(path, max_events=N_EVENTS) as source:
        events = list(source)
    reconstructor = ShowerModel3DReconstructor.from_file(path, model=model)

    def reconstruct_events() -> None:
        for event in events:
            reconstructor(event)

    return min(timeit.repeat(reconstruct_events, number=1, repeat=N_PASSES))


if __name__ == "__main__":
    measurement, *arguments = sys.argv[1:]
    if measurement == "file":
        run_tool(TimedApplyTool(), arguments, raises=True)
    else:
        print(time_event_loop(*arguments))
