"""Rows of a DL1 file's tables, joined into the core's batches."""

from typing import Any

import astropy.units as u
import numpy as np
import tables
from astropy.table import Table
from ctapipe.core import ToolConfigurationError
from ctapipe.io import read_table

from ...core.camera.images import EVENT, IMAGE, IN_MASK, Batch
from ...core.status import Status
from ..rules.pixel_flags import NOT_SHOWERS, status_flags
from ..rules.quality import passes
from .aligned import AlignedTable
from .monitoring import Monitoring
from .pointing import Pointing

IMAGES = "/dl1/event/telescope/images"
PARAMETERS = "/dl1/event/telescope/parameters"
_WAVEFORMS = "/r1/event/telescope"
GEOMETRIES = "/dl2/event/subarray/geometry"


class BatchBuilder:
    """Gathers all that the event loop would hand to the reconstructor, chunk after chunk."""

    def __init__(self, h5file: tables.File, reconstructor: Any) -> None:
        self._h5file, self._reconstructor = h5file, reconstructor
        self._tel_ids = reconstructor.subarray.tel_ids
        self.n_pixels = np.array(
            [reconstructor.subarray.tel[t].camera.geometry.n_pixels for t in self._tel_ids]
        )
        self._cursors: dict[str, AlignedTable] = {}
        self._pointing = Pointing(h5file, self._tel_ids)
        self._monitoring = Monitoring.configured(reconstructor)

    def __call__(self, events: Table, start: int) -> Batch:
        """Return the batch of the next rows of the trigger table, which begin at ``start``."""
        keys = np.c_[events["obs_id"], events["event_id"]].astype(np.int64)
        triggered, rows = np.asarray(events["tels_with_trigger"]), self._event_rows(events, start)
        slots = np.full(triggered.shape, -1, IMAGE)
        slots["telescope"] = np.arange(len(self._tel_ids))
        slots["altitude"], slots["azimuth"] = np.moveaxis(
            self._pointing.of_telescopes(events, keys), 2, 0
        )
        n_charges = int(triggered.sum(axis=0) @ self.n_pixels)
        charge, flags = np.empty(n_charges, np.float32), np.zeros(n_charges, np.uint8)
        pedestals: list[np.ndarray] = [np.empty(0, np.float32)]

        first = 0
        for index in np.flatnonzero(triggered.any(axis=0)):
            tel_id, n_pixels = int(self._tel_ids[index]), self.n_pixels[index]
            expected = np.flatnonzero(triggered[:, index])
            images, owners = self._take(IMAGES, tel_id, keys, expected)
            if len(owners) == 0:
                continue
            span = slice(first, first := first + len(owners) * n_pixels)
            charge[span].reshape(-1, n_pixels)[:] = images["image"]
            own_flags, own = flags[span].reshape(-1, n_pixels), slots[owners, index]
            if self._reconstructor.use_event_mask:
                own_flags[np.asarray(images["image_mask"])] = IN_MASK
            raw, raw_owners = self._take(_WAVEFORMS, tel_id, keys, expected)
            if "pixel_status" in raw.colnames:
                status = np.asarray(raw["pixel_status"])[np.isin(raw_owners, owners)]
                own_flags[np.isin(owners, raw_owners)] |= status_flags(status)

            showers = owners[rows["status"][owners] == Status.OK]
            usable = np.isin(owners, self._passing(tel_id, keys, expected, showers))
            own["first_charge"] = np.where(usable, np.arange(span.start, span.stop, n_pixels), -1)
            if self._monitoring is not None:
                self._monitoring.amend(tel_id, events["time"][owners], own, own_flags, pedestals)
            slots[owners, index] = own
        return Batch(rows, slots[triggered], charge, flags, np.concatenate(pedestals))

    def check_exhausted(self) -> None:
        """After the last batch, refuse a file that has rows left over."""
        for cursor in self._cursors.values():
            if not cursor.exhausted:
                raise ToolConfigurationError(
                    f"In {self._h5file.filename}, the rows of {cursor.path} do not follow the "
                    "trigger table. "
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
                self._h5file, f"{GEOMETRIES}/{name}", start=start, stop=start + len(rows)
            )
            units = {"alt": u.rad, "az": u.rad, "core_x": u.m, "core_y": u.m}
            hint = np.stack(
                [other[f"{name}_{key}"].quantity.to_value(unit) for key, unit in units.items()], 1
            )
            rows["hint"] = np.where(np.asarray(other[f"{name}_is_valid"])[:, None], hint, np.nan)
        return rows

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
