"""Give a one-minute run from `mock_run` a problem that observed runs have.

The true flux of the run's source stays as it is. The input must have the images of record.py.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

from common import copy_file  # isort: skip

import astropy.units as u
import numpy as np
import tables
from astropy.time import Time
from ctapipe.containers import EventType
from ctapipe.io import read_table, write_table
from ctapipe.time import time_to_ctao_high_res

from ctapipe_3dmodel.io.rules.drive_log import DRIVE_LOG_GROUP
from ctapipe_3dmodel.io.rules.files import IMAGES_GROUP, TELESCOPE_TRIGGER_TABLE, TRIGGER_TABLE

#: The pedestal width of H.E.S.S. I at the lowest NSB of record.py, in p.e.
_PEDESTAL_WIDTH = 0.87
#: A rough trigger: a telescope needs this many pixels above the next charge, in p.e.
_MIN_TRIGGER_PIXELS = 3
_TRIGGER_CHARGE = 4.5
#: The array needs this many telescopes.
_MIN_TELESCOPES = 2


class DisturbedRun:
    """A DL1 file that is changed in place. Each public method is one problem."""

    def __init__(self, path: Path) -> None:
        self._path = path
        triggers = read_table(path, TRIGGER_TABLE)
        self._event_ids = np.asarray(triggers["event_id"])
        self._times = triggers["time"]
        self._seconds = (self._times - self._times[0]).to_value(u.s)

    def lids_closed(self) -> None:
        """For a third of the run there are only pedestal events."""
        is_closed = (self._seconds > 20) & (self._seconds < 40)
        with tables.open_file(self._path, "a") as h5file:
            columns = h5file.get_node(TRIGGER_TABLE).cols
            pedestal = EventType.SKY_PEDESTAL.value
            columns.event_type[:] = np.where(is_closed, pedestal, columns.event_type[:])
        self._keep_events(self._event_ids[~is_closed | (self._event_ids % 3 == 0)])

    def slewing(self) -> None:
        """In the first 15 s the telescopes arrive from 6° away."""
        with tables.open_file(self._path) as h5file:
            log_paths = [table._v_pathname for table in h5file.get_node(DRIVE_LOG_GROUP)]
        for log_path in log_paths:
            log = read_table(self._path, log_path)
            seconds = (log["time"] - self._times[0]).to_value(u.s)
            log["altitude"] += np.radians(np.interp(seconds, [0, 15], [-6, 0]))
            write_table(log, self._path, log_path, overwrite=True)

    def array_clock(self) -> None:
        """Set the clock of the array trigger 37 s ahead of the telescopes' clocks."""
        self._set_times(self._times + 37 * u.s, [TRIGGER_TABLE])

    def busy(self) -> None:
        """Keep the readout busy for 0.5 s in every 2.5 s."""
        self._keep_events(self._event_ids[self._seconds % 2.5 > 0.5])

    def telescopes_off(self) -> None:
        """Stop two of the four telescopes half way."""
        stopped_ids = [3, 4]
        is_late = self._seconds > 30
        with tables.open_file(self._path, "a") as h5file:
            columns = h5file.get_node(TRIGGER_TABLE).cols
            has_triggered = columns.tels_with_trigger[:]
            has_triggered[np.ix_(is_late, np.subtract(stopped_ids, 1))] = False
            columns.tels_with_trigger[:] = has_triggered

        def is_recorded(rows: np.ndarray) -> np.ndarray:
            is_late_row = np.isin(rows["event_id"], self._event_ids[is_late])
            return ~(is_late_row & np.isin(rows["tel_id"], stopped_ids))

        self._keep_rows("/dl1/event/telescope", is_recorded)
        self._keep_events(self._event_ids[has_triggered.sum(axis=1) >= _MIN_TELESCOPES])

    def repeated_times(self) -> None:
        """Add 5 ms of dead time, and let 3 % of the events repeat the previous time stamp."""
        recorded_rows = [0]
        for row, second in enumerate(self._seconds):
            if second > self._seconds[recorded_rows[-1]] + 0.005:
                recorded_rows.append(row)
        self._keep_events(self._event_ids[recorded_rows])
        times = self._times[recorded_rows]
        repeating_rows = np.arange(5, len(times), 33)
        times[repeating_rows] = times[repeating_rows - 1]
        self._set_times(times, [TRIGGER_TABLE, TELESCOPE_TRIGGER_TABLE])

    def cloud(self) -> None:
        """In the second half a cloud lets 60 % of the light through."""
        transmission = 0.6
        rng = np.random.default_rng(0)
        n_telescopes = np.zeros(self._event_ids.max() + 1, int)
        with tables.open_file(self._path, "a") as h5file:
            for table in h5file.get_node(IMAGES_GROUP):
                rows = table.read()
                scale = table.attrs[f"CTAFIELD_{table.colnames.index('image')}_TRANSFORM_SCALE"]
                is_dimmed = np.isin(rows["event_id"], self._event_ids[self._seconds > 30])
                charge = rows["image"] / scale
                # The scaling also lowers the noise, which is then filled up again.
                lost_noise = _PEDESTAL_WIDTH * np.sqrt(1 - transmission**2)
                charge[is_dimmed] = rng.normal(transmission * charge[is_dimmed], lost_noise)
                rows["image"] = np.round(charge * scale)
                table[:] = rows
                is_bright = (charge > _TRIGGER_CHARGE).sum(axis=1) >= _MIN_TRIGGER_PIXELS
                n_telescopes[rows["event_id"]] += is_bright | ~is_dimmed
        self._keep_events(np.flatnonzero(n_telescopes >= _MIN_TELESCOPES))

    def one_bad_time(self) -> None:
        """Date one event to 1970."""
        times = self._times.copy()
        times[100] = Time(0, format="unix_tai")
        self._set_times(times, [TRIGGER_TABLE, TELESCOPE_TRIGGER_TABLE])

    def _keep_events(self, event_ids: np.ndarray) -> None:
        self._keep_rows("/dl1/event", lambda rows: np.isin(rows["event_id"], event_ids))

    def _keep_rows(self, group: str, is_kept: Callable[[np.ndarray], np.ndarray]) -> None:
        with tables.open_file(self._path, "a") as h5file:
            for table in h5file.walk_nodes(group, "Table"):
                rows = table.read()
                table.truncate(0)
                table.append(rows[is_kept(rows)])

    def _set_times(self, times: Time, table_paths: list[str]) -> None:
        """Give the rows of some tables the times of their events."""
        stamps = time_to_ctao_high_res(times)
        with tables.open_file(self._path, "a") as h5file:
            event_ids = h5file.get_node(TRIGGER_TABLE).col("event_id")
            for table_path in table_paths:
                table = h5file.get_node(table_path)
                table.cols.time[:] = stamps[np.searchsorted(event_ids, table.col("event_id"))]


PROBLEMS = [name for name in vars(DisturbedRun) if not name.startswith("_")]


def disturb(source: Path, target: Path, problem: str) -> Path:
    """Write a copy of a run with one of `PROBLEMS`, and return its path."""
    copy_file(source, target)
    getattr(DisturbedRun(target), problem)()
    return target


def main() -> None:
    """Write the disturbed file."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("input", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--problem", required=True, choices=PROBLEMS)
    args = parser.parse_args()
    disturb(args.input, args.output, args.problem)


if __name__ == "__main__":
    main()
