"""All sections, as one self-contained HTML page and ECSV tables."""

import io
from collections.abc import Callable, Sequence
from html import escape
from pathlib import Path

import numpy as np
from astropy.table import Table

from .. import __version__
from ..io import html_page
from ..io.html_page import format_with_error
from . import (
    angular_resolution,
    energy_resolution,
    event_classes,
    gamma_hadron_separation,
    shower_shape,
)
from .event_sample import provenance_warnings
from .section import ReportInputs, Section, UnsupportedError

PAGE_FILE = "index.html"
SECTIONS: dict[str, Callable[[ReportInputs], Section]] = {
    "Reduced width and width": shower_shape.widths,
    "The depth condition": shower_shape.depth_condition,
    "Depth against the true one": shower_shape.depth_accuracy,
    "Point-spread function": angular_resolution.point_spread,
    "Angular resolution": angular_resolution.resolution,
    "Well-reconstructed cores": angular_resolution.core_map,
    "Shape efficiency": gamma_hadron_separation.efficiency,
    "Efficiency, rejection and quality": gamma_hadron_separation.selection_factors,
    "Proton survival against gamma efficiency": gamma_hadron_separation.roc,
    "Number of photons": energy_resolution.photons,
    "Energy bias and resolution": energy_resolution.resolution,
    "Event classes": event_classes.performance,
}


def _table(table: Table) -> str:
    names = [name for name in table.colnames if not name.endswith("_error")]
    lines = ["".join(f"<th>{escape(name.replace('_', ' '))}</th>" for name in names)]
    for row in table:
        cells = (
            format_with_error(row[n], row[f"{n}_error"])
            if f"{n}_error" in table.colnames
            else f"{row[n]:g}"
            for n in names
        )
        lines.append("".join(f"<td>{cell}</td>" for cell in cells))
    return html_page.html_table(lines)


def _section(title: str, section: Section) -> str:
    parts = [f"<p>{escape(section.caption)}</p>", html_page.html_figure(section.figure, title)]
    parts += [f"<p class=left-out>{escape(note)}</p>" for note in section.notes]
    if section.shown is not None:
        parts.append(_table(section.shown))
    files = ", ".join(f"{name}.ecsv" for name in section.tables)
    return "\n".join([*parts, f"<p class=files>Numbers: {escape(files)}</p>"])


def _introduction(inputs: ReportInputs, title: str, files: Sequence[Sequence[Path]]) -> str:
    model = "refined model" if inputs.gammas["refined"].any() else "paper's model"
    lines = []
    for particle, sample, paths in zip(("gamma rays", "protons"), inputs[:2], files, strict=True):
        if paths:
            names = ", ".join(path.name for path in paths)
            showers = len(np.unique(sample["shower"]))
            lines.append(
                f"<li>{len(sample)} {particle} from {showers} showers: {escape(names)}</li>"
            )
    contents = "".join(
        f'<li><a href="#s{n}">{escape(name)}</a></li>' for n, name in enumerate(SECTIONS)
    )
    warnings = "".join(
        f"<p class=left-out>{escape(w)}</p>" for w in provenance_warnings(*inputs[:2])
    )
    return (
        f"<h1>{escape(title)}</h1><p>The {model} of ctapipe_3dmodel {__version__}, on simulations. "
        f"Errors come from {inputs.n_draws} bootstrap draws of whole showers.</p>"
        f"<ul>{''.join(lines)}</ul>{warnings}<ol>{contents}</ol>"
    )


def build_report(
    inputs: ReportInputs, title: str, files: Sequence[Sequence[Path]]
) -> dict[str, str]:
    """Return the text of each of the report's files, by name; the page comes last."""
    out, body = {}, [_introduction(inputs, title, files)]
    for number, (heading, make) in enumerate(SECTIONS.items()):
        body.append(f'<h2 id="s{number}">{escape(heading)}</h2>')
        try:
            section = make(inputs)
        except UnsupportedError as reason:
            body.append(f"<p class=left-out>Left out: {escape(str(reason))}.</p>")
            continue
        body.append(_section(heading, section))
        for name, table in section.tables.items():
            text, table.meta["description"] = io.StringIO(), section.caption
            table.write(text, format="ascii.ecsv")
            out[f"{name}.ecsv"] = text.getvalue()
    out[PAGE_FILE] = html_page.html_document(title, body)
    return out
