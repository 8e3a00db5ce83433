"""Sets of time intervals, and their arithmetic. All times are in seconds."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

#: A shorter interval than this, in seconds, is only a rounding error.
_MIN_LENGTH = 1e-6


@dataclass(frozen=True)
class Intervals:
    """Time intervals that are sorted, and neither overlap nor touch. Make them with `union_of`."""

    starts: np.ndarray
    stops: np.ndarray

    @classmethod
    def union_of(cls, starts: ArrayLike, stops: ArrayLike) -> "Intervals":
        """Join any intervals.

        Parameters
        ----------
        starts, stops
            One start and one stop, or arrays of them in any order. An interval that does not stop
            after its start is ignored.
        """
        all_starts = np.atleast_1d(np.asarray(starts, float))
        all_stops = np.atleast_1d(np.asarray(stops, float))
        order = np.argsort(all_starts)
        order = order[all_stops[order] > all_starts[order] + _MIN_LENGTH]
        sorted_starts = all_starts[order]
        latest_stops = np.maximum.accumulate(all_stops[order])

        is_first_of_group = np.ones(len(order), bool)
        is_first_of_group[1:] = sorted_starts[1:] > latest_stops[:-1]
        is_last_of_group = np.roll(is_first_of_group, -1)
        return cls(sorted_starts[is_first_of_group], latest_stops[is_last_of_group])

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def duration(self) -> float:
        """The summed length of the intervals."""
        return float(np.sum(self.stops - self.starts))

    def index_of(self, times: np.ndarray) -> np.ndarray:
        """Return the index of the interval that holds each time, or -1. The ends belong to it."""
        index = np.searchsorted(self.starts, times, side="right") - 1
        # The index -1 reads the appended value, which no time lies before.
        stops = np.append(self.stops, -np.inf)
        return np.where(times <= stops[index], index, -1)

    def contains(self, times: np.ndarray) -> np.ndarray:
        """Tell which times lie in an interval. NaN does not."""
        return self.index_of(times) >= 0

    def without(self, other: "Intervals") -> "Intervals":
        """Return the parts of these intervals that lie outside the others."""
        # The result is the complement of the union of this complement and the other intervals.
        outside = self._complement()
        starts = np.concatenate([outside.starts, other.starts])
        stops = np.concatenate([outside.stops, other.stops])
        return Intervals.union_of(starts, stops)._complement()

    def within(self, other: "Intervals") -> "Intervals":
        """Return the parts of these intervals that lie inside the others."""
        return self.without(other._complement())

    def to_elapsed(self, times: np.ndarray) -> np.ndarray:
        """Return how much time of the intervals has passed at each of some times."""
        return np.interp(times, self._edges(), self._elapsed_at_edges())

    def from_elapsed(self, elapsed: np.ndarray) -> np.ndarray:
        """Return the times at which so much time of the intervals has passed."""
        return np.interp(elapsed, self._elapsed_at_edges(), self._edges())

    def select_elapsed(self, starts: np.ndarray, stops: np.ndarray) -> "Intervals":
        """Return the parts of these intervals between some pairs of elapsed times."""
        return self.within(Intervals.union_of(self.from_elapsed(starts), self.from_elapsed(stops)))

    def _complement(self) -> "Intervals":
        return Intervals.union_of(np.append(-np.inf, self.stops), np.append(self.starts, np.inf))

    def _edges(self) -> np.ndarray:
        return np.column_stack([self.starts, self.stops]).ravel()

    def _elapsed_at_edges(self) -> np.ndarray:
        elapsed_at_stops = np.cumsum(self.stops - self.starts)
        elapsed_at_starts = np.append(0, elapsed_at_stops[:-1])
        return np.column_stack([elapsed_at_starts, elapsed_at_stops]).ravel()


#: The set without any interval.
NO_INTERVALS = Intervals.union_of([], [])
