"""The files of a performance report, and how they replace those of an earlier report.

Which tables a report has depends on its input. For example, it has no ROC curve without protons.
A table that is left over from an earlier report would look like a part of the new one, so it is
deleted. The folder may hold the user's files too. A file therefore counts as a table of a report
only if both its name and its header are those that a report writes.
"""

import io
from collections.abc import Mapping
from pathlib import Path

from astropy.table import Table

from ..io.atomic import write_text

#: The name of the page within the folder.
_PAGE_NAME = "index.html"
#: Every table that a report can have: its file name without ``.ecsv``, and its first columns.
#: Keep an entry when its table is dropped from the report, since earlier releases wrote it.
REPORT_TABLES = {
    "widths": ["particle", "multiplicity", "n_events"],
    "depth_condition": ["particle", "n_events", "physical"],
    "depth_by_true_depth": ["series", "true_depth", "n_events"],
    "point_spread": ["reconstructor", "multiplicity", "n_events"],
    "angular_resolution_by_true_energy": ["series", "true_energy", "n_events"],
    "angular_resolution_by_zenith": ["series", "zenith", "n_events"],
    "angular_resolution_by_true_offset": ["series", "true_offset", "n_events"],
    "core_map": ["north", "east", "n_events"],
    "shape_efficiency_by_true_energy": ["series", "true_energy", "n_events"],
    "shape_efficiency_by_zenith": ["series", "zenith", "n_events"],
    "shape_efficiency_by_true_offset": ["series", "true_offset", "n_events"],
    "selection": ["zenith", "min_multiplicity", "efficiency_shape"],
    "roc": ["gamma_efficiency"],
    "photons_by_true_energy": ["series", "true_energy", "n_events"],
    "photons_by_true_impact": ["series", "true_impact", "n_events"],
    "energy_by_true_energy": ["series", "true_energy", "n_events"],
    "energy_by_zenith": ["series", "zenith", "n_events"],
    "energy_by_true_offset": ["series", "true_offset", "n_events"],
    "classes_by_true_energy": ["series", "true_energy", "n_events"],
}


def write_report_folder(folder: Path, page: str, tables: Mapping[str, Table]) -> Path:
    """Write the files of a report, and delete the tables of an earlier report.

    Parameters
    ----------
    folder
        Where to write. It is created if it does not exist.
    page
        The HTML text of the page.
    tables
        The tables, by their name in `REPORT_TABLES`. Each has a ``description`` in its metadata.

    Returns
    -------
    pathlib.Path
        The page.
    """
    for name, first_columns in REPORT_TABLES.items():
        path = folder / f"{name}.ecsv"
        if _is_report_table(path, first_columns):
            path.unlink()

    for name, table in tables.items():
        text = io.StringIO()
        table.write(text, format="ascii.ecsv")
        write_text(folder / f"{name}.ecsv", text.getvalue())
    # The page is written last, so that it never names a table that is still to come.
    page_path = folder / _PAGE_NAME
    write_text(page_path, page)
    return page_path


def _is_report_table(path: Path, first_columns: list[str]) -> bool:
    """Tell whether a file has the header that a report gives to the table of that name."""
    if path.is_symlink() or not path.is_file():
        return False
    try:
        lines = path.read_text(encoding="utf-8").splitlines()
        table = Table.read(lines, format="ascii.ecsv")
    except Exception:
        # A user's file can hold anything, and astropy has no single error for a foreign file.
        return False
    return (
        table.colnames[: len(first_columns)] == first_columns
        and table.colnames[-1].endswith("_error")
        and list(table.meta) == ["description"]
    )
