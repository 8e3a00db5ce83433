"""What a part of the report is made of, and how events are grouped for its curves."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pyirf.binning import create_bins_per_decade

from .event_sample import EventSample
from .statistics import MIN_EVENTS, MIN_SHOWERS, Statistic, bootstrap, has_enough_events

#: What curves are drawn against: the column, its axis label and its unit.
AXES = {
    "true_energy": ("true energy / TeV", u.TeV),
    "zenith": ("zenith angle / deg", u.deg),
    "true_offset": ("true offset / deg", u.deg),
    "true_impact": ("true distance of the axis from the array's centre / m", u.m),
    "true_depth": ("true depth of the maximum / (g/cm²)", u.g / u.cm**2),
}
_WIDTHS = {"true_offset": 0.5, "true_impact": 60.0, "true_depth": 40.0}
_ENERGY_EDGES = create_bins_per_decade(0.00133 * u.TeV, 1e4 * u.TeV, 4).to_value(u.TeV)


class UnsupportedError(Exception):
    """The input cannot support a plot; the message says why."""


class ReportInputs(NamedTuple):
    """What every section is made from."""

    gammas: EventSample
    protons: EventSample
    gamma_index: float
    proton_index: float
    n_draws: int
    n_classes: int


@dataclass
class Section:
    """One plot with its numbers."""

    caption: str
    figure: Figure
    tables: dict[str, Table] = field(default_factory=dict)  # by file name
    notes: list[str] = field(default_factory=list)  # on what was left out
    shown: Table | None = None  # printed in the page


def need(sample: EventSample, what: str) -> EventSample:
    """Return a sample, if it is large enough for a plot."""
    if not has_enough_events(sample):
        raise UnsupportedError(
            f"it needs {MIN_EVENTS} {what} from {MIN_SHOWERS} showers, and the input has "
            f"{len(sample)}"
        )
    return sample


def panels(n_columns: int, n_rows: int = 1) -> tuple[Figure, np.ndarray]:
    """Return a figure and its axes as (row, column)."""
    figure = Figure(figsize=(max(4.4 * n_columns, 6), 3.7 * n_rows), layout="constrained")
    return figure, figure.subplots(n_rows, n_columns, squeeze=False)


def name_of(column: str) -> str:
    """Return the reconstructor of a column such as ``theta:NAME``."""
    return column.partition(":")[2]


def multiplicities(sample: EventSample) -> Iterator[tuple[str, EventSample]]:
    """Yield the events of 1, 2, 3, and 4 or more telescopes, where there are enough."""
    n = np.minimum(sample["multiplicity"], 4)
    for count, label in enumerate(("1 telescope", "2 telescopes", "3 telescopes", "4 or more"), 1):
        if has_enough_events(part := sample.where(n == count)):
            yield label, part


def zeniths(sample: EventSample) -> Iterator[tuple[str, EventSample]]:
    """Yield the events of each zenith, where there are enough."""
    for zenith in np.unique(sample["zenith"]):
        if has_enough_events(part := sample.where(sample["zenith"] == zenith)):
            yield f"{zenith:.0f}°", part


def bins(sample: EventSample, axis: str) -> Iterator[EventSample]:
    """Yield the events of each bin along an axis, where there are enough."""
    values = sample[axis]
    if axis == "true_energy":
        values = np.digitize(values, _ENERGY_EDGES)
    elif axis in _WIDTHS:
        values = np.floor(values / _WIDTHS[axis] + 1e-3)
    for value in np.unique(values[np.isfinite(values)]):
        if has_enough_events(part := sample.where(values == value)):
            yield part


class Series(NamedTuple):
    """The events behind one curve of each panel."""

    label: str
    sample: EventSample
    statistic: Statistic
    style: dict[str, Any]


def profile(series: Sequence[Series], axis: str, names: dict[str, Any], n_draws: int) -> Table:
    """Return the statistics, named with their units, in bins along an axis."""
    rows = []
    for entry in series:
        for part in bins(entry.sample, axis):
            value, error = bootstrap(entry.statistic, [part], n_draws)
            rows.append(
                (entry.label, np.median(part[axis]), len(part), *np.c_[value, error].ravel())
            )
    columns = {"series": None, axis: AXES[axis][1], "n_events": None}
    columns |= {name + suffix: unit for name, unit in names.items() for suffix in ("", "_error")}
    return Table(
        rows=rows or None, names=list(columns), units={k: v for k, v in columns.items() if v}
    )


def draw(
    ax: Axes, table: Table, series: Sequence[Series], axis: str, name: str, label: str
) -> None:
    """Draw one statistic of a profile."""
    for entry in series:
        if len(table) and len(rows := table[table["series"] == entry.label]):
            x, y, error = (np.asarray(rows[key]) for key in (axis, name, f"{name}_error"))
            ax.errorbar(
                x,
                y,
                error,
                marker="o",
                ms=3,
                lw=1,
                label=entry.label.replace("$", r"\$"),
                **entry.style,
            )
    ax.set(xlabel=AXES[axis][0], ylabel=label, xscale="log" if axis == "true_energy" else "linear")
    ax.grid(alpha=0.3)


def curves(
    name: str,
    by_axis: Mapping[str, Sequence[Series]],
    shown: dict[str, tuple[str, Any]],
    n_draws: int,
) -> Section:
    """Return a grid of profiles: a column for each axis, a row for each shown statistic.

    ``shown`` gives each statistic's label and unit. An axis with one bin is left out.
    """
    units = {key: unit for key, (_, unit) in shown.items()}
    tables = {axis: profile(series, axis, units, n_draws) for axis, series in by_axis.items()}
    drawn = [axis for axis, table in tables.items() if len(table) > len(set(table["series"]))]
    if not drawn:
        raise UnsupportedError(
            f"no curve has two bins of {MIN_EVENTS} events from {MIN_SHOWERS} showers"
        )
    figure, axes = panels(len(drawn), len(shown))
    for column, axis in zip(axes.T, drawn, strict=True):
        for ax, (key, (label, _)) in zip(column, shown.items(), strict=True):
            draw(ax, tables[axis], by_axis[axis], axis, key, label)
        column[0].legend(fontsize=7)
    notes = [
        f"The plot against {AXES[axis][0].split(' /')[0]} is left out: the input fills fewer than "
        "two of its bins."
        for axis in tables
        if axis not in drawn
    ]
    return Section(
        "",
        figure,
        {f"{name}_by_{axis}": table for axis, table in tables.items() if len(table)},
        notes,
    )


def compared(
    sample: EventSample, columns: Sequence[str], statistic: Statistic, by_zenith: bool
) -> list[Series]:
    """Return one series for each reconstructor, and zenith if asked, on the same events."""
    series = []
    groups = list(zeniths(sample)) if by_zenith else []
    for line, column in enumerate(columns):
        for colour, (zenith, part) in enumerate(groups if len(groups) > 1 else [("", sample)]):
            own = part.only(*AXES)
            own.columns["value"] = part[column]
            style = {
                "color": f"C{colour if zenith else line}",
                "linestyle": ["-", "--", ":", "-."][line % 4],
            }
            series.append(Series(f"{name_of(column)} {zenith}".strip(), own, statistic, style))
    return series
