"""The HTML page that lists the runs of a data store."""

from collections.abc import Mapping, Sequence
from html import escape

import numpy as np

from ..io.html_page import html_document, html_table
from .run_page import get_run_page_name
from .store_index import StoredRun

OVERVIEW_PAGE = "index.html"
_HEADINGS = (
    "Run",
    "Date",
    "Zenith / deg",
    "Telescopes",
    "Live time / s",
    "Trigger rate / Hz",
    "Events",
    "Significance / σ",
    "Warnings",
)
_TABLE_NOTE = (
    "<p class=files>The significance is that of the source or, without --source, of the brightest "
    "spot. A run whose trigger rate is low for its zenith angle may have been hazy throughout.</p>"
)
#: Stands for a value that is not known.
_DASH = "–"


def render_overview_page(runs: Mapping[int, StoredRun], skip_reasons: Sequence[str]) -> str:
    """Render the page.

    Parameters
    ----------
    runs
        All runs of the store, by ``obs_id``.
    skip_reasons
        Why each run that is not stored was left out.

    Returns
    -------
    str
        A self-contained HTML document.
    """
    rows = ["".join(f"<th>{heading}</th>" for heading in _HEADINGS)]
    rows += [_render_row(obs_id, runs[obs_id]) for obs_id in sorted(runs)]
    notes = [f"<p class=left-out>Left out: {escape(reason)}</p>" for reason in skip_reasons]
    return html_document("Runs", ["<h1>Runs</h1>", html_table(rows), _TABLE_NOTE, *notes])


def _render_row(obs_id: int, run: StoredRun) -> str:
    header = run.header
    # The files of release 0.2.0 have neither the trigger rate nor the number of warnings.
    cells = [
        f'<a href="{get_run_page_name(obs_id)}">{obs_id}</a>',
        escape(header["DATE-OBS"]),
        f"{header['ZEN_PNT']:.1f}",
        header["N_TELS"],
        f"{header['LIVETIME']:.0f}",
        f"{header['TRGRATE']:.1f}" if "TRGRATE" in header else _DASH,
        header["NAXIS2"],
        f"{run.significance:.1f}" if np.isfinite(run.significance) else _DASH,
    ]
    n_warnings = header.get("N_WARN", _DASH)
    warnings_tag = "<td class=bad>" if header.get("N_WARN") else "<td>"
    return "".join(f"<td>{cell}</td>" for cell in cells) + f"{warnings_tag}{n_warnings}</td>"
