"""A file's array events, and which row of a telescope's table belongs to each.

ctapipe pairs rows by their position, which is wrong without a word once one is missing
or one too many. Here they are paired by their ids, and refused where those cannot tell.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import tables
from ctapipe.core import ToolConfigurationError

from .files import LAYOUT_TABLE, TELESCOPE_TRIGGER_TABLE, TRIGGER_TABLE
from .pixel_flags import NOT_SHOWERS
from .presence import observing
from .table_reader import read_rows

#: Rows whose ids are read at once.
_PIECE_BYTES = 4_000_000


class Pairing(NamedTuple):
    """How one telescope's rows meet the events that list it."""

    rows: np.ndarray  # for each of those events; -1 where it has none
    n_surplus: int  # rows of other events

    @property
    def n_missing(self) -> int:
        """How many events lack their row."""
        return int((self.rows < 0).sum())

    @property
    def is_plain(self) -> bool:
        """Whether the rows are the events', one after the other."""
        return not (self.n_missing or self.n_surplus)


def read_columns(table: tables.Table, *names: str) -> list[np.ndarray]:
    """Return some whole columns, with one pass and little memory."""
    step = max(_PIECE_BYTES // int(table.rowsize), 1)
    parts = [
        [piece[name].copy() for name in names]
        for piece in (
            read_rows(table, row, row + step) for row in range(0, max(table.nrows, 1), step)
        )
    ]
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


class EventIndex:
    """The trigger table's ids and masks."""

    def __init__(self, h5file: tables.File) -> None:
        self.name = h5file.filename
        #: In the file's own order, which gives its masks their meaning.
        self.tel_ids: list[int] = h5file.get_node(LAYOUT_TABLE).col("tel_id").tolist()
        self.obs_id = self.event_id = kinds = np.empty(0, np.int64)
        self.triggered = np.empty((0, len(self.tel_ids)), bool)
        if TRIGGER_TABLE in h5file:
            names = "obs_id", "event_id", "event_type", "tels_with_trigger"
            self.obs_id, self.event_id, kinds, masks = read_columns(
                h5file.get_node(TRIGGER_TABLE), *names
            )
            self.triggered = masks.reshape(len(kinds), len(self.tel_ids))
        elif "/dl1/event/telescope" in h5file and list(h5file.get_node("/dl1/event/telescope")):
            raise tables.NoSuchNodeError(f"it has no table {TRIGGER_TABLE}")
        self.is_shower = ~np.isin(kinds, list(NOT_SHOWERS))
        self._known = np.unique(self.obs_id), np.unique(self.event_id)
        self.codes = self.code(self.obs_id, self.event_id)
        self.has_repeats = len(np.unique(self.codes)) < len(self.codes)

    def __len__(self) -> int:
        return len(self.codes)

    def code(self, obs_id: np.ndarray, event_id: np.ndarray) -> np.ndarray:
        """Return one number for each pair of ids; -1 if either is unknown."""
        if not len(self._known[0]):
            return np.full(len(obs_id), -1)
        places, known = [], np.ones(len(obs_id), bool)
        for values, listed in zip((obs_id, event_id), self._known, strict=True):
            values = np.asarray(values).astype(listed.dtype)
            places.append(np.minimum(np.searchsorted(listed, values), len(listed) - 1))
            known &= listed[places[-1]] == values
        return np.where(known, places[0] * len(self._known[1]) + places[1], -1)

    def events_of(self, tel_id: int) -> np.ndarray:
        """Return the rows of the trigger table that list a telescope."""
        return np.flatnonzero(self.triggered[:, self.tel_ids.index(tel_id)])

    @cached_property
    def non_triggered(self) -> np.ndarray:
        """Whether each telescope, in the file's order, observed an event and did not trigger."""
        took_part = observing(self.obs_id, self.triggered & self.is_shower[:, None])
        return took_part & ~self.triggered

    def pair(self, tel_id: int, codes: np.ndarray, what: str) -> Pairing:
        """Pair a telescope's events with rows that have these codes."""
        wanted = self.codes[self.events_of(tel_id)]
        if np.array_equal(codes, wanted):
            return Pairing(np.arange(len(wanted)), 0)
        found, first, count = np.unique(codes, return_index=True, return_counts=True)
        found, first = np.append(found, np.iinfo(int).max), np.append(first, -1)
        count = np.append(count, 0)
        place = np.searchsorted(found, wanted)
        present = found[place] == wanted
        ids, repeats = np.unique(self.codes, return_counts=True)
        if np.isin(wanted, ids[repeats > 1]).any() or (count[place][present] > 1).any():
            raise ToolConfigurationError(
                f"In {self.name}, an event_id occurs more than once in a run, and the rows of "
                f"{what} are not those of the trigger table one for one. So nothing tells which "
                "belongs to which event. Make the file again with a unique event_id for each "
                "event, or a new obs_id where the counter starts again."
            )
        rows = np.where(present, first[place], -1)
        if (np.diff(rows[present]) < 0).any():
            raise ToolConfigurationError(
                f"In {self.name}, the rows of {what} do not follow the trigger table. Sort them "
                "into its order of obs_id and event_id."
            )
        return Pairing(rows, len(codes) - int(present.sum()))

    def pair_table(self, table: tables.Table, tel_id: int) -> Pairing:
        """Pair a telescope's events with the rows of one of its tables."""
        codes = self.code(*read_columns(table, "obs_id", "event_id"))
        return self.pair(tel_id, codes, table._v_pathname)

    def pair_triggers(self, h5file: tables.File) -> dict[int, Pairing]:
        """Pair each telescope's events with rows of the telescopes' common trigger table."""
        if TELESCOPE_TRIGGER_TABLE not in h5file:
            return {}
        names = "obs_id", "event_id", "tel_id"
        obs_id, event_id, tel_ids = read_columns(h5file.get_node(TELESCOPE_TRIGGER_TABLE), *names)
        codes, out = self.code(obs_id, event_id), {}
        for tel_id in self.tel_ids:
            own = np.flatnonzero(tel_ids == tel_id)
            pairing = self.pair(tel_id, codes[own], TELESCOPE_TRIGGER_TABLE)
            out[tel_id] = pairing._replace(rows=np.append(own, -1)[pairing.rows])
        if any(p.n_missing for p in out.values()) and any(p.n_surplus for p in out.values()):
            raise ToolConfigurationError(
                f"In {self.name}, tels_with_trigger names other telescopes than "
                f"{TELESCOPE_TRIGGER_TABLE}. That comes of merging files whose subarrays "
                "list their "
                "telescopes in another order. Reconstruct those files one by one."
            )
        return out
