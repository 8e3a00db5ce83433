"""Where an array stands: the ground's altitude, and the Earth's field there."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import astropy.units as u
import numpy as np
from astropy.coordinates import EarthLocation
from astropy.coordinates.erfa_astrom import ErfaAstromInterpolator, erfa_astrom
from astropy.utils import iers
from ctapipe.core import ToolConfigurationError
from ctapipe.instrument import SubarrayDescription

from .hess import hess_site

GeomagneticField = tuple[float, ...]
UNKNOWN_FIELD: GeomagneticField = (math.nan,) * 3
#: Latitude and longitude in degrees, and the field towards north, west and up in µT, as
#: simulations of each site take it. A few microtesla, or the declination, change nothing.
_FIELDS = {
    "H.E.S.S.": (hess_site().lat.deg, hess_site().lon.deg, (12.5, 0.0, 25.9)),
    "La Palma": (28.76, -17.89, (30.6, 0.0, -23.6)),
    "Paranal": (-24.68, -70.32, (21.0, 0.0, 9.0)),
    "Mount Hopkins": (31.68, -110.95, (25.0, 0.0, -41.0)),
}
_SAME_SITE = 200 * u.km


def is_near(site: EarthLocation, other: EarthLocation) -> bool:
    """Tell whether two places share their air and their field."""
    apart = u.Quantity(site.geocentric) - u.Quantity(other.geocentric)
    return bool(np.linalg.norm(apart) < _SAME_SITE)


def field_at(site: EarthLocation) -> GeomagneticField:
    """Return the field of a known site; NaN elsewhere."""
    for latitude, longitude, field in _FIELDS.values():
        if is_near(site, EarthLocation(lat=latitude * u.deg, lon=longitude * u.deg)):
            return field
    return UNKNOWN_FIELD


def simulated_field(
    total: u.Quantity, inclination: u.Quantity, declination: u.Quantity
) -> GeomagneticField:
    """Return the field of a simulation's header; NaN if that leaves it open."""
    strength, dip = float(total.to_value(u.uT)), float(inclination.to_value(u.rad))
    east, level = float(np.nan_to_num(declination.to_value(u.rad))), strength * np.cos(dip)
    return float(level * np.cos(east)), float(-level * np.sin(east)), float(-strength * np.sin(dip))


def _is_placeholder(site: EarthLocation) -> bool:
    """Tell whether a location is the one that ctapipe gives a file which has none."""
    return not (max(abs(site.lat.deg), abs(site.lon.deg)) > 1e-6 or abs(site.height) > 0.01 * u.m)


def simulated_altitude(altitudes: Iterable[u.Quantity]) -> float | None:
    """Return the altitude on which a file's simulation runs agree, if there is one."""
    known = [value for altitude in altitudes if np.isfinite(value := altitude.to_value(u.m))]
    return float(known[0]) if known and np.ptp(known) < 1 else None


def ground_altitude(
    subarray: SubarrayDescription, stated: float | None, simulated: float | None
) -> float:
    """Return the altitude of z = 0: the user's, else the subarray's, else the simulation's."""
    if stated is not None:
        return stated
    if not _is_placeholder(subarray.reference_location):
        # Geodetic heights carry rounding noise from their way through x, y and z.
        return round(float(subarray.reference_location.height.to_value(u.m)), 3)
    if simulated is None:
        raise ToolConfigurationError(
            "The subarray does not say where it stands (latitude 0, longitude 0, height 0), and "
            "no simulation's header does. Set ShowerModel3DReconstructor.ground_altitude to the "
            "site's altitude, such as '1800 m'."
        )
    return simulated


@contextmanager
def offline_sky() -> Iterator[None]:
    """Transform coordinates quickly, and with the Earth's rotation as astropy has it installed."""
    with (
        iers.conf.set_temp("auto_download", False),
        iers.conf.set_temp("auto_max_age", None),
        iers.conf.set_temp("iers_degraded_accuracy", "warn"),
        erfa_astrom.set(ErfaAstromInterpolator(300 * u.s)),
    ):
        yield
