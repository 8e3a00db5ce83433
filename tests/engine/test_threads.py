"""All threads of a job stay within n_jobs."""

import threading
import time
from types import SimpleNamespace

import pytest
from support.data import GAMMAS, apply, reconstruct
from threadpoolctl import threadpool_info, threadpool_limits

from ctapipe_3dmodel.engine.engine import Engine
from ctapipe_3dmodel.io.tables.chunks import map_chunks


def count_library_threads():
    return max(library["num_threads"] for library in threadpool_info())


@pytest.mark.parametrize("entrance", ["tool", "method"])
def test_the_libraries_have_one_thread_during_a_run_and_no_longer(entrance, tmp_path, monkeypatch):
    counts = set()
    reconstruct_batch = Engine.reconstruct

    def count_and_reconstruct(engine, batch):
        counts.add(count_library_threads())
        return reconstruct_batch(engine, batch)

    monkeypatch.setattr(Engine, "reconstruct", count_and_reconstruct)
    with threadpool_limits(2):
        if entrance == "tool":
            apply(GAMMAS, tmp_path / "out.h5", "paper", "-m", 5, "--n-jobs=1")
        else:
            reconstruct(GAMMAS, n_jobs=1)
        assert count_library_threads() == 2
    assert counts == {1}


@pytest.mark.parametrize("n_jobs", [1, 2, 3])
def test_the_thread_that_reads_and_writes_counts_as_one_of_n_jobs(n_jobs):
    busy_threads = set()
    counts = []

    def be_busy(seconds):
        busy_threads.add(threading.get_ident())
        counts.append(len(busy_threads))
        time.sleep(seconds)
        busy_threads.remove(threading.get_ident())

    def read_chunks():
        for index in range(12):
            be_busy(0.002)
            yield SimpleNamespace(complete=lambda: None, event_rows=index)

    def fit(_batch, index):
        be_busy(0.02)
        return index

    results = []
    for result in map_chunks(fit, read_chunks(), n_jobs):
        be_busy(0.002)
        results.append(result)
    assert results == list(range(12))
    assert max(counts) <= n_jobs
