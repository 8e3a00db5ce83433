"""The rate of a run against the time, with its good time and its problems."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .intervals import Intervals
from .problems import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A bin holds about this many events, which gives its rate to 14 %,
_EVENTS_PER_BIN = 50
#: within these limits on the number of bins.
_MIN_BINS = 10
_MAX_BINS = 180
_GOOD_TIME_COLOUR = "#d5ecd9"
#: The colours of the curves, and those of the problems, in their order.
_CURVE_COLOURS = ("#222222", "#1f5fa8")
_PROBLEM_COLOURS = ("#b3261e", "#e08a00", "#7b3fa0", "#00838f", "#8a4b00", "#c2185b")
#: The problems are marked by a bar at the top. This is its lower edge, as a fraction of the plot.
_PROBLEM_BAR_BOTTOM = 0.94
#: The y axis reaches this factor above the highest rate.
_AXIS_MARGIN = 1.2


class RateCurves(NamedTuple):
    """The binned rates of a run."""

    #: The start of the run.
    start: float
    #: The edges of the bins, in seconds after that start.
    edges: np.ndarray
    #: The rates in Hz, by the label of each kind of event.
    rates: dict[str, np.ndarray]


def bin_rates(times_by_label: Mapping[str, np.ndarray], span: Intervals) -> RateCurves:
    """Count one or two kinds of events in bins of time.

    Parameters
    ----------
    times_by_label
        The times of each kind of event, by its label in the legend.
    span
        The whole run.
    """
    n_events = max(len(times) for times in times_by_label.values())
    n_bins = int(np.clip(n_events // _EVENTS_PER_BIN, _MIN_BINS, _MAX_BINS))
    start = float(span.starts[0])
    edges = np.linspace(0, span.duration, n_bins + 1)
    rates = {
        label: np.histogram(times - start, edges)[0] / np.diff(edges)
        for label, times in times_by_label.items()
    }
    return RateCurves(start, edges, rates)


def plot_rates(curves: RateCurves, good: Intervals, problems: Sequence[Problem]) -> "Figure":
    """Plot the rates over the shaded good time, and mark each problem with a bar at the top."""
    # matplotlib is an optional dependency, which the rest of this module does not need.
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 3.2), layout="constrained")
    axes = figure.subplots()

    def shade(intervals: Intervals, bottom: float, colour: str, label: str) -> None:
        bars = np.column_stack(
            [intervals.starts - curves.start, intervals.stops - intervals.starts]
        )
        transform = axes.get_xaxis_transform()
        axes.broken_barh(
            bars.tolist(), (bottom, 1 - bottom), color=colour, label=label, transform=transform
        )

    shade(good, 0, _GOOD_TIME_COLOUR, "Kept time")
    for index, problem in enumerate(problems):
        colour = _PROBLEM_COLOURS[index % len(_PROBLEM_COLOURS)]
        shade(problem.intervals, _PROBLEM_BAR_BOTTOM, colour, problem.label)
    for (label, rates), colour in zip(curves.rates.items(), _CURVE_COLOURS, strict=False):
        axes.stairs(rates, curves.edges, baseline=None, color=colour, label=label)

    highest_rate = max(rates.max() for rates in curves.rates.values())
    axes.set_xlim(curves.edges[0], curves.edges[-1])
    axes.set_ylim(0, _AXIS_MARGIN * highest_rate)
    axes.set_xlabel("Time after the start of the run / s")
    axes.set_ylabel("Rate / Hz")
    figure.legend(loc="outside right upper")
    return figure
