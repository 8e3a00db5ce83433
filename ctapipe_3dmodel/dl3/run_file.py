"""The FITS file of one run: its events, its good time intervals and its IRFs."""

from pathlib import Path

import astropy.units as u
from astropy.io import fits
from astropy.table import QTable

from ..good_time.run_record import EPOCH, to_astropy_time
from ..io.atomic import write_fits
from ..irf.irf_file import GADF_CARDS, to_fits_text
from .run import Run

#: The cards that define the time scale of all times in a store.
TIME_CARDS = {
    "MJDREFI": int(EPOCH.mjd),
    "MJDREFF": 0.0,
    "TIMEUNIT": "s",
    "TIMESYS": "TT",
    "TIMEREF": "LOCAL",
}


def get_run_file_name(obs_id: int) -> str:
    """Return the name of a run's file within a store."""
    return f"run_{obs_id}.fits.gz"


def write_run_file(folder: Path, run: Run) -> Path:
    """Write the file of a run, and return its path. An existing file is replaced."""
    events = fits.BinTableHDU(run.events, name="EVENTS")
    events.header.update(GADF_CARDS, HDUCLAS1="EVENTS")
    for cards in (_describe_array(run), _describe_pointing(run), _describe_times(run)):
        events.header.update(cards)
    events.header.update(_describe_origin(run))
    for warning in run.warnings:
        events.header.add_comment(to_fits_text(warning))

    intervals = run.good_time.intervals
    gti_table = QTable({"START": intervals.starts * u.s, "STOP": intervals.stops * u.s})
    gti = fits.BinTableHDU(gti_table, name="GTI")
    gti.header.update(GADF_CARDS | TIME_CARDS, HDUCLAS1="GTI")

    path = folder / get_run_file_name(run.obs_id)
    write_fits(path, fits.HDUList([fits.PrimaryHDU(), events, gti, *_copy_irfs(run)]))
    return path


def _compute_live_fraction(run: Run) -> float:
    return run.good_time.live_time / run.good_time.intervals.duration


def _describe_array(run: Run) -> dict[str, object]:
    name = to_fits_text(run.subarray.name)
    site = run.subarray.reference_location.geodetic
    return {
        "OBS_ID": run.obs_id,
        "ORIGIN": name,
        "TELESCOP": name,
        "INSTRUME": name,
        "N_TELS": len(run.provenance.tel_ids),
        "GEOLON": site.lon.deg,
        "GEOLAT": site.lat.deg,
        "ALTITUDE": site.height.to_value(u.m),
    }


def _describe_pointing(run: Run) -> dict[str, object]:
    return {
        "OBS_MODE": "POINTING",
        # GADF asks for the first spelling, and the FITS standard for the second.
        "RADECSYS": "ICRS",
        "RADESYS": "ICRS",
        "EQUINOX": 2000.0,
        "RA_PNT": run.pointing.ra.deg,
        "DEC_PNT": run.pointing.dec.deg,
        "ALT_PNT": run.horizontal_pointing.alt.deg,
        "AZ_PNT": run.horizontal_pointing.az.deg,
        "ZEN_PNT": run.horizontal_pointing.zen.deg,
    }


def _describe_times(run: Run) -> dict[str, object]:
    intervals = run.good_time.intervals
    # Like all times of the file, the dates are on the scale that TIMESYS names.
    start_date, start_time = to_astropy_time(intervals.starts[0]).tt.iso.split()
    stop_date, stop_time = to_astropy_time(intervals.stops[-1]).tt.iso.split()
    return TIME_CARDS | {
        "TSTART": intervals.starts[0],
        "TSTOP": intervals.stops[-1],
        "ONTIME": intervals.duration,
        "LIVETIME": run.good_time.live_time,
        "DEADC": _compute_live_fraction(run),
        "DATE-OBS": start_date,
        "TIME-OBS": start_time,
        "DATE-END": stop_date,
        "TIME-END": stop_time,
    }


def _describe_origin(run: Run) -> dict[str, object]:
    """Return our own cards, which record how the file was made."""
    options = run.good_time_options
    dead_time_source = "estimated" if options.dead_time is None else "stated"
    return run.provenance.to_cards() | {
        "ONTIMSRC": (run.span_source, "origin of the run's start and stop"),
        "AUTOCUTS": (options.automatic_cuts, "whether bad time was cut automatically"),
        "USERGTI": (options.user_intervals is not None, "whether the user gave intervals"),
        "DEADSRC": (dead_time_source, "from the intervals, or by the user"),
        "DEADEVT": (run.good_time.dead_time, "[s] dead time after each event"),
        "TRGRATE": (run.good_time.shower_rate, "[Hz] shower triggers per live time"),
        "IRFFILE": to_fits_text(run.irfs.path.name),
        "N_WARN": (len(run.warnings), "number of warnings in the comments"),
    }


def _copy_irfs(run: Run) -> list[fits.BinTableHDU]:
    hdus = {hdu_type: hdu.copy() for hdu_type, hdu in run.irfs.hdus.items()}
    for hdu in hdus.values():
        hdu.header.update(GADF_CARDS, OBS_ID=run.obs_id, TELESCOP=to_fits_text(run.subarray.name))
    if "bkg" in hdus:
        # The IRF file has the rate per live time, but GADF defines it per observation time.
        hdus["bkg"].data["BKG"] *= _compute_live_fraction(run)
    return list(hdus.values())
