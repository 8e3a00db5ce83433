"""Draw one event together with its fit. This module needs matplotlib (the extra ``plots``).

The upper part of the figure has a column of panels for each telescope. The lower part shows the
array from above, and the shower from the side.

In this module, "the core" is the point where the shower axis meets the ground. ``altitude`` is an
angle above the horizon, but ``ground_altitude_m`` is a height above sea level.
"""

from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import AltAz, SkyCoord, angular_separation
from ctapipe.containers import ArrayEventContainer, SimulatedShowerContainer
from ctapipe.coordinates import TelescopeFrame
from ctapipe.instrument import CameraGeometry, SubarrayDescription
from ctapipe.visualization import CameraDisplay
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

from .core.geometry.vectors import tilted_axes
from .core.shower.expected_images import ExpectedCamera
from .core.status import Status
from .engine.containers import (
    ENERGY_PREFIX,
    GAMMANESS_PREFIX,
    GEOMETRY_PREFIX,
    PARTICLE_TYPE,
    ShowerModel3DContainer,
)
from .reconstructor import ShowerModel3DReconstructor, compute_expected_cameras, get_engine

__all__ = ["plot_event"]

# All constants of this module are chosen for the look of the figure. None affects a result.

#: The marker of the fitted direction and core.
_FITTED_MARKER: dict[str, Any] = {
    "label": "fitted",
    "marker": "x",
    "markersize": 9,
    "markeredgewidth": 2,
    "color": "tab:red",
    "linestyle": "",
}
#: The marker of the true direction and core of a simulated shower.
_TRUE_MARKER: dict[str, Any] = {
    "label": "true",
    "marker": "o",
    "markersize": 11,
    "markeredgewidth": 2,
    "markerfacecolor": "none",
    "color": "tab:green",
    "linestyle": "",
}

#: The rows of camera images: the measured image, the model's image and the residual.
_N_IMAGE_ROWS = 3
#: The width of a telescope's column, in inches.
_COLUMN_WIDTH = 3.6
#: The minimum width of the figure, in inches.
_MIN_FIGURE_WIDTH = 10
#: The height of a row of telescope panels, in inches.
_ROW_HEIGHT = 3
#: The height of the lower part of the figure, in inches.
_OVERVIEW_HEIGHT = 3.5

#: Images are ranked by the sum over their pixels above this charge, in photoelectrons (p.e.).
_MIN_SIGNAL_CHARGE = 5.0
#: The colour scale is linear up to about this charge, and logarithmic above it, in p.e.
_LINEAR_CHARGE_RANGE = 10
#: The ticks of that scale, in p.e.
_CHARGE_TICKS = [0, 10, 30, 100, 300, 1000, 3000]
#: A residual is divided by the square root of the expected charge plus this variance, in p.e.²,
#: which stands for the noise of a pixel without signal.
_NOISE_VARIANCE = 2
#: The colour scale of the residuals ends at plus and minus this value.
_RESIDUAL_RANGE = 5.0
#: The opacity of the photosphere's ellipses, by their size in standard deviations.
_ELLIPSE_OPACITY = {2: 0.2, 1: 0.45}
_M_PER_KM = 1e3


class _ImagePanel(NamedTuple):
    """One camera image, and how to colour it."""

    title: str
    values: np.ndarray
    norm: Normalize
    colormap: str
    #: The ticks of the colour bar; None leaves them to matplotlib.
    ticks: list[int] | None


def plot_event(
    event: ArrayEventContainer,
    reconstructor: ShowerModel3DReconstructor,
    max_telescopes: int = 6,
    figure: Figure | None = None,
) -> Figure:
    """Reconstruct an event, and draw it together with its fit.

    For each telescope, the figure shows the measured image, the model's image and the residual.
    The residual is (measured - pedestal - model) / √(model + 2), with all charges in
    photoelectrons. The divisor is a rough estimate of a pixel's fluctuation, and not the one that
    the fit uses. Each image has a mark at the fitted direction and, for a simulation, at the true
    one. If the fit has used peak times, a fourth row compares them with the model's.

    Below, the figure shows the array with the shower's core, and a side view of the photosphere,
    the cloud from which the Cherenkov light is emitted. If the event cannot be reconstructed,
    only the measured images and the array are drawn, and the title gives the status.

    Otherwise the title gives the energy and the gammaness, if they are valid, and also:

    - For several images, the slant depth of the shower maximum and the reduced width ω (the field
      ``omega``). ω is the transverse width of the photosphere, times the density of the air at
      the maximum, over the slant depth. With the default cuts, a gamma ray has 0.8 to 2 × 10⁻³.
    - For a single image, the head probability. This is the chance, for a gamma ray, that the
      source lies at the end of the image that the reconstruction has chosen.
    - For a simulation, the true energy and the angle between the fitted and the true direction.

    Parameters
    ----------
    event
        An event with DL1 images. The results are stored in it.
    reconstructor
        The reconstructor whose model is shown.
    max_telescopes
        The maximum number of images to draw. The brightest are taken.
    figure
        An empty figure to draw in, such as one from pyplot. By default a new one is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, resized to fit its panels.
    """
    reconstructor(event)
    expected_cameras = compute_expected_cameras(reconstructor, event)
    subarray = reconstructor.subarray
    tel_ids = _select_brightest_telescopes(event, subarray, max_telescopes)
    has_times = any(camera.times.measured.size > 0 for camera in expected_cameras.values())
    n_rows = _N_IMAGE_ROWS + 1 if has_times else _N_IMAGE_ROWS

    if figure is None:
        figure = Figure()
    width = max(_COLUMN_WIDTH * len(tel_ids), _MIN_FIGURE_WIDTH)
    heights = [_ROW_HEIGHT * n_rows, _OVERVIEW_HEIGHT]
    figure.set_layout_engine("constrained")
    figure.set_size_inches(width, sum(heights))
    subfigures: Any = figure.subfigures(2, 1, height_ratios=heights)
    telescope_part, overview_part = subfigures

    if tel_ids:
        axes = telescope_part.subplots(n_rows, len(tel_ids), squeeze=False)
        for column, tel_id in zip(axes.T, tel_ids, strict=True):
            expected = expected_cameras.get(tel_id)
            _draw_images(column[:_N_IMAGE_ROWS], event, subarray, tel_id, expected)
            if has_times:
                _draw_times(column[-1], tel_id, expected)

    ground_ax, side_ax = overview_part.subplots(1, 2)
    ground_altitude_m = get_engine(reconstructor).setup.air.ground
    _draw_ground(ground_ax, event, subarray)
    _draw_side_view(side_ax, _get_fitted_shower(event), subarray, ground_altitude_m)
    figure.suptitle(_format_title(event))
    return figure


def _select_brightest_telescopes(
    event: ArrayEventContainer, subarray: SubarrayDescription, max_telescopes: int
) -> list[int]:
    """Return the ids of the telescopes with the brightest images, in ascending order."""
    signal = {}
    for tel_id, dl1 in event.dl1.tel.items():
        # An image that is missing, or that still has two gain channels, cannot be drawn.
        if tel_id in subarray.tel and np.ndim(dl1.image) == 1:
            signal[int(tel_id)] = float(np.sum(dl1.image, where=dl1.image > _MIN_SIGNAL_CHARGE))
    brightest_first = sorted(signal, key=lambda tel_id: signal[tel_id], reverse=True)
    return sorted(brightest_first[:max_telescopes])


def _get_fitted_shower(event: ArrayEventContainer) -> ShowerModel3DContainer:
    return event.dl2.stereo.geometry[GEOMETRY_PREFIX]


def _get_true_shower(event: ArrayEventContainer) -> SimulatedShowerContainer | None:
    return None if event.simulation is None else event.simulation.shower


def _list_showers_with_markers(event: ArrayEventContainer) -> list[tuple[Any, dict[str, Any]]]:
    """Return the true and the fitted shower, as far as they exist, each with its marker."""
    showers = []
    true_shower = _get_true_shower(event)
    if true_shower is not None:
        showers.append((true_shower, _TRUE_MARKER))
    fitted_shower = _get_fitted_shower(event)
    if fitted_shower.is_valid:
        showers.append((fitted_shower, _FITTED_MARKER))
    return showers


def _draw_images(
    axes: np.ndarray,
    event: ArrayEventContainer,
    subarray: SubarrayDescription,
    tel_id: int,
    expected: ExpectedCamera | None,
) -> None:
    """Draw one telescope's camera images, and mark the directions of the shower in them."""
    geometry = subarray.tel[tel_id].camera.geometry.transform_to(TelescopeFrame())
    if expected is None:
        pointing = event.monitoring.tel[tel_id].pointing
        altitude = pointing.altitude
        azimuth = pointing.azimuth
    else:
        # The pointing that the fit used. It differs from the event's where the telescope's log of
        # its pointing has a bad reading.
        altitude, azimuth = expected.pointing * u.rad
    optical_axis = SkyCoord(alt=altitude, az=azimuth, frame=AltAz())
    telescope_frame = TelescopeFrame(telescope_pointing=optical_axis)

    panels = _make_image_panels(event.dl1.tel[tel_id].image, expected)
    for ax, panel in zip(axes, panels, strict=False):
        _draw_image_panel(ax, geometry, panel)
        for shower, marker in _list_showers_with_markers(event):
            direction = SkyCoord(alt=shower.alt, az=shower.az, frame=AltAz())
            in_camera = direction.transform_to(telescope_frame)
            ax.plot(in_camera.fov_lon.deg, in_camera.fov_lat.deg, **marker)
        ax.set_title(f"Telescope {tel_id}: {panel.title}", fontsize=10)
        ax.set(xlabel="fov_lon / deg", ylabel="fov_lat / deg")
    for unused_ax in axes[len(panels) :]:
        unused_ax.set_axis_off()


def _make_image_panels(image: np.ndarray, expected: ExpectedCamera | None) -> list[_ImagePanel]:
    """Return the measured image and, if there is a fit, the model's image and the residual."""
    measured = np.ma.masked_invalid(image)
    max_charge = max(float(measured.filled(0).max()), _LINEAR_CHARGE_RANGE)
    charge_norm = AsinhNorm(linear_width=_LINEAR_CHARGE_RANGE, vmin=0, vmax=max_charge)
    measured_panel = _ImagePanel("measured / p.e.", measured, charge_norm, "inferno", _CHARGE_TICKS)
    if expected is None:
        return [measured_panel]

    model_panel = measured_panel._replace(title="model / p.e.", values=expected.charge)
    residual = measured - expected.pedestal_level - expected.charge
    residual_panel = _ImagePanel(
        title=rf"residual / $\sqrt{{\mathrm{{model}} + {_NOISE_VARIANCE}}}$",
        values=residual / np.sqrt(expected.charge + _NOISE_VARIANCE),
        norm=Normalize(-_RESIDUAL_RANGE, _RESIDUAL_RANGE),
        colormap="RdBu_r",
        ticks=None,
    )
    return [measured_panel, model_panel, residual_panel]


def _draw_image_panel(ax: Axes, geometry: CameraGeometry, panel: _ImagePanel) -> None:
    display = CameraDisplay(
        geometry,
        panel.values,
        ax=ax,
        cmap=panel.colormap,
        autoscale=False,
        autoupdate=False,
        show_frame=False,
    )
    display.pixels.set_norm(panel.norm)
    ax.figure.colorbar(display.pixels, ax=ax, shrink=0.75, ticks=panel.ticks, format="%g")
    display.pixels.set_antialiased(False)
    ax.set_aspect("equal", adjustable="box")
    # A direction outside the field of view must not widen the axes.
    ax.set_autoscale_on(False)


def _draw_times(ax: Axes, tel_id: int, expected: ExpectedCamera | None) -> None:
    """Draw the measured and the expected peak times of the pixels whose times were fitted."""
    if expected is None or expected.times.measured.size == 0:
        ax.set_axis_off()
        return
    times = expected.times
    angle_deg = np.degrees(times.angle_to_axis)
    ax.errorbar(
        angle_deg,
        times.measured,
        times.uncertainty,
        fmt=".",
        color="black",
        lw=0.5,
        label="measured",
    )
    ax.plot(angle_deg, times.expected, ".", color="tab:red", zorder=3, label="model")
    ax.set(xlabel="angle to the fitted direction / deg", ylabel="time − image mean / ns")
    ax.set_title(f"Telescope {tel_id}: times", fontsize=10)
    ax.legend(fontsize=8)


def _draw_ground(ax: Axes, event: ArrayEventContainer, subarray: SubarrayDescription) -> None:
    """Draw a map of the telescopes and the core. A telescope with data has a filled marker."""
    # In ctapipe's ground frame, x points north and y points west.
    for tel_id, position in subarray.positions.items():
        north, west, _up = position.to_value(u.m)
        fill = "black" if tel_id in event.dl1.tel else "none"
        _draw_telescope(ax, tel_id, -west, north, fill)
    showers = _list_showers_with_markers(event)
    for shower, marker in showers:
        ax.plot(-shower.core_y.to_value(u.m), shower.core_x.to_value(u.m), **marker)
    if showers:
        ax.legend()
    ax.set(title="The array and the core", xlabel="east / m", ylabel="north / m")
    ax.set_aspect("equal", adjustable="datalim")
    ax.margins(0.15)


def _draw_side_view(
    ax: Axes,
    shower: ShowerModel3DContainer,
    subarray: SubarrayDescription,
    ground_altitude_m: float,
) -> None:
    """Draw the shower with its axis upright, and each telescope at its impact distance."""
    if not shower.is_valid:
        ax.set_axis_off()
        return
    altitude = shower.alt.to_value(u.rad)
    # This matrix rotates from the ground frame to a frame whose z runs along the shower axis.
    rotation = np.array(tilted_axes(altitude, shower.az.to_value(u.rad)))
    core = np.array([shower.core_x.to_value(u.m), shower.core_y.to_value(u.m), 0])
    height_above_ground_km = (shower.h_max - ground_altitude_m * u.m).to_value(u.km)
    distance_to_maximum_km = height_above_ground_km / np.sin(altitude)

    # The size of the photosphere comes from the fit of the paper's model, which needs two images.
    if np.isfinite(shower.omega):
        _draw_photosphere(ax, shower, distance_to_maximum_km)
        title = "The photosphere, at 1σ and 2σ"
    else:
        title = "The shower's maximum"
    ax.axvline(0, color="tab:red", lw=0.8)

    for tel_id in shower.telescopes:
        x, y, z = rotation @ (subarray.positions[tel_id].to_value(u.m) - core)
        # The sign of y puts the telescope on the left or the right side of the axis.
        impact = np.copysign(np.hypot(x, y), y)
        z_km = z / _M_PER_KM
        ax.plot([impact, 0], [z_km, distance_to_maximum_km], ":", color="grey", lw=0.8)
        _draw_telescope(ax, tel_id, impact, z_km, fill="black")
    ax.set(title=title, xlabel="distance from the axis / m", ylabel="along the axis / km")
    ax.margins(0.1)


def _draw_photosphere(ax: Axes, shower: ShowerModel3DContainer, distance_km: float) -> None:
    for n_sigma, opacity in _ELLIPSE_OPACITY.items():
        ellipse = Ellipse(
            (0, distance_km),
            width=2 * n_sigma * shower.sigma_t.to_value(u.m),
            height=2 * n_sigma * shower.sigma_l.to_value(u.km),
            color="tab:blue",
            alpha=opacity,
            lw=0,
        )
        ax.add_patch(ellipse)


def _draw_telescope(ax: Axes, tel_id: int, x: float, y: float, fill: str) -> None:
    ax.plot(x, y, "s", color="black", markerfacecolor=fill)
    ax.annotate(str(tel_id), (x, y), xytext=(5, 5), textcoords="offset points", fontsize=8)


def _format_title(event: ArrayEventContainer) -> str:
    """Return the name of the event, and its main results or the reason why it has none."""
    shower = _get_fitted_shower(event)
    name = f"Run {event.index.obs_id}, event {event.index.event_id}, {shower.model} model"
    if not shower.is_valid:
        return f"{name}: not reconstructed ({Status(shower.status).name})"

    results = []
    if len(shower.telescopes) == 1:
        results.append(f"one image, head probability {100 * shower.head_probability:.0f} %")
    else:
        results.append(f"ω = {1e3 * shower.omega:.2f} × 10⁻³")
        results.append(f"slant depth {shower.slant_depth.value:.0f} g/cm²")
    energy = event.dl2.stereo.energy[ENERGY_PREFIX]
    if energy.is_valid:
        results.append(f"{energy.energy:.3g}")
    gammaness = event.dl2.stereo[PARTICLE_TYPE][GAMMANESS_PREFIX]
    if gammaness.is_valid:
        results.append(f"gammaness {gammaness.prediction:.2f}")
    true_shower = _get_true_shower(event)
    if true_shower is not None:
        true_energy = true_shower.energy.to(u.TeV)
        error = angular_separation(true_shower.az, true_shower.alt, shower.az, shower.alt)
        results.append(f"true energy {true_energy:.3g}")
        results.append(f"angular error {error.to_value(u.deg):.3f}°")
    return f"{name}\n{', '.join(results)}"
