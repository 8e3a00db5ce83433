"""What a section of the report is given, what it returns, and the layout of its figure.

A section is made by a function that takes `ReportInputs` and returns a `Section`. If the input
files cannot support its plot, the function raises `InsufficientDataError`.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure

from .event_sample import EventSample
from .statistics import MIN_EVENTS, MIN_SHOWERS, has_enough_events

#: The width of one panel of a figure, in inches. Three panels fill the width of the page.
_PANEL_WIDTH = 4.4
#: The height of one panel, in inches.
_PANEL_HEIGHT = 3.7
#: The width of a figure with one column of panels, in inches.
_MIN_FIGURE_WIDTH = 6
#: The font size of legends, in points. It is small because reconstructors have long names.
LEGEND_FONT_SIZE = 7


class InsufficientDataError(Exception):
    """The input cannot support a plot. The message completes the sentence "Left out: ..."."""


class ReportInputs(NamedTuple):
    """The events and the options from which every section is made."""

    #: All triggered gamma rays, from `event_sample.read_weighted_samples`.
    gammas: EventSample
    #: All triggered protons. The sample may be empty.
    protons: EventSample
    #: The gamma rays are weighted to E^-gamma_index.
    gamma_index: float
    #: The protons are weighted to E^-proton_index.
    proton_index: float
    #: The number of bootstrap draws for each error.
    n_draws: int
    #: The number of event classes.
    n_classes: int


class PrintedTable(NamedTuple):
    """A table that is printed in the page."""

    table: Table
    #: The columns to print, each with its heading. An error is printed beside its value.
    headings: dict[str, str]


@dataclass
class Section:
    """One figure of the report, with its caption and its numbers."""

    caption: str
    figure: Figure
    #: The numbers, by the name of their file without ``.ecsv``. Each name must be listed in
    #: `report_folder.REPORT_TABLES`.
    tables: dict[str, Table]
    #: Sentences that say which parts of the figure were left out, and why.
    notes: list[str] = field(default_factory=list)
    printed_table: PrintedTable | None = None


def require_enough_events(sample: EventSample, description: str) -> None:
    """Raise `InsufficientDataError` if a sample is too small for a plot.

    Parameters
    ----------
    sample
        The events that the plot would show.
    description
        What these events are, in the plural, such as "selected gamma rays".
    """
    if not has_enough_events(sample):
        raise InsufficientDataError(
            f"this plot needs {MIN_EVENTS} {description} from {MIN_SHOWERS} showers, and the "
            f"input has {len(sample)}"
        )


def create_panels(n_columns: int, n_rows: int = 1) -> tuple[Figure, np.ndarray]:
    """Return a figure, and its matplotlib axes as an array of shape (n_rows, n_columns)."""
    width = max(_PANEL_WIDTH * n_columns, _MIN_FIGURE_WIDTH)
    figure = Figure(figsize=(width, _PANEL_HEIGHT * n_rows), layout="constrained")
    return figure, figure.subplots(n_rows, n_columns, squeeze=False)


def hide_unused_panels(panels: np.ndarray, n_used: int) -> None:
    """Hide all panels of a grid after the first ``n_used``, counted row by row."""
    for panel in panels.ravel()[n_used:]:
        panel.set_axis_off()


def escape_mathtext(text: str) -> str:
    """Keep matplotlib from reading a name that comes from a user's file as a formula."""
    return text.replace("$", r"\$")
