"""Choose the density profile of the atmosphere, and tabulate it for the subpackage ``core``.

The fit reads the logarithms of the density and of the vertical depth on a fixed grid of altitudes
above sea level. Where a profile ends before that grid does, it is extrapolated exponentially.
"""

import logging
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.coordinates import EarthLocation
from ctapipe.atmosphere import AtmosphereDensityProfile
from ctapipe.core import ToolConfigurationError

from ..core.geometry.atmosphere_table import ALTITUDES, AtmosphereTable
from ..resources import RESOURCES
from .atmosphere_file import read_atmosphere_file
from .hess import get_hess_site
from .site import is_same_site

#: The built-in profile: the average atmosphere above Windhoek, near the H.E.S.S. site.
_BUILT_IN_PROFILE = RESOURCES / "atmosphere_namibia.ecsv"


def choose_atmosphere(
    *,
    atmosphere_file: Path | None,
    input_profile: AtmosphereDensityProfile | None,
    calibration_table: AtmosphereTable | None,
    site: EarthLocation,
    ground_altitude: float,
    is_simulation: bool,
    log: logging.Logger,
) -> tuple[AtmosphereTable, str]:
    """Choose the first atmosphere that is given, or else the built-in one, and tabulate it.

    Parameters
    ----------
    atmosphere_file
        The first choice: the table that the user has named.
    input_profile
        The second choice: the profile that comes with the input.
    calibration_table
        The third choice: the atmosphere in which the calibration's showers were simulated.
    site
        The location of the array. Far from H.E.S.S., the built-in profile gives a warning.
    ground_altitude
        The altitude of the ground frame's z = 0 above sea level, in metres.
    is_simulation
        Whether the input is a Monte Carlo simulation. Such an input should bring its own profile,
        so the calibration's atmosphere and the built-in one then give a warning.
    log
        The logger for these warnings.

    Returns
    -------
    table : AtmosphereTable
        The atmosphere, as the fit reads it.
    name : str
        Its origin, for the DL2 column ``atmosphere``.

    Raises
    ------
    ctapipe.core.ToolConfigurationError
        If the chosen file or profile cannot be used.
    """
    if atmosphere_file is not None:
        profile = read_atmosphere_file(atmosphere_file)
        return _tabulate_profile(profile, ground_altitude), atmosphere_file.name

    # A missing profile is not always None: ctapipe's SimTelEventSource may give an empty list.
    if isinstance(input_profile, AtmosphereDensityProfile):
        return _tabulate_profile(input_profile, ground_altitude), "input"

    if calibration_table is not None:
        if is_simulation:
            log.warning("The simulation has lost its atmosphere. Using that of the calibration.")
        return calibration_table._replace(ground=float(ground_altitude)), "calibration"

    _warn_if_built_in_profile_is_doubtful(site, is_simulation, log)
    profile = read_atmosphere_file(_BUILT_IN_PROFILE)
    return _tabulate_profile(profile, ground_altitude), "built-in Namibia"


def _warn_if_built_in_profile_is_doubtful(
    site: EarthLocation, is_simulation: bool, log: logging.Logger
) -> None:
    if is_simulation:
        reason = "The simulation has lost its atmosphere, as some merged files do"
    elif not is_same_site(site, get_hess_site()):
        reason = (
            f"The input has no atmosphere, and the array (latitude {site.lat.deg:.2f}°, "
            f"longitude {site.lon.deg:.2f}°) is not at H.E.S.S"
        )
    else:
        return
    log.warning(
        "%s. Using the built-in Namibian profile, as the column atmosphere records. slant_depth, "
        "omega and the results that depend on them may be biased. Set atmosphere_file to a table "
        "for your site.",
        reason,
    )


def _tabulate_profile(profile: AtmosphereDensityProfile, ground_altitude: float) -> AtmosphereTable:
    altitudes = ALTITUDES * u.m
    # The fit measures depths in g/cm² and lengths in metres, which gives the density this unit.
    density = profile(altitudes).to_value(u.g / u.cm**2 / u.m)
    vertical_depth = profile.integral(altitudes).to_value(u.g / u.cm**2)
    log_density = _take_log_and_fill_gaps(density)
    log_depth = _take_log_and_fill_gaps(vertical_depth)
    return AtmosphereTable(log_density, log_depth, float(ground_altitude))


def _take_log_and_fill_gaps(values: np.ndarray) -> np.ndarray:
    """Return the logarithm of a sampled profile, continued linearly where it is not defined."""
    known_indices = np.flatnonzero(np.isfinite(values) & (values > 0))
    if len(known_indices) < 2:
        raise ToolConfigurationError("The atmosphere profile is empty. Set atmosphere_file.")
    known_logs = np.log(values[known_indices])
    indices = np.arange(len(values))

    # np.interp fills the inner gaps, and repeats the outermost values beyond them.
    interpolated = np.interp(indices, known_indices, known_logs)
    steps_below = np.minimum(indices - known_indices[0], 0)
    steps_above = np.maximum(indices - known_indices[-1], 0)
    bottom_slope = known_logs[1] - known_logs[0]
    top_slope = known_logs[-1] - known_logs[-2]
    return interpolated + steps_below * bottom_slope + steps_above * top_slope
