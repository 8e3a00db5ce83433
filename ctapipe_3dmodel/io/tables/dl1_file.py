"""A DL1 file, read in chunks as the core's batches."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tables
from ctapipe.core import ToolConfigurationError

from ...core.camera.inputs import Batch
from ..rules.context import ReaderContext
from ..rules.event_index import EventIndex
from ..rules.files import (
    CACHE_BYTES,
    GEOMETRY_GROUP,
    IMAGES_GROUP,
    PARAMETERS_GROUP,
    explain_read_errors,
    of_telescope,
)
from .batch_builder import BatchBuilder
from .input_metadata import source_setting

#: A chunk ends at this many events or camera pixels, which bounds the memory.
_CHUNK_EVENTS, _CHUNK_PIXELS = 4096, 1_500_000


class Chunk(NamedTuple):
    """Consecutive events of a file."""

    rows: np.ndarray  # in the trigger table
    complete: Callable[[], Batch]  # returns their batch, once


class DL1File:
    """A file that has what the reconstructor needs."""

    def __init__(self, path: Path, h5file: tables.File, context: ReaderContext) -> None:
        self.path, self.h5file, self.context = path, h5file, context
        with explain_read_errors(path):
            self.index = EventIndex(h5file)
            self._check()
            self._builder = BatchBuilder(h5file, self.index, context)
        limit = int(source_setting(context.component.config, "max_events") or len(self.index))
        #: The events that ctapipe's event source would yield.
        self.rows = np.flatnonzero(self.index.triggered[:, self._builder.columns].any(1))[:limit]
        if self.index.has_repeats:
            context.engine.warn(
                "repeats",
                f"In {path}, an event_id occurs more than once in a run. Our rows follow the "
                "trigger table, but whatever joins tables by their ids, as TableLoader does, will "
                "mix those events up. Give each event an event_id of its own.",
            )

    def _check(self) -> None:
        h5file, engine = self.h5file, self.context.engine
        paths = {tel_id: of_telescope(IMAGES_GROUP, tel_id) for tel_id in engine.tel_ids.tolist()}
        images = {t: h5file.get_node(path) for t, path in paths.items() if path in h5file}
        shapes = [
            (table.coldtypes["image"].shape, engine.subarray.tel[t].camera.geometry.n_pixels)
            for t, table in images.items()
        ]
        start_from, problem = engine.settings.start_from, None
        if not set(paths) <= set(self.index.tel_ids):
            problem = "has other telescopes than the reconstructor. Build that with from_file"
        elif not len(self.index):
            return
        elif IMAGES_GROUP not in h5file or not list(h5file.get_node(IMAGES_GROUP)):
            problem = (
                "holds no camera images, which the 3D model is fitted to. Make it again with "
                "--write-images"
            )
        elif any(len(shape) != 1 for shape, _ in shapes):
            problem = "holds images of several gain channels. Make it again with a gain selector"
        elif any(shape != (n_pixels,) for shape, n_pixels in shapes):
            problem = "has other cameras than the reconstructor. Build that with from_file"
        elif engine.setup.use_mask and any("image_mask" not in t.colnames for t in images.values()):
            problem = (
                "holds no cleaning masks. Unset use_event_mask, or use ctapipe-process, which "
                "makes them"
            )
        elif engine.settings.quality_criteria and PARAMETERS_GROUP not in h5file:
            problem = (
                "holds no image parameters. Remove the quality criteria, or use ctapipe-process, "
                "which computes them"
            )
        elif start_from is not None and f"{GEOMETRY_GROUP}/{start_from}" not in h5file:
            problem = (
                f"holds no geometry of {start_from}. Unset start_from, or run that reconstructor "
                "first"
            )
        if problem:
            raise ToolConfigurationError(f"{self.path} {problem}.")

    def chunks(self) -> Iterator[Chunk]:
        """Yield the events, once."""
        start, builder = 0, self._builder
        while start < len(self.rows):
            rows = self.rows[start : start + _CHUNK_EVENTS]
            sizes = np.cumsum(self.index.triggered[rows][:, builder.columns] @ builder.n_pixels)
            rows = rows[: max(int(np.searchsorted(sizes, _CHUNK_PIXELS)), 1)]
            with explain_read_errors(self.path):
                complete = builder(rows)
            yield Chunk(rows, complete)
            start += len(rows)


@contextmanager
def open_dl1(path: Path, context: ReaderContext) -> Iterator[DL1File]:
    """Open a file for reading."""
    with explain_read_errors(path):
        h5file = tables.open_file(path, chunk_cache_size=CACHE_BYTES)
    with h5file:
        yield DL1File(path, h5file, context)
