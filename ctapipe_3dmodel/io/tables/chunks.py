"""Fit the chunks of a file in a thread pool, and convert the results to DL2 columns.

The compiled fit releases Python's global interpreter lock, so threads run in parallel. HDF5 is
not thread-safe, so only the calling thread reads and writes files.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import numpy as np
from astropy.table import Column, Table

from ...core.camera.inputs import Batch
from ...engine.containers import GEOMETRY_PREFIX
from ...engine.engine import Engine
from ...engine.results import BatchResults, Columns, split_into_columns
from ...engine.threads import count_threads
from ..rules.context import ReaderContext
from ..rules.dl2_layout import ARRAY_RESULT_LAYOUTS
from .dl1_file import Chunk, DL1File, open_dl1

ChunkResult = TypeVar("ChunkResult")


def map_chunks(
    work: Callable[[Batch, np.ndarray], ChunkResult], chunks: Iterable[Chunk], n_jobs: int | None
) -> Iterator[ChunkResult]:
    """Apply a function to each chunk, on several threads.

    To limit the memory, chunks are read only as far ahead as is needed to keep the threads busy.

    Parameters
    ----------
    work
        Is called with a chunk's batch and the indices of its events in the trigger table. It must
        be thread-safe, and must not access HDF5 files.
    chunks
        Usually from `DL1File.chunks`. Only the calling thread iterates over them.
    n_jobs
        The number of threads that work at any time, including the calling one; see
        `count_threads`.

    Yields
    ------
    object
        What ``work`` returns, in the order of the chunks.
    """

    def process_chunk(chunk: Chunk) -> ChunkResult:
        return work(chunk.complete(), chunk.event_rows)

    n_threads = count_threads(n_jobs)
    if n_threads == 1:
        yield from map(process_chunk, chunks)
        return

    # The calling thread reads and writes the files, so it too needs one of the cores. It gives its
    # core to another thread only while it waits for a result.
    free_cores = threading.Semaphore(n_threads - 1)

    def process_on_free_core(chunk: Chunk) -> ChunkResult:
        with free_cores:
            return process_chunk(chunk)

    def wait_for(future: Future[ChunkResult]) -> ChunkResult:
        if future.done():
            return future.result()
        free_cores.release()
        result = future.result()
        free_cores.acquire()
        return result

    # More chunks are pending than there are threads, so a thread that finishes finds work at once.
    max_pending = n_threads + 1
    pending: deque[Future[ChunkResult]] = deque()
    pool = ThreadPoolExecutor(n_threads)
    try:
        for chunk in chunks:
            pending.append(pool.submit(process_on_free_core, chunk))
            if len(pending) > max_pending:
                yield wait_for(pending.popleft())
        while pending:
            yield wait_for(pending.popleft())
    finally:
        # After an error or an interruption, the chunks in the queue are not started.
        pool.shutdown(cancel_futures=True)


def reconstruct_chunks(
    dl1: DL1File, n_jobs: int | None
) -> Iterator[tuple[np.ndarray, Batch, BatchResults]]:
    """Fit the events of a file, a chunk at a time.

    Parameters
    ----------
    dl1
        The open file.
    n_jobs
        The number of threads; see `count_threads`.

    Yields
    ------
    event_rows : numpy.ndarray
        The indices of the next events in the trigger table.
    batch : Batch
        Their input to the fit.
    results : BatchResults
        Their results.
    """
    engine = dl1.context.engine

    def reconstruct(batch: Batch, event_rows: np.ndarray) -> tuple[np.ndarray, Batch, BatchResults]:
        return event_rows, batch, engine.reconstruct(batch)

    return map_chunks(reconstruct, dl1.chunks(), n_jobs)


def reconstruct_to_table(
    context: ReaderContext,
    path: Path,
    n_jobs: int | None,
    on_batch: Callable[[Batch, BatchResults], None],
) -> Table:
    """Fit the events of a file, and return the array-level results in memory.

    Parameters
    ----------
    context
        The reconstructor's engine, quality criteria and configuration.
    path
        A DL1 file with images.
    n_jobs
        The number of threads; see `count_threads`.
    on_batch
        Is called with each batch and its results, in order and in the calling thread.

    Returns
    -------
    astropy.table.Table
        One row for each event in `DL1File.event_rows`, with ``obs_id``, ``event_id`` and the
        columns of geometry, energy and particle type. Names, units and descriptions are those of
        a DL2 file.
    """
    engine = context.engine
    with open_dl1(path, context) as dl1:
        table = Table(
            {
                "obs_id": dl1.index.obs_id[dl1.event_rows],
                "event_id": dl1.index.event_id[dl1.event_rows],
            }
        )
        # A dummy event gives the columns their types even if the file has no events. Its row is
        # removed below.
        dummy_batch = engine.make_blank_batch()
        parts = [make_array_columns(engine, dummy_batch, engine.reconstruct(dummy_batch))]
        for _, batch, results in reconstruct_chunks(dl1, n_jobs):
            parts.append(make_array_columns(engine, batch, results))
            on_batch(batch, results)

    for layout in ARRAY_RESULT_LAYOUTS:
        for name, field in layout.container.fields.items():
            values_with_dummy = np.concatenate([part[layout.prefix][name] for part in parts])
            table[f"{layout.prefix}_{name}"] = Column(
                values_with_dummy[1:], unit=field.unit, description=field.description
            )
    return table


def make_array_columns(engine: Engine, batch: Batch, results: BatchResults) -> dict[str, Columns]:
    """Return all columns of the three array-level DL2 tables, as ``result[prefix][field]``."""
    n_events = len(batch.events)
    is_used = np.zeros((n_events, len(engine.tel_ids)), bool)
    is_used[batch.event_indices(), batch.images["telescope"]] = results.rows.used
    # The engine sorts its telescopes by id, but a stored mask has the order of the subarray.
    is_used = is_used[:, np.searchsorted(engine.tel_ids, engine.subarray.tel_ids)]

    columns_by_prefix = {}
    for layout, rows in zip(ARRAY_RESULT_LAYOUTS, results.rows.array_level_tables(), strict=True):
        # An invalid result lists no telescopes.
        telescope_mask = is_used & rows["is_valid"][:, np.newaxis]
        columns_by_prefix[layout.prefix] = split_into_columns(rows) | {"telescopes": telescope_mask}
    for name, value in engine.provenance._asdict().items():
        columns_by_prefix[GEOMETRY_PREFIX][name] = np.broadcast_to(value, n_events)
    return columns_by_prefix
