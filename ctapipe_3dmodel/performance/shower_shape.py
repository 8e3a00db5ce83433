"""The sections on the shape of the photosphere: its width, and its depth in the atmosphere.

The *photosphere* is the paper's name for the region that emits a shower's Cherenkov light.

The paper selects gamma rays with two cuts on the shape. The depth condition (its equation 2)
requires a slant depth that suits the number of Cherenkov photons N_c. The width cut (its
equation 3) is on the reduced width ω, which is the transverse width σ_T times the density of
the air, divided by the slant depth.

An event passes the depth condition here if its column ``is_physical`` is true. That also needs a
valid fit with no parameter on a bound.
"""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from ..core.paper.gamma_cuts import GammaCuts, depth_limits
from .binning import EventGroup, group_by_multiplicity
from .curves import Curve, PlottedQuantity, make_curve_section
from .event_sample import EventSample
from .file_columns import DEPTH_UNIT
from .section import (
    LEGEND_FONT_SIZE,
    InsufficientDataError,
    ReportInputs,
    Section,
    create_panels,
    require_enough_events,
)
from .statistics import bootstrap, half_central_68, has_enough_events, with_error_columns

#: The published cuts. The figures show these, even if the events were selected with others.
_PAPER_CUTS = GammaCuts()
#: ω is drawn multiplied by this factor.
_OMEGA_SCALE = 1e3
#: The bin edges of the histogram of ω × 10³. All bins here are chosen for the figures only.
_OMEGA_EDGES = np.linspace(0, 6, 41)
#: The bin edges of the histogram of σ_T, in metres.
_SIGMA_T_EDGES = np.linspace(0, 70, 41)
#: The bin edges in ln N_c + T(ζ), where T is the depth condition's term for the zenith angle ζ.
_LOG_PHOTONS_EDGES = np.linspace(10, 21, 56)
#: The bin edges in slant depth, in g/cm².
_DEPTH_EDGES = np.linspace(0, 1000, 51)
#: The line style of each particle's histograms.
_PARTICLE_LINE_STYLES = {"gamma rays": "-", "protons": "--"}


def make_width_section(inputs: ReportInputs) -> Section:
    """Show the distributions of ω and σ_T, for each particle and multiplicity."""
    particles = _reconstructed_particles(inputs, "omega")
    figure, panels = create_panels(n_columns=2)
    omega_panel, sigma_panel = panels[0]
    rows = []
    for particle in particles:
        passing_depth = particle.sample.where(particle.sample["is_physical"])
        for colour, group in enumerate(group_by_multiplicity(passing_depth)):
            events = group.sample.only("omega", "sigma_t")
            style = {
                "color": f"C{colour}",
                "linestyle": _PARTICLE_LINE_STYLES[particle.label],
                "label": f"{particle.label}, {group.label}",
            }
            _draw_histogram(omega_panel, _OMEGA_SCALE * events["omega"], _OMEGA_EDGES, style)
            _draw_histogram(sigma_panel, events["sigma_t"], _SIGMA_T_EDGES, style)
            result = bootstrap(_width_medians_and_spreads, [events], inputs.n_draws)
            rows.append((particle.label, group.label, len(events), *result.table_cells()))
    if not rows:
        raise InsufficientDataError("too few events of any multiplicity pass the depth condition")

    omega_panel.axvspan(
        _OMEGA_SCALE * _PAPER_CUTS.omega_min,
        _OMEGA_SCALE * _PAPER_CUTS.omega_max,
        color="grey",
        alpha=0.15,
        linewidth=0,
    )
    omega_panel.set(xlabel="reduced width ω × 10³", ylabel="fraction of events")
    sigma_panel.set(xlabel=r"transverse width $\sigma_T$ / m")
    sigma_panel.legend(fontsize=LEGEND_FONT_SIZE)

    omega_columns = with_error_columns(["omega_median", "omega_spread"])
    sigma_columns = with_error_columns(["sigma_t_median", "sigma_t_spread"])
    table = Table(
        rows=rows,
        names=["particle", "multiplicity", "n_events", *omega_columns, *sigma_columns],
        units=dict.fromkeys(sigma_columns, u.m),
    )
    caption = (
        "Events that pass the depth condition, unweighted. The paper's cut on ω keeps the events "
        "in the grey band."
    )
    return Section(caption, figure, {"widths": table}, _missing_proton_notes(particles))


def make_depth_condition_section(inputs: ReportInputs) -> Section:
    """Show the slant depth against ln N_c for each particle, with the paper's limits."""
    particles = _reconstructed_particles(inputs, "slant_depth")
    figure, panels = create_panels(n_columns=len(particles))
    rows = []
    for panel, particle in zip(panels[0], particles, strict=True):
        _draw_depth_condition(panel, particle)
        events = particle.sample.only("is_physical")
        result = bootstrap(_fraction_passing_depth, [events], inputs.n_draws)
        rows.append((particle.label, len(events), *result.table_cells()))
    table = Table(rows=rows, names=["particle", "n_events", "physical", "physical_error"])
    caption = (
        "The paper's depth condition keeps the events between the two lines. N_c is the number "
        f"of Cherenkov photons, and T(ζ) = {_PAPER_CUTS.zenith_shift} (1 − cos ζ) corrects for "
        "the zenith angle ζ."
    )
    return Section(caption, figure, {"depth_condition": table}, _missing_proton_notes(particles))


def make_depth_accuracy_section(inputs: ReportInputs) -> Section:
    """Show the fitted slant depth against the true depth of shower maximum."""
    gammas = inputs.gammas
    has_true_depth = gammas["true_depth"] > 0
    sample = gammas.where(gammas["is_gamma_like"] & has_true_depth)
    require_enough_events(sample, "selected gamma rays with a true depth")
    curve = Curve("selected gamma rays", sample.only("true_depth", "slant_depth"))
    section = make_curve_section(
        table_prefix="depth",
        caption=(
            "The fitted depth is that of the barycentre of the Cherenkov light in the paper's "
            "model. The true depth is where the shower has the most particles. The resolution is "
            "half the central 68 % interval of their difference."
        ),
        curves_by_axis={"true_depth": [curve]},
        statistic=_median_depth_and_resolution,
        quantities=[
            PlottedQuantity("depth", "median fitted slant depth / (g/cm²)", DEPTH_UNIT),
            PlottedQuantity("scatter", "depth resolution / (g/cm²)", DEPTH_UNIT),
        ],
        n_draws=inputs.n_draws,
    )
    # On this diagonal the fitted depth equals the true depth.
    depth_panel = section.figure.axes[0]
    depth_range = depth_panel.get_xlim()
    depth_panel.plot(depth_range, depth_range, ":", color="grey", scalex=False)
    return section


def _reconstructed_particles(inputs: ReportInputs, column: str) -> list[EventGroup]:
    """Return the gamma rays with a value in the column, and the protons if there are enough."""
    gammas = inputs.gammas.where_finite([column])
    require_enough_events(gammas, "reconstructed gamma rays")
    particles = [EventGroup("gamma rays", gammas)]
    protons = inputs.protons.where_finite([column])
    if has_enough_events(protons):
        particles.append(EventGroup("protons", protons))
    return particles


def _missing_proton_notes(particles: list[EventGroup]) -> list[str]:
    if any(particle.label == "protons" for particle in particles):
        return []
    return ["Protons are left out: the input has too few, or none."]


def _width_medians_and_spreads(events: EventSample) -> list[float]:
    return [
        np.median(events["omega"]),
        half_central_68(events["omega"]),
        np.median(events["sigma_t"]),
        half_central_68(events["sigma_t"]),
    ]


def _fraction_passing_depth(events: EventSample) -> list[float]:
    return [events["is_physical"].mean()]


def _median_depth_and_resolution(events: EventSample) -> list[float]:
    depth_error = events["slant_depth"] - events["true_depth"]
    return [np.median(events["slant_depth"]), half_central_68(depth_error)]


def _draw_histogram(
    panel: Axes, values: np.ndarray, edges: np.ndarray, style: dict[str, Any]
) -> None:
    counts, _ = np.histogram(values, edges)
    panel.stairs(counts / len(values), edges, **style)


def _draw_depth_condition(panel: Axes, particle: EventGroup) -> None:
    events = particle.sample
    # With the zenith term on the horizontal axis, the limits for a vertical shower hold for all.
    zenith_term = _PAPER_CUTS.zenith_shift * (1 - events["cos_zenith"])
    panel.hist2d(
        np.log(events["n_cherenkov"]) + zenith_term,
        events["slant_depth"],
        [_LOG_PHOTONS_EDGES, _DEPTH_EDGES],
        norm=LogNorm(vmin=1),
    )
    vertical_cos_zenith = 1.0
    for depth_limit in depth_limits(_PAPER_CUTS, _LOG_PHOTONS_EDGES, vertical_cos_zenith):
        panel.plot(_LOG_PHOTONS_EDGES, depth_limit, color="tab:red")
    panel.set(
        title=particle.label,
        xlabel=r"$\ln N_c + T(\zeta)$",
        ylabel="slant depth / (g/cm²)",
        ylim=(_DEPTH_EDGES[0], _DEPTH_EDGES[-1]),
    )
