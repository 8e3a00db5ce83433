"""Self-contained HTML pages with figures."""

import base64
import io
from collections.abc import Iterable
from html import escape
from typing import Any

import numpy as np

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 68rem; margin: 2rem auto;
  padding: 0 1rem; color: #222; background: #fff }
img { max-width: 100% } h2 { margin-top: 2.5rem } li { overflow-wrap: anywhere }
.left-out { color: #8a4b00 } .files { color: #666; font-size: 0.85rem } .table { overflow-x: auto }
table { border-collapse: collapse }
th, td { padding: 0.2rem 0.7rem; text-align: right; border-bottom: 1px solid #ddd }
.verdict { padding: 0.3rem 1rem; border-left: 0.4rem solid #2b7a3d; background: #eef7f0 }
.verdict.bad { border-color: #b3261e; background: #fbeeed }
td.bad { color: #b3261e; font-weight: 600 }
.verdict.unsure { border-color: #8a4b00; background: #fdf5e8 }
"""


def html_figure(figure: Any, title: str) -> str:
    """Return an element that holds a matplotlib figure."""
    figure.savefig(data := io.BytesIO(), format="png", dpi=90)
    encoded = base64.b64encode(data.getvalue()).decode()
    return f'<img alt="{escape(title)}" src="data:image/png;base64,{encoded}">'


def html_table(rows: Iterable[str]) -> str:
    """Return a table, given the cells of each row."""
    return f"<div class=table><table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table></div>"


def html_document(title: str, body: Iterable[str]) -> str:
    """Return a whole page."""
    text = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>\n<body>\n"
        + "\n".join(body)
        + "\n</body></html>\n"
    )
    return text.encode(errors="replace").decode()  # a file's name may be no Unicode


def format_with_error(value: float, error: float) -> str:
    """Return a figure rounded to the second digit of its error."""
    if not np.isfinite(value):
        return "–"
    if not 0 < error < np.inf:
        return f"{value:.3g}"
    digits = 1 - int(np.floor(np.log10(error)))
    return " ± ".join(f"{round(float(x), digits):.{max(digits, 0)}f}" for x in (value, error))
