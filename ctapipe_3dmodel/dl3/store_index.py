"""The two index tables by which gammapy finds the runs of a data store.

A store grows night by night. The runs that its index lists stay listed when others are added.
"""

from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import Table
from ctapipe.core import ToolConfigurationError

from ..io.atomic import write_fits
from ..irf.irf_file import GADF_CARDS, HDU_TYPES
from .run_file import TIME_CARDS, get_run_file_name

HDU_INDEX_FILE = "hdu-index.fits.gz"
OBSERVATION_INDEX_FILE = "obs-index.fits.gz"

#: The columns of the observation index that repeat a card of a run's events, with type and unit.
_HEADER_COLUMNS = {
    "OBS_ID": (int, None),
    "OBS_MODE": (str, None),
    "RA_PNT": (float, u.deg),
    "DEC_PNT": (float, u.deg),
    "ALT_PNT": (float, u.deg),
    "AZ_PNT": (float, u.deg),
    "ZEN_PNT": (float, u.deg),
    "TSTART": (float, u.s),
    "TSTOP": (float, u.s),
    "ONTIME": (float, u.s),
    "LIVETIME": (float, u.s),
    "DEADC": (float, None),
    "N_TELS": (int, None),
    "TELLIST": (str, None),
    "GEOLON": (float, u.deg),
    "GEOLAT": (float, u.deg),
    "ALTITUDE": (float, u.m),
}
#: The cards of the site. GADF wants them in the header of the observation index.
_SITE_KEYWORDS = ("GEOLON", "GEOLAT", "ALTITUDE")
_SIGNIFICANCE_COLUMN = "SIGNIFICANCE"
_HDU_INDEX_COLUMNS = ("OBS_ID", "HDU_TYPE", "HDU_CLASS", "FILE_DIR", "FILE_NAME", "HDU_NAME")


class StoredRun(NamedTuple):
    """What the index and the overview page need to know of a run."""

    #: The header of its events.
    header: fits.Header
    #: The type, the class and the name of each of its extensions.
    extensions: list[tuple[str, str, str]]
    #: The significance on its page, in standard deviations; NaN if there is none.
    significance: float

    @property
    def has_background(self) -> bool:
        """Whether its IRFs have a background."""
        return any(hdu_type == "bkg" for hdu_type, _hdu_class, _name in self.extensions)


def read_stored_run(path: Path, significance: float) -> StoredRun:
    """Read the headers of a run's file."""
    extensions = [("events", "events", "EVENTS"), ("gti", "gti", "GTI")]
    with fits.open(path) as hdus:
        header = hdus["EVENTS"].header.copy()
        for hdu in hdus:
            hdu_class = hdu.header.get("HDUCLAS4")
            if hdu_class in HDU_TYPES:
                extensions.append((HDU_TYPES[hdu_class], hdu_class.lower(), hdu.name))
    return StoredRun(header, extensions, significance)


def read_store(
    folder: Path, ignored_ids: Collection[int]
) -> tuple[dict[int, StoredRun], list[int]]:
    """Read the runs that a store lists already.

    Parameters
    ----------
    folder
        The store. It need not exist.
    ignored_ids
        The runs that are not wanted, because they will be replaced.

    Returns
    -------
    runs : dict
        The other runs, by ``obs_id``.
    missing_ids : list of int
        The listed runs whose files have been removed.

    Raises
    ------
    ctapipe.core.ToolConfigurationError
        If the index or a run's file is damaged, or if another program has written the index.
    """
    path = folder / OBSERVATION_INDEX_FILE
    if not path.exists():
        return {}, []
    runs = {}
    missing_ids = []
    try:
        for obs_id, significance in _read_significances(path).items():
            path = folder / get_run_file_name(obs_id)
            if obs_id in ignored_ids:
                continue
            if path.exists():
                runs[obs_id] = read_stored_run(path, significance)
            else:
                missing_ids.append(obs_id)
    except (OSError, EOFError, KeyError, ValueError, IndexError, TypeError) as error:
        raise ToolConfigurationError(
            f"No run can be added to the store {folder}, because {path.name} cannot be used "
            f"({error}). Choose another folder, or remove that file."
        ) from None
    return runs, missing_ids


def write_indices(folder: Path, runs: dict[int, StoredRun]) -> None:
    """Write both index tables of a store, for the given runs and no others."""
    sorted_runs = [runs[obs_id] for obs_id in sorted(runs)]
    site_cards = {}
    if sorted_runs:
        site_cards = {keyword: sorted_runs[0].header[keyword] for keyword in _SITE_KEYWORDS}
    _write_index(folder / HDU_INDEX_FILE, _build_hdu_index(sorted_runs), "HDU", {})
    observation_index = _build_observation_index(sorted_runs)
    _write_index(folder / OBSERVATION_INDEX_FILE, observation_index, "OBS", site_cards)


def _read_significances(index_path: Path) -> dict[int, float]:
    """Return the significance of each listed run. Release 0.2.0 did not store it."""
    index = Table.read(index_path, hdu="OBS_INDEX", mask_invalid=False)
    if not str(index.meta.get("CREATOR")).startswith("ctapipe_3dmodel"):
        raise ValueError("another program has written it")
    significances = index.columns.get(_SIGNIFICANCE_COLUMN, np.full(len(index), np.nan))
    return dict(zip(index["OBS_ID"].tolist(), significances.tolist(), strict=True))


def _build_hdu_index(runs: list[StoredRun]) -> Table:
    rows = []
    for run in runs:
        obs_id = run.header["OBS_ID"]
        for hdu_type, hdu_class, name in run.extensions:
            rows.append((obs_id, hdu_type, hdu_class, ".", get_run_file_name(obs_id), name))
    return Table(rows=rows or None, names=_HDU_INDEX_COLUMNS, dtype=[int, str, str, str, str, str])


def _build_observation_index(runs: list[StoredRun]) -> Table:
    index = Table()
    for keyword, (column_type, unit) in _HEADER_COLUMNS.items():
        index[keyword] = np.array([run.header[keyword] for run in runs], column_type)
        index[keyword].unit = unit
    index["EVENT_COUNT"] = np.array([run.header["NAXIS2"] for run in runs], int)
    index[_SIGNIFICANCE_COLUMN] = np.array([run.significance for run in runs], float)
    return index


def _write_index(path: Path, table: Table, kind: str, cards: dict[str, object]) -> None:
    hdu = fits.BinTableHDU(table, name=f"{kind}_INDEX")
    hdu.header.update(GADF_CARDS | TIME_CARDS | cards, HDUCLAS1="INDEX", HDUCLAS2=kind)
    write_fits(path, fits.HDUList([fits.PrimaryHDU(), hdu]))
