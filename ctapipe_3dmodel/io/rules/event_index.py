"""The array events of a file, and the pairing of each telescope's rows with these events.

ctapipe's event source pairs rows by position: the n-th row of a telescope's table goes to the
n-th event in which that telescope triggered. If one row is missing or surplus, all later events
silently get the wrong data. This module joins the tables on ``obs_id`` and ``event_id`` instead.
If these ids repeat, it accepts a table only if its rows match the events one for one.

Throughout ``io``, an event is identified by its row in the trigger table, its "event row".
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import tables
from ctapipe.containers import EventType
from ctapipe.core import ToolConfigurationError

from .files import DL1_TELESCOPE_GROUP, LAYOUT_TABLE, TELESCOPE_TRIGGER_TABLE, TRIGGER_TABLE
from .presence import find_observing_telescopes
from .table_reader import read_columns

#: The values of the event types that are not an array trigger on an air shower: all calibration
#: events, muon candidates and random triggers. Such events are not fitted.
NON_SHOWER_EVENT_TYPES = frozenset(
    event_type.value
    for event_type in EventType
    if event_type.value <= EventType.OTHER_CALIBRATION.value
    or event_type.name in ("MUON", "RANDOM_MONO")
)

#: Stands in place of a row number for an event that has no row in a telescope's table.
MISSING_ROW = -1
#: The key of a row whose ``obs_id`` or ``event_id`` does not occur in the trigger table.
_UNKNOWN_KEY = -1


class RowPairing(NamedTuple):
    """How the rows of a telescope's table belong to the events in which it triggered."""

    #: For each of these events, its row in the telescope's table, or `MISSING_ROW`.
    rows: np.ndarray
    #: The number of rows that belong to none of these events.
    n_surplus: int

    @property
    def n_missing(self) -> int:
        """The number of events without a row."""
        return int(np.count_nonzero(self.rows == MISSING_ROW))

    @property
    def is_one_to_one(self) -> bool:
        """Whether no row is missing or surplus, so that pairing by position is right."""
        return self.n_missing == 0 and self.n_surplus == 0


class EventIndex:
    """The ids and the triggered telescopes of all array events in a file.

    Parameters
    ----------
    h5file
        An open ctapipe file. The index stays usable after the file is closed.

    Attributes
    ----------
    tel_ids : list of int
        The file's telescopes, in the order of the columns of its telescope masks.
    obs_id, event_id : numpy.ndarray
        The ids of each event, shape (n_events,).
    triggered : numpy.ndarray
        Whether each telescope triggered, shape (n_events, n_telescopes).
    is_shower : numpy.ndarray
        Whether each event counts as an air shower, shape (n_events,). That is so for every event
        type outside `NON_SHOWER_EVENT_TYPES`, and thus also for an unknown type.
    keys : numpy.ndarray
        One integer for each event that stands for both of its ids; see `make_keys`.
    has_repeated_ids : bool
        Whether some events have the same ``obs_id`` and ``event_id``.
    """

    def __init__(self, h5file: tables.File) -> None:
        self._filename = h5file.filename
        self.tel_ids: list[int] = h5file.get_node(LAYOUT_TABLE).col("tel_id").tolist()

        trigger = _read_trigger_columns(h5file)
        self.obs_id = trigger["obs_id"]
        self.event_id = trigger["event_id"]
        # The mask of a subarray with one telescope may be stored without its second axis.
        self.triggered = trigger["tels_with_trigger"].reshape(len(self.obs_id), len(self.tel_ids))
        self.is_shower = ~np.isin(trigger["event_type"], list(NON_SHOWER_EVENT_TYPES))

        self._unique_obs_ids = np.unique(self.obs_id)
        self._unique_event_ids = np.unique(self.event_id)
        self.keys = self.make_keys(self.obs_id, self.event_id)
        unique_keys, counts = np.unique(self.keys, return_counts=True)
        self._repeated_keys = unique_keys[counts > 1]
        self.has_repeated_ids = len(self._repeated_keys) > 0

    def __len__(self) -> int:
        return len(self.keys)

    def make_keys(self, obs_id: np.ndarray, event_id: np.ndarray) -> np.ndarray:
        """Combine each pair of ids into one integer, which can be sorted and searched.

        Each id may need 64 bits, so the key is made of their ranks among the ids of the trigger
        table.

        Parameters
        ----------
        obs_id, event_id
            The id columns of any table of the same file, shape (n_rows,).

        Returns
        -------
        numpy.ndarray
            The key of each row, to be compared with `keys`. It is negative if either id does not
            occur in the trigger table.
        """
        if len(self._unique_obs_ids) == 0:
            return np.full(len(obs_id), _UNKNOWN_KEY)
        obs_id_rank, is_known_obs_id = _search(self._unique_obs_ids, obs_id)
        event_id_rank, is_known_event_id = _search(self._unique_event_ids, event_id)
        keys = obs_id_rank * len(self._unique_event_ids) + event_id_rank
        return np.where(is_known_obs_id & is_known_event_id, keys, _UNKNOWN_KEY)

    def mask_columns(self, tel_ids: list[int]) -> list[int]:
        """Return the column of each given telescope in `triggered` and the file's other masks."""
        return [self.tel_ids.index(tel_id) for tel_id in tel_ids]

    def events_with_telescope(self, tel_id: int) -> np.ndarray:
        """Return the event rows in which a telescope triggered, in ascending order."""
        return np.flatnonzero(self.triggered[:, self.tel_ids.index(tel_id)])

    def events_with_any_telescope(self, tel_ids: list[int]) -> np.ndarray:
        """Return the event rows in which any of these telescopes triggered, in ascending order.

        They are the events that ctapipe's event source yields with these ``allowed_tels``.
        """
        return np.flatnonzero(self.triggered[:, self.mask_columns(tel_ids)].any(axis=1))

    @cached_property
    def non_triggered(self) -> np.ndarray:
        """Whether each telescope was observing but did not trigger; shaped like `triggered`."""
        triggered_on_shower = self.triggered & self.is_shower[:, np.newaxis]
        is_observing = find_observing_telescopes(self.obs_id, triggered_on_shower)
        return is_observing & ~self.triggered

    def pair_table(self, table: tables.Table, tel_id: int) -> RowPairing:
        """Pair the rows of one telescope's table, such as its images, with its events.

        Parameters
        ----------
        table
            A table with the columns ``obs_id`` and ``event_id``.
        tel_id
            The telescope to which the table belongs.

        Returns
        -------
        RowPairing
            It has one entry for each event in ``events_with_telescope(tel_id)``.

        Raises
        ------
        ctapipe.core.ToolConfigurationError
            If the ids are ambiguous, or the rows are not in the order of the trigger table.
        """
        ids = read_columns(table, "obs_id", "event_id")
        row_keys = self.make_keys(ids["obs_id"], ids["event_id"])
        return self._pair_keys(tel_id, row_keys, table._v_pathname)

    def pair_telescope_triggers(self, h5file: tables.File) -> dict[int, RowPairing]:
        """Pair the rows of the telescope trigger table, which all telescopes share.

        Parameters
        ----------
        h5file
            The open file from which this index was made.

        Returns
        -------
        dict
            The `RowPairing` by telescope id, with row numbers of the shared table. It is empty if
            the file does not have that table.

        Raises
        ------
        ctapipe.core.ToolConfigurationError
            As in `pair_table`, and if some rows are missing while others are surplus.
        """
        if TELESCOPE_TRIGGER_TABLE not in h5file:
            return {}
        ids = read_columns(h5file.get_node(TELESCOPE_TRIGGER_TABLE), "obs_id", "event_id", "tel_id")
        row_keys = self.make_keys(ids["obs_id"], ids["event_id"])

        pairings = {}
        for tel_id in self.tel_ids:
            telescope_rows = np.flatnonzero(ids["tel_id"] == tel_id)
            pairing = self._pair_keys(tel_id, row_keys[telescope_rows], TELESCOPE_TRIGGER_TABLE)
            # That pairing counts only this telescope's rows. Convert them to rows of the table.
            has_row = pairing.rows != MISSING_ROW
            table_rows = np.full(len(pairing.rows), MISSING_ROW)
            table_rows[has_row] = telescope_rows[pairing.rows[has_row]]
            pairings[tel_id] = RowPairing(table_rows, pairing.n_surplus)

        # If the masks list the telescopes in another order than the subarray, some telescopes
        # seem to lack rows while others have too many.
        any_missing = any(pairing.n_missing for pairing in pairings.values())
        any_surplus = any(pairing.n_surplus for pairing in pairings.values())
        if any_missing and any_surplus:
            raise ToolConfigurationError(
                f"In {self._filename}, tels_with_trigger names other telescopes than "
                f"{TELESCOPE_TRIGGER_TABLE}. This happens when files are merged whose subarrays "
                "list their telescopes in different orders. Reconstruct those files one by one."
            )
        return pairings

    def _pair_keys(self, tel_id: int, row_keys: np.ndarray, table_path: str) -> RowPairing:
        """Pair a telescope's events with rows that have the given keys."""
        event_keys = self.keys[self.events_with_telescope(tel_id)]
        # If the rows match one for one, even repeated ids do no harm.
        if np.array_equal(row_keys, event_keys):
            return RowPairing(np.arange(len(event_keys)), n_surplus=0)

        unique_keys, first_rows, counts = np.unique(row_keys, return_index=True, return_counts=True)
        has_row = np.isin(event_keys, unique_keys)
        matches = np.searchsorted(unique_keys, event_keys[has_row])
        events_share_ids = np.isin(event_keys, self._repeated_keys).any()
        rows_share_ids = (counts[matches] > 1).any()
        if events_share_ids or rows_share_ids:
            raise ToolConfigurationError(
                f"In {self._filename}, an event_id occurs more than once in a run, and the rows "
                f"of {table_path} do not match the trigger table one for one. So they cannot be "
                "paired with their events. Make the file again with a unique event_id for each "
                "event, or with a new obs_id where the counter restarts."
            )

        matched_rows = first_rows[matches]
        # The readers go through each table once, from its start to its end.
        if (np.diff(matched_rows) < 0).any():
            raise ToolConfigurationError(
                f"In {self._filename}, the rows of {table_path} do not follow the trigger table. "
                "Sort them into its order of obs_id and event_id."
            )
        rows = np.full(len(event_keys), MISSING_ROW)
        rows[has_row] = matched_rows
        return RowPairing(rows, n_surplus=len(row_keys) - len(matched_rows))


def _read_trigger_columns(h5file: tables.File) -> dict[str, np.ndarray]:
    """Read the columns of the trigger table that the index needs."""
    if TRIGGER_TABLE in h5file:
        trigger_table = h5file.get_node(TRIGGER_TABLE)
        return read_columns(trigger_table, "obs_id", "event_id", "event_type", "tels_with_trigger")
    # ctapipe writes no trigger table for a run without events. But a file that has telescope
    # data and no trigger table is damaged.
    if DL1_TELESCOPE_GROUP in h5file and list(h5file.get_node(DL1_TELESCOPE_GROUP)):
        raise tables.NoSuchNodeError(f"it has no table {TRIGGER_TABLE}")
    return {
        "obs_id": np.empty(0, np.int64),
        "event_id": np.empty(0, np.int64),
        "event_type": np.empty(0, np.int64),
        "tels_with_trigger": np.empty(0, bool),
    }


def _search(sorted_ids: np.ndarray, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the position of each id in a sorted array, and whether it was found there."""
    # NumPy would search a mixture of signed and unsigned integers as floats, and lose digits.
    ids = np.asarray(ids).astype(sorted_ids.dtype)
    positions = np.minimum(np.searchsorted(sorted_ids, ids), len(sorted_ids) - 1)
    return positions, sorted_ids[positions] == ids
