"""A DL1 file, read in chunks as the core's batches."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
import tables
from astropy.table import Table
from ctapipe.atmosphere import AtmosphereDensityProfile
from ctapipe.core import ToolConfigurationError
from ctapipe.instrument import FocalLengthKind, SubarrayDescription
from ctapipe.io import read_table
from ctapipe.io.hdf5eventsource import read_atmosphere_density_profile

from ..config_checks import setting
from ..core.images import EVENT, IMAGE, IN_MASK, Batch
from ..core.status import Status
from .aligned import AlignedTable
from .monitoring import Monitoring
from .pixel_flags import NOT_SHOWERS, outlier_flags, pedestal_widths, status_flags
from .pointing import Pointing
from .quality import passes

TRIGGER = "/dl1/event/subarray/trigger"
IMAGES = "/dl1/event/telescope/images"
PARAMETERS = "/dl1/event/telescope/parameters"
_WAVEFORMS = "/r1/event/telescope"
_GEOMETRIES = "/dl2/event/subarray/geometry"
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
    """The images of a file, with all that the event loop would hand to the reconstructor."""

    def __init__(self, path: Path, h5file: tables.File, reconstructor: Any) -> None:
        self.path, self._h5file = path, h5file
        self._reconstructor, self._tel_ids = reconstructor, reconstructor.subarray.tel_ids
        self._n_pixels = np.array(
            [reconstructor.subarray.tel[t].camera.geometry.n_pixels for t in self._tel_ids]
        )
        self._cursors: dict[str, AlignedTable] = {}
        with reading(path):
            self.n_events = int(h5file.get_node(TRIGGER).nrows)
            self._check()
            self._pointing = Pointing(h5file, self._tel_ids)
        self._monitoring = Monitoring.configured(reconstructor)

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
        elif start_from is not None and f"{_GEOMETRIES}/{start_from}" not in h5file:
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
                    int(np.searchsorted(np.cumsum(ahead @ self._n_pixels), _CHUNK_PIXELS)), 1
                )
                events = read_table(self._h5file, TRIGGER, start=start, stop=stop)
                batch = self._batch(events, start)
            yield Chunk(start, events, batch)
            start = stop
        for cursor in self._cursors.values():
            if not cursor.exhausted:
                raise ToolConfigurationError(
                    f"In {self.path}, the rows of {cursor.path} do not follow the trigger table. "
                    "Write the file again with ctapipe-process."
                )

    def _take(
        self, group: str, tel_id: int, keys: np.ndarray, expected: np.ndarray
    ) -> tuple[Table, np.ndarray]:
        path = f"{group}/tel_{tel_id:03d}"
        if path not in self._cursors:
            if path not in self._h5file:
                return Table(), expected[:0]
            self._cursors[path] = AlignedTable(self._h5file, path)
        return self._cursors[path].take(keys, expected)

    def _event_rows(self, events: Table, start: int) -> np.ndarray:
        rows = np.zeros(len(events), EVENT)
        rows["n_images"] = rows["n_triggered"] = np.sum(events["tels_with_trigger"], axis=1)
        rows["first_image"] = np.cumsum(rows["n_images"]) - rows["n_images"]
        rows["status"][np.isin(events["event_type"], list(NOT_SHOWERS))] = Status.NOT_A_SHOWER
        rows["altitude"], rows["azimuth"] = self._pointing.of_array(events).T
        rows["hint"] = np.nan
        if (name := self._reconstructor.start_from) is not None:
            other = read_table(
                self._h5file, f"{_GEOMETRIES}/{name}", start=start, stop=start + len(rows)
            )
            units = {"alt": u.rad, "az": u.rad, "core_x": u.m, "core_y": u.m}
            hint = np.stack(
                [other[f"{name}_{key}"].quantity.to_value(unit) for key, unit in units.items()], 1
            )
            rows["hint"] = np.where(np.asarray(other[f"{name}_is_valid"])[:, None], hint, np.nan)
        return rows

    def _batch(self, events: Table, start: int) -> Batch:
        keys = np.c_[events["obs_id"], events["event_id"]].astype(np.int64)
        triggered, rows = np.asarray(events["tels_with_trigger"]), self._event_rows(events, start)
        pointing = self._pointing.of_telescopes(events, keys)
        slots = np.full(triggered.shape, -1, IMAGE)
        slots["telescope"] = np.arange(len(self._tel_ids))
        n_charges = int(triggered.sum(axis=0) @ self._n_pixels)
        charge, flags = np.empty(n_charges, np.float32), np.zeros(n_charges, np.uint8)
        pedestals: list[np.ndarray] = [np.empty(0, np.float32)]

        first = 0
        for index in np.flatnonzero(triggered.any(axis=0)):
            tel_id, n_pixels = int(self._tel_ids[index]), self._n_pixels[index]
            expected = np.flatnonzero(triggered[:, index])
            images, owners = self._take(IMAGES, tel_id, keys, expected)
            if len(owners) == 0:
                continue
            span = slice(first, first + len(owners) * n_pixels)
            charge[span].reshape(-1, n_pixels)[:] = images["image"]
            own_flags = flags[span].reshape(-1, n_pixels)
            if self._reconstructor.use_event_mask:
                own_flags[np.asarray(images["image_mask"])] = IN_MASK
            raw, raw_owners = self._take(_WAVEFORMS, tel_id, keys, expected)
            if "pixel_status" in raw.colnames:
                status = np.asarray(raw["pixel_status"])[np.isin(raw_owners, owners)]
                own_flags[np.isin(owners, raw_owners)] |= status_flags(status)

            showers = owners[rows["status"][owners] == Status.OK]
            usable = np.isin(owners, self._passing(tel_id, keys, expected, showers))
            slots["first_charge"][owners, index] = np.where(
                usable, np.arange(span.start, span.stop, n_pixels), -1
            )
            first = span.stop
            if self._monitoring is not None:
                times = events["time"][owners]
                if self._monitoring.has_pointing:
                    pointing[owners, index] = self._monitoring.pointing(tel_id, times)
                for during, camera in self._monitoring.cameras(tel_id, times):
                    if (outliers := outlier_flags(camera, n_pixels)) is not None:
                        own_flags[during] |= outliers
                    if (widths := pedestal_widths(camera, n_pixels)) is not None:
                        slots["first_pedestal"][owners[during], index] = sum(map(len, pedestals))
                        pedestals.append(widths)

        slots["altitude"], slots["azimuth"] = pointing[..., 0], pointing[..., 1]
        return Batch(rows, slots[triggered], charge, flags, np.concatenate(pedestals))

    def _passing(
        self, tel_id: int, keys: np.ndarray, expected: np.ndarray, showers: np.ndarray
    ) -> np.ndarray:
        """Return the events among ``showers`` whose image passes the quality query."""
        query, parameters = self._reconstructor.quality_query, Table({"event": showers})
        if query.quality_criteria:
            parameters, owners = self._take(PARAMETERS, tel_id, keys, expected)
            wanted = np.isin(owners, showers)
            parameters, showers = parameters[wanted], owners[wanted]
        return showers[passes(query, parameters)] if len(showers) else showers


@contextmanager
def open_dl1(path: Path, reconstructor: Any) -> Iterator[tuple[DL1File, tables.File]]:
    """Open a file for reading, as batches and as HDF5."""
    with reading(path):
        h5file = tables.open_file(path, chunk_cache_size=CACHE_BYTES)
    with h5file:
        yield DL1File(path, h5file, reconstructor), h5file
