"""Sections that show statistics in bins, such as the angular resolution against the energy.

Each point of a curve is a statistic of the events in one bin, with its bootstrap error.
The point is placed at the median of these events along the axis, not at the centre of the bin.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes

from .binning import BINNING_AXES, group_by_zenith, split_into_bins
from .event_sample import EventSample
from .file_columns import reconstructor_name
from .section import (
    LEGEND_FONT_SIZE,
    InsufficientDataError,
    Section,
    create_panels,
    escape_mathtext,
)
from .statistics import MIN_EVENTS, MIN_SHOWERS, Statistic, bootstrap, with_error_columns

#: The column in which `compare_reconstructors` puts the result of each curve's reconstructor,
#: so that one statistic serves all curves.
COMPARED_COLUMN = "compared_result"
#: The line styles that tell reconstructors apart.
_LINE_STYLES = ("-", "--", ":", "-.")


@dataclass(frozen=True)
class Curve:
    """The events behind one line in each panel."""

    #: The text in the legend, and in the column ``series`` of the table.
    label: str
    #: The events, with the columns of the axes and those that the statistic reads.
    sample: EventSample
    #: Keyword arguments for matplotlib's ``errorbar``.
    style: dict[str, Any] = field(default_factory=dict)


class PlottedQuantity(NamedTuple):
    """One of the numbers that a statistic returns. It fills one row of panels."""

    #: The name of its column in the table.
    name: str
    #: The label of the vertical axis.
    label: str
    unit: u.UnitBase | None = None


def make_curve_section(
    *,
    table_prefix: str,
    caption: str,
    curves_by_axis: Mapping[str, Sequence[Curve]],
    statistic: Statistic,
    quantities: Sequence[PlottedQuantity],
    n_draws: int,
) -> Section:
    """Make a grid of panels, with a column for each axis and a row for each quantity.

    An *axis* is a quantity in whose bins the events are sorted, such as the true energy.
    An axis along which no curve has two points is not drawn, but its numbers are kept.

    Parameters
    ----------
    table_prefix
        The table of each axis is named ``PREFIX_by_AXIS``.
    caption
        The text above the figure.
    curves_by_axis
        For some of `binning.BINNING_AXES`, the curves to draw against that axis.
    statistic
        A function that takes the events of one bin, and returns a number for each quantity.
    quantities
        What these numbers are, in the same order.
    n_draws
        The number of bootstrap draws for each error.

    Returns
    -------
    Section
        The figure, and a table for each axis that has any point.

    Raises
    ------
    InsufficientDataError
        If no axis can be drawn.
    """
    tables = {
        axis: _tabulate_curves(curves, axis, statistic, quantities, n_draws)
        for axis, curves in curves_by_axis.items()
    }
    drawn_axes = [axis for axis, table in tables.items() if _has_curve_with_two_points(table)]
    if not drawn_axes:
        raise InsufficientDataError(
            f"no curve has two bins of {MIN_EVENTS} events from {MIN_SHOWERS} showers"
        )

    figure, panels = create_panels(n_columns=len(drawn_axes), n_rows=len(quantities))
    for column, axis in enumerate(drawn_axes):
        for row, quantity in enumerate(quantities):
            _draw_curves(panels[row, column], tables[axis], curves_by_axis[axis], axis, quantity)
        panels[0, column].legend(fontsize=LEGEND_FONT_SIZE)

    notes = [
        f"The plot against {BINNING_AXES[axis].title} is left out: the input fills fewer than "
        "two of its bins."
        for axis in tables
        if axis not in drawn_axes
    ]
    named_tables = {
        f"{table_prefix}_by_{axis}": table for axis, table in tables.items() if len(table) > 0
    }
    return Section(caption, figure, named_tables, notes)


def compare_reconstructors(sample: EventSample, columns: Sequence[str]) -> dict[str, list[Curve]]:
    """Return a curve for each reconstructor, against energy, zenith angle and offset.

    The energy threshold rises with the zenith angle. So if the sample has several zenith
    angles, each gets separate curves against the energy.

    Parameters
    ----------
    sample
        Events that are valid for all the reconstructors.
    columns
        The column of each reconstructor, such as ``theta:NAME``. In the sample of its curve,
        that column is named `COMPARED_COLUMN`.

    Returns
    -------
    dict
        The argument ``curves_by_axis`` of `make_curve_section`.
    """
    zenith_groups = group_by_zenith(sample)
    curves = []
    curves_per_zenith = []
    for position, column in enumerate(columns):
        name = reconstructor_name(column)
        line_style = _LINE_STYLES[position % len(_LINE_STYLES)]
        style = {"color": f"C{position}", "linestyle": line_style}
        curves.append(Curve(name, _with_compared_column(sample, column), style))
        for colour, group in enumerate(zenith_groups):
            style = {"color": f"C{colour}", "linestyle": line_style}
            events = _with_compared_column(group.sample, column)
            curves_per_zenith.append(Curve(f"{name} {group.label}", events, style))
    return {
        "true_energy": curves_per_zenith if len(zenith_groups) > 1 else curves,
        "zenith": curves,
        "true_offset": curves,
    }


def _with_compared_column(sample: EventSample, column: str) -> EventSample:
    axis_columns = sample.only(*BINNING_AXES).columns
    return EventSample(axis_columns | {COMPARED_COLUMN: sample[column]})


def _tabulate_curves(
    curves: Sequence[Curve],
    axis: str,
    statistic: Statistic,
    quantities: Sequence[PlottedQuantity],
    n_draws: int,
) -> Table:
    """Return a table with one row for each bin of each curve."""
    rows = []
    for curve in curves:
        for events in split_into_bins(curve.sample, axis):
            result = bootstrap(statistic, [events], n_draws)
            rows.append((curve.label, np.median(events[axis]), len(events), *result.table_cells()))

    names = ["series", axis, "n_events"]
    units = {axis: BINNING_AXES[axis].unit}
    for quantity in quantities:
        value_and_error = with_error_columns([quantity.name])
        names += value_and_error
        if quantity.unit is not None:
            units |= dict.fromkeys(value_and_error, quantity.unit)
    # With rows=None, astropy makes an empty table that has all the columns.
    return Table(rows=rows or None, names=names, units=units)


def _has_curve_with_two_points(table: Table) -> bool:
    n_curves = len(set(table["series"]))
    return len(table) > n_curves


def _draw_curves(
    panel: Axes, table: Table, curves: Sequence[Curve], axis: str, quantity: PlottedQuantity
) -> None:
    for curve in curves:
        points = table[table["series"] == curve.label]
        if len(points) == 0:
            continue
        panel.errorbar(
            np.asarray(points[axis]),
            np.asarray(points[quantity.name]),
            np.asarray(points[f"{quantity.name}_error"]),
            marker="o",
            markersize=3,
            linewidth=1,
            label=escape_mathtext(curve.label),
            **curve.style,
        )
    panel.set(
        xlabel=f"{BINNING_AXES[axis].title} / {BINNING_AXES[axis].unit_label}",
        ylabel=quantity.label,
        xscale="log" if axis == "true_energy" else "linear",
    )
    panel.grid(alpha=0.3)
