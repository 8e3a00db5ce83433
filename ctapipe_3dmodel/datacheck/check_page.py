"""The HTML page of the full check: the verdict, plots and a table of findings, maps and rates."""

import math
from collections.abc import Sequence
from html import escape
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure

from .. import __version__
from ..calibration.corrections import Corrections
from ..core.camera.inputs import TelescopeArray
from ..engine.engine import Engine
from ..good_time.rate_plot import plot_rates
from ..io.html_page import format_with_error, html_document, html_figure, html_list, html_table
from .findings import Finding
from .full_check import CheckMeasurements
from .pixel_prior import CameraMap
from .trigger_rate import RunRate


class _Panel(NamedTuple):
    """How one quantity is shown."""

    label: str
    #: The value for a nominal instrument.
    nominal: float
    #: The y axis reaches at least this far from the nominal value, so that noise looks small.
    min_range: float


class _MapStyle(NamedTuple):
    """How one kind of camera map is shown."""

    heading: str
    colour_label: str
    #: The colour scale reaches at least this far from zero, so that noise looks pale.
    min_range: float


#: The quantities in the plots and in the table, in their order on the page.
_PANELS = {
    "agreement": _Panel("Stereo agreement", nominal=0.85, min_range=0.25),
    "pointing_altitude": _Panel("Mispointing in altitude / deg", nominal=0, min_range=0.1),
    "pointing_azimuth": _Panel("Mispointing in azimuth / deg", nominal=0, min_range=0.1),
    "rotation": _Panel("Camera rotation / deg", nominal=0, min_range=3),
    "plate_scale": _Panel("Plate scale", nominal=1, min_range=0.06),
    "light_yield": _Panel("Relative optical efficiency", nominal=1, min_range=0.3),
    "time_scale": _Panel("Time scale", nominal=1, min_range=0.4),
    "delay_rms": _Panel("Pixel delays, rms / ns", nominal=0, min_range=1),
    "gain_rms": _Panel("Pixel gains, rms", nominal=0, min_range=0.2),
    "blur": _Panel("Optical PSF: extra blur", nominal=0, min_range=0.2),
}
_DELAY_MAP_STYLE = _MapStyle("Pixel delays", "Delay / ns", min_range=1.5)
_GAIN_MAP_STYLE = _MapStyle("Pixel gains", "ln(gain)", min_range=0.2)

#: The red of the page's style sheet, for flagged findings.
_FLAGGED_COLOUR = "#b3261e"
#: A blue, for the other findings.
_UNFLAGGED_COLOUR = "#1f5fa8"
#: Of titles and axis labels, in points.
_FONT_SIZE = 10
#: The y axis reaches this factor beyond the farthest error bar.
_AXIS_MARGIN = 1.15
#: An axis has at most this many labelled telescopes.
_MAX_TICKS = 8
#: A row has at most this many camera maps, unless the array has just one more.
_MAPS_PER_ROW = 4
#: The page shows the rates of at most this many runs.
_MAX_RATE_PLOTS = 12
#: The colour scale covers this quantile of the absolute values in each camera.
_COLOUR_QUANTILE = 0.99
#: The diameter of a pixel's dot, relative to √(solid angle). Such dots just fill the camera.
_DOT_SIZE_FACTOR = 1.1
#: The axes of a camera map reach this factor beyond the outermost pixel centre.
_CAMERA_MARGIN = 1.08

_TELESCOPES_INTRODUCTION = (
    "The grey line marks a nominal instrument. Red squares are flagged as faults, and only these "
    "are corrected. The mispointing is the stated minus the true pointing. The extra blur is the "
    "fraction of a pixel's light that a wider optical PSF moves to the neighbouring pixels. "
    "The stereo agreement says how well a telescope's images fit those of the others. The time "
    "scale is the stored peak time divided by the true time in ns. Telescopes whose time scale or "
    "blur does not differ significantly may show one common value."
)
_RATES_INTRODUCTION = (
    "A rate that is not steady needs no correction here. ctapipe-3dmodel-dl3 cuts those times from "
    "the run."
)
_MAPS_INTRODUCTION = (
    "Where the statistics are low, the values are shrunk towards those of the neighbouring pixels "
    "and towards 0. A nominal camera is therefore almost uniformly grey."
)


def render_check_page(
    measurements: CheckMeasurements,
    engine: Engine,
    verdict: str,
    faults: Sequence[str],
    limits: Sequence[str],
    complete: bool,
) -> str:
    """Render the page of a check.

    Parameters
    ----------
    measurements
        The result of the check.
    engine
        The engine with which the runs were fitted.
    verdict, faults, limits
        The texts of `InstrumentCheck`.
    complete
        Whether everything could be checked. Without faults, the verdict is green if so, and amber
        if not. With faults it is red.

    Returns
    -------
    str
        A self-contained HTML document.
    """
    title = f"Check of {engine.subarray.name}"
    tel_ids = engine.tel_ids.tolist()
    findings = _group_by_quantity(measurements.findings)
    body = [
        f"<h1>{escape(title)}</h1>",
        _render_verdict(verdict, faults, complete, measurements.corrections),
        _render_inputs(measurements, engine),
        f"<h2>Telescopes</h2><p>{_TELESCOPES_INTRODUCTION}</p>",
        html_figure(_plot_findings(findings, tel_ids), "The findings of each telescope"),
        _render_findings_table(findings, tel_ids),
        *_render_camera_maps(measurements.delay_maps, _DELAY_MAP_STYLE, engine),
        *_render_camera_maps(measurements.gain_maps, _GAIN_MAP_STYLE, engine),
        *_render_trigger_rates(measurements.run_rates),
        "<h2>Limitations of this check</h2>",
        html_list(limits),
    ]
    return html_document(title, body)


def _group_by_quantity(findings: Sequence[Finding]) -> dict[str, list[Finding]]:
    """Return for each quantity that is shown one finding per telescope, in their order."""
    grouped: dict[str, list[Finding]] = {quantity: [] for quantity in _PANELS}
    for finding in sorted(findings, key=lambda finding: finding.telescope):
        if finding.quantity in grouped:
            grouped[finding.quantity].append(finding)
    return grouped


def _render_verdict(
    verdict: str, faults: Sequence[str], complete: bool, corrections: Corrections
) -> str:
    """Return the coloured box at the top of the page."""
    if faults:
        css_class = "verdict bad"
    elif complete:
        css_class = "verdict"
    else:
        css_class = "verdict unsure"

    parts = [f"<p><b>{escape(verdict)}</b></p>", html_list(faults)]
    for telescope in corrections.telescopes:
        if telescope.excluded:
            parts.append(
                f"<p>The fault of telescope {telescope.tel_id} cannot be corrected, so the "
                "corrections exclude this telescope.</p>"
            )
    if not all(telescope.changes_nothing for telescope in corrections.telescopes):
        parts.append("<p>Next step: reconstruct with corrections_file set to corrections.json.</p>")
    return f'<div class="{css_class}">{"".join(parts)}</div>'


def _render_inputs(measurements: CheckMeasurements, engine: Engine) -> str:
    file_names = escape(", ".join(measurements.corrections.inputs))
    calibration_name = escape(engine.estimator.calibration.name)
    return (
        f"<p class=files>{measurements.n_events} events with images, from {file_names}. "
        f"Checked by ctapipe_3dmodel {__version__}, with the calibration {calibration_name}. "
        "All numbers are in findings.ecsv.</p>"
    )


def _render_trigger_rates(run_rates: Sequence[RunRate]) -> list[str]:
    """Return the section with the rates, or nothing if no run has usable times."""
    if not run_rates:
        return []
    parts = [f"<h2>Trigger rate</h2><p>{_RATES_INTRODUCTION}</p>"]
    unsteady_first = sorted(run_rates, key=lambda rate: not rate.describe_changes())
    for rate in unsteady_first[:_MAX_RATE_PLOTS]:
        figure = plot_rates(rate.curves, rate.steady_time, rate.problems)
        figure.suptitle(f"Run {rate.obs_id}", fontsize=_FONT_SIZE)
        parts.append(html_figure(figure, f"The trigger rate of run {rate.obs_id}"))
    if len(run_rates) > _MAX_RATE_PLOTS:
        parts.append(f"<p>{len(run_rates) - _MAX_RATE_PLOTS} more runs were tested.</p>")
    return parts


def _render_findings_table(findings: dict[str, list[Finding]], tel_ids: Sequence[int]) -> str:
    header_cells = "".join(f"<th>{tel_id}</th>" for tel_id in tel_ids)
    rows = [f"<th>Telescope</th>{header_cells}"]
    for quantity, panel in _PANELS.items():
        cells = "".join(_render_cell(finding) for finding in findings[quantity])
        rows.append(f"<th>{panel.label}</th>{cells}")
    return html_table(rows)


def _render_cell(finding: Finding) -> str:
    opening_tag = "<td class=bad>" if finding.flagged else "<td>"
    return f"{opening_tag}{format_with_error(finding.value, finding.error)}</td>"


def _plot_findings(findings: dict[str, list[Finding]], tel_ids: Sequence[int]) -> Figure:
    """Plot each quantity against the telescope, in one panel each."""
    figure = Figure(figsize=(12, 5), layout="constrained")
    all_axes = figure.subplots(nrows=2, ncols=len(_PANELS) // 2)
    for axes, quantity in zip(all_axes.flat, _PANELS, strict=True):
        _plot_quantity(axes, quantity, findings[quantity], tel_ids)
    return figure


def _plot_quantity(
    axes: Axes, quantity: str, findings: Sequence[Finding], tel_ids: Sequence[int]
) -> None:
    panel = _PANELS[quantity]
    axes.axhline(panel.nominal, color="0.6", linewidth=1)
    measured = [finding for finding in findings if np.isfinite(finding.value)]
    y_range = panel.min_range
    for finding in measured:
        marker = "s" if finding.flagged else "o"
        colour = _FLAGGED_COLOUR if finding.flagged else _UNFLAGGED_COLOUR
        axes.errorbar(finding.telescope, finding.value, finding.error, fmt=marker, color=colour)
        end_of_error_bar = abs(finding.value - panel.nominal) + finding.error
        y_range = max(y_range, _AXIS_MARGIN * end_of_error_bar)
    if not measured:
        axes.text(0.5, 0.6, "not measured", ha="center", transform=axes.transAxes, color="0.4")

    # An rms cannot be negative, so its axis starts just below zero.
    y_min = -0.05 * y_range if quantity.endswith("_rms") else panel.nominal - y_range
    tick_step = 1 + len(tel_ids) // _MAX_TICKS
    tick_labels = [str(tel_id) for tel_id in tel_ids[::tick_step]]
    axes.set_xticks(range(0, len(tel_ids), tick_step), tick_labels)
    axes.set_xlim(-0.6, len(tel_ids) - 0.4)
    axes.set_ylim(y_min, panel.nominal + y_range)
    axes.set_xlabel("Telescope")
    axes.set_title(panel.label, fontsize=_FONT_SIZE)


def _render_camera_maps(maps: Sequence[CameraMap], style: _MapStyle, engine: Engine) -> list[str]:
    """Return the section with one kind of map, or nothing if no camera has been measured."""
    measured = {
        telescope: camera_map for telescope, camera_map in enumerate(maps) if camera_map.is_measured
    }
    if not measured:
        return []
    return [
        f"<h2>{style.heading}</h2><p>{_MAPS_INTRODUCTION}</p>",
        html_figure(_plot_camera_maps(measured, style, engine), style.heading),
    ]


def _plot_camera_maps(maps: dict[int, CameraMap], style: _MapStyle, engine: Engine) -> Figure:
    """Draw maps, given by telescope index, side by side on one colour scale."""
    colour_range = style.min_range
    for camera_map in maps.values():
        colour_range = max(colour_range, np.quantile(np.abs(camera_map.values), _COLOUR_QUANTILE))

    n_columns = len(maps) if len(maps) <= _MAPS_PER_ROW + 1 else _MAPS_PER_ROW
    n_rows = math.ceil(len(maps) / n_columns)
    figure = Figure(figsize=(1.2 + 2.7 * n_columns, 0.3 + 2.9 * n_rows), layout="constrained")
    for position, (telescope, camera_map) in enumerate(maps.items(), start=1):
        axes = figure.add_subplot(n_rows, n_columns, position)
        dots = _draw_camera(axes, engine.setup.array, telescope)
        dots.set(array=camera_map.values, cmap="coolwarm", clim=(-colour_range, colour_range))
        title = f"Telescope {engine.tel_ids[telescope]}: rms {camera_map.rms:.2f}"
        axes.set_title(title, fontsize=_FONT_SIZE)
    figure.supxlabel("Offset in azimuth / deg", fontsize=_FONT_SIZE)
    figure.supylabel("Offset in altitude / deg", fontsize=_FONT_SIZE)
    figure.colorbar(dots, ax=figure.axes, label=style.colour_label, shrink=min(0.9, 1.5 / n_rows))
    return figure


def _draw_camera(axes: Axes, array: TelescopeArray, telescope: int) -> EllipseCollection:
    """Draw a dot for each pixel as it lies on the sky, and return the dots to be coloured."""
    description = array.telescopes[telescope]
    first_pixel = description["first_pixel"]
    camera = array.pixels[first_pixel : first_pixel + description["n_pixels"]]
    # A pixel's x points towards lower altitude angles, and its y towards lower azimuth.
    x, y, _ = camera["direction"].T
    offsets = np.degrees(np.column_stack([-y, -x]))
    diameters = _DOT_SIZE_FACTOR * np.degrees(np.sqrt(camera["solid_angle"]))
    dots = EllipseCollection(
        diameters, diameters, 0, units="xy", offsets=offsets, offset_transform=axes.transData
    )
    axes.add_collection(dots)
    edge = _CAMERA_MARGIN * np.degrees(description["radius"])
    axes.set(xlim=(-edge, edge), ylim=(-edge, edge), aspect=1)
    return dots
