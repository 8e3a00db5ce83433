"""Whole files through the fitter, chunk by chunk, on several threads."""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import joblib
import numpy as np
from astropy.table import Column, Table

from ...containers import GEOMETRY_PREFIX
from ...core.camera.images import EVENT, IMAGE, Batch
from ...engine import Engine
from ...results import Columns, Results
from ..rules.layout import TABLES
from .dl1_file import TRIGGER, Chunk, open_dl1

Outcome = TypeVar("Outcome")


def count_threads(n_jobs: int | None) -> int:
    """Return the threads to use: those asked for, or else the cores that the job was given."""
    if n_jobs is not None and n_jobs > 0:
        return n_jobs
    given = joblib.cpu_count()  # heeds affinity and control groups
    allotted = os.environ.get("SLURM_CPUS_PER_TASK", "")
    return max(min(given, int(allotted)), 1) if allotted.isdigit() else given


def _give_way() -> None:
    """Let the reading thread, on which all others wait, have a core whenever it wants one."""
    if sys.platform == "linux":  # elsewhere the priority is the whole process's
        with suppress(OSError):
            os.nice(5)


def map_chunks(
    work: Callable[[Batch], Outcome], chunks: Iterable[Chunk], n_jobs: int | None
) -> Iterator[tuple[Chunk, Outcome]]:
    """Yield each chunk with the outcome of its batch, in order.

    Only the calling thread touches files, and it reads no further ahead than keeps
    the others busy.
    """
    n_threads = count_threads(n_jobs)
    if n_threads == 1:
        yield from ((chunk, work(chunk.batch)) for chunk in chunks)
        return
    pending: deque[tuple[Chunk, Future[Outcome]]] = deque()
    pool = ThreadPoolExecutor(n_threads, initializer=_give_way)
    try:
        for chunk in chunks:
            pending.append((chunk, pool.submit(work, chunk.batch)))
            if len(pending) > n_threads + 1:
                oldest, future = pending.popleft()
                yield oldest, future.result()
        yield from ((chunk, future.result()) for chunk, future in pending)
    finally:
        pool.shutdown(cancel_futures=True)


def _blank_results(engine: Engine) -> tuple[Batch, Results]:
    """Return an event that has one telescope and no image, and its results."""
    events, images = np.zeros(1, EVENT), np.array([(0, -1, -1, np.nan, np.nan)], IMAGE)
    events["n_images"] = 1
    nothing = np.empty(0, np.float32)
    batch = Batch(events, images, nothing, np.empty(0, np.uint8), nothing)
    return batch, engine.reconstruct(batch)


def image_owners(batch: Batch) -> np.ndarray:
    """Return the event of each image."""
    return np.repeat(np.arange(len(batch.events)), batch.events["n_images"])


def array_columns(engine: Engine, batch: Batch, results: Results) -> dict[str, Columns]:
    """Return the complete columns of the three array-level tables, by their prefix."""
    n_events = len(batch.events)
    used = np.zeros((n_events, engine.subarray.n_tels), bool)
    used[image_owners(batch), batch.images["telescope"]] = results.used
    out = {
        table.prefix: columns | {"telescopes": used & columns["is_valid"][:, None]}
        for table, columns in zip(TABLES, results.tables(), strict=True)
    }
    out[GEOMETRY_PREFIX]["model"] = np.full(n_events, engine.instrument.model)
    out[GEOMETRY_PREFIX]["settings_id"] = np.full(n_events, engine.instrument.settings_id)
    return out


def reconstruct_to_table(reconstructor: Any, engine: Engine, path: Path) -> Table:
    """Return the DL2 rows of all events of a file."""
    with open_dl1(path, reconstructor) as (dl1, h5file):
        out = Table({name: h5file.get_node(TRIGGER).col(name) for name in ("obs_id", "event_id")})
        # The blank row gives the columns their types, even if the file has no events.
        parts = [array_columns(engine, *_blank_results(engine))]
        for chunk, results in map_chunks(engine.reconstruct, dl1.chunks(), reconstructor.n_jobs):
            parts.append(array_columns(engine, chunk.batch, results))
    for table in TABLES:
        for name, field in table.container.fields.items():
            values = np.concatenate([part[table.prefix][name] for part in parts])[1:]
            out[f"{table.prefix}_{name}"] = Column(
                values, unit=field.unit, description=field.description
            )
    return out
