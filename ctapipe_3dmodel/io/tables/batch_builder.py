"""Rows of a DL1 file's tables, joined into the core's batches."""

from collections.abc import Callable

import astropy.units as u
import numpy as np
import tables
from astropy.table import Table
from ctapipe.io import read_table

from ...core.camera.inputs import EVENT_DTYPE, FLAG_IN_MASK, IMAGE_DTYPE, Batch
from ...core.status import Status
from ...instrument.site import UNKNOWN_FIELD
from ..rules.context import ReaderContext
from ..rules.drive_log import NO_POINTING, extrapolates
from ..rules.event_index import EventIndex
from ..rules.files import (
    GEOMETRY_GROUP,
    IMAGES_GROUP,
    PARAMETERS_GROUP,
    WAVEFORMS_GROUP,
    of_telescope,
    simulated_fields,
)
from ..rules.pixel_flags import status_flags
from ..rules.quality import passes
from ..rules.validity import NEVER_SET, sets_is_valid
from .aligned import AlignedTable, missing_rows
from .event_pointing import Pointing, of_runs
from .monitoring import Monitoring


class BatchBuilder:
    """Gathers all that the event loop would hand to the reconstructor, chunk after chunk."""

    def __init__(self, h5file: tables.File, index: EventIndex, context: ReaderContext) -> None:
        self._h5file, self._index, self._query = h5file, index, context.quality_query
        engine = self._engine = context.engine
        #: Where the engine's telescopes stand in the file's masks.
        self.columns = [index.tel_ids.index(tel_id) for tel_id in engine.tel_ids.tolist()]
        self.n_pixels = engine.setup.array.telescopes["n_pixels"]
        self._pointing = Pointing(h5file, index, extrapolates(context.component.config))
        self._monitoring = Monitoring.configured(context)
        self._heeds_is_valid = sets_is_valid(h5file)
        if not self._heeds_is_valid:
            engine.warn("is_valid", NEVER_SET)
        simulated = simulated_fields(h5file)
        self._fields = {
            run: np.array(engine.field_for(simulated.get(run, UNKNOWN_FIELD)))
            for run in np.unique(index.obs_id).tolist()
        }
        self._tables: dict[tuple[str, int], AlignedTable] = {}
        for group in (
            IMAGES_GROUP,
            WAVEFORMS_GROUP,
            *[PARAMETERS_GROUP] * bool(self._query.quality_criteria),
        ):
            for tel_id in engine.tel_ids.tolist() if group in h5file else ():
                if (path := of_telescope(group, tel_id)) in h5file:
                    table = AlignedTable(h5file.get_node(path), index, tel_id, engine.warn)
                    self._tables[group, tel_id] = table
                elif n_events := len(index.events_of(tel_id)):
                    engine.warn(path, missing_rows(tel_id, path, n_events, n_events))

    def __call__(self, events: np.ndarray) -> Callable[[], Batch]:
        """Read some rising rows of the trigger table.

        Returns a function that completes their batch. Any thread may call that, once.
        """
        triggered = self._index.triggered[events][:, self.columns]
        rows, slots = self._event_rows(events, triggered), np.full(triggered.shape, -1, IMAGE_DTYPE)
        slots["telescope"] = np.arange(len(self.columns))
        flags = np.zeros(int(triggered.sum(axis=0) @ self.n_pixels), np.uint8)
        given: list[np.ndarray] = [np.empty(0, np.float32)]

        stored, first = [], 0
        for index in np.flatnonzero(triggered.any(axis=0)):
            tel_id, own = int(self._engine.tel_ids[index]), np.flatnonzero(triggered[:, index])
            pointing = self._pointing_of(tel_id, events[own])
            slots["altitude"][own, index], slots["azimuth"][own, index] = pointing.T
            if (table := self._tables.get((IMAGES_GROUP, tel_id))) is None:
                continue
            images, present = table.take(events[own])
            own, n_pixels = own[present], self.n_pixels[index]
            span = slice(first, first := first + len(own) * n_pixels)
            stored.append((table, images, span))
            own_flags = flags[span].reshape(-1, n_pixels)
            if self._engine.setup.use_mask:
                own_flags[images["image_mask"]] = FLAG_IN_MASK
            slots["first_pedestal"][own, index] = self._flag(tel_id, events[own], own_flags, given)
            wanted = rows["status"][own] == Status.OK
            if self._heeds_is_valid and "is_valid" in table.columns:
                wanted &= images["is_valid"].astype(bool)
            usable = self._passing(tel_id, events[own], wanted)
            starts = np.arange(span.start, span.stop, n_pixels)
            slots["first_charge"][own, index] = np.where(usable, starts, -1)
        non_triggered = np.zeros(triggered.shape, bool)
        if self._engine.setup.refined is not None:
            non_triggered[:] = self._index.non_triggered[events][:, self.columns]

        def complete() -> Batch:
            charge, time = np.empty(len(flags), np.float32), np.zeros(len(flags), np.float32)
            while stored:
                table, images, span = stored.pop()
                shape = images["image"].shape
                table.decode(images, "image", charge[span].reshape(shape))
                timed = "peak_time" in table.columns and images["peak_time"].shape == shape
                if timed and self._engine.settings.use_times:
                    table.decode(images, "peak_time", time[span].reshape(shape))
            return Batch(
                rows, slots[triggered], charge, time, flags, np.concatenate(given), non_triggered
            )

        return complete

    def _pointing_of(self, tel_id: int, events: np.ndarray) -> np.ndarray:
        angles = None
        if self._monitoring is not None:
            angles = self._monitoring.pointing(tel_id, self._pointing.event_times[events])
        angles = self._pointing.of_telescope(tel_id, events) if angles is None else angles
        if np.isnan(angles).any():
            self._engine.warn("pointing", NO_POINTING)
        return angles

    def _flag(
        self, tel_id: int, events: np.ndarray, flags: np.ndarray, given: list[np.ndarray]
    ) -> np.ndarray | int:
        """Add what waveforms and monitoring say of the pixels; return the pedestals' places."""
        gain = None
        if (table := self._tables.get((WAVEFORMS_GROUP, tel_id))) is not None:
            raw, present = table.take(events)
            if "selected_gain_channel" in table.columns:
                gain = np.zeros(flags.shape, np.int8)
                gain[present] = raw["selected_gain_channel"]
            if "pixel_status" in table.columns:
                own = None if gain is None else gain[present]
                flags[present] |= status_flags(raw["pixel_status"], own)
        if self._monitoring is None or not len(events):
            return -1
        return self._monitoring.amend(
            tel_id, self._pointing.event_times[events], gain, flags, given
        )

    def _event_rows(self, events: np.ndarray, triggered: np.ndarray) -> np.ndarray:
        rows = np.zeros(len(events), EVENT_DTYPE)
        rows["n_images"] = rows["n_triggered"] = triggered.sum(axis=1)
        rows["first_image"] = np.cumsum(rows["n_images"]) - rows["n_images"]
        rows["status"][~self._index.is_shower[events]] = Status.NOT_A_SHOWER
        rows["altitude"], rows["azimuth"] = self._pointing.of_array(events).T
        rows["field"], rows["hint"] = of_runs(self._fields, self._index.obs_id[events], 3), np.nan
        if (name := self._engine.settings.start_from) is not None:
            path = f"{GEOMETRY_GROUP}/{name}"
            other = read_table(self._h5file, path, start=events[0], stop=events[-1] + 1)
            other = other[events - events[0]]
            units = {"alt": u.rad, "az": u.rad, "core_x": u.m, "core_y": u.m}
            hint = [other[f"{name}_{key}"].quantity.to_value(unit) for key, unit in units.items()]
            rows["hint"] = np.where(np.asarray(other[f"{name}_is_valid"]), hint, np.nan).T
        return rows

    def _passing(self, tel_id: int, events: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Tell which of a telescope's images are wanted, and pass the quality query."""
        places, out = np.flatnonzero(wanted), np.zeros(len(events), bool)
        parameters = Table({"event": places})
        if self._query.quality_criteria:
            if (table := self._tables.get((PARAMETERS_GROUP, tel_id))) is None:
                return out
            parameters, present = table.take_table(events[places])
            places = places[present]
        if len(places):
            out[places] = passes(self._query, parameters)
        return out
