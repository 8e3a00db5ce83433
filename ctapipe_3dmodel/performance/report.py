"""The whole performance report: one self-contained HTML page, and its numbers as tables.

A section that the input cannot support is replaced by a sentence that gives the reason.
"""

from collections.abc import Callable, Sequence
from html import escape
from pathlib import Path

from astropy.table import Table

from .. import __version__
from ..io import html_page
from .angular_resolution import (
    make_angular_resolution_section,
    make_core_map_section,
    make_point_spread_section,
)
from .energy_resolution import make_energy_resolution_section, make_photon_section
from .event_classes import make_event_class_section
from .event_sample import EventSample, provenance_warnings
from .gamma_hadron_separation import (
    make_cut_performance_section,
    make_roc_section,
    make_shape_efficiency_section,
)
from .report_folder import write_report_folder
from .section import InsufficientDataError, PrintedTable, ReportInputs, Section
from .shower_shape import (
    make_depth_accuracy_section,
    make_depth_condition_section,
    make_width_section,
)

#: The heading of each section and the function that makes it, in the order of the page.
SECTIONS: dict[str, Callable[[ReportInputs], Section]] = {
    "Shower width": make_width_section,
    "Depth condition": make_depth_condition_section,
    "Fitted depth against true depth": make_depth_accuracy_section,
    "Point spread function": make_point_spread_section,
    "Angular resolution": make_angular_resolution_section,
    "Well-reconstructed directions by core position": make_core_map_section,
    "Gamma efficiency of the paper's shape cuts": make_shape_efficiency_section,
    "Gamma/hadron separation with the paper's cuts": make_cut_performance_section,
    "Gamma/hadron separation with classifiers (ROC curve)": make_roc_section,
    "Number of Cherenkov photons": make_photon_section,
    "Energy bias and resolution": make_energy_resolution_section,
    "Event classes": make_event_class_section,
}


def write_performance_report(
    folder: Path,
    inputs: ReportInputs,
    title: str,
    gamma_paths: Sequence[Path],
    proton_paths: Sequence[Path],
) -> Path:
    """Compute all sections, and write the page and its tables.

    An earlier report in the folder is replaced, but only after all sections are computed.

    Parameters
    ----------
    folder
        Where to write. It is created if it does not exist.
    inputs
        The events and the options.
    title
        The heading of the page.
    gamma_paths, proton_paths
        The files that the events were read from. The page lists their names.

    Returns
    -------
    pathlib.Path
        The HTML page.
    """
    body = [_introduction_html(inputs, title, gamma_paths, proton_paths), _contents_html()]
    tables: dict[str, Table] = {}
    for number, (heading, make_section) in enumerate(SECTIONS.items()):
        body.append(f'<h2 id="s{number}">{escape(heading)}</h2>')
        try:
            section = make_section(inputs)
        except InsufficientDataError as reason:
            body.append(_note_html(f"Left out: {reason}."))
            continue
        body.append(_section_html(heading, section))
        for name, table in section.tables.items():
            table.meta["description"] = section.caption
            tables[name] = table
    return write_report_folder(folder, html_page.html_document(title, body), tables)


def _introduction_html(
    inputs: ReportInputs, title: str, gamma_paths: Sequence[Path], proton_paths: Sequence[Path]
) -> str:
    model = "refined model" if inputs.gammas["refined"].any() else "paper's model"
    input_items = [_input_item_html("gamma rays", inputs.gammas, gamma_paths)]
    if proton_paths:
        input_items.append(_input_item_html("protons", inputs.protons, proton_paths))
    warnings = provenance_warnings(inputs.gammas, inputs.protons)
    parts = [
        f"<h1>{escape(title)}</h1>",
        f"<p>The {model} of ctapipe_3dmodel {__version__}, on Monte Carlo simulations. "
        "“The paper” is Lemoine-Goumard, Degrange and Tluczykont (2006). "
        f"Errors come from {inputs.n_draws} bootstrap draws of whole showers.</p>",
        f"<ul>{''.join(input_items)}</ul>",
    ]
    parts += [_note_html(warning) for warning in warnings]
    return "".join(parts)


def _input_item_html(particle: str, sample: EventSample, paths: Sequence[Path]) -> str:
    file_names = ", ".join(path.name for path in paths)
    text = f"{len(sample)} {particle} from {sample.n_showers} showers: {file_names}"
    return f"<li>{escape(text)}</li>"


def _contents_html() -> str:
    links = [
        f'<li><a href="#s{number}">{escape(heading)}</a></li>'
        for number, heading in enumerate(SECTIONS)
    ]
    return f"<ol>{''.join(links)}</ol>"


def _section_html(heading: str, section: Section) -> str:
    parts = [f"<p>{escape(section.caption)}</p>", html_page.html_figure(section.figure, heading)]
    parts += [_note_html(note) for note in section.notes]
    if section.printed_table is not None:
        parts.append(_table_html(section.printed_table))
    file_names = ", ".join(f"{name}.ecsv" for name in section.tables)
    parts.append(f"<p class=files>Numbers: {escape(file_names)}</p>")
    return "\n".join(parts)


def _note_html(text: str) -> str:
    return f"<p class=left-out>{escape(text)}</p>"


def _table_html(printed: PrintedTable) -> str:
    header_cells = [f"<th>{escape(heading)}</th>" for heading in printed.headings.values()]
    rows = ["".join(header_cells)]
    for row in printed.table:
        cells = [f"<td>{_format_cell(row, name)}</td>" for name in printed.headings]
        rows.append("".join(cells))
    return html_page.html_table(rows)


def _format_cell(row: Table.Row, name: str) -> str:
    error_name = f"{name}_error"
    if error_name in row.colnames:
        return html_page.format_with_error(row[name], row[error_name])
    return f"{row[name]:g}"
