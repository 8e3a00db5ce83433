"""Angular resolution."""

import astropy.units as u
import numpy as np
from astropy.table import QTable, Table
from pyirf.benchmarks import angular_resolution

from ..engine.containers import GEOMETRY_PREFIX
from .event_sample import EventSample
from .section import (
    ReportInputs,
    Section,
    UnsupportedError,
    compared,
    curves,
    multiplicities,
    name_of,
    need,
    panels,
)
from .statistics import bootstrap, fit_double_gaussian

THETA = f"theta:{GEOMETRY_PREFIX}"
#: The paper's bound on a well-reconstructed direction, in degrees.
WELL_RECONSTRUCTED = 0.1
#: The two Gaussians are fitted below this angle.
_FIT_LIMIT = 0.5
_ALL_ENERGIES = [0, np.inf] * u.TeV


def _shared(inputs: ReportInputs) -> tuple[list[str], EventSample]:
    columns = inputs.gammas.reconstructors("theta")
    sample = inputs.gammas.common([THETA, *columns])
    return columns, need(
        sample.where(sample["selected"]), "selected gamma rays that every reconstructor has"
    )


def _caption(sample: EventSample) -> str:
    return (
        f"The {len(sample)} gamma rays that pass the paper's cuts, or have one image, and that "
        "every reconstructor has, unweighted."
    )


def r68(sample: EventSample, column: str = "value") -> float:
    """Return the radius that holds 68 % of the events."""
    events = QTable(
        {"theta": sample[column] * u.deg, "true_energy": sample["true_energy"] * u.TeV}, copy=False
    )
    table = angular_resolution(events, _ALL_ENERGIES, quantile=0.68)
    return float(
        table[next(n for n in table.colnames if n.startswith("angular"))][0].to_value(u.deg)
    )


def point_spread(inputs: ReportInputs) -> Section:
    """θ² and its two Gaussians."""
    columns, sample = _shared(inputs)
    groups = [("all multiplicities", sample), *multiplicities(sample)]
    figure, axes = panels(2, (len(groups) + 1) // 2)
    edges, rows = np.linspace(0, 0.1, 41), []
    for ax, (label, part) in zip(axes.ravel(), groups, strict=False):
        for colour, column in enumerate(columns):
            value, error = bootstrap(
                lambda s, c=column: fit_double_gaussian(s[c], _FIT_LIMIT),
                [part.only(column)],
                inputs.n_draws,
            )
            rows.append((name_of(column), label, len(part), *np.c_[value, error].ravel()))
            counts = np.histogram(part[column] ** 2, edges)[0]
            ax.stairs(counts, edges, color=f"C{colour}", label=name_of(column).replace("$", r"\$"))
            limits = np.append(edges, _FIT_LIMIT**2)[:, None]
            below = (1 - np.exp(-limits / (2 * value[:2] ** 2))) @ [value[2], 1 - value[2]]
            fitted = np.diff(below[:-1]) / below[-1] * np.sum(part[column] < _FIT_LIMIT)
            ax.plot(0.5 * (edges[1:] + edges[:-1]), fitted, "--", color=f"C{colour}", lw=1)
        ax.set(
            title=label,
            xlabel="θ² / deg²",
            ylabel="events",
            ylim=(0.5, 2 * len(part)),
            yscale="log",
        )
    for ax in axes.ravel()[len(groups) :]:
        ax.set_axis_off()
    axes[0, 0].legend(fontsize=7)
    names = [
        name + suffix for name in ("sigma_1", "sigma_2", "share_1") for suffix in ("", "_error")
    ]
    table = Table(
        rows=rows,
        names=["reconstructor", "multiplicity", "n_events", *names],
        units=dict.fromkeys(names[:4], u.deg),
    )
    return Section(
        f"{_caption(sample)} Dashed: two Gaussians, fitted below {_FIT_LIMIT}°.",
        figure,
        {"point_spread": table},
    )


def resolution(inputs: ReportInputs) -> Section:
    """Central spot σ₁ and 68 % radius."""
    columns, sample = _shared(inputs)

    def statistic(part: EventSample) -> list[float]:
        return [fit_double_gaussian(part["value"], _FIT_LIMIT)[0], r68(part)]

    by_axis = {
        axis: compared(sample, columns, statistic, axis == "true_energy")
        for axis in ("true_energy", "zenith", "true_offset")
    }
    shown = {"sigma_1": ("σ₁ / deg", u.deg), "r68": ("R68 / deg", u.deg)}
    section = curves("angular_resolution", by_axis, shown, inputs.n_draws)
    for ax in section.figure.axes:
        ax.set_ylim(bottom=0)
    section.caption = _caption(sample)
    return section


def core_map(inputs: ReportInputs) -> Section:
    """Where the well-reconstructed showers land."""
    columns, sample = inputs.gammas.reconstructors("theta"), need(inputs.gammas, "gamma rays")
    reach = np.quantile(np.abs([sample["core_x"], sample["core_y"]]), 0.99)
    edges = np.linspace(-reach, reach, int(np.clip(np.sqrt(len(sample) / 25), 4, 20)) + 1)

    def count(part: EventSample, weights: np.ndarray | None = None) -> np.ndarray:
        return np.histogram2d(part["core_x"], -part["core_y"], [edges, edges], weights=weights)[0]

    filled = count(sample) >= 5
    if not (columns and filled.any()):
        raise UnsupportedError("no cell of the map has five reconstructed events")
    figure, (axes,) = panels(len(columns))
    north, east = np.meshgrid(*[0.5 * (edges[1:] + edges[:-1])] * 2, indexing="ij")
    table = Table(
        {
            "north": north[filled] * u.m,
            "east": east[filled] * u.m,
            "n_events": count(sample)[filled].astype(int),
        }
    )
    for ax, column in zip(axes, columns, strict=True):
        share, error = bootstrap(
            lambda s, c=column: count(s, 1.0 * (s[c] < WELL_RECONSTRUCTED)) / count(s),
            [sample.only("core_x", "core_y", column)],
            inputs.n_draws,
        )
        table[name_of(column)], table[f"{name_of(column)}_error"] = share[filled], error[filled]
        mesh = ax.pcolormesh(edges, edges, np.where(filled, share, np.nan), vmin=0, vmax=1)
        ax.set(
            title=name_of(column).replace("$", r"\$"),
            xlabel="east / m",
            ylabel="north / m",
            aspect="equal",
        )
    figure.colorbar(mesh, ax=axes, label=f"share within {WELL_RECONSTRUCTED}°")
    return Section(
        "All triggered gamma rays by their true core; an invalid one counts as a miss.",
        figure,
        {"core_map": table},
    )
