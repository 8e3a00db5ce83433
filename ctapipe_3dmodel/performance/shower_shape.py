"""The photosphere's width and depth."""

import astropy.units as u
import numpy as np
from astropy.table import Table
from matplotlib.colors import LogNorm

from ..core.paper.gamma_cuts import GammaCuts, depth_limits
from .event_sample import EventSample
from .section import (
    ReportInputs,
    Section,
    Series,
    UnsupportedError,
    curves,
    multiplicities,
    need,
    panels,
)
from .statistics import bootstrap, half_central_68, has_enough_events

_CUTS = GammaCuts()
_NO_PROTONS = "Protons are left out: the input has too few, or none."


def _particles(inputs: ReportInputs, column: str) -> list[tuple[str, EventSample]]:
    """Return the reconstructed events of each particle that has enough."""
    found = [("gamma rays", need(inputs.gammas.common([column]), "reconstructed gamma rays"))]
    protons = inputs.protons.common([column])
    return found + [("protons", protons)] * has_enough_events(protons)


def _summary(sample: EventSample) -> list[float]:
    omega, width = sample["omega"], sample["sigma_t"]
    return [np.median(omega), half_central_68(omega), np.median(width), half_central_68(width)]


def widths(inputs: ReportInputs) -> Section:
    """Reduced width ω and width σ_T."""
    figure, ((left, right),) = panels(2)
    rows, particles = [], _particles(inputs, "omega")
    for (particle, sample), line in zip(particles, ("-", "--"), strict=False):
        for colour, (label, part) in enumerate(multiplicities(sample.where(sample["is_physical"]))):
            style = {"color": f"C{colour}", "linestyle": line, "label": f"{particle}, {label}"}
            for ax, values, end in ((left, 1e3 * part["omega"], 6), (right, part["sigma_t"], 70)):
                counts, edges = np.histogram(values, 40, (0, end))
                ax.stairs(counts / len(values), edges, **style)
            value, error = bootstrap(_summary, [part.only("omega", "sigma_t")], inputs.n_draws)
            rows.append((particle, label, len(part), *np.c_[value, error].ravel()))
    if not rows:
        raise UnsupportedError("too few events of any multiplicity pass the depth condition")
    left.axvspan(1e3 * _CUTS.omega_min, 1e3 * _CUTS.omega_max, color="grey", alpha=0.15, lw=0)
    left.set(xlabel="ω × 10³", ylabel="share of events")
    right.set(xlabel=r"$\sigma_T$ / m")
    right.legend(fontsize=7)
    names = [
        f"{a}_{b}{c}"
        for a in ("omega", "sigma_t")
        for b in ("median", "spread")
        for c in ("", "_error")
    ]
    table = Table(
        rows=rows,
        names=["particle", "multiplicity", "n_events", *names],
        units=dict.fromkeys(names[4:], u.m),
    )
    caption = "Events that pass the depth condition, unweighted. The band is the paper's cut."
    return Section(caption, figure, {"widths": table}, [_NO_PROTONS] * (len(particles) == 1))


def depth_condition(inputs: ReportInputs) -> Section:
    """Depth against ln N_c."""
    particles = _particles(inputs, "slant_depth")
    figure, (axes,) = panels(len(particles))
    grid, rows = np.linspace(10, 21, 56), []
    for ax, (particle, sample) in zip(axes, particles, strict=True):
        shifted = np.log(sample["n_cherenkov"]) + _CUTS.zenith_shift * (1 - sample["cos_zenith"])
        ax.hist2d(shifted, sample["slant_depth"], [grid, np.linspace(0, 1000, 51)], norm=LogNorm(1))
        for line in depth_limits(_CUTS, grid, 1.0):
            ax.plot(grid, line, color="tab:red")
        ax.set(
            title=particle,
            xlabel=r"$\ln N_c + T(\zeta)$",
            ylabel="slant depth / (g/cm²)",
            ylim=(0, 1000),
        )
        share = bootstrap(
            lambda s: s["is_physical"].mean(), [sample.only("is_physical")], inputs.n_draws
        )
        rows.append((particle, len(sample), *map(float, share)))
    table = Table(rows=rows, names=["particle", "n_events", "physical", "physical_error"])
    caption = "The paper's depth condition keeps what lies between the two lines."
    return Section(
        caption, figure, {"depth_condition": table}, [_NO_PROTONS] * (len(particles) == 1)
    )


def depth_accuracy(inputs: ReportInputs) -> Section:
    """Depth against the true one."""
    sample = inputs.gammas.where(inputs.gammas["is_gamma_like"] & (inputs.gammas["true_depth"] > 0))
    sample = need(sample.only("true_depth", "slant_depth"), "selected gamma rays with a true depth")

    def statistic(part: EventSample) -> list[float]:
        return [
            np.median(part["slant_depth"]),
            half_central_68(part["slant_depth"] - part["true_depth"]),
        ]

    unit = u.g / u.cm**2
    shown = {
        "depth": ("median slant depth / (g/cm²)", unit),
        "scatter": ("scatter / (g/cm²)", unit),
    }
    section = curves(
        "depth",
        {"true_depth": [Series("selected gamma rays", sample, statistic, {})]},
        shown,
        inputs.n_draws,
    )
    top = section.figure.axes[0]
    top.plot(top.get_xlim(), top.get_xlim(), ":", color="grey", scalex=False)
    section.caption = (
        "The fitted depth is that of the light's barycentre in the paper's model; the true one "
        "is that of the most particles."
    )
    return section
