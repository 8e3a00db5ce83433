"""Look up in an event's HDF5 file what ctapipe's event source omits or gets wrong.

An ``ArrayEventContainer`` does not say which other telescopes were observing, or whether the
file's ``is_valid`` flags are meaningful. The event source also pairs rows by position and uses
the drive log without cleaning it. The table-wise tool reads all this from the file. The event
loop must do the same to give the same results.
"""

import os
from functools import cached_property
from pathlib import Path

import numpy as np
import tables
from ctapipe.containers import ArrayEventContainer, DL1CameraContainer
from ctapipe.core import ToolConfigurationError
from ctapipe.io import read_table

from ..rules.drive_log import read_drive_logs, read_fixed_pointings
from ..rules.event_index import MISSING_ROW, EventIndex, RowPairing
from ..rules.files import (
    IMAGES_GROUP,
    LAYOUT_TABLE,
    PARAMETERS_GROUP,
    TELESCOPE_TRIGGER_TABLE,
    WAVEFORMS_GROUP,
    explain_read_errors,
    read_simulated_fields,
    telescope_table_path,
)
from ..rules.table_reader import read_columns
from ..rules.validity import file_sets_is_valid

#: The end of each error about rows that the event source would pair wrongly.
_PAIRING_REMEDY = (
    "ctapipe's event source would pair them with other events. Use ctapipe-3dmodel-apply."
)
#: The key in ``event.meta`` that marks an event whose images have been corrected.
_IMAGES_CORRECTED_KEY = "images_mended"


def is_ctapipe_file(path: Path | None) -> bool:
    """Tell whether a path is an HDF5 file in ctapipe's format, and not raw data or a URL."""
    if not path or not os.path.isfile(path) or not tables.is_hdf5_file(path):
        return False
    with tables.open_file(path) as h5file:
        return LAYOUT_TABLE in h5file and "/configuration/observation" in h5file


class SourceFile:
    """The ctapipe HDF5 file from which an event source reads.

    Parameters
    ----------
    path
        The file.
    tel_ids
        The reconstructor's telescopes.
    extrapolate
        Whether to continue the drive logs beyond their ends.

    Attributes
    ----------
    index : EventIndex
        The file's events.
    sets_is_valid : bool
        Whether the ``is_valid`` flags of the images are meaningful.
    simulated_fields : dict
        The geomagnetic field of each simulation run, by ``obs_id``.
    cleaned_drive_logs : dict
        A `DriveLog` by telescope id, only for the logs that are not ``is_flawless``. For these
        telescopes, the pointing that the event source finds may be wrong.
    has_surplus_images : bool
        Whether the file has images that the trigger table does not list. The events then need
        `correct_images`.

    Raises
    ------
    ctapipe.core.ToolConfigurationError
        If the file cannot be read, if a run has two fixed pointings, or if the event source would
        pair rows wrongly in a way that cannot be corrected, such as after a missing image.
    """

    def __init__(self, path: Path, tel_ids: np.ndarray, extrapolate: bool) -> None:
        self._path = path
        with explain_read_errors(path), tables.open_file(path) as h5file:
            self.index = EventIndex(h5file)
            self.sets_is_valid = file_sets_is_valid(h5file)
            self.simulated_fields = read_simulated_fields(h5file)
            drive_logs = read_drive_logs(h5file, extrapolate)
            if not drive_logs:
                # The event source supplies these pointings. They are read only to refuse a run
                # that has two.
                read_fixed_pointings(h5file)
            #: The reconstructor's telescopes that the file has, in the file's order.
            self._used_tel_ids = [tel_id for tel_id in self.index.tel_ids if tel_id in tel_ids]
            self._check_telescope_triggers(h5file)
            #: For each telescope with surplus images, the image row of each of its events.
            self._image_rows = self._check_telescope_tables(h5file)

        self.has_surplus_images = bool(self._image_rows)
        self.cleaned_drive_logs = {
            tel_id: drive_log
            for tel_id, drive_log in drive_logs.items()
            if not drive_log.is_flawless
        }
        self._is_in_file = np.isin(tel_ids, self.index.tel_ids)
        self._mask_columns = np.array(
            self.index.mask_columns(tel_ids[self._is_in_file].tolist()), int
        )
        event_ids = zip(self.index.obs_id.tolist(), self.index.event_id.tolist(), strict=True)
        self._event_row_of_ids = {ids: event_row for event_row, ids in enumerate(event_ids)}

    def find_non_triggered(self, event: ArrayEventContainer) -> np.ndarray:
        """Tell for each of the reconstructor's telescopes whether it observed but did not trigger.

        The answer is false for a telescope or an event that the file does not have.
        """
        non_triggered = np.zeros(len(self._is_in_file), bool)
        event_row = self._find_event_row(event)
        if event_row is not None:
            in_file_order = self.index.non_triggered[event_row]
            non_triggered[self._is_in_file] = in_file_order[self._mask_columns]
        return non_triggered

    def correct_images(self, event: ArrayEventContainer) -> None:
        """Replace the images that the event source has taken from the wrong rows, in place."""
        if not self.has_surplus_images or event.meta.get(_IMAGES_CORRECTED_KEY):
            return
        event.meta[_IMAGES_CORRECTED_KEY] = True
        event_row = self._find_event_row(event)
        if event_row is None:
            return
        with explain_read_errors(self._path), tables.open_file(self._path) as h5file:
            for tel_id in set(self._image_rows) & set(event.dl1.tel):
                position = np.searchsorted(self.index.events_with_telescope(tel_id), event_row)
                image_row = self._image_rows[tel_id][position]
                table_path = telescope_table_path(IMAGES_GROUP, tel_id)
                stored = read_table(h5file, table_path, start=image_row, stop=image_row + 1)
                for name in set(stored.colnames) & set(DL1CameraContainer.fields):
                    event.dl1.tel[tel_id][name] = np.asarray(stored[name])[0]

    def _find_event_row(self, event: ArrayEventContainer) -> int | None:
        """Return an event's row in the trigger table, or None if the file does not have it."""
        ids = (int(event.index.obs_id), int(event.index.event_id))
        row_by_ids = self._event_row_of_ids.get(ids)
        if row_by_ids is None or not self.index.has_repeated_ids:
            return row_by_ids
        # The ids may be ambiguous. So find the row from event.count, and check it with the ids.
        row_by_count = self._yielded_rows[min(event.count, len(self._yielded_rows) - 1)]
        if self.index.keys[row_by_count] != self.index.keys[row_by_ids]:
            return None
        return int(row_by_count)

    @cached_property
    def _yielded_rows(self) -> np.ndarray:
        """The event rows that the event source yields, and counts in ``event.count``."""
        return self.index.events_with_any_telescope(self._used_tel_ids)

    def _check_telescope_triggers(self, h5file: tables.File) -> None:
        """Refuse a file in which the event source would mix up the telescopes' trigger times."""
        pairings = self.index.pair_telescope_triggers(h5file)
        for tel_id, pairing in pairings.items():
            if not pairing.is_one_to_one:
                raise ToolConfigurationError(
                    f"In {self._path}, the trigger times of telescope {tel_id} have "
                    f"{pairing.n_missing} rows missing and {pairing.n_surplus} too many. "
                    f"{_PAIRING_REMEDY}"
                )

        # When allowed_tels leaves out telescopes, the event source relies on the rows of each
        # event being in the order of the subarray.
        if not pairings or len(self._used_tel_ids) == len(self.index.tel_ids):
            return
        _, triggered_columns = np.nonzero(self.index.triggered)
        expected_tel_ids = np.array(self.index.tel_ids)[triggered_columns]
        stored_tel_ids = read_columns(h5file.get_node(TELESCOPE_TRIGGER_TABLE), "tel_id")["tel_id"]
        if not np.array_equal(expected_tel_ids, stored_tel_ids):
            raise ToolConfigurationError(
                f"In {self._path}, the trigger times list an event's telescopes in another "
                f"order than the subarray, and allowed_tels is set. {_PAIRING_REMEDY}"
            )

    def _check_telescope_tables(self, h5file: tables.File) -> dict[int, np.ndarray]:
        """Refuse missing or surplus rows. Surplus images are the exception: they can be corrected.

        Return, for each telescope with surplus images, the image row of each of its events.
        """
        image_rows = {}
        for group in (IMAGES_GROUP, PARAMETERS_GROUP, WAVEFORMS_GROUP):
            if group not in h5file:
                continue
            for tel_id in self._used_tel_ids:
                pairing = self._pair_rows(h5file, group, tel_id)
                if pairing.is_one_to_one:
                    continue
                if pairing.n_missing or group != IMAGES_GROUP:
                    raise ToolConfigurationError(
                        f"In {self._path}, telescope {tel_id} has {pairing.n_missing} of its "
                        f"{len(pairing.rows)} rows missing from {group}, and {pairing.n_surplus} "
                        f"too many. {_PAIRING_REMEDY}"
                    )
                image_rows[tel_id] = pairing.rows
        return image_rows

    def _pair_rows(self, h5file: tables.File, group: str, tel_id: int) -> RowPairing:
        table_path = telescope_table_path(group, tel_id)
        if table_path in h5file:
            return self.index.pair_table(h5file.get_node(table_path), tel_id)
        n_events = len(self.index.events_with_telescope(tel_id))
        return RowPairing(np.full(n_events, MISSING_ROW), n_surplus=0)
