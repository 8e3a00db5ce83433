"""The page of a check: its verdict, then the numbers, plots and camera maps."""

from collections.abc import Sequence
from html import escape

import numpy as np
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure

from .. import __version__
from ..engine.engine import Engine
from ..io import html_page
from ..io.html_page import format_with_error
from .findings import Finding
from .full_check import Measured

#: Each quantity's label, its value in a sound instrument, and the least half height of its plot.
_SHOWN = {
    "agreement": ("Agreement with the others", 0.85, 0.25),
    "pointing_altitude": ("Pointing error in altitude / deg", 0, 0.1),
    "pointing_azimuth": ("Pointing error in azimuth / deg", 0, 0.1),
    "rotation": ("Camera rotation / deg", 0, 3),
    "plate_scale": ("Plate scale", 1, 0.06),
    "light_yield": ("Light yield", 1, 0.3),
    "time_scale": ("Time scale", 1, 0.4),
    "delay_rms": ("Pixel delays, rms / ns", 0, 1),
    "gain_rms": ("Pixel gains, rms", 0, 0.2),
    "blur": ("Extra light in neighbours", 0, 0.2),
}
#: Each map's heading, the label of its colours, and their least range.
_MAPS = {
    "delay": ("Pixel delays", "Delay / ns", 1.5),
    "gain": ("Pixel gains", "ln of the gain", 0.2),
}
_RED, _BLUE = "#b3261e", "#1f5fa8"
Found = dict[tuple[int, str], Finding]


def _table(found: Found, tel_ids: Sequence[int]) -> str:
    rows = ["<th>Telescope</th>" + "".join(f"<th>{tel_id}</th>" for tel_id in tel_ids)]
    for name, (label, _, _) in _SHOWN.items():
        cells = (
            f"<td{' class=bad' * own.flagged}>"
            f"{format_with_error(own.value, own.error) if np.isfinite(own.value) else '–'}</td>"
            for own in (found[k, name] for k in range(len(tel_ids)))
        )
        rows.append(f"<th>{label}</th>{''.join(cells)}")
    return html_page.html_table(rows)


def _plots(found: Found, tel_ids: Sequence[int]) -> Figure:
    figure = Figure(figsize=(12, 5), layout="constrained")
    for axes, (name, (label, sound, reach)) in zip(
        figure.subplots(2, 5).flat, _SHOWN.items(), strict=True
    ):
        known = [own for k in range(len(tel_ids)) if np.isfinite((own := found[k, name]).value)]
        axes.axhline(sound, color="0.6", linewidth=1)
        for k, _, value, error, flagged in known:
            axes.errorbar(
                k, value, error, fmt="s" if flagged else "o", color=_RED if flagged else _BLUE
            )
            reach = max(reach, 1.15 * (abs(value - sound) + error))
        if not known:
            axes.text(0.5, 0.6, "not measured", ha="center", transform=axes.transAxes, color="0.4")
        step = 1 + len(tel_ids) // 8
        axes.set_xticks(range(0, len(tel_ids), step), map(str, tel_ids[::step]))
        low = -0.05 * reach if name.endswith("_rms") else sound - reach
        axes.set(xlim=(-0.6, len(tel_ids) - 0.4), ylim=(low, sound + reach), xlabel="Telescope")
        axes.set_title(label, fontsize=10)
    return figure


def _cameras(measured: Measured, engine: Engine, name: str) -> Figure | None:
    maps = {k: own for k, own in enumerate(measured.maps[name]) if np.isfinite(own.rms)}
    if not maps:
        return None
    array, (_, label, reach) = engine.setup.array, _MAPS[name]
    reach = max(reach, *(np.quantile(np.abs(own.values), 0.99) for own in maps.values()))
    n_columns = min(len(maps), 4 + (len(maps) == 5))
    n_rows = -(-len(maps) // n_columns)
    figure = Figure(figsize=(1.2 + 2.7 * n_columns, 0.3 + 2.9 * n_rows), layout="constrained")
    for place, (k, own) in enumerate(maps.items()):
        axes, row = figure.add_subplot(n_rows, n_columns, place + 1), array.telescopes[k]
        camera = array.pixels[row["first_pixel"] :][: row["n_pixels"]]
        size, edge = (
            1.1 * np.degrees(camera["solid_angle"] ** 0.5),
            1.08 * np.degrees(row["radius"]),
        )
        places = -np.degrees(camera["direction"][:, 1::-1])
        dots = EllipseCollection(
            size, size, 0, units="xy", offsets=places, offset_transform=axes.transData
        )
        dots.set(array=own.values, cmap="coolwarm", clim=(-reach, reach))
        axes.add_collection(dots)
        axes.set(xlim=(-edge, edge), ylim=(-edge, edge), aspect=1)
        axes.set_title(f"Telescope {engine.tel_ids[k]}: rms {own.rms:.2f}", fontsize=10)
    figure.supxlabel("Towards rising azimuth / deg", fontsize=10)
    figure.supylabel("Towards the zenith / deg", fontsize=10)
    figure.colorbar(dots, ax=figure.axes, label=label, shrink=min(0.9, 1.5 / n_rows))
    return figure


def _list(lines: Sequence[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(line)}</li>' for line in lines)}</ul>" * bool(lines)


def page(
    measured: Measured, engine: Engine, verdict: str, faults: Sequence[str], limits: Sequence[str]
) -> str:
    """Return the text of ``index.html``."""
    found, tel_ids = {own[:2]: own for own in measured.findings}, engine.tel_ids.tolist()
    title, corrections = f"Check of {engine.subarray.name}", measured.corrections
    steps = [
        f"Telescope {own.tel_id} is beyond repair, and the corrections leave it out."
        for own in corrections.telescopes
        if own.excluded
    ]
    steps += ["Next step: reconstruct with corrections_file set to corrections.json."] * bool(
        faults
    )
    kind = " bad" if faults else " unsure" * ("but" in verdict)
    body = [
        f"<h1>{escape(title)}</h1>",
        f'<div class="verdict{kind}"><p><b>{escape(verdict)}</b></p>{_list(faults)}',
        *(f"<p>{step}</p>" for step in steps),
        f"</div><p class=files>{measured.n_events} events with images, from "
        f"{escape(', '.join(corrections.inputs))}. ctapipe_3dmodel {__version__}, with "
        f"{escape(engine.estimator.calibration.name)}. Numbers: findings.ecsv.</p>",
        "<h2>Telescopes</h2><p>The grey line is a sound instrument. Red squares are flagged, and "
        "only those are corrected. A pointing error is the stated pointing less the true one.</p>",
        html_page.html_figure(_plots(found, tel_ids), "The findings of each telescope"),
        _table(found, tel_ids),
    ]
    for name, (heading, _, _) in _MAPS.items():
        if (figure := _cameras(measured, engine, name)) is not None:
            body += [
                f"<h2>{heading}</h2><p>Values are shrunk towards their neighbours and towards 0 as "
                "far as the statistics demand, so a sound camera is almost evenly grey.</p>",
                html_page.html_figure(figure, heading),
            ]
    return html_page.html_document(
        title, [*body, "<h2>What this check cannot tell</h2>", _list(limits)]
    )
