"""The sections on the direction: point spread function, angular resolution, map of shower cores.

θ is the angle between the reconstructed and the true direction. Its distribution is described
in two ways. The 68 % containment radius is the usual angular resolution. The paper instead fits
two Gaussians, and quotes the width σ₁ of the narrow one, which ignores the tails.
"""

from functools import partial

import astropy.units as u
import numpy as np
from astropy.table import QTable, Table
from matplotlib.axes import Axes
from pyirf.benchmarks import angular_resolution

from .binning import ALL_ENERGIES, EventGroup, group_by_multiplicity
from .curves import COMPARED_COLUMN, PlottedQuantity, compare_reconstructors, make_curve_section
from .event_sample import EventSample
from .file_columns import THETA, reconstructor_name
from .section import (
    LEGEND_FONT_SIZE,
    InsufficientDataError,
    ReportInputs,
    Section,
    create_panels,
    escape_mathtext,
    hide_unused_panels,
    require_enough_events,
)
from .statistics import DoubleGaussian, bootstrap, fit_double_gaussian, with_error_columns

#: The paper calls a direction well reconstructed if θ is below this angle, in degrees.
WELL_RECONSTRUCTED_THETA = 0.1
#: The 68 % containment radius, as the sections tabulate and label it.
CONTAINMENT_RADIUS = PlottedQuantity("r68", "angular resolution (68 %) / deg", u.deg)

#: The two Gaussians are fitted to the events below this θ, in degrees. A chosen value, which
#: keeps the far tail out of the fit.
_FIT_LIMIT = 0.5
#: The bin edges of the θ² histograms, in deg². They are chosen for the figure only.
_THETA2_EDGES = np.linspace(0, 0.1, 41)

#: The core map reaches out to this quantile of the cores' coordinates. A chosen value, which
#: keeps a few distant cores from making all cells large.
_MAP_QUANTILE = 0.99
#: The mean number of events that a cell of the core map should have. This and the next three
#: are chosen values, which trade the detail of the map against its noise.
_MEAN_EVENTS_PER_CELL = 25
#: The minimum number of cells along each side of the map.
_MIN_CELLS_PER_SIDE = 4
#: The maximum number of cells along each side of the map.
_MAX_CELLS_PER_SIDE = 20
#: A cell with fewer events than this stays blank.
_MIN_EVENTS_PER_CELL = 5


def containment_radius_68(events: EventSample, column: str) -> float:
    """Compute the angular resolution: the radius that contains 68 % of the events.

    Parameters
    ----------
    events
        Events with the column ``true_energy``. They are not weighted.
    column
        The name of the column that holds θ, in degrees.

    Returns
    -------
    float
        The radius, in degrees.
    """
    pyirf_events = QTable(
        {"theta": events[column] * u.deg, "true_energy": events["true_energy"] * u.TeV},
        copy=False,
    )
    table = angular_resolution(pyirf_events, ALL_ENERGIES, quantile=0.68)
    # The full name of this column depends on the version of pyirf.
    radius_column = next(name for name in table.colnames if name.startswith("angular"))
    return float(table[radius_column][0].to_value(u.deg))


def make_point_spread_section(inputs: ReportInputs) -> Section:
    """Show each reconstructor's θ² distribution and its fit, for each multiplicity."""
    columns = inputs.gammas.reconstructor_columns("theta")
    sample = _select_common_gammas(inputs.gammas, columns)
    groups = [EventGroup("all multiplicities", sample), *group_by_multiplicity(sample)]
    figure, panels = create_panels(n_columns=2, n_rows=(len(groups) + 1) // 2)
    rows = []
    for panel, group in zip(panels.ravel(), groups, strict=False):
        n_events = len(group.sample)
        for colour, column in enumerate(columns):
            name = reconstructor_name(column)
            statistic = partial(_fit_point_spread, column=column)
            result = bootstrap(statistic, [group.sample.only(column)], inputs.n_draws)
            rows.append((name, group.label, n_events, *result.table_cells()))
            fit = DoubleGaussian(*result.value)
            _draw_theta2_distribution(panel, group.sample[column], fit, name, f"C{colour}")
        panel.set(
            title=group.label,
            xlabel="θ² / deg²",
            ylabel="events",
            ylim=(0.5, 2 * n_events),
            yscale="log",
        )
    hide_unused_panels(panels, n_used=len(groups))
    panels[0, 0].legend(fontsize=LEGEND_FONT_SIZE)

    width_columns = with_error_columns(["sigma_1", "sigma_2"])
    share_columns = with_error_columns(["share_1"])
    table = Table(
        rows=rows,
        names=["reconstructor", "multiplicity", "n_events", *width_columns, *share_columns],
        units=dict.fromkeys(width_columns, u.deg),
    )
    caption = (
        f"{_describe_selection(sample)} θ is the angle between the reconstructed and the true "
        f"direction. Dashed: the sum of two Gaussians, fitted below θ = {_FIT_LIMIT}°."
    )
    return Section(caption, figure, {"point_spread": table})


def make_angular_resolution_section(inputs: ReportInputs) -> Section:
    """Show σ₁ and the 68 % containment radius against energy, zenith angle and offset."""
    columns = inputs.gammas.reconstructor_columns("theta")
    sample = _select_common_gammas(inputs.gammas, columns)
    section = make_curve_section(
        table_prefix="angular_resolution",
        caption=(
            f"{_describe_selection(sample)} The angular resolution is the 68 % containment "
            "radius. σ₁ is the width of the narrower of two fitted Gaussians, as in the paper."
        ),
        curves_by_axis=compare_reconstructors(sample, columns),
        statistic=_narrow_width_and_containment,
        quantities=[
            PlottedQuantity("sigma_1", "width σ₁ of the narrow Gaussian / deg", u.deg),
            CONTAINMENT_RADIUS,
        ],
        n_draws=inputs.n_draws,
    )
    for panel in section.figure.axes:
        panel.set_ylim(bottom=0)
    return section


def make_core_map_section(inputs: ReportInputs) -> Section:
    """Show the fraction of well-reconstructed directions against the true core position."""
    gammas = inputs.gammas
    require_enough_events(gammas, "gamma rays")
    columns = gammas.reconstructor_columns("theta")
    edges = _core_map_edges(gammas)
    n_events = _count_in_cells(gammas, edges)
    is_filled = n_events >= _MIN_EVENTS_PER_CELL
    if not (columns and is_filled.any()):
        raise InsufficientDataError(
            f"no cell of the map has {_MIN_EVENTS_PER_CELL} reconstructed events"
        )

    centres = _bin_centres(edges)
    north, east = np.meshgrid(centres, centres, indexing="ij")
    table = Table(
        {
            "north": north[is_filled] * u.m,
            "east": east[is_filled] * u.m,
            "n_events": n_events[is_filled].astype(int),
        }
    )
    figure, panels = create_panels(n_columns=len(columns))
    for panel, column in zip(panels[0], columns, strict=True):
        name = reconstructor_name(column)
        statistic = partial(_well_reconstructed_fraction, column=column, edges=edges)
        events = gammas.only("core_x", "core_y", column)
        fraction = bootstrap(statistic, [events], inputs.n_draws)
        table[name] = fraction.value[is_filled]
        table[f"{name}_error"] = fraction.error[is_filled]

        shown_fraction = np.where(is_filled, fraction.value, np.nan)
        mesh = panel.pcolormesh(edges, edges, shown_fraction, vmin=0, vmax=1)
        panel.set(
            title=escape_mathtext(name), xlabel="east / m", ylabel="north / m", aspect="equal"
        )
    figure.colorbar(mesh, ax=panels[0], label=f"fraction with θ < {WELL_RECONSTRUCTED_THETA}°")
    caption = (
        "All triggered gamma rays, by their true core position. An event without a valid "
        "direction counts as not well reconstructed."
    )
    return Section(caption, figure, {"core_map": table})


def _select_common_gammas(gammas: EventSample, columns: list[str]) -> EventSample:
    """Return the ``selected`` gamma rays that have a direction from every reconstructor."""
    reconstructed = gammas.where_finite([THETA, *columns])
    sample = reconstructed.where(reconstructed["selected"])
    require_enough_events(sample, "selected gamma rays with a direction from every reconstructor")
    return sample


def _describe_selection(sample: EventSample) -> str:
    return (
        f"The {len(sample)} gamma rays that pass the paper's cuts, or have one image, and have a "
        "direction from every reconstructor, unweighted."
    )


def _fit_point_spread(events: EventSample, column: str) -> DoubleGaussian:
    return fit_double_gaussian(events[column], _FIT_LIMIT)


def _narrow_width_and_containment(events: EventSample) -> list[float]:
    fit = _fit_point_spread(events, COMPARED_COLUMN)
    return [fit.sigma_1, containment_radius_68(events, COMPARED_COLUMN)]


def _draw_theta2_distribution(
    panel: Axes, theta: np.ndarray, fit: DoubleGaussian, name: str, colour: str
) -> None:
    counts, _ = np.histogram(theta**2, _THETA2_EDGES)
    panel.stairs(counts, _THETA2_EDGES, color=colour, label=escape_mathtext(name))

    # The fitted curve is normalised to the number of events inside the fit range.
    n_fitted = np.count_nonzero(theta < _FIT_LIMIT)
    fraction_in_bin = np.diff(_contained_fraction(fit, _THETA2_EDGES))
    expected_counts = n_fitted * fraction_in_bin / _contained_fraction(fit, _FIT_LIMIT**2)
    panel.plot(_bin_centres(_THETA2_EDGES), expected_counts, "--", color=colour, linewidth=1)


def _contained_fraction(fit: DoubleGaussian, theta2: np.ndarray | float) -> np.ndarray:
    """Return the cumulative distribution of θ² for a double Gaussian."""
    narrow = 1 - np.exp(-theta2 / (2 * fit.sigma_1**2))
    wide = 1 - np.exp(-theta2 / (2 * fit.sigma_2**2))
    return fit.share_1 * narrow + (1 - fit.share_1) * wide


def _bin_centres(edges: np.ndarray) -> np.ndarray:
    return 0.5 * (edges[1:] + edges[:-1])


def _core_map_edges(gammas: EventSample) -> np.ndarray:
    """Return the cell edges in metres, which are the same towards north and east."""
    half_width = np.quantile(np.abs([gammas["core_x"], gammas["core_y"]]), _MAP_QUANTILE)
    ideal_cells_per_side = np.sqrt(len(gammas) / _MEAN_EVENTS_PER_CELL)
    cells_per_side = int(np.clip(ideal_cells_per_side, _MIN_CELLS_PER_SIDE, _MAX_CELLS_PER_SIDE))
    return np.linspace(-half_width, half_width, cells_per_side + 1)


def _count_in_cells(events: EventSample, edges: np.ndarray) -> np.ndarray:
    """Return the number of true cores in each cell, indexed by (north, east)."""
    # In ctapipe's ground frame, x points north and y points west.
    north = events["core_x"]
    east = -events["core_y"]
    counts, _, _ = np.histogram2d(north, east, [edges, edges])
    return counts


def _well_reconstructed_fraction(events: EventSample, column: str, edges: np.ndarray) -> np.ndarray:
    well_reconstructed = events.where(events[column] < WELL_RECONSTRUCTED_THETA)
    return _count_in_cells(well_reconstructed, edges) / _count_in_cells(events, edges)
