"""One event and its fit, as a picture. Needs the extra ``plots``."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import AltAz, SkyCoord, angular_separation
from ctapipe.containers import ArrayEventContainer
from ctapipe.coordinates import TelescopeFrame
from ctapipe.instrument import SubarrayDescription
from ctapipe.visualization import CameraDisplay
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm, Normalize
from matplotlib.figure import Figure, SubFigure
from matplotlib.patches import Ellipse

from .core.geometry.vectors import tilted_axes
from .core.shower.expected_images import ExpectedCamera
from .core.status import Status
from .engine.containers import ENERGY_PREFIX, GAMMANESS_PREFIX, GEOMETRY_PREFIX, PARTICLE_TYPE
from .reconstructor import ShowerModel3DReconstructor, expected_cameras, get_engine

__all__ = ["plot_event"]

_FITTED: dict[str, Any] = {
    "marker": "x",
    "color": "tab:red",
    "linestyle": "",
    "label": "fitted",
    "ms": 9,
    "mew": 2,
}
_TRUE: dict[str, Any] = {
    "marker": "o",
    "color": "tab:green",
    "linestyle": "",
    "label": "true",
    "ms": 11,
    "mew": 2,
    "mfc": "none",
}
#: Residuals are shown up to this many times the root of the expected charge plus two.
_RESIDUAL_RANGE = 5.0
#: Images are ranked by their charge in pixels with more photoelectrons than this.
_ABOVE_NOISE = 5.0


def _showers(event: ArrayEventContainer) -> list[tuple[Any, dict[str, Any]]]:
    """Return the true and the fitted shower, where there are any, each with its marker."""
    fitted = event.dl2.stereo.geometry[GEOMETRY_PREFIX]
    true = event.simulation.shower if event.simulation is not None else None
    return [(true, _TRUE)] * (true is not None) + [(fitted, _FITTED)] * bool(fitted.is_valid)


def _draw_camera(
    axes: np.ndarray,
    event: ArrayEventContainer,
    subarray: SubarrayDescription,
    tel_id: int,
    expected: ExpectedCamera | None,
) -> None:
    geometry = subarray.tel[tel_id].camera.geometry.transform_to(TelescopeFrame())
    image, pointing = (
        np.ma.masked_invalid(event.dl1.tel[tel_id].image),
        event.monitoring.tel[tel_id].pointing,
    )
    scale = AsinhNorm(linear_width=10, vmin=0, vmax=max(float(image.filled(0).max()), 10))
    panels: list[tuple[str, np.ndarray, Normalize, str]] = [
        ("measured / p.e.", image, scale, "inferno")
    ]
    if expected is not None:
        residual = (image - expected.level - expected.charge) / np.sqrt(expected.charge + 2)
        panels.append(("model / p.e.", expected.charge, scale, "inferno"))
        panels.append(
            (
                r"residual / $\sqrt{\mathrm{model} + 2}$",
                residual,
                Normalize(-_RESIDUAL_RANGE, _RESIDUAL_RANGE),
                "RdBu_r",
            )
        )
    frame = TelescopeFrame(
        telescope_pointing=SkyCoord(alt=pointing.altitude, az=pointing.azimuth, frame=AltAz())
    )
    for ax, (title, values, norm, colours) in zip(axes, panels, strict=False):
        display = CameraDisplay(
            geometry,
            values,
            ax=ax,
            cmap=colours,
            autoscale=False,
            autoupdate=False,
            show_frame=False,
        )
        display.pixels.set_norm(norm)
        ticks = [0, 10, 30, 100, 300, 1000, 3000] if norm is scale else None
        ax.figure.colorbar(display.pixels, ax=ax, shrink=0.75, ticks=ticks, format="%g")
        display.pixels.set_antialiased(False)
        ax.set_aspect("equal", adjustable="box")
        ax.set_autoscale_on(False)
        for shower, marker in _showers(event):
            place = SkyCoord(alt=shower.alt, az=shower.az, frame=AltAz()).transform_to(frame)
            ax.plot(place.fov_lon.deg, place.fov_lat.deg, **marker)
        ax.set(title=f"Telescope {tel_id}: {title}", xlabel="fov_lon / deg", ylabel="fov_lat / deg")
        ax.title.set_fontsize(10)
    for ax in axes[len(panels) :]:
        ax.set_axis_off()


def _draw_times(ax: Axes, tel_id: int, expected: ExpectedCamera | None) -> None:
    if expected is None or not expected.times.size:
        ax.set_axis_off()
        return
    angle, measured, model, error = expected.times
    ax.errorbar(
        np.degrees(angle), measured, error, fmt=".", color="black", lw=0.5, label="measured"
    )
    ax.plot(np.degrees(angle), model, ".", color="tab:red", zorder=3, label="model")
    ax.set(xlabel="angle to the fitted direction / deg", ylabel="after the image's mean / ns")
    ax.set_title(f"Telescope {tel_id}: times", fontsize=10)
    ax.legend(fontsize=8)


def _draw_ground(ax: Axes, event: ArrayEventContainer, subarray: SubarrayDescription) -> None:
    for tel_id, (north, west, _) in ((t, p.to_value(u.m)) for t, p in subarray.positions.items()):
        ax.plot(
            -west, north, "s", color="black", mfc="black" if tel_id in event.dl1.tel else "none"
        )
        ax.annotate(str(tel_id), (-west, north), (5, 5), textcoords="offset points", fontsize=8)
    for shower, marker in _showers(event):
        ax.plot(-shower.core_y.to_value(u.m), shower.core_x.to_value(u.m), **marker)
    if _showers(event):
        ax.legend()
    ax.set(title="The array and the core", xlabel="east / m", ylabel="north / m")
    ax.set_aspect("equal", adjustable="datalim")
    ax.margins(0.15)


def _draw_photosphere(
    ax: Axes, event: ArrayEventContainer, subarray: SubarrayDescription, ground: float
) -> None:
    """Draw the shower from the side, with its axis upright. A single image gives no ellipse."""
    shower = event.dl2.stereo.geometry[GEOMETRY_PREFIX]
    if not shower.is_valid:
        ax.set_axis_off()
        return
    axes = np.array(tilted_axes(shower.alt.to_value(u.rad), shower.az.to_value(u.rad)))
    core = np.array([shower.core_x.to_value(u.m), shower.core_y.to_value(u.m), 0])
    places = np.array(
        [axes @ (subarray.positions[t].to_value(u.m) - core) for t in shower.telescopes]
    )
    distance = (shower.h_max - ground * u.m).to_value(u.km) / axes[2, 2]
    has_size = bool(np.isfinite(shower.omega))
    for n_sigma, opacity in ((2, 0.2), (1, 0.45)) if has_size else ():
        size = (
            2 * n_sigma * shower.sigma_t.to_value(u.m),
            2 * n_sigma * shower.sigma_l.to_value(u.km),
        )
        ax.add_patch(Ellipse((0, distance), *size, color="tab:blue", alpha=opacity, lw=0))
    ax.axvline(0, color="tab:red", lw=0.8)
    for tel_id, (x, y, z) in zip(shower.telescopes, places, strict=True):
        impact = np.copysign(np.hypot(x, y), y)
        ax.plot([impact, 0], [z / 1e3, distance], ":", color="grey", lw=0.8)
        ax.plot(impact, z / 1e3, "s", color="black")
        ax.annotate(str(tel_id), (impact, z / 1e3), (5, 5), textcoords="offset points", fontsize=8)
    ax.set(
        title="The photosphere, at 1σ and 2σ" if has_size else "The shower's maximum",
        xlabel="distance from the axis / m",
        ylabel="along the axis / km",
    )
    ax.margins(0.1)


def _headline(event: ArrayEventContainer) -> str:
    shower, stereo = event.dl2.stereo.geometry[GEOMETRY_PREFIX], event.dl2.stereo
    name = f"Run {event.index.obs_id}, event {event.index.event_id}, {shower.model} model"
    if not shower.is_valid:
        return f"{name}: not reconstructed ({Status(shower.status).name})"
    energy, kind = stereo.energy[ENERGY_PREFIX], stereo[PARTICLE_TYPE][GAMMANESS_PREFIX]
    facts = [f"ω = {1e3 * shower.omega:.2f} × 10⁻³", f"depth {shower.slant_depth.value:.0f} g/cm²"]
    if len(shower.telescopes) == 1:
        facts = [f"one image, head {100 * shower.head_probability:.0f} % sure"]
    facts += [f"{energy.energy:.3g}"] * energy.is_valid + [
        f"gammaness {kind.prediction:.2f}"
    ] * kind.is_valid
    if event.simulation is not None and (true := event.simulation.shower) is not None:
        miss = angular_separation(true.az, true.alt, shower.az, shower.alt).to_value(u.deg)
        facts.append(f"truth: {true.energy.to(u.TeV):.3g}, {miss:.3f}° away")
    return f"{name}\n{', '.join(facts)}"


def plot_event(
    event: ArrayEventContainer,
    reconstructor: ShowerModel3DReconstructor,
    max_telescopes: int = 6,
    figure: Figure | None = None,
) -> Figure:
    """Reconstruct an event, and draw it beside its fit.

    Parameters
    ----------
    event
        An event with DL1 images. The results are stored in it.
    reconstructor
        The reconstructor whose model is shown.
    max_telescopes
        Only this many of the brightest images are drawn.
    figure
        An empty figure to draw in, such as one of pyplot's. By default a new one is made.

    Returns
    -------
    matplotlib.figure.Figure
        For each camera the measured image, the model and the residual, with the fitted
        and the true direction, and the measured and the expected times where the fit used
        any; below them the array with the core, and the photosphere.
    """
    reconstructor(event)
    expected, subarray = expected_cameras(reconstructor, event), reconstructor.subarray
    light = {
        tel_id: float(np.sum(dl1.image, where=dl1.image > _ABOVE_NOISE))
        for tel_id, dl1 in event.dl1.tel.items()
        if tel_id in subarray.tel and np.ndim(dl1.image) == 1
    }
    shown = sorted(sorted(light, key=light.__getitem__, reverse=True)[:max_telescopes])

    figure = Figure() if figure is None else figure
    figure.set_layout_engine("constrained")
    n_rows = 3 + any(camera.times.size for camera in expected.values())
    figure.set_size_inches(max(3.6 * len(shown), 10), 3 * n_rows + 3.5)
    parts: Any = figure.subfigures(2, 1, height_ratios=[3 * n_rows, 3.5])
    cameras: SubFigure = parts[0]
    columns: Any = cameras.subplots(n_rows, len(shown), squeeze=False).T if shown else []
    for axes, tel_id in zip(columns, shown, strict=True):
        _draw_camera(axes[:3], event, subarray, int(tel_id), expected.get(tel_id))
        for ax in axes[3:]:
            _draw_times(ax, int(tel_id), expected.get(tel_id))
    ground, side = parts[1].subplots(1, 2)
    _draw_ground(ground, event, subarray)
    _draw_photosphere(side, event, subarray, get_engine(reconstructor).setup.air.ground)
    figure.suptitle(_headline(event))
    return figure
