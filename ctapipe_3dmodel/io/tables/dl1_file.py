"""A DL1 file, read in chunks as the core's batches."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tables
from astropy.table import Table
from ctapipe.atmosphere import AtmosphereDensityProfile
from ctapipe.core import ToolConfigurationError
from ctapipe.instrument import FocalLengthKind, SubarrayDescription
from ctapipe.io import read_table
from ctapipe.io.hdf5eventsource import read_atmosphere_density_profile

from ...config_checks import setting
from ...core.camera.images import Batch
from .batch_builder import GEOMETRIES, IMAGES, PARAMETERS, BatchBuilder

TRIGGER = "/dl1/event/subarray/trigger"
#: A chunk ends at this many events or camera pixels, which bounds the memory.
_CHUNK_EVENTS, _CHUNK_PIXELS = 4096, 2_000_000
#: HDF5's cache for each table. Tables are passed once, so its default only wastes memory.
CACHE_BYTES = 1_000_000


class Chunk(NamedTuple):
    """Consecutive events of a file."""

    start: int  # row in the trigger table
    events: Table  # those rows
    batch: Batch


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn HDF5's complaints about a file into an error that names it."""
    try:
        yield
    except (tables.HDF5ExtError, tables.NoSuchNodeError, OSError) as error:
        cause = str(error).strip().splitlines()[-1]
        raise ToolConfigurationError(
            f"Cannot read {path}: it is missing, truncated, damaged or no ctapipe HDF5 file "
            f"({cause}). Copy or make it again; for raw data, run ctapipe-process --write-images "
            "first."
        ) from error


def read_instrument(
    path: Path, config: Any = None
) -> tuple[SubarrayDescription, AtmosphereDensityProfile | None]:
    """Return a file's subarray, with the configured focal length, and its atmosphere."""
    choice = FocalLengthKind.EFFECTIVE
    for section in ("EventSource", "HDF5EventSource"):
        choice = setting(config or {}, section, "focal_length_choice", choice)
    choice = FocalLengthKind[choice.upper()] if isinstance(choice, str) else choice
    with reading(path), tables.open_file(path) as h5file:
        return SubarrayDescription.from_hdf(h5file, choice), read_atmosphere_density_profile(h5file)


class DL1File:
    """A file that has what the reconstructor needs."""

    def __init__(self, path: Path, h5file: tables.File, reconstructor: Any) -> None:
        self.path, self._h5file = path, h5file
        self._reconstructor, self._tel_ids = reconstructor, reconstructor.subarray.tel_ids
        with reading(path):
            self.n_events = int(h5file.get_node(TRIGGER).nrows)
            self._check()
            self._builder = BatchBuilder(h5file, reconstructor)

    def _check(self) -> None:
        h5file, reconstructor = self._h5file, self._reconstructor
        images = list(h5file.get_node(IMAGES)) if IMAGES in h5file else []
        stored = set(
            h5file.get_node("/configuration/instrument/subarray/layout").col("tel_id").tolist()
        )
        start_from = reconstructor.start_from
        problem = None
        if self.n_events and not images:
            problem = (
                "holds no camera images, which the 3D model is fitted to. Make it again with "
                "--write-images"
            )
        elif stored != set(self._tel_ids.tolist()):
            problem = "has other telescopes than the reconstructor. Build that with from_file"
        elif any(table.coldtypes["image"].ndim != 1 for table in images):
            problem = "holds images of several gain channels. Make it again with a gain selector"
        elif reconstructor.use_event_mask and any("image_mask" not in t.colnames for t in images):
            problem = (
                "holds no cleaning masks. Unset use_event_mask, or add them with --write-parameters"
            )
        elif reconstructor.quality_query.quality_criteria and PARAMETERS not in h5file:
            problem = (
                "holds no image parameters. Remove the quality criteria, or add them with "
                "--write-parameters"
            )
        elif start_from is not None and f"{GEOMETRIES}/{start_from}" not in h5file:
            problem = (
                f"holds no geometry of {start_from}. Unset start_from, or run that reconstructor "
                "first"
            )
        if problem:
            raise ToolConfigurationError(f"{self.path} {problem}.")

    def chunks(self) -> Iterator[Chunk]:
        """Yield all events, once."""
        start = 0
        while start < self.n_events:
            with reading(self.path):
                ahead = self._h5file.get_node(TRIGGER).read(
                    start, start + _CHUNK_EVENTS, field="tels_with_trigger"
                )
                stop = start + max(
                    int(np.searchsorted(np.cumsum(ahead @ self._builder.n_pixels), _CHUNK_PIXELS)),
                    1,
                )
                events = read_table(self._h5file, TRIGGER, start=start, stop=stop)
                batch = self._builder(events, start)
            yield Chunk(start, events, batch)
            start = stop
        self._builder.check_exhausted()


@contextmanager
def open_dl1(path: Path, reconstructor: Any) -> Iterator[tuple[DL1File, tables.File]]:
    """Open a file for reading, as batches and as HDF5."""
    with reading(path):
        h5file = tables.open_file(path, chunk_cache_size=CACHE_BYTES)
    with h5file:
        yield DL1File(path, h5file, reconstructor), h5file
