"""The files of a GADF data store: one for each run, and the two index tables."""

from collections.abc import Sequence
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import QTable, Table

from .. import __version__
from ..io.atomic import write_fits
from .run import EPOCH, Run

INDICES = "hdu-index.fits.gz", "obs-index.fits.gz"
_GADF = {
    "HDUCLASS": "GADF",
    "HDUDOC": "https://github.com/open-gamma-ray-astro/gamma-astro-data-formats",
    "HDUVERS": "0.3",
    "CREATOR": f"ctapipe_3dmodel {__version__}",
}
_CLOCK = {
    "MJDREFI": int(EPOCH.mjd),
    "MJDREFF": 0.0,
    "TIMEUNIT": "s",
    "TIMESYS": "TT",
    "TIMEREF": "LOCAL",
}
#: The columns of the index of runs, which are header cards of their events too.
_UNITS = {
    "OBS_ID": None,
    **dict.fromkeys(("RA_PNT", "DEC_PNT", "ALT_PNT", "AZ_PNT", "ZEN_PNT"), u.deg),
    **dict.fromkeys(("TSTART", "TSTOP", "ONTIME", "LIVETIME"), u.s),
    "DEADC": None,
}


def file_name(run: Run) -> str:
    """Return the name of a run's file."""
    return f"run_{run.obs_id}.fits.gz"


def _summary(run: Run) -> dict[str, float]:
    on_time, at = float(np.diff(run.intervals).sum()), run.horizontal
    angles = (own.deg for own in (run.pointing.ra, run.pointing.dec, at.alt, at.az, at.zen))
    times = run.intervals[0, 0], run.intervals[-1, 1], on_time, run.live_time
    return dict(zip(_UNITS, (run.obs_id, *angles, *times, run.live_time / on_time), strict=True))


def _hdu(table: Table, name: str, *cards: dict) -> fits.BinTableHDU:
    hdu = fits.BinTableHDU(table, name=name)
    for own in (_GADF, *cards):
        hdu.header.update(own)
    return hdu


def write_run(folder: Path, run: Run) -> None:
    """Write a run's events, good time intervals and IRFs."""
    site, array = (
        run.subarray.reference_location.geodetic,
        run.subarray.name.encode("ascii", "replace").decode(),
    )
    (first, begun), (last, ended) = (
        t.split() for t in (EPOCH + run.intervals[[0, -1], [0, 1]] * u.s).utc.iso
    )
    cards = {
        **{"HDUCLAS1": "EVENTS", "OBS_MODE": "POINTING", "RADESYS": "ICRS", "EQUINOX": 2000.0},
        **{
            "ORIGIN": array,
            "TELESCOP": array,
            "INSTRUME": array,
            "N_TELS": len(run.irfs.provenance.tel_ids),
        },
        **{"GEOLON": site.lon.deg, "GEOLAT": site.lat.deg, "ALTITUDE": site.height.to_value(u.m)},
        **{"DATE-OBS": first, "TIME-OBS": begun, "DATE-END": last, "TIME-END": ended},
    }
    events = _hdu(run.events, "EVENTS", cards, _CLOCK, _summary(run), run.cards)
    for text in run.warnings:
        events.header.add_comment(text.replace("°", " deg").encode("ascii", "replace").decode())
    intervals = _hdu(
        QTable(run.intervals * u.s, names=("START", "STOP")), "GTI", {"HDUCLAS1": "GTI"}, _CLOCK
    )
    responses = [hdu.copy() for hdu in run.irfs.hdus.values()]
    for hdu in responses:
        hdu.header.update(OBS_ID=run.obs_id, TELESCOP=array)
    write_fits(
        folder / file_name(run), fits.HDUList([fits.PrimaryHDU(), events, intervals, *responses])
    )


def write_indices(folder: Path, runs: Sequence[Run]) -> None:
    """Write the two tables by which gammapy finds the runs."""
    rows = []
    for run in runs:
        parts = [("events", "events", "EVENTS"), ("gti", "gti", "GTI")]
        parts += [(k, hdu.header["HDUCLAS4"].lower(), hdu.name) for k, hdu in run.irfs.hdus.items()]
        rows += [(run.obs_id, kind, form, ".", file_name(run), name) for kind, form, name in parts]
    names = "OBS_ID", "HDU_TYPE", "HDU_CLASS", "FILE_DIR", "FILE_NAME", "HDU_NAME"
    hdus = Table(rows=rows or None, names=names, dtype=[int, *[str] * 5])
    listed = Table(
        rows=[list(_summary(run).values()) for run in runs] or None,
        names=list(_UNITS),
        units=_UNITS,
        dtype=[int, *[float] * (len(_UNITS) - 1)],
    )
    for name, table, kind in zip(INDICES, (hdus, listed), ("HDU", "OBS"), strict=True):
        index = _hdu(table, f"{kind}_INDEX", {"HDUCLAS1": "INDEX", "HDUCLAS2": kind}, _CLOCK)
        write_fits(folder / name, fits.HDUList([fits.PrimaryHDU(), index]))
