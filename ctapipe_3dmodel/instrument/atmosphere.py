"""Which atmosphere a reconstruction uses, and its table for the core."""

import codecs
import logging
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.coordinates import EarthLocation
from astropy.table import QTable
from ctapipe.atmosphere import AtmosphereDensityProfile, TableAtmosphereDensityProfile
from ctapipe.core import Provenance, ToolConfigurationError

from ..core.geometry.atmosphere_table import ALTITUDES, AtmosphereTable
from ..resources import RESOURCES
from .hess import hess_site
from .site import is_near

NAMIBIA = RESOURCES / "atmosphere_namibia.ecsv"
_UNITS = {"height": u.m, "density": u.g / u.cm**3, "column_density": u.g / u.cm**2}
#: A table must span these altitudes, in metres; beyond them it is continued.
_LOWEST, _HIGHEST = 5000.0, 20_000.0
#: Air at 10 km lies well within these densities, in g/cm³.
_PLAUSIBLE = 1e-4, 2e-3


def _parse(path: Path) -> QTable:
    if {".fits", ".fit"} & set(path.suffixes):
        return QTable.read(path, format="fits")
    raw = path.read_bytes()
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    lines = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace").strip().splitlines()
    return QTable.read(lines, format="ascii.ecsv")


def _checked(table: QTable) -> QTable:
    """Return a table in ctapipe's form, or raise a ValueError that says what is wrong."""
    columns = {}
    for name, unit in _UNITS.items():
        if name not in table.colnames:
            if name == "column_density":
                continue
            raise ValueError(f"it has no column {name!r}, only {table.colnames}")
        if table[name].unit is None or not unit.is_equivalent(table[name].unit):
            raise ValueError(f"column {name!r} needs a unit such as '{unit}'")
        values = table[name].to_value(unit)
        columns[name] = np.asarray(values.filled(np.nan) if hasattr(values, "mask") else values)
        if not np.isfinite(columns[name]).all():
            raise ValueError(f"column {name!r} has a value that is missing or not finite")
    order = np.argsort(columns["height"])
    order = order[columns["density"][order] > 0]
    columns = {name: values[order] for name, values in columns.items()}

    height, density = columns["height"], columns["density"]
    if len(height) < 4 or height[0] > _LOWEST or height[-1] < _HIGHEST:
        raise ValueError(
            f"it needs four or more heights, from {_LOWEST:g} m to {_HIGHEST:g} m at least"
        )
    if (np.diff(height) <= 0).any() or (np.diff(density) >= 0).any():
        raise ValueError("the density must fall from each height to the next")
    if not _PLAUSIBLE[0] < np.interp(10_000, height, density) < _PLAUSIBLE[1]:
        raise ValueError("the density at 10 km is not that of air; check the units")
    if "column_density" not in columns:
        # Exponential within each layer, and above the last.
        scale = 100 * np.diff(height) / -np.diff(np.log(density))
        layers = np.append(-np.diff(density) * scale, density[-1] * scale[-1])
        columns["column_density"] = np.cumsum(layers[::-1])[::-1]
    return QTable({name: values * _UNITS[name] for name, values in columns.items()})


def read_profile(path: Path) -> AtmosphereDensityProfile:
    """Read an ECSV or FITS table of height, density and, optionally, column_density."""
    try:
        return TableAtmosphereDensityProfile(_checked(_parse(path)))
    except Exception as error:  # astropy's readers raise many kinds
        raise ToolConfigurationError(
            f"Cannot use the atmosphere_file {path}: {error}. It must be an ECSV or FITS table "
            "with the columns height and density, with units; ctapipe-3dmodel-quickstart "
            "writes an example."
        ) from error


def _continued(values: np.ndarray) -> np.ndarray:
    """Return ln of a sampled profile, continued as a straight line where it is unknown."""
    known = np.flatnonzero(np.isfinite(values) & (values > 0))
    if len(known) < 2:
        raise ToolConfigurationError("The atmosphere profile is empty. Set atmosphere_file.")
    log = np.log(values[known])
    places = np.arange(len(values))
    below, above = np.minimum(places - known[0], 0), np.maximum(places - known[-1], 0)
    return np.interp(places, known, log) + below * (log[1] - log[0]) + above * (log[-1] - log[-2])


def build_atmosphere_table(
    site: EarthLocation,
    ground: float,
    from_input: AtmosphereDensityProfile | None,
    path: Path | None,
    from_calibration: AtmosphereTable | None,
    is_simulation: bool,
    log: logging.Logger,
) -> tuple[AtmosphereTable, str]:
    """Return the user's atmosphere, else the input's, the calibration's or the Namibian one.

    The second is its name.
    """
    if path is not None:
        profile, name = read_profile(path), path.name
        if Provenance().current_activity is not None:
            Provenance().add_input_file(path, role="atmosphere", add_meta=False)
    elif isinstance(from_input, AtmosphereDensityProfile):
        profile, name = from_input, "input"
    elif from_calibration is not None:
        if is_simulation:
            log.warning("The simulation has lost its atmosphere. Using that of the calibration.")
        return from_calibration._replace(ground=float(ground)), "calibration"
    else:
        profile, name = read_profile(NAMIBIA), "built-in Namibia"
        if is_simulation or not is_near(site, hess_site()):
            doubt = (
                "The simulation has lost its atmosphere, as some merged files do"
                if is_simulation
                else f"The input has no atmosphere, and the array (latitude {site.lat.deg:.2f}°, "
                f"longitude {site.lon.deg:.2f}°) is not at H.E.S.S"
            )
            log.warning(
                "%s. Using the built-in Namibian profile, which the column atmosphere records: "
                "slant_depth, omega and what follows from them may be biased. Set atmosphere_file "
                "to the right table.",
                doubt,
            )
    log_density = _continued(profile(ALTITUDES * u.m).to_value(u.g / u.cm**2 / u.m))
    log_depth = _continued(profile.integral(ALTITUDES * u.m).to_value(u.g / u.cm**2))
    return AtmosphereTable(log_density, log_depth, float(ground)), name
