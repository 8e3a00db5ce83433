"""Open a DL1 file, check that it suits the reconstructor, and read its events in chunks."""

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
    telescope_table_path,
)
from .batch_builder import BatchBuilder
from .input_metadata import get_source_setting

#: The maximum number of events in a chunk. This and the next limit are chosen values, which trade
#: memory against the overhead of each chunk. No DL2 row depends on them. A newly trained
#: calibration does, because the training draws its random numbers chunk by chunk.
_MAX_CHUNK_EVENTS = 4096
#: A chunk has fewer camera pixels than this in all its images, unless it is a single event.
_MAX_CHUNK_PIXELS = 1_500_000


class Chunk(NamedTuple):
    """Some successive events that have been read from a file."""

    #: Their indices in the trigger table.
    event_rows: np.ndarray
    #: Decodes their images and returns their batch. Any thread may call it, but only once.
    complete: Callable[[], Batch]


class DL1File:
    """A DL1 file that has all that the reconstructor needs. Open it with `open_dl1`.

    Attributes
    ----------
    path : pathlib.Path
        The file.
    h5file : tables.File
        The open file.
    context : ReaderContext
        The engine, quality criteria and configuration of the reconstructor for which it is read.
    index : EventIndex
        All events of the file.
    event_rows : numpy.ndarray
        The ascending indices, in the trigger table, of the events that `chunks` reads. At first
        these are the events that ctapipe's event source would yield, given ``allowed_tels`` and
        ``max_events``. A caller may replace them by a subset.
    """

    def __init__(self, path: Path, h5file: tables.File, context: ReaderContext) -> None:
        self.path = path
        self.h5file = h5file
        self.context = context
        with explain_read_errors(path):
            self.index = EventIndex(h5file)
            self._check_contents()
            self._builder = BatchBuilder(h5file, self.index, context)

        self.event_rows = self.index.events_with_any_telescope(context.engine.tel_ids.tolist())
        max_events = get_source_setting(context.component.config, "max_events")
        if max_events:
            self.event_rows = self.event_rows[: int(max_events)]
        if self.index.has_repeated_ids:
            context.engine.warn(
                "repeats",
                f"In {path}, an event_id occurs more than once in a run. The DL2 rows follow the "
                "trigger table, but a reader that joins tables by their ids, such as TableLoader, "
                "will mix those events up. Give each event a unique event_id.",
            )

    def chunks(self) -> Iterator[Chunk]:
        """Read the events in `event_rows`, a chunk at a time.

        Yields
        ------
        Chunk
            The next events. Reading them adds their images to the quality query's statistics.
        """
        start = 0
        while start < len(self.event_rows):
            event_rows = self.event_rows[start : start + _MAX_CHUNK_EVENTS]
            total_pixels = np.cumsum(self._builder.count_pixels(event_rows))
            n_events_within_limit = int(np.searchsorted(total_pixels, _MAX_CHUNK_PIXELS))
            event_rows = event_rows[: max(n_events_within_limit, 1)]
            with explain_read_errors(self.path):
                pending_batch = self._builder.read(event_rows)
            yield Chunk(event_rows, pending_batch.complete)
            start += len(event_rows)

    def _check_contents(self) -> None:
        """Refuse a file that lacks something which the reconstructor's settings need."""
        engine = self.context.engine
        if not set(engine.tel_ids.tolist()) <= set(self.index.tel_ids):
            raise ToolConfigurationError(
                f"{self.path} has other telescopes than the reconstructor. Build the "
                "reconstructor with from_file."
            )
        # A run without events has none of the tables below, and gives an empty output.
        if len(self.index) == 0:
            return

        self._check_images()
        if engine.settings.quality_criteria and PARAMETERS_GROUP not in self.h5file:
            raise ToolConfigurationError(
                f"{self.path} holds no image parameters. Remove the quality criteria, or use "
                "ctapipe-process, which computes them."
            )
        start_from = engine.settings.start_from
        if start_from is not None and f"{GEOMETRY_GROUP}/{start_from}" not in self.h5file:
            raise ToolConfigurationError(
                f"{self.path} holds no geometry of {start_from}. Unset start_from, or run that "
                "reconstructor first."
            )

    def _check_images(self) -> None:
        engine = self.context.engine
        if IMAGES_GROUP not in self.h5file or not list(self.h5file.get_node(IMAGES_GROUP)):
            raise ToolConfigurationError(
                f"{self.path} holds no camera images, which the 3D model is fitted to. Give the "
                "DL1 file, or make this file again with --write-images."
            )
        for tel_id in engine.tel_ids.tolist():
            table_path = telescope_table_path(IMAGES_GROUP, tel_id)
            if table_path not in self.h5file:
                continue
            table = self.h5file.get_node(table_path)
            image_shape = table.coldtypes["image"].shape
            if len(image_shape) != 1:
                raise ToolConfigurationError(
                    f"{self.path} holds images of several gain channels. Make it again with a "
                    "gain selector."
                )
            if image_shape != (engine.subarray.tel[tel_id].camera.geometry.n_pixels,):
                raise ToolConfigurationError(
                    f"{self.path} has other cameras than the reconstructor. Build the "
                    "reconstructor with from_file."
                )
            if engine.setup.use_mask and "image_mask" not in table.colnames:
                raise ToolConfigurationError(
                    f"{self.path} holds no cleaning masks. Unset use_event_mask, or use "
                    "ctapipe-process, which makes them."
                )


@contextmanager
def open_dl1(path: Path, context: ReaderContext) -> Iterator[DL1File]:
    """Open a DL1 file for table-wise reading, for the duration of a ``with`` block.

    Parameters
    ----------
    path
        A ctapipe HDF5 file with images.
    context
        The engine, quality criteria and configuration of the reconstructor for which it is read.

    Yields
    ------
    DL1File
        The checked file.

    Raises
    ------
    ctapipe.core.ToolConfigurationError
        If the file cannot be read, if it lacks something that the reconstructor needs, if its
        pointing or the pairing of its rows is ambiguous, or if the monitoring cannot be used.
    """
    with explain_read_errors(path):
        h5file = tables.open_file(path, chunk_cache_size=CACHE_BYTES)
    with h5file:
        yield DL1File(path, h5file, context)
