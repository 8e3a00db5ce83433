"""How the report groups events: by multiplicity, by zenith angle, and in bins along an axis.

Every function here leaves out the groups that have too few events for a figure of merit.
"""

from typing import NamedTuple

import astropy.units as u
import numpy as np
from pyirf.binning import create_bins_per_decade

from .event_sample import EventSample
from .file_columns import DEPTH_UNIT
from .statistics import has_enough_events


class EventGroup(NamedTuple):
    """Some events, and the text that names them in legends and tables."""

    label: str
    sample: EventSample


class BinningAxis(NamedTuple):
    """A quantity that curves are drawn against."""

    #: Its name in axis labels and notes.
    title: str
    unit: u.UnitBase
    #: The unit as it is printed in an axis label.
    unit_label: str
    #: The width of equal bins that start at zero, in that unit; None for other kinds of bins.
    bin_width: float | None = None


#: The axes, by their column in an `EventSample`. The bin widths are chosen values, which trade
#: the detail of a curve against the number of events in each point.
BINNING_AXES = {
    "true_energy": BinningAxis("true energy", u.TeV, "TeV"),
    "zenith": BinningAxis("zenith angle", u.deg, "deg"),
    "true_offset": BinningAxis("true field-of-view offset", u.deg, "deg", bin_width=0.5),
    "true_impact": BinningAxis("true impact distance to array centre", u.m, "m", bin_width=60.0),
    "true_depth": BinningAxis(
        "true depth of shower maximum", DEPTH_UNIT, "(g/cm²)", bin_width=40.0
    ),
}
#: The label of each number of triggered telescopes. The last group includes all larger numbers.
MULTIPLICITY_LABELS = {
    1: "1 telescope",
    2: "2 telescopes",
    3: "3 telescopes",
    4: "4 or more",
}
#: The edges of a single energy bin. It is passed to pyirf's benchmarks, which require bins,
#: with events that `split_into_bins` has binned already.
ALL_ENERGIES = [0, np.inf] * u.TeV
#: Four bins a decade, in TeV. The first edge is near 10^-2.875 TeV, so that simulations at a
#: fixed energy such as 1 TeV lie in the middle of a bin.
_ENERGY_EDGES = create_bins_per_decade(0.00133 * u.TeV, 1e4 * u.TeV, 4).to_value(u.TeV)
#: A value this close below an edge, in bin widths, belongs to the bin above. Otherwise rounding
#: would split a point source at an offset of 0.5° between two bins.
_EDGE_TOLERANCE = 1e-3


def group_by_multiplicity(sample: EventSample) -> list[EventGroup]:
    """Group the events by their number of triggered telescopes: 1, 2, 3, and 4 or more."""
    multiplicity = np.minimum(sample["multiplicity"], max(MULTIPLICITY_LABELS))
    groups = [
        EventGroup(label, sample.where(multiplicity == n_telescopes))
        for n_telescopes, label in MULTIPLICITY_LABELS.items()
    ]
    return [group for group in groups if has_enough_events(group.sample)]


def group_by_zenith(sample: EventSample) -> list[EventGroup]:
    """Group the events by the zenith angle of the pointing, in ascending order."""
    groups = [
        EventGroup(f"{zenith:.0f}°", sample.where(sample["zenith"] == zenith))
        for zenith in np.unique(sample["zenith"])
    ]
    return [group for group in groups if has_enough_events(group.sample)]


def split_into_bins(sample: EventSample, axis: str) -> list[EventSample]:
    """Return the events of each bin along one of `BINNING_AXES`, in ascending order."""
    values = sample[axis]
    bin_width = BINNING_AXES[axis].bin_width
    if axis == "true_energy":
        bin_of_event = np.digitize(values, _ENERGY_EDGES)
    elif bin_width is not None:
        bin_of_event = np.floor(values / bin_width + _EDGE_TOLERANCE)
    else:
        # The zenith angles are grouped already, so each value is a bin.
        bin_of_event = values
    filled_bins = np.unique(bin_of_event[np.isfinite(bin_of_event)])
    bins = [sample.where(bin_of_event == filled_bin) for filled_bin in filled_bins]
    return [events for events in bins if has_enough_events(events)]
