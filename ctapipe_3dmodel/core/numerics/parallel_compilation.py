"""Compile the kernels of a fit in worker processes, before the fit first runs.

The workers store the machine code in numba's cache, and the job then loads it from there. That has
two advantages over compiling in the job itself:

- Several kernels compile at the same time. Threads cannot do that, because numba has a global lock.
- The first run gives the same bits as all later ones. numba links freshly compiled code differently
  from code that it loads, which changes the rounding.

A worker runs the script ``compilation_worker.py``. The module ``multiprocessing`` is not used,
because it would run the user's script again in each worker.
"""

import hashlib
import logging
import math
import os
import pickle
import subprocess
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import NamedTuple

from tqdm.auto import tqdm

from .cache import cache_folder, is_task_done, lock_cache_folder, mark_task_done
from .compiled import KernelCall, is_compiler_enabled, record_kernel_calls

_LOG = logging.getLogger(__name__)
_WORKER_SCRIPT = Path(__file__).with_name("compilation_worker.py")

#: More workers gain nothing, because the slowest kernel takes over a quarter of the whole time.
_MAX_WORKERS = 4
#: The seconds that the slow kernels take to compile on one core of an AMD EPYC. They decide the
#: order of the work, each kernel's share of the progress bar, and the first estimate of the time.
COMPILE_SECONDS = {
    "_fit_events": 14.0,
    "evaluate_events": 10.0,
    "_apply_network": 8.0,
    "_measure_all_images": 7.0,
    "restore_altered_images": 4.0,
    "_assess_events": 4.0,
    "_describe_showers": 4.0,
    "_fill_blocks": 4.0,
    "_mask_stars_in_events": 4.0,
    "_clean_all_images": 3.5,
    "_fill_fit_frames": 3.0,
    "_fill_estimates": 2.0,
    "_fill_rows": 2.0,
}
#: The same for any other kernel.
_DEFAULT_COMPILE_SECONDS = 1.0
#: The workers together take this factor longer, because each compiles the shared subroutines.
_PARALLEL_SLOWDOWN = 1.2
#: The announced duration is a multiple of this, in seconds.
_DURATION_STEP = 10
#: A kernel that is still compiling fills at most this fraction of its share of the progress bar.
_MAX_UNFINISHED_FRACTION = 0.9
#: The progress bar is redrawn at this interval, in seconds.
_PROGRESS_INTERVAL = 1.0


class SideTask(NamedTuple):
    """Another compilation that the job must do itself, and can do while the workers run."""

    run: Callable[[], None]
    #: Its duration, on the scale of `COMPILE_SECONDS`.
    seconds: float


_Task = KernelCall | SideTask


def compile_kernels(
    dry_run: Callable[[], object],
    n_processes: int,
    show_progress: bool,
    side_task: SideTask | None = None,
) -> None:
    """Compile the kernels that a function calls, unless the cache holds them already.

    Of several jobs that start together, one compiles while the others wait for its result. A kernel
    that no worker could compile is compiled by the job itself, when it is first called.

    Parameters
    ----------
    dry_run
        A function that calls the kernels with the types of their real arguments. The kernels are
        not executed during that call; see `record_kernel_calls`.
    n_processes
        The largest number of worker processes.
    show_progress
        Whether to print a message and a progress bar on stderr.
    side_task
        It takes the place of one worker until it is done. It is left out if no kernel is compiled.
    """
    if not is_compiler_enabled():
        return
    calls = record_kernel_calls(dry_run)
    if not _find_missing(calls):
        return

    def announce(message: str) -> None:
        if show_progress:
            print(message, file=sys.stderr, flush=True)

    if cache_folder() is None:
        announce("Compiling the fit. That takes a minute or two.")
        return

    with lock_cache_folder(lambda: announce("Waiting for another job, which compiles the fit.")):
        missing = _find_missing(calls)
        if not missing:
            return
        compilation = _Compilation(missing, side_task, n_processes)
        announce(
            "Compiling the fit for this machine. That is done only once, and takes about "
            f"{compilation.estimate_duration()} s on idle cores."
        )
        compilation.run(show_progress)

    if _find_missing(calls):
        _LOG.warning(
            "A process that compiles the fit has failed or could not start, so this job compiles "
            "the rest itself. That takes a minute or two, and the last digits of its results may "
            "differ from those of later jobs. Check the job's limits on memory, processes and disk "
            "space, or run ctapipe-3dmodel-compile beforehand."
        )


def _task_name(call: KernelCall) -> str:
    """Return the name under which the cache records that a kernel is compiled for these types."""
    digest = hashlib.sha256(f"{call.module} {call.signature}".encode())
    return f"{call.name}-{digest.hexdigest()[:16]}"


def _find_missing(calls: list[KernelCall]) -> list[KernelCall]:
    return [call for call in calls if not is_task_done(_task_name(call))]


def _expected_seconds(task: _Task) -> float:
    if isinstance(task, SideTask):
        return task.seconds
    return COMPILE_SECONDS.get(task.name, _DEFAULT_COMPILE_SECONDS)


@contextmanager
def _start_worker() -> Iterator[subprocess.Popen[bytes]]:
    """Start a worker process, and kill it when the ``with`` block ends."""
    package_name = __name__.partition(".")[0]
    package_file = str(sys.modules[package_name].__file__)
    # With -P, the script's folder does not hide modules of the standard library.
    command = [sys.executable, "-P", str(_WORKER_SCRIPT), package_name, package_file]
    environment = os.environ | {
        # The worker must find the same numba, even if the user has changed sys.path.
        "PYTHONPATH": os.pathsep.join(os.path.abspath(folder) for folder in sys.path),
        "OPENBLAS_NUM_THREADS": "1",
    }
    pipe = subprocess.PIPE
    worker = subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment)
    try:
        yield worker
    finally:
        worker.kill()
        # This closes the pipes and waits. Closing fails if a dead worker has left input unread.
        with suppress(BrokenPipeError), worker:
            pass
        worker.wait()


class _Progress:
    """Estimates how far the compilation has come, and shows that in a progress bar."""

    def __init__(self, tasks: list[_Task]) -> None:
        self.total_seconds = sum(_expected_seconds(task) for task in tasks)
        self._start_times: dict[_Task, float] = {}
        self._durations: dict[_Task, float] = {}

    @contextmanager
    def track(self, task: _Task) -> Iterator[None]:
        """Count a task as running during a ``with`` block, and as finished after it."""
        self._start_times[task] = time.monotonic()
        yield
        self._durations[task] = time.monotonic() - self._start_times[task]

    def show_until(self, has_ended: threading.Event) -> None:
        """Redraw a progress bar at regular intervals, until an event is set."""
        bar_format = "{percentage:3.0f}%|{bar}| {elapsed} elapsed, {remaining} remaining"
        with tqdm(total=self.total_seconds, bar_format=bar_format, smoothing=0, miniters=0) as bar:
            is_running = True
            while is_running:
                is_running = not has_ended.wait(_PROGRESS_INTERVAL)
                bar.update(max(self._estimate_seconds_done() - bar.n, 0))

    def _estimate_seconds_done(self) -> float:
        """Return the work that is done, in the seconds of `COMPILE_SECONDS`."""
        # Other threads add to the two dictionaries, so this works on copies.
        durations = self._durations.copy()
        start_times = self._start_times.copy()
        seconds_done = sum(_expected_seconds(task) for task in durations)
        # The finished tasks tell how fast this machine is.
        speed = seconds_done / sum(durations.values()) if durations else 1.0
        for task in start_times.keys() - durations.keys():
            elapsed = time.monotonic() - start_times[task]
            seconds_done += min(speed * elapsed, _MAX_UNFINISHED_FRACTION * _expected_seconds(task))
        return seconds_done


class _Compilation:
    """The kernels that are to be compiled, and the threads that hand them to the workers."""

    def __init__(
        self, calls: list[KernelCall], side_task: SideTask | None, n_processes: int
    ) -> None:
        self._side_task = side_task
        self._progress = _Progress([*calls] if side_task is None else [*calls, side_task])
        groups = _group_by_kernel(calls)
        self._n_workers = min(n_processes, _MAX_WORKERS, len(groups))
        # With the slowest kernels first, all workers finish at about the same time.
        groups.sort(key=lambda group: sum(map(_expected_seconds, group)), reverse=True)
        self._queue: SimpleQueue[list[KernelCall]] = SimpleQueue()
        for group in groups:
            self._queue.put(group)

    def estimate_duration(self) -> int:
        """Return the seconds that `run` takes on an idle machine, rounded up."""
        seconds = _PARALLEL_SLOWDOWN * self._progress.total_seconds / self._n_workers
        return _DURATION_STEP * math.ceil(seconds / _DURATION_STEP)

    def run(self, show_progress: bool) -> None:
        """Let the workers compile all kernels, and wait until they have finished or failed."""
        has_ended = threading.Event()
        # After Ctrl-C the workers are killed first, which ends the threads that wait for them.
        with ThreadPoolExecutor(self._n_workers + 1) as pool, ExitStack() as cleanup:
            cleanup.callback(has_ended.set)
            if show_progress:
                pool.submit(self._progress.show_until, has_ended)
            workers = []
            with suppress(OSError):  # The system may refuse further processes.
                for _ in range(self._n_workers):
                    workers.append(cleanup.enter_context(_start_worker()))

            # The first worker waits until the side task has freed its core.
            threads = [pool.submit(self._feed_worker, worker) for worker in workers[1:]]
            if self._side_task is not None:
                with self._progress.track(self._side_task):
                    self._side_task.run()
            threads += [pool.submit(self._feed_worker, worker) for worker in workers[:1]]
            for thread in threads:
                thread.result()

    def _feed_worker(self, worker: subprocess.Popen[bytes]) -> None:
        """Give a worker one kernel after the other, until none is left or the worker has died."""
        with suppress(Empty, EOFError, OSError, ValueError):  # A closed pipe raises ValueError.
            while True:
                for call in self._queue.get_nowait():
                    with self._progress.track(call):
                        _compile_in_worker(call, worker)


def _group_by_kernel(calls: list[KernelCall]) -> list[list[KernelCall]]:
    """Group the calls of each kernel, so that one worker compiles them one after the other.

    All versions of a kernel share an index file in numba's cache, which has no lock. If two
    processes wrote it at the same time, it could point to the code for other argument types.
    """
    groups = defaultdict(list)
    for call in calls:
        groups[call.module, call.name].append(call)
    return list(groups.values())


def _compile_in_worker(call: KernelCall, worker: subprocess.Popen[bytes]) -> None:
    """Send a kernel to a worker, and wait until the worker prints that kernel's name."""
    assert worker.stdin is not None
    assert worker.stdout is not None
    pickle.dump((call, cache_folder()), worker.stdin)
    worker.stdin.flush()
    for line in worker.stdout:
        if line.strip() == call.name.encode():
            mark_task_done(_task_name(call))
            return
    raise EOFError("The worker has died.")
