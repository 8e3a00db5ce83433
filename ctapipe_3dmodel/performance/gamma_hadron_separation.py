"""The sections on gamma/hadron separation: the paper's cuts, and the ROC curves of classifiers.

The paper's "shape" cuts are the depth condition and the cut on the reduced width. Its "global"
cuts add a cut on θ, the angle between the reconstructed direction and a point source. For both,
its third table gives the gamma efficiency ε and the proton rejection R, which is one over the
proton efficiency.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure

from .angular_resolution import WELL_RECONSTRUCTED_THETA
from .binning import BINNING_AXES, group_by_multiplicity, group_by_zenith
from .curves import Curve, PlottedQuantity, make_curve_section
from .event_sample import EventSample
from .file_columns import THETA, reconstructor_name
from .section import (
    LEGEND_FONT_SIZE,
    InsufficientDataError,
    PrintedTable,
    ReportInputs,
    Section,
    create_panels,
    escape_mathtext,
    hide_unused_panels,
    require_enough_events,
)
from .statistics import bootstrap, has_enough_events, with_error_columns

#: The minimum numbers of triggered telescopes that the paper's third table lists.
_MIN_MULTIPLICITIES = (2, 3, 4)
#: The width of the ring in the field of view in which protons are counted, in degrees. A chosen
#: value: a wider ring holds more protons, but their density varies more across it.
_BACKGROUND_RING_WIDTH = 1.5
#: The gamma efficiencies at which the ROC curve is tabulated: 0.02 to 0.98 in steps of 0.02.
_ROC_GAMMA_EFFICIENCIES = np.arange(1, 50) / 50


class CutPerformance(NamedTuple):
    """The numbers of the paper's third table. The field names are columns of ``selection.ecsv``."""

    #: ε_s, the gamma efficiency of the shape cuts.
    efficiency_shape: float
    #: ε_g, the gamma efficiency of the shape cuts and the θ cut together.
    efficiency_global: float
    #: R_s, the proton rejection of the shape cuts.
    rejection_shape: float
    #: R_g, the proton rejection of the shape cuts and the θ cut together.
    rejection_global: float
    #: Q_g = ε_g √R_g, the factor by which the cuts raise the significance of a weak source.
    quality: float


#: What each field of `CutPerformance` is called in the figure and in the printed table.
_CUT_PERFORMANCE_LABELS = {
    "efficiency_shape": "gamma efficiency, shape cuts",
    "efficiency_global": "gamma efficiency, shape and θ cuts",
    "rejection_shape": "proton rejection, shape cuts",
    "rejection_global": "proton rejection, shape and θ cuts",
    "quality": "quality factor, shape and θ cuts",
}


def compute_cut_performance(gammas: EventSample, protons: EventSample) -> CutPerformance:
    """Compute the efficiencies, rejections and quality factor of the paper's cuts.

    Parameters
    ----------
    gammas
        All triggered gamma rays at one zenith angle, with the columns ``weight``,
        ``is_gamma_like``, ``zenith``, ``true_offset`` and `THETA`. Angles are in degrees.
    protons
        All triggered protons at that zenith angle, with the columns ``weight``,
        ``is_gamma_like`` and ``offset``.

    Returns
    -------
    CutPerformance
        Without protons, the rejections and the quality factor are NaN.
    """
    # The paper widens the cut with the zenith angle, as the angular resolution worsens.
    theta_cut = WELL_RECONSTRUCTED_THETA / np.cos(np.radians(gammas["zenith"][0]))
    passes_global_cuts = gammas["is_gamma_like"] & (gammas[THETA] < theta_cut)
    efficiency_global = _weighted_fraction(gammas, passes_global_cuts)

    source_offset = np.median(gammas["true_offset"])
    proton_efficiency_shape = _weighted_fraction(protons, protons["is_gamma_like"])
    proton_efficiency_global = _proton_efficiency_at_source(protons, source_offset, theta_cut)
    # np.divide gives infinity if no proton passes, and raises no exception.
    rejection_global = np.divide(1, proton_efficiency_global)
    return CutPerformance(
        efficiency_shape=_weighted_fraction(gammas, gammas["is_gamma_like"]),
        efficiency_global=efficiency_global,
        rejection_shape=np.divide(1, proton_efficiency_shape),
        rejection_global=rejection_global,
        quality=efficiency_global * np.sqrt(rejection_global),
    )


def compute_roc_curve(gammas: EventSample, protons: EventSample, column: str) -> np.ndarray:
    """Compute the proton efficiency of a cut on a score, against its gamma efficiency.

    This is the receiver operating characteristic (ROC). Between two neighbouring scores it is
    interpolated linearly, which is the same as keeping events of equal score at random.

    Parameters
    ----------
    gammas, protons
        Events with the column ``weight``.
    column
        The name of the column that holds the score, which is higher for gamma-like events.

    Returns
    -------
    numpy.ndarray
        The weighted proton efficiency at the gamma efficiencies 0.02, 0.04, ..., 0.98.
    """
    all_scores = np.concatenate([gammas[column], protons[column]])
    descending_cuts = np.unique(all_scores)[::-1]
    gamma_efficiency = _efficiency_at_cuts(gammas, column, descending_cuts)
    proton_efficiency = _efficiency_at_cuts(protons, column, descending_cuts)
    return np.interp(_ROC_GAMMA_EFFICIENCIES, gamma_efficiency, proton_efficiency)


def make_shape_efficiency_section(inputs: ReportInputs) -> Section:
    """Show the gamma efficiency of the shape cuts against energy, zenith angle and offset."""
    stereo = inputs.gammas.where(inputs.gammas["multiplicity"] > 1)
    require_enough_events(stereo, "gamma rays in several telescopes")
    sample = stereo.only(*BINNING_AXES, "multiplicity", "is_gamma_like")
    curves = [Curve(group.label, group.sample) for group in group_by_multiplicity(sample)]
    return make_curve_section(
        table_prefix="shape_efficiency",
        caption=(
            "The fraction of triggered gamma rays that pass the paper's shape cuts, on the depth "
            "and on the reduced width, unweighted."
        ),
        curves_by_axis={"true_energy": curves, "zenith": curves, "true_offset": curves},
        statistic=lambda events: [events["is_gamma_like"].mean()],
        quantities=[PlottedQuantity("efficiency", _CUT_PERFORMANCE_LABELS["efficiency_shape"])],
        n_draws=inputs.n_draws,
    )


def make_cut_performance_section(inputs: ReportInputs) -> Section:
    """Show the numbers of the paper's third table, by zenith angle and minimum multiplicity."""
    table = _tabulate_cut_performance(inputs)
    caption = (
        f"All triggered events, weighted to E^-{inputs.gamma_index:g} (gamma rays) and "
        f"E^-{inputs.proton_index:g} (protons). These are the paper's ε_s, ε_g, R_s, R_g and Q_g. "
        "The rejection is one over the proton efficiency, and the quality factor is the gamma "
        f"efficiency times the square root of the rejection. The θ cut is θ < "
        f"{WELL_RECONSTRUCTED_THETA}° / cos ζ, at the zenith angle ζ. The number of protons that "
        f"pass it is scaled from a ring {_BACKGROUND_RING_WIDTH}° wide at the gamma rays' offset."
    )
    notes = []
    if not np.isfinite(table["rejection_shape"]).all():
        notes.append(
            "The rejection and the quality factor are left out where the input has too few "
            "protons, or none."
        )
    headings = {
        "zenith": "zenith angle / deg",
        "min_multiplicity": "minimum multiplicity",
        **_CUT_PERFORMANCE_LABELS,
    }
    return Section(
        caption,
        _draw_cut_performance(table),
        {"selection": table},
        notes,
        printed_table=PrintedTable(table, headings),
    )


def make_roc_section(inputs: ReportInputs) -> Section:
    """Show the proton efficiency against the gamma efficiency, for each classifier."""
    require_enough_events(inputs.protons, "protons")
    gamma_columns = inputs.gammas.reconstructor_columns("score")
    proton_columns = inputs.protons.reconstructor_columns("score")
    columns = [column for column in gamma_columns if column in proton_columns]
    if not columns:
        raise InsufficientDataError("no classifier has valid results for both particles")

    gammas = inputs.gammas.where_finite(["weight", *columns])
    protons = inputs.protons.where_finite(["weight", *columns])
    # A zenith angle that only one particle was simulated at would bias the comparison.
    gammas = gammas.where(np.isin(gammas["zenith"], protons["zenith"]))
    require_enough_events(gammas, "gamma rays with a spectrum at the protons' zenith angle")
    protons = protons.where(np.isin(protons["zenith"], gammas["zenith"]))
    require_enough_events(protons, "classified protons at the gamma rays' zenith angle")

    figure, panels = create_panels(n_columns=1)
    panel = panels[0, 0]
    table = Table({"gamma_efficiency": _ROC_GAMMA_EFFICIENCIES})
    for column in columns:
        name = reconstructor_name(column)
        samples = [gammas.only("weight", column), protons.only("weight", column)]
        value, error = bootstrap(partial(compute_roc_curve, column=column), samples, inputs.n_draws)
        table[name] = value
        table[f"{name}_error"] = error
        panel.plot(_ROC_GAMMA_EFFICIENCIES, value, label=escape_mathtext(name))
        panel.fill_between(
            _ROC_GAMMA_EFFICIENCIES, value - error, value + error, alpha=0.25, linewidth=0
        )
    panel.set(xlabel="gamma efficiency", ylabel="proton efficiency", ylim=(1e-3, 1), yscale="log")
    panel.grid(alpha=0.3)
    panel.legend(fontsize=LEGEND_FONT_SIZE)
    caption = (
        f"The {len(gammas)} gamma rays and {len(protons)} protons that have a score from every "
        f"classifier, weighted to E^-{inputs.gamma_index:g} and E^-{inputs.proton_index:g}."
    )
    return Section(caption, figure, {"roc": table})


def _weighted_fraction(events: EventSample, passes: np.ndarray) -> float:
    return np.divide(events["weight"] @ passes, events["weight"].sum())


def _proton_efficiency_at_source(
    protons: EventSample, source_offset: float, theta_cut: float
) -> float:
    """Return the fraction of the protons that pass the shape cuts and the θ cut.

    Too few simulated protons land within the θ cut. So they are counted in a ring around the
    pointing that contains the source, and the count is scaled by the ratio of the two areas. For a
    source near the pointing, the ring becomes a disc. Both angles are in degrees.
    """
    inner_radius = max(source_offset - _BACKGROUND_RING_WIDTH / 2, 0.0)
    outer_radius = inner_radius + _BACKGROUND_RING_WIDTH
    in_ring = (inner_radius <= protons["offset"]) & (protons["offset"] < outer_radius)
    fraction_in_ring = _weighted_fraction(protons, protons["is_gamma_like"] & in_ring)
    return fraction_in_ring * theta_cut**2 / (outer_radius**2 - inner_radius**2)


def _efficiency_at_cuts(
    events: EventSample, column: str, descending_cuts: np.ndarray
) -> np.ndarray:
    """Return 0, and then the weighted fraction of events with a score of at least each cut."""
    # searchsorted needs an ascending order, so both sides are negated.
    cut_of_event = np.searchsorted(-descending_cuts, -events[column])
    weight_at_cut = np.bincount(cut_of_event, events["weight"], minlength=len(descending_cuts))
    return np.append(0, np.cumsum(weight_at_cut)) / weight_at_cut.sum()


def _tabulate_cut_performance(inputs: ReportInputs) -> Table:
    """Return a table with one row for each zenith angle and minimum multiplicity."""
    # Runs at a fixed energy have no weights, and are left out.
    shared_columns = ("weight", "is_gamma_like", "zenith", "multiplicity")
    all_gammas = inputs.gammas.where_finite(["weight"]).only(*shared_columns, "true_offset", THETA)
    all_protons = inputs.protons.where_finite(["weight"]).only(*shared_columns, "offset")
    require_enough_events(all_gammas, "gamma rays simulated with a spectrum")

    rows = []
    for group in group_by_zenith(all_gammas):
        zenith = group.sample["zenith"][0]
        protons_at_zenith = all_protons.where(all_protons["zenith"] == zenith)
        for min_multiplicity in _MIN_MULTIPLICITIES:
            gammas = group.sample.where(group.sample["multiplicity"] >= min_multiplicity)
            protons = protons_at_zenith.where(protons_at_zenith["multiplicity"] >= min_multiplicity)
            if not has_enough_events(gammas):
                continue
            if not has_enough_events(protons):
                # An empty sample makes the rejections NaN, and leaves the gamma efficiencies.
                protons = protons.where(np.zeros(len(protons), bool))
            result = bootstrap(compute_cut_performance, [gammas, protons], inputs.n_draws)
            rows.append((zenith, min_multiplicity, *result.table_cells()))
    if not rows:
        raise InsufficientDataError("no zenith angle has enough gamma rays")
    names = ["zenith", "min_multiplicity", *with_error_columns(CutPerformance._fields)]
    return Table(rows=rows, names=names, units={"zenith": "deg"})


def _draw_cut_performance(table: Table) -> Figure:
    """Draw a panel for each quantity that has any value, with a line for each zenith angle."""
    names = [name for name in CutPerformance._fields if np.isfinite(table[name]).any()]
    # Without protons, only the two gamma efficiencies have values.
    if len(names) > 2:
        figure, panels = create_panels(n_columns=3, n_rows=2)
    else:
        figure, panels = create_panels(n_columns=2)
    for panel, name in zip(panels.ravel(), names, strict=False):
        for zenith in np.unique(table["zenith"]):
            rows = table[table["zenith"] == zenith]
            panel.errorbar(
                rows["min_multiplicity"],
                rows[name],
                rows[f"{name}_error"],
                marker="o",
                label=f"zenith angle {zenith:.0f}°",
            )
        panel.set(
            xlabel="minimum multiplicity",
            ylabel=_CUT_PERFORMANCE_LABELS[name],
            xticks=_MIN_MULTIPLICITIES,
        )
    hide_unused_panels(panels, n_used=len(names))
    panels[0, 0].legend(fontsize=LEGEND_FONT_SIZE)
    return figure
