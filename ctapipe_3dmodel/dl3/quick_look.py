"""A page for each run: its θ² plot, the source's significance, and a sky map."""

from collections.abc import Sequence
from html import escape
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pyirf.statistics import li_ma_significance
from scipy import ndimage, signal

from ..io import html_page
from .run import Run

#: In degrees: the radius of the ON region, that of the θ² plot, and the map's pixels and reach.
ON_RADIUS, _PLOT_RADIUS, _PIXEL, _REACH = 0.11, 0.3, 0.02, 2.5
#: Too near the pointing for reflected regions, the background is taken between these radii.
_RING = 0.4, 0.8
_MOST_REGIONS = 11


class Counts(NamedTuple):
    """Events around a source. Places are east + i north of the pointing, in degrees."""

    on: np.ndarray  # in bins of θ²
    off: np.ndarray  # likewise, in all OFF regions
    alpha: float
    method: str

    def within(self) -> tuple[int, float, float]:
        """Return the ON events, the background among them, and the significance."""
        n_on, n_off = self.on[:_INSIDE].sum(), self.off[:_INSIDE].sum()
        return int(n_on), self.alpha * n_off, float(li_ma_significance(n_on, n_off, self.alpha))


_INSIDE = 3
_THETA2 = np.arange(0, _PLOT_RADIUS**2, ON_RADIUS**2 / _INSIDE)


def in_field(run: Run, places: SkyCoord) -> np.ndarray:
    """Return places of the sky as east + i north of the pointing, in degrees."""
    angle, distance = run.pointing.position_angle(places).rad, run.pointing.separation(places).deg
    return 1j * distance * np.exp(-1j * angle)


def count_around(events: np.ndarray, source: complex) -> Counts:
    """Count events around a source, and around its reflections about the pointing."""

    def histogram(centre: complex) -> np.ndarray:
        return np.histogram(np.abs(events - centre) ** 2, _THETA2)[0]

    if abs(source) < _PLOT_RADIUS:
        distance = np.abs(events - source)
        total, n_bins = np.sum((_RING[0] < distance) & (distance < _RING[1])), len(_THETA2) - 1
        alpha = _THETA2[_INSIDE] / (_RING[1] ** 2 - _RING[0] ** 2)
        return Counts(
            histogram(source), np.full(n_bins, total / _INSIDE), alpha, "a ring around it"
        )
    n_off = min(int(np.pi / np.arcsin(_PLOT_RADIUS / abs(source))) - 1, _MOST_REGIONS)
    turns = np.exp(2j * np.pi * np.arange(1, n_off + 1) / (n_off + 1))
    off = np.sum([histogram(source * turn) for turn in turns], axis=0)
    return Counts(histogram(source), off, 1 / n_off, f"{n_off} reflected regions")


def significance_map(events: np.ndarray, source: complex | None) -> tuple[np.ndarray, np.ndarray]:
    """Return each pixel's place and significance, against the events at a similar offset."""
    edges = np.arange(-_REACH, _REACH + _PIXEL / 2, _PIXEL)
    counts = np.histogram2d(events.imag, events.real, [edges, edges])[0]
    places = (middle := edges[1:] - _PIXEL / 2) + 1j * middle[:, None]
    steps = np.arange(-(n := int(ON_RADIUS / _PIXEL)), n + 1) * _PIXEL
    disc = np.hypot(steps, steps[:, None]) < ON_RADIUS
    n_on = np.rint(signal.fftconvolve(counts, disc, "same")).clip(0)
    if source is None:  # keep the brightest spot out of the background
        source = places.flat[n_on.argmax()]
    ring, free = (np.abs(places) / _PIXEL).astype(int), np.abs(places - source) > _PLOT_RADIUS
    n_off, area = (
        ndimage.convolve1d(np.bincount(ring.ravel(), own.ravel()), np.ones(41), mode="constant")[
            ring
        ]
        for own in (counts * free, 1.0 * free)
    )
    with np.errstate(all="ignore"):
        sigmas = li_ma_significance(n_on, n_off, disc.sum() / np.maximum(area, 1))
    return places, np.where(np.abs(places) < _REACH, sigmas, np.nan)


def _draw_theta2(axes: Axes, counts: Counts) -> None:
    middle = (_THETA2[1:] + _THETA2[:-1]) / 2
    axes.stairs(counts.alpha * counts.off, _THETA2, fill=True, color="0.7", label="Background")
    axes.errorbar(
        middle, counts.on, np.sqrt(counts.on), fmt="o", markersize=4, label="At the source"
    )
    axes.axvline(ON_RADIUS**2, color="0.3", linestyle="--", linewidth=1, label="ON region")
    axes.set(xlabel="θ² / deg²", ylabel="Events", xlim=(0, _THETA2[-1]), ylim=(0, None))
    axes.legend()


def page_of(run: Run, source: SkyCoord | None) -> tuple[str, str]:
    """Return a run's page, and its row of the overview."""
    events = in_field(run, SkyCoord(run.events["RA"], run.events["DEC"]))
    place = None if source is None else complex(in_field(run, source))
    doubts, name = [*run.warnings, *run.irfs.warnings], "The source"
    if place is not None and abs(place) > _REACH:
        doubts.insert(
            0, f"The source lies {abs(place):.1f}° from the pointing. Check its position."
        )
        place = None
    places, sigmas = significance_map(events, place)
    if place is None:
        place = places.flat[np.nanargmax(sigmas)]
        name = "No source in the field is set. The map's brightest spot, not corrected for trials,"
    at = run.pointing.directional_offset_by(np.angle(1j / (place or 1)) * u.rad, abs(place) * u.deg)
    n_on, background, sigma = (counts := count_around(events, place)).within()

    figure = Figure(figsize=(12, 5), layout="constrained")
    left, right = figure.subplots(1, 2)
    _draw_theta2(left, counts)
    shown = right.imshow(
        sigmas,
        origin="lower",
        extent=(-_REACH, _REACH) * 2,
        cmap="inferno",
        vmin=0,
        vmax=max(5, np.nanmax(sigmas)),
    )
    right.plot(0, 0, "c+", label="Pointing")
    right.plot(
        place.real, place.imag, "o", color="w", fillstyle="none", markersize=30, label="θ = 0"
    )
    right.set(
        xlabel="East of the pointing / deg",
        ylabel="North of the pointing / deg",
        xlim=(_REACH, -_REACH),
    )
    right.legend(loc="upper right", markerscale=0.5, facecolor="0.6")
    figure.colorbar(shown, label=f"Significance within {ON_RADIUS}° / σ")
    body = [
        f"<h1>Run {run.obs_id}</h1>",
        f'<div class="verdict{" unsure" * bool(run.warnings)}"><p>{name} at '
        f"RA {at.ra.deg:.3f}°, Dec {at.dec.deg:.3f}° has <b>{sigma:.1f} σ</b>: {n_on} events "
        f"within {ON_RADIUS}°, over a background of {background:.1f} from {counts.method}."
        "</p></div>",
        f"<p class=files>{len(events)} selected events in {run.live_time:.0f} s of live time, at a "
        f"zenith angle of {run.horizontal.zen.deg:.1f}°. The significances are Li and Ma's.</p>",
        html_page.html_figure(figure, "The θ² plot and the significance map"),
        *(f"<p class=left-out>{escape(text)}</p>" for text in doubts),
    ]
    cells = (
        f'<a href="run_{run.obs_id}.html">{run.obs_id}</a>',
        f"{run.horizontal.zen.deg:.1f}",
        f"{run.live_time:.0f}",
        len(events),
        f"{sigma:.1f}",
        len(run.warnings),
    )
    return html_page.html_document(f"Run {run.obs_id}", body), "".join(
        f"<td>{cell}</td>" for cell in cells
    )


def overview(rows: Sequence[str], skipped: Sequence[str]) -> str:
    """Return the page that lists the runs."""
    names = "Run", "Zenith / deg", "Live time / s", "Events", "Significance / σ", "Warnings"
    table = html_page.html_table(["".join(f"<th>{name}</th>" for name in names), *rows])
    notes = (f"<p class=left-out>Left out: {escape(text)}</p>" for text in skipped)
    return html_page.html_document("Runs", ["<h1>Runs</h1>", table, *notes])
