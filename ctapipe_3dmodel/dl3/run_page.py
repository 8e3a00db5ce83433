"""The HTML page of one run: its warnings, its rate against the time, and the source search."""

from collections.abc import Sequence
from html import escape
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from ..good_time.rate_plot import plot_rates
from ..good_time.run_record import to_astropy_time
from ..io.html_page import html_document, html_figure, html_list
from .run import Run

if TYPE_CHECKING:
    from .significance import SourceSearch, ThetaSquared

#: The colour scale of the map reaches at least this significance, so that noise looks dark.
_MIN_COLOUR_RANGE = 5


def get_run_page_name(obs_id: int) -> str:
    """Return the name of a run's page within a store."""
    return f"run_{obs_id}.html"


def render_run_page(run: Run, search: "SourceSearch | str", source: SkyCoord | None) -> str:
    """Render the page of a run.

    Parameters
    ----------
    run
        The run.
    search
        The search for a source, or the reason why there is none.
    source
        The position of the source, if the user has given one.

    Returns
    -------
    str
        A self-contained HTML document.
    """
    title = f"Run {run.obs_id}"
    good_time = run.good_time
    rate_figure = plot_rates(run.rates, good_time.intervals, good_time.problems)
    body = [f"<h1>{title}</h1>", _render_verdict(run.warnings), _render_summary(run)]
    body += ["<h2>Good time</h2>", html_figure(rate_figure, "The rate against the time")]
    body.append(_render_limits(run))
    body.append("<h2>Source</h2>")
    if isinstance(search, str):
        body.append(f"<p class=left-out>{escape(search)}</p>")
    else:
        body += _render_search(search, run.pointing, source)
    body += ["<h2>IRFs</h2>", _render_irfs(run), html_list(run.irfs.warnings)]
    return html_document(title, body)


def _render_verdict(warnings: Sequence[str]) -> str:
    if not warnings:
        return "<div class=verdict><p><b>No problem was found in this run.</b></p></div>"
    heading = "<p><b>Read these warnings before you use the run.</b></p>"
    return f'<div class="verdict unsure">{heading}{html_list(warnings)}</div>'


def _render_summary(run: Run) -> str:
    start = to_astropy_time(run.rates.start).utc.iso
    return (
        f"<p>The run starts at {start} UTC, and lasts {run.rates.edges[-1]:.0f} s. It has "
        f"{run.good_time.intervals.duration:.1f} s of good time and "
        f"{run.good_time.live_time:.1f} s of live time, at a zenith angle of "
        f"{run.horizontal_pointing.zen.deg:.1f}°. {len(run.events)} events are selected.</p>"
    )


def _render_limits(run: Run) -> str:
    """Say what could not be tested."""
    text = (
        "A problem that lasts for the whole run does not show here. Compare this run's "
        f"{run.good_time.shower_rate:.1f} shower triggers per second of live time with other runs."
    )
    if not run.has_drive_logs:
        text += (
            " The files have no drive logs, so the tracking was tested only roughly, and a "
            "divergent pointing not at all. Give the logs with --monitoring."
        )
    return f"<p class=files>{text}</p>"


def _render_irfs(run: Run) -> str:
    return (
        f"<p>From {escape(str(run.irfs.path))}, for a zenith angle of {run.irfs.zenith:.1f}° and "
        f"an azimuth of {run.irfs.azimuth:.0f}°.</p>"
    )


def _render_search(
    search: "SourceSearch", pointing: SkyCoord, source: SkyCoord | None
) -> list[str]:
    from .significance import ON_RADIUS

    parts = []
    if source is not None and not search.is_given_source:
        parts.append(
            f"<p class=left-out>The source lies {pointing.separation(source).deg:.1f}° from the "
            "pointing. Check its position.</p>"
        )
    subject = "The source"
    if not search.is_given_source:
        subject = "No --source lies within the map. Its brightest spot, not corrected for trials,"
    counts = search.theta_squared.sum_on_region()
    parts.append(
        f"<p>{subject} at RA {search.position.ra.deg:.3f}°, Dec {search.position.dec.deg:.3f}° has "
        f"<b>{search.significance:.1f} σ</b>: {counts.n_on} events within {ON_RADIUS.value}°, over "
        f"a background of {counts.n_bkg:.1f} from {search.theta_squared.method}. The map takes its "
        "background from a ring around each pixel, so its peak may differ. The significances are "
        "Li and Ma's.</p>"
    )

    figure = Figure(figsize=(12, 5), layout="constrained")
    _draw_theta_squared(figure.add_subplot(1, 2, 1), search.theta_squared, ON_RADIUS)
    map_axes = figure.add_subplot(1, 2, 2, projection=search.significance_map.geom.wcs)
    _draw_map(map_axes, search, pointing, ON_RADIUS)
    parts.append(html_figure(figure, "The θ² plot and the significance map"))
    return parts


def _draw_theta_squared(axes: Axes, counts: "ThetaSquared", on_radius: u.Quantity) -> None:
    centres = (counts.edges[1:] + counts.edges[:-1]) / 2
    background = counts.off_counts / counts.n_off_regions
    axes.stairs(background, counts.edges, fill=True, color="0.7", label="Background")
    errors = np.sqrt(counts.on_counts)
    axes.errorbar(centres, counts.on_counts, errors, fmt="o", markersize=4, label="At the source")
    on_limit = on_radius.to_value(u.deg) ** 2
    axes.axvline(on_limit, color="0.3", linestyle="--", linewidth=1, label="ON region")
    axes.set(xlabel="θ² / deg²", ylabel="Events", xlim=(0, counts.edges[-1]), ylim=(0, None))
    axes.legend()


def _draw_map(
    axes: Axes, search: "SourceSearch", pointing: SkyCoord, on_radius: u.Quantity
) -> None:
    significance = search.significance_map.data
    highest = max(_MIN_COLOUR_RANGE, np.nanmax(significance))
    image = axes.imshow(significance, origin="lower", cmap="inferno", vmin=0, vmax=highest)
    wcs = search.significance_map.geom.wcs
    axes.plot(*pointing.to_pixel(wcs), "c+", label="Pointing")
    radius = (on_radius / search.significance_map.geom.pixel_scales[0]).to_value(u.one)
    centre = search.position.to_pixel(wcs)
    axes.add_patch(Circle(centre, radius, color="w", fill=False, label="ON region"))
    axes.set(xlabel="Right ascension", ylabel="Declination")
    axes.legend(loc="upper right", facecolor="0.6")
    axes.figure.colorbar(image, ax=axes, label=f"Significance within {on_radius.value}° / σ")
