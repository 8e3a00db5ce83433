"""Building blocks of HTML reports. A report is one file, with its style and figures embedded."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import numpy as np

#: Resolution of embedded figures, in dots per inch. The chosen value trades sharpness against
#: the size of the page.
_FIGURE_DPI = 90

#: The style sheet of all reports. The class ``verdict`` makes a green box around a conclusion;
#: with ``bad`` the box is red, and with ``unsure`` it is amber.
_STYLE_SHEET = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 68rem; margin: 2rem auto;
  padding: 0 1rem; color: #222; background: #fff }
img { max-width: 100% }
h2 { margin-top: 2.5rem }
li { overflow-wrap: anywhere }
.left-out { color: #8a4b00 }
.files { color: #666; font-size: 0.85rem }
.table { overflow-x: auto }
table { border-collapse: collapse }
th, td { padding: 0.2rem 0.7rem; text-align: right; border-bottom: 1px solid #ddd }
.verdict { padding: 0.3rem 1rem; border-left: 0.4rem solid #2b7a3d; background: #eef7f0 }
.verdict.bad { border-color: #b3261e; background: #fbeeed }
td.bad { color: #b3261e; font-weight: 600 }
.verdict.unsure { border-color: #8a4b00; background: #fdf5e8 }
"""


def html_figure(figure: Any, title: str) -> str:
    """Embed a figure as a PNG image.

    Parameters
    ----------
    figure
        A `matplotlib.figure.Figure`.
    title
        Plain text that describes the figure, for readers who cannot see it.

    Returns
    -------
    str
        An ``<img>`` element.
    """
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=_FIGURE_DPI)
    encoded_png = base64.b64encode(png.getvalue()).decode()
    return f'<img alt="{escape(title)}" src="data:image/png;base64,{encoded_png}">'


def html_table(rows: Iterable[str]) -> str:
    """Join rows into a table that scrolls sideways if the window is too narrow.

    Parameters
    ----------
    rows
        For each row, the HTML of its ``<th>`` or ``<td>`` cells. It is not escaped here.

    Returns
    -------
    str
        The HTML of the table.
    """
    table_rows = "".join(f"<tr>{cells}</tr>" for cells in rows)
    return f"<div class=table><table>{table_rows}</table></div>"


def html_list(lines: Sequence[str]) -> str:
    """Return lines of plain text as a bulleted list, or an empty string if there are none."""
    if not lines:
        return ""
    items = "".join(f"<li>{escape(line)}</li>" for line in lines)
    return f"<ul>{items}</ul>"


def html_document(title: str, body: Iterable[str]) -> str:
    """Assemble a complete page.

    Parameters
    ----------
    title
        Plain text for the title of the browser's tab.
    body
        The HTML elements of the page, from top to bottom. They are not escaped here.

    Returns
    -------
    str
        The page, which can always be encoded as UTF-8.
    """
    head = (
        '<meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{_STYLE_SHEET}</style>"
    )
    elements = "\n".join(body)
    page = (
        f'<!doctype html>\n<html lang="en"><head>{head}</head>\n'
        f"<body>\n{elements}\n</body></html>\n"
    )
    # A file name on the page may contain bytes that are not valid Unicode. They become "?".
    return page.encode(errors="replace").decode()


def format_with_error(value: float, error: float) -> str:
    """Format a measurement, rounded to two significant digits of its uncertainty.

    Parameters
    ----------
    value
        The measured value.
    error
        Its uncertainty, in the same unit.

    Returns
    -------
    str
        Text such as ``1.235 ± 0.012``. Without a positive, finite uncertainty it is the value
        alone, with three significant digits. Without a finite value it is a dash.
    """
    if not np.isfinite(value):
        return "–"
    if not 0 < error < np.inf:
        return f"{value:.3g}"
    error_exponent = int(np.floor(np.log10(error)))
    # A negative number of decimals rounds to tens, hundreds and so on.
    n_decimals = 1 - error_exponent
    rounded_value = round(float(value), n_decimals)
    rounded_error = round(float(error), n_decimals)
    number_format = f".{max(n_decimals, 0)}f"
    return f"{rounded_value:{number_format}} ± {rounded_error:{number_format}}"
