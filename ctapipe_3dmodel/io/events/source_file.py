"""What the file that an event came from tells, beyond what ctapipe puts into the event."""

from functools import cached_property
from pathlib import Path

import numpy as np
import tables
from ctapipe.containers import ArrayEventContainer, DL1CameraContainer
from ctapipe.core import ToolConfigurationError
from ctapipe.io import read_table

from ...instrument.site import GeomagneticField
from ..rules.drive_log import DRIVE_LOG_GROUP, DriveLog, fixed_pointings, tables_by_telescope
from ..rules.event_index import EventIndex, read_columns
from ..rules.files import (
    IMAGES_GROUP,
    PARAMETERS_GROUP,
    TELESCOPE_TRIGGER_TABLE,
    WAVEFORMS_GROUP,
    explain_read_errors,
    of_telescope,
    simulated_fields,
)
from ..rules.validity import sets_is_valid

_REMEDY = "ctapipe's event source would pair them with other events. Use ctapipe-3dmodel-apply."


class OriginFile:
    """A ctapipe HDF5 file, checked for the faults that its event source passes over."""

    def __init__(self, path: Path, tel_ids: np.ndarray, extrapolate: bool) -> None:
        self._path = path
        with explain_read_errors(path), tables.open_file(path) as h5file:
            self.index = index = EventIndex(h5file)
            self.sets_is_valid = sets_is_valid(h5file)
            self.fields: dict[int, GeomagneticField] = simulated_fields(h5file)
            logs = {
                t: DriveLog(log, extrapolate)
                for t, log in tables_by_telescope(h5file, DRIVE_LOG_GROUP).items()
            }
            if not logs:
                fixed_pointings(h5file)
            self._image_rows = self._check(h5file, [t for t in index.tel_ids if t in tel_ids])
        self.has_surplus_images = bool(self._image_rows)
        #: The logs that ctapipe misreads.
        self.unsound_logs = {tel_id: log for tel_id, log in logs.items() if not log.is_sound}
        self._columns = [index.tel_ids.index(t) if t in index.tel_ids else -1 for t in tel_ids]
        keys = zip(index.obs_id.tolist(), index.event_id.tolist(), strict=True)
        self._rows = {key: row for row, key in enumerate(keys)}

    def _check(self, h5file: tables.File, tel_ids: list[int]) -> dict[int, np.ndarray]:
        """Refuse what cannot be mended; return the rows of image tables that hold too many."""
        surplus, triggers = {}, self.index.pair_triggers(h5file)
        for tel_id, pairing in triggers.items():
            if not pairing.is_plain:
                raise ToolConfigurationError(
                    f"In {self._path}, the trigger times of telescope {tel_id} have "
                    f"{pairing.n_missing} rows missing and {pairing.n_surplus} too many. {_REMEDY}"
                )
        if triggers and len(tel_ids) < len(self.index.tel_ids):
            listed = np.array(self.index.tel_ids)[np.nonzero(self.index.triggered)[1]]
            if not np.array_equal(
                listed, read_columns(h5file.get_node(TELESCOPE_TRIGGER_TABLE), "tel_id")[0]
            ):
                raise ToolConfigurationError(
                    f"In {self._path}, the trigger times list an event's telescopes in another "
                    f"order than the subarray, and allowed_tels is set. {_REMEDY}"
                )
        for group in (IMAGES_GROUP, PARAMETERS_GROUP, WAVEFORMS_GROUP):
            for tel_id in tel_ids if group in h5file else ():
                path, n_events = of_telescope(group, tel_id), len(self.index.events_of(tel_id))
                n_missing, n_surplus = n_events, 0
                if path in h5file:
                    pairing = self.index.pair_table(h5file.get_node(path), tel_id)
                    n_missing, n_surplus = pairing.n_missing, pairing.n_surplus
                if n_missing or (n_surplus and group != IMAGES_GROUP):
                    raise ToolConfigurationError(
                        f"In {self._path}, telescope {tel_id} has {n_missing} of its {n_events} "
                        f"rows missing from {group}, and {n_surplus} too many. {_REMEDY}"
                    )
                if n_surplus:
                    surplus[tel_id] = pairing.rows
        return surplus

    @cached_property
    def _counted(self) -> np.ndarray:
        """The rows that the source counts: those of events that have one of its telescopes."""
        columns = [column for column in self._columns if column >= 0]
        return np.flatnonzero(self.index.triggered[:, columns].any(axis=1))

    def row_of(self, event: ArrayEventContainer) -> int | None:
        """Return an event's row in the trigger table, if the file holds it."""
        row = self._rows.get((int(event.index.obs_id), int(event.index.event_id)))
        if row is None or not self.index.has_repeats:
            return row
        found = self._counted[min(event.count, len(self._counted) - 1)]
        return int(found) if self.index.codes[found] == self.index.codes[row] else None

    def non_triggered(self, row: int) -> np.ndarray:
        """Tell which of our telescopes observed an event and did not trigger."""
        return np.append(self.index.non_triggered[row], False)[self._columns]

    def mend_images(self, event: ArrayEventContainer) -> None:
        """Give an event its own images, where the source has handed it another's."""
        if not self._image_rows or event.meta.get("images_mended"):
            return
        row, event.meta["images_mended"] = self.row_of(event), True
        if row is None:
            return
        with explain_read_errors(self._path), tables.open_file(self._path) as h5file:
            for tel_id in set(self._image_rows) & set(event.dl1.tel):
                own = self._image_rows[tel_id][np.searchsorted(self.index.events_of(tel_id), row)]
                stored = read_table(
                    h5file, of_telescope(IMAGES_GROUP, tel_id), start=own, stop=own + 1
                )
                for name in set(stored.colnames) & set(DL1CameraContainer.fields):
                    event.dl1.tel[tel_id][name] = np.asarray(stored[name])[0]
