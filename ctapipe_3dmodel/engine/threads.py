"""How many processor cores a job may use, and how the libraries are kept within that number."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import joblib
from threadpoolctl import threadpool_limits


def count_threads(n_jobs: int | None) -> int:
    """Decide how many threads to use.

    Parameters
    ----------
    n_jobs
        The number that the user asked for. None, zero or a negative number leaves it open.

    Returns
    -------
    int
        ``n_jobs`` if it is positive, and otherwise the number of cores given to this job.
    """
    if n_jobs is not None and n_jobs > 0:
        return n_jobs
    # joblib respects the CPU affinity and the limits of control groups, but not Slurm's variable.
    n_cores = joblib.cpu_count()
    slurm_cores = os.environ.get("SLURM_CPUS_PER_TASK", "")
    if slurm_cores.isdigit():
        return max(min(n_cores, int(slurm_cores)), 1)
    return n_cores


@contextmanager
def single_threaded_libraries() -> Iterator[None]:
    """Switch off the threads of BLAS and OpenMP, within a ``with`` block or a decorated function.

    By default these libraries start one thread for each core of the machine, whatever ``n_jobs``
    says. Our matrices are too small to gain from that, and on a busy node the threads waste
    processor time while they wait for each other.
    """
    with threadpool_limits(limits=1):
        yield
