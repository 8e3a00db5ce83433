"""Everything that a run shows against the time, in the form that the searches read."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .clocks import EventTimes
from .intervals import Intervals
from .run_record import RunRecord
from .tracking import Tracking


class Reconstruction(NamedTuple):
    """What the reconstruction says about each event of a `RunRecord`."""

    #: Whether the event's pointing was known.
    has_pointing: np.ndarray
    #: Whether the event has a valid direction.
    is_valid: np.ndarray
    #: That direction, as a unit vector in the horizontal frame, shape (n_events, 3).
    directions: np.ndarray
    #: By telescope id, whether the telescope was used for the direction.
    takes_part: dict[int, np.ndarray]


class Showers(NamedTuple):
    """Some reconstructed showers. The last two fields are as in `Reconstruction`."""

    times: np.ndarray
    directions: np.ndarray
    takes_part: dict[int, np.ndarray]


@dataclass(frozen=True)
class RunTimeline:
    """The record, the times, the pointing and the reconstruction of one run."""

    record: RunRecord
    times: EventTimes
    tracking: Tracking
    reconstruction: Reconstruction

    def rows_within(self, good: Intervals, is_wanted: np.ndarray | bool = True) -> np.ndarray:
        """Return the rows of the wanted events within some intervals, sorted by time.

        Strays are left out.
        """
        estimates = self.times.estimates
        rows = np.flatnonzero(is_wanted & good.contains(estimates) & ~self.times.is_stray)
        return rows[np.argsort(estimates[rows], kind="stable")]

    def times_within(self, good: Intervals, is_wanted: np.ndarray | bool = True) -> np.ndarray:
        """Return the times of the events that `rows_within` gives."""
        return self.times.estimates[self.rows_within(good, is_wanted)]

    def telescopes_within(self, good: Intervals) -> dict[int, float]:
        """Return each telescope's fraction of the reconstructed showers, unless that is 0."""
        return {
            tel_id: float(takes_part.mean())
            for tel_id, takes_part in self.showers_within(good).takes_part.items()
            if takes_part.any()
        }

    def showers_within(self, good: Intervals) -> Showers:
        """Return the reconstructed showers within some intervals, sorted by time."""
        reconstruction = self.reconstruction
        rows = self.rows_within(good, reconstruction.is_valid)
        takes_part = {tel_id: used[rows] for tel_id, used in reconstruction.takes_part.items()}
        return Showers(self.times.estimates[rows], reconstruction.directions[rows], takes_part)
