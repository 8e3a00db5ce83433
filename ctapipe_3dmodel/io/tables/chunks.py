"""Whole files through the fitter, chunk by chunk, on several threads."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import joblib
import numpy as np
from astropy.table import Column, Table

from ...core.camera.inputs import Batch
from ...engine.containers import GEOMETRY_PREFIX
from ...engine.engine import Engine
from ...engine.results import Columns, Results, columns_by_name
from ..rules.context import ReaderContext
from ..rules.dl2_layout import TABLES
from .dl1_file import Chunk, DL1File, open_dl1

Outcome = TypeVar("Outcome")


def count_threads(n_jobs: int | None) -> int:
    """Return the threads to use: those asked for, or else the cores that the job was given."""
    if n_jobs is not None and n_jobs > 0:
        return n_jobs
    given = joblib.cpu_count()  # heeds affinity and control groups
    allotted = os.environ.get("SLURM_CPUS_PER_TASK", "")
    return max(min(given, int(allotted)), 1) if allotted.isdigit() else given


def map_chunks(
    work: Callable[[Batch, np.ndarray], Outcome], chunks: Iterable[Chunk], n_jobs: int | None
) -> Iterator[Outcome]:
    """Yield the outcome of each chunk's batch and rows, in order.

    Only the calling thread touches files, and it reads no further ahead than keeps
    the others busy.
    """

    def run(chunk: Chunk) -> Outcome:
        return work(chunk.complete(), chunk.rows)

    n_threads = count_threads(n_jobs)
    if n_threads == 1:
        yield from map(run, chunks)
        return
    pending: deque[Future[Outcome]] = deque()
    pool = ThreadPoolExecutor(n_threads)
    try:
        for chunk in chunks:
            pending.append(pool.submit(run, chunk))
            if len(pending) > n_threads + 1:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def reconstruct_chunks(
    dl1: DL1File, n_jobs: int | None
) -> Iterator[tuple[np.ndarray, Batch, Results]]:
    """Yield each chunk's rows in the trigger table, its batch and its results."""
    fit = dl1.context.engine.reconstruct
    return map_chunks(lambda batch, rows: (rows, batch, fit(batch)), dl1.chunks(), n_jobs)


def array_columns(engine: Engine, batch: Batch, results: Results) -> dict[str, Columns]:
    """Return the complete columns of the three array-level tables, by their prefix."""
    n_events = len(batch.events)
    used = np.zeros((n_events, len(engine.tel_ids)), bool)
    used[batch.event_indices(), batch.images["telescope"]] = results.rows.used
    used = used[:, np.searchsorted(engine.tel_ids, engine.subarray.tel_ids)]
    out = {
        table.prefix: columns_by_name(rows) | {"telescopes": used & rows["is_valid"][:, None]}
        for table, rows in zip(TABLES, results.rows.of_events(), strict=True)
    }
    for name, value in engine.provenance._asdict().items():
        out[GEOMETRY_PREFIX][name] = np.broadcast_to(value, n_events)
    return out


def reconstruct_to_table(
    context: ReaderContext,
    path: Path,
    n_jobs: int | None,
    on_batch: Callable[[Batch, Results], None],
) -> Table:
    """Return the DL2 rows of a file's events."""
    engine = context.engine
    with open_dl1(path, context) as dl1:
        index, blank = dl1.index, engine.blank_batch()
        out = Table({"obs_id": index.obs_id[dl1.rows], "event_id": index.event_id[dl1.rows]})
        # The blank row gives the columns their types, even if the file has no events.
        parts = [array_columns(engine, blank, engine.reconstruct(blank))]
        for _, batch, results in reconstruct_chunks(dl1, n_jobs):
            parts.append(array_columns(engine, batch, results))
            on_batch(batch, results)
    for table in TABLES:
        for name, field in table.container.fields.items():
            values = np.concatenate([part[table.prefix][name] for part in parts])[1:]
            out[f"{table.prefix}_{name}"] = Column(
                values, unit=field.unit, description=field.description
            )
    return out
