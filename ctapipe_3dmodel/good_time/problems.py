"""The record of a part of a run in which something was wrong."""

from typing import NamedTuple

from .intervals import Intervals

#: A message lists at most this many intervals.
_MAX_LISTED_INTERVALS = 3


class Problem(NamedTuple):
    """A part of a run that is not good time."""

    #: One or two words, for the legend of a plot.
    label: str
    #: What the run shows, as the start of a sentence: "No showers were recorded".
    symptom: str
    #: One or more full sentences on the likely cause, or on what the user can do.
    explanation: str
    intervals: Intervals

    def describe(self, span: Intervals, consequence: str = "") -> str:
        """Say what happened, for how long and when.

        Parameters
        ----------
        span
            The whole run. The times are given in seconds after its start.
        consequence
            A sentence on what is done about it.
        """
        starts = self.intervals.starts - span.starts[0]
        stops = self.intervals.stops - span.starts[0]
        listed = [f"{start:.1f} to {stop:.1f} s" for start, stop in zip(starts, stops, strict=True)]
        times = ", ".join(listed[:_MAX_LISTED_INTERVALS])
        if len(listed) > _MAX_LISTED_INTERVALS:
            times += f", and {len(listed) - _MAX_LISTED_INTERVALS} more intervals"
        finding = (
            f"{self.symptom} for {self.intervals.duration:.1f} s of the run's "
            f"{span.duration:.0f} s ({times})."
        )
        return " ".join(filter(None, [finding, consequence, self.explanation]))
