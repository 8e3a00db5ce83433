"""Gamma-ray efficiency and hadron rejection."""

import numpy as np
from astropy.table import Table

from .angular_resolution import THETA, WELL_RECONSTRUCTED
from .event_sample import EventSample
from .section import (
    AXES,
    ReportInputs,
    Section,
    Series,
    UnsupportedError,
    curves,
    multiplicities,
    name_of,
    need,
    panels,
    zeniths,
)
from .statistics import bootstrap, has_enough_events

FACTORS = (
    "efficiency_shape",
    "efficiency_global",
    "rejection_shape",
    "rejection_global",
    "quality",
)
_LABELS = (r"$\varepsilon_s$", r"$\varepsilon_g$", "$R_s$", "$R_g$", "$Q_g$")
#: Too few protons land in the signal region, so they are counted in a ring this wide.
_RING = 1.5
_EFFICIENCIES = np.arange(1, 50) / 50


def with_spectrum(sample: EventSample) -> EventSample:
    """Return the events that can be weighted to a spectrum."""
    return sample.common(["weight"])


def _share(sample: EventSample, chosen: np.ndarray) -> float:
    return np.divide(sample["weight"] @ chosen, sample["weight"].sum())


def selection_figures(gammas: EventSample, protons: EventSample) -> list[float]:
    """Return ε_s, ε_g, R_s, R_g and Q_g of the paper's third table, for one zenith."""
    radius = WELL_RECONSTRUCTED / np.cos(np.radians(gammas["zenith"][0]))
    inner = max(np.median(gammas["true_offset"]) - _RING / 2, 0.0)
    in_ring = (inner <= protons["offset"]) & (protons["offset"] < inner + _RING)
    in_region = (
        _share(protons, protons["is_gamma_like"] & in_ring)
        * radius**2
        / ((inner + _RING) ** 2 - inner**2)
    )
    efficiency = _share(gammas, gammas["is_gamma_like"] & (gammas[THETA] < radius))
    rejections = np.divide(1, [_share(protons, protons["is_gamma_like"]), in_region])
    return [
        _share(gammas, gammas["is_gamma_like"]),
        efficiency,
        *rejections,
        efficiency * np.sqrt(rejections[1]),
    ]


def factor_table(inputs: ReportInputs) -> Table:
    """Return the factors for each zenith and least multiplicity."""
    rows, protons = (
        [],
        with_spectrum(inputs.protons).only(
            "weight", "offset", "is_gamma_like", "zenith", "multiplicity"
        ),
    )
    gammas = with_spectrum(inputs.gammas).only(
        "weight", "true_offset", "is_gamma_like", "zenith", "multiplicity", THETA
    )
    for _, signal in zeniths(need(gammas, "gamma rays simulated with a spectrum")):
        background = protons.where(protons["zenith"] == signal["zenith"][0])
        for least in (2, 3, 4):
            pair = [
                sample.where(sample["multiplicity"] >= least) for sample in (signal, background)
            ]
            if has_enough_events(pair[0]):
                pair[1] = pair[1].where(np.full(len(pair[1]), has_enough_events(pair[1])))
                value, error = bootstrap(selection_figures, pair, inputs.n_draws)
                rows.append((signal["zenith"][0], least, *np.c_[value, error].ravel()))
    if not rows:
        raise UnsupportedError("no zenith has enough gamma rays")
    names = [name + suffix for name in FACTORS for suffix in ("", "_error")]
    return Table(rows=rows, names=["zenith", "min_multiplicity", *names], units={"zenith": "deg"})


def selection_factors(inputs: ReportInputs) -> Section:
    """Efficiency, rejection and quality of the paper's cuts."""
    table = factor_table(inputs)
    known = [
        (name, label)
        for name, label in zip(FACTORS, _LABELS, strict=True)
        if np.isfinite(table[name]).any()
    ]
    figure, axes = panels(3, 2) if len(known) > 2 else panels(2)
    for ax, (name, label) in zip(axes.ravel(), known, strict=False):
        for zenith in np.unique(table["zenith"]):
            rows = table[table["zenith"] == zenith]
            ax.errorbar(
                rows["min_multiplicity"],
                rows[name],
                rows[f"{name}_error"],
                marker="o",
                label=f"{zenith:.0f}°",
            )
        ax.set(xlabel="least multiplicity", ylabel=label, xticks=[2, 3, 4])
    for ax in axes.ravel()[len(known) :]:
        ax.set_axis_off()
    axes[0, 0].legend(fontsize=7)
    caption = (
        f"Of all triggered events, weighted to E^-{inputs.gamma_index:g} (gamma rays) and "
        f"E^-{inputs.proton_index:g} (protons). The global figures add θ < {WELL_RECONSTRUCTED}° / "
        "cos ζ; "
        f"the protons there are scaled from a ring {_RING}° wide at the gamma rays' offset."
    )
    missing = not np.isfinite(table["rejection_shape"]).all()
    notes = [
        "Rejection and quality are left out where the input has too few protons, or none."
    ] * missing
    return Section(caption, figure, {"selection": table}, notes, shown=table)


def efficiency(inputs: ReportInputs) -> Section:
    """Shape efficiency against energy, zenith and offset."""
    stereo = inputs.gammas.where(inputs.gammas["multiplicity"] > 1)
    sample = need(stereo, "gamma rays in several telescopes").only(
        *AXES, "multiplicity", "is_gamma_like"
    )
    series = [
        Series(label, part, lambda s: [s["is_gamma_like"].mean()], {})
        for label, part in multiplicities(sample)
    ]
    by_axis = dict.fromkeys(("true_energy", "zenith", "true_offset"), series)
    section = curves(
        "shape_efficiency", by_axis, {"efficiency": (_LABELS[0], None)}, inputs.n_draws
    )
    section.caption = (
        "The share of triggered gamma rays that pass both of the paper's conditions, unweighted."
    )
    return section


def survival(gammas: EventSample, protons: EventSample, column: str) -> np.ndarray:
    """Return the share of protons kept at each gamma efficiency; tied scores are kept at random."""
    cuts = np.unique(np.concatenate([gammas[column], protons[column]]))[::-1]
    kept = []
    for sample in (gammas, protons):
        weights = np.bincount(np.searchsorted(-cuts, -sample[column]), sample["weight"], len(cuts))
        kept.append(np.append(0, np.cumsum(weights)) / weights.sum())
    return np.interp(_EFFICIENCIES, kept[0], kept[1])


def roc(inputs: ReportInputs) -> Section:
    """Proton survival against gamma efficiency."""
    need(inputs.protons, "protons")
    columns = [
        name
        for name in inputs.gammas.reconstructors("score")
        if name in inputs.protons.reconstructors("score")
    ]
    if not columns:
        raise UnsupportedError("no classifier has valid results for both particles")
    gammas, protons = (
        with_spectrum(sample).common(columns) for sample in (inputs.gammas, inputs.protons)
    )
    gammas = need(
        gammas.where(np.isin(gammas["zenith"], protons["zenith"])),
        "gamma rays with a spectrum at the protons' zenith",
    )
    protons = need(
        protons.where(np.isin(protons["zenith"], gammas["zenith"])),
        "classified protons at the gamma rays' zenith",
    )
    figure, ((ax,),) = panels(1)
    table = Table({"gamma_efficiency": _EFFICIENCIES})
    for column in columns:
        pair = [sample.only("weight", column) for sample in (gammas, protons)]
        value, error = bootstrap(lambda g, p, c=column: survival(g, p, c), pair, inputs.n_draws)
        table[name_of(column)], table[f"{name_of(column)}_error"] = value, error
        ax.plot(_EFFICIENCIES, value, label=name_of(column).replace("$", r"\$"))
        ax.fill_between(_EFFICIENCIES, value - error, value + error, alpha=0.25, lw=0)
    ax.set(xlabel="gamma efficiency", ylabel="proton survival", ylim=(1e-3, 1), yscale="log")
    ax.grid(alpha=0.3)
    ax.legend(fontsize=7)
    caption = (
        f"The {len(gammas)} gamma rays and {len(protons)} protons that every classifier has, "
        "weighted "
        f"to E^-{inputs.gamma_index:g} and E^-{inputs.proton_index:g}."
    )
    return Section(caption, figure, {"roc": table})
