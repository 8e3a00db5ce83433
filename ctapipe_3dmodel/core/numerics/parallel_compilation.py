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
import os
import pickle
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import IO, NamedTuple

from tqdm.auto import tqdm

from .cache import cache_folder, is_task_done, lock_cache_folder, mark_task_done
from .compiled import KernelCall, is_compiler_enabled, record_kernel_calls

_LOG = logging.getLogger(__name__)
_WORKER_SCRIPT = Path(__file__).with_name("compilation_worker.py")

#: More workers gain nothing, because the slowest kernel takes a quarter of the whole time.
MAX_WORKERS = 4
#: The seconds that the slow kernels take to compile on one core of an AMD EPYC. They decide the
#: order of the work, and each kernel's share of the progress bar. Only their ratios must be right.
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
#: A kernel that is still compiling fills at most this fraction of its share of the progress bar.
_MAX_UNFINISHED_FRACTION = 0.9
#: The progress bar is redrawn at this interval, in seconds.
_PROGRESS_INTERVAL = 1.0


class SideTask(NamedTuple):
    """Another compilation that the job must do itself, and can do while the workers run."""

    run: Callable[[], None]
    #: Its duration, on the scale of `COMPILE_SECONDS`.
    seconds: float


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
        if missing:
            announce("Compiling the fit for this machine. This is done only once.")
            n_workers = min(n_processes, MAX_WORKERS, len(missing))
            _Compilation(missing, side_task).run(n_workers, show_progress)


def _task_name(call: KernelCall) -> str:
    """Return the name under which the cache records that a kernel is compiled for these types."""
    digest = hashlib.sha256(f"{call.module} {call.signature}".encode())
    return f"{call.name}-{digest.hexdigest()[:16]}"


def _find_missing(calls: list[KernelCall]) -> list[KernelCall]:
    return [call for call in calls if not is_task_done(_task_name(call))]


def _expected_seconds(task: KernelCall | SideTask) -> float:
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
        worker.wait()


class _Compilation:
    """The work that is to be done, and how far it has come."""

    def __init__(self, calls: list[KernelCall], side_task: SideTask | None) -> None:
        self._tasks: list[KernelCall | SideTask] = list(calls)
        if side_task is not None:
            self._tasks.append(side_task)
        # With the slowest tasks first, all workers finish at about the same time.
        self._queue: SimpleQueue[KernelCall | SideTask] = SimpleQueue()
        for task in sorted(self._tasks, key=_expected_seconds, reverse=True):
            self._queue.put(task)
        self._start_times: dict[KernelCall | SideTask, float] = {}
        self._finished: set[KernelCall | SideTask] = set()

    def run(self, n_workers: int, show_progress: bool) -> None:
        """Let the workers compile all kernels, and wait until they have finished or failed."""
        progress_bar = tqdm(
            total=sum(_expected_seconds(task) for task in self._tasks),
            bar_format="{percentage:3.0f}%|{bar}| {elapsed} elapsed, {remaining} remaining",
            smoothing=0,
            disable=not show_progress,
        )
        # After Ctrl-C the workers are killed first, which ends the threads that wait for them.
        with progress_bar, ThreadPoolExecutor(n_workers) as pool, ExitStack() as workers:
            threads = []
            with suppress(OSError):  # The system may refuse further processes.
                for _ in range(n_workers):
                    worker = workers.enter_context(_start_worker())
                    threads.append(pool.submit(self._work_through_queue, worker))
            is_running = True
            while is_running:
                is_running = bool(wait(threads, timeout=_PROGRESS_INTERVAL).not_done)
                progress_bar.update(self._estimate_progress() - progress_bar.n)
        for thread in threads:
            thread.result()  # This raises any unexpected error of the thread.

        if len(self._finished) < len(self._tasks):
            _LOG.warning(
                "A process that compiles the fit has failed or could not start, so this job "
                "compiles the rest itself. That takes a minute or two, and the last digits of its "
                "results may differ from those of later jobs. Check the job's limits on memory, "
                "processes and disk space, or run ctapipe-3dmodel-compile beforehand."
            )

    def _work_through_queue(self, worker: subprocess.Popen[bytes]) -> None:
        """Do one task after the other, until none is left or this thread's worker has died."""
        assert worker.stdin is not None
        assert worker.stdout is not None
        with suppress(Empty, EOFError, OSError), worker.stdin, worker.stdout:
            while True:
                task = self._queue.get_nowait()
                self._start_times[task] = time.monotonic()
                if isinstance(task, SideTask):
                    task.run()
                else:
                    _compile_in_worker(task, worker.stdin, worker.stdout)
                self._finished.add(task)

    def _estimate_progress(self) -> float:
        """Return the work that is done, in the seconds of `COMPILE_SECONDS`."""
        seconds_done = 0.0
        for task in self._tasks:
            if task in self._finished:
                seconds_done += _expected_seconds(task)
            elif task in self._start_times:
                elapsed = time.monotonic() - self._start_times[task]
                seconds_done += min(elapsed, _MAX_UNFINISHED_FRACTION * _expected_seconds(task))
        return seconds_done


def _compile_in_worker(call: KernelCall, to_worker: IO[bytes], from_worker: IO[bytes]) -> None:
    """Send a kernel to a worker, and wait until the worker prints that kernel's name."""
    pickle.dump((call, cache_folder()), to_worker)
    to_worker.flush()
    for line in from_worker:
        if line.strip() == call.name.encode():
            mark_task_done(_task_name(call))
            return
    raise EOFError("The worker has died.")
