"""The site of an array: its altitude, its geomagnetic field, and its view of the sky.

Altitudes are in metres above sea level. A geomagnetic field is given by its components towards
north, west and up, which are the axes of ctapipe's ``GroundFrame``, in µT.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import EarthLocation
from astropy.coordinates.erfa_astrom import ErfaAstromInterpolator, erfa_astrom
from astropy.utils import iers
from ctapipe.core import ToolConfigurationError

from .hess import HESS_LATITUDE, HESS_LONGITUDE

#: The components of a geomagnetic field towards north, west and up, in µT.
GeomagneticField = tuple[float, ...]
#: The value that stands for a field that is not known.
UNKNOWN_FIELD: GeomagneticField = (math.nan, math.nan, math.nan)


class _KnownSite(NamedTuple):
    latitude: u.Quantity
    longitude: u.Quantity
    field: GeomagneticField


#: Observatories, with the field that Monte Carlo simulations of each site use. The declination is
#: left out: neither it nor an error of a few µT makes a difference to the reconstruction.
_KNOWN_SITES = {
    "H.E.S.S.": _KnownSite(HESS_LATITUDE, HESS_LONGITUDE, (12.5, 0.0, 25.9)),
    "La Palma": _KnownSite(28.76 * u.deg, -17.89 * u.deg, (30.6, 0.0, -23.6)),
    "Paranal": _KnownSite(-24.68 * u.deg, -70.32 * u.deg, (21.0, 0.0, 9.0)),
    "Mount Hopkins": _KnownSite(31.68 * u.deg, -110.95 * u.deg, (25.0, 0.0, -41.0)),
}
#: Places within this distance are taken to share their atmosphere and their geomagnetic field.
#: It is a chosen value, far above the size of an array and far below the distance between sites.
_SAME_SITE_DISTANCE = 200 * u.km

#: ctapipe places a subarray without a location at latitude 0, longitude 0 and height 0. A latitude
#: or longitude counts as 0 up to this angle, which allows for rounding errors.
_ZERO_ANGLE_TOLERANCE = 1e-6 * u.deg
#: The same tolerance for the height.
_ZERO_HEIGHT_TOLERANCE = 0.01 * u.m
#: Simulation runs agree on their altitude if they differ by less than this chosen value, in metres.
_SAME_ALTITUDE_TOLERANCE = 1.0
#: The interval at which astropy computes the slowly changing terms of a transform to the sky, such
#: as precession and aberration. It interpolates in between. A shorter one would be slower.
_ASTROMETRY_INTERVAL = 300 * u.s


def choose_ground_altitude(
    site: EarthLocation, user_altitude: float | None, simulation_altitude: float | None
) -> float:
    """Choose the altitude of the ground frame's z = 0.

    Parameters
    ----------
    site
        The reference location of the subarray.
    user_altitude
        The trait ``ground_altitude`` in metres, or None if it is not set.
    simulation_altitude
        The observation level of the simulation in metres, or None if there is none.

    Returns
    -------
    float
        In metres: the user's altitude, else the height of the site, else the simulation's.

    Raises
    ------
    ctapipe.core.ToolConfigurationError
        If none of the three is known.
    """
    if user_altitude is not None:
        return user_altitude
    if not _is_placeholder(site):
        # astropy stores a location as geocentric x, y and z, which leaves rounding errors in its
        # height. Rounding to millimetres removes them.
        return round(float(site.height.to_value(u.m)), 3)
    if simulation_altitude is None:
        raise ToolConfigurationError(
            "The subarray does not say where it stands (latitude 0, longitude 0, height 0), and "
            "no simulation header gives the altitude. Set "
            "ShowerModel3DReconstructor.ground_altitude to the site's altitude, such as '1800 m'."
        )
    return simulation_altitude


def find_simulated_altitude(altitudes: Iterable[u.Quantity]) -> float | None:
    """Find the altitude on which the simulation runs of a file agree.

    Parameters
    ----------
    altitudes
        The ``prod_site_alt`` of each run. Those that are NaN are ignored.

    Returns
    -------
    float or None
        The altitude in metres; None if no run gives one, or if the runs disagree.
    """
    metres = [altitude.to_value(u.m) for altitude in altitudes]
    known = [value for value in metres if np.isfinite(value)]
    if known and np.ptp(known) < _SAME_ALTITUDE_TOLERANCE:
        return float(known[0])
    return None


def is_same_site(first: EarthLocation, second: EarthLocation) -> bool:
    """Tell whether two places are near enough to share their atmosphere and geomagnetic field."""
    separation = u.Quantity(first.geocentric) - u.Quantity(second.geocentric)
    return bool(np.linalg.norm(separation) < _SAME_SITE_DISTANCE)


def look_up_site_field(site: EarthLocation) -> GeomagneticField:
    """Look up the geomagnetic field of an observatory.

    Parameters
    ----------
    site
        The reference location of the subarray.

    Returns
    -------
    tuple of float
        The field towards north, west and up, in µT; NaN unless the site is near a known one.
    """
    for known_site in _KNOWN_SITES.values():
        location = EarthLocation(lat=known_site.latitude, lon=known_site.longitude)
        if is_same_site(site, location):
            return known_site.field
    return UNKNOWN_FIELD


def convert_header_field(
    total: u.Quantity, inclination: u.Quantity, declination: u.Quantity
) -> GeomagneticField:
    """Convert the geomagnetic field of a simulation header to its components.

    Parameters
    ----------
    total
        The strength of the field.
    inclination
        Its angle to the horizontal plane, positive if it points downwards.
    declination
        The angle of its horizontal part from north towards east. NaN is taken as 0.

    Returns
    -------
    tuple of float
        The field towards north, west and up, in µT; NaN if the header lacks one of the first two.
    """
    strength = float(total.to_value(u.uT))
    inclination_rad = float(inclination.to_value(u.rad))
    declination_rad = float(np.nan_to_num(declination.to_value(u.rad)))
    horizontal = strength * np.cos(inclination_rad)
    north = horizontal * np.cos(declination_rad)
    west = -horizontal * np.sin(declination_rad)
    up = -strength * np.sin(inclination_rad)
    return float(north), float(west), float(up)


@contextmanager
def offline_sky_transforms() -> Iterator[None]:
    """Make astropy's transforms between ``AltAz`` and the sky fast, and free of downloads.

    Within this context, astropy uses its installed table of the Earth's rotation however old that
    is, and only warns about times beyond its end.
    """
    with (
        iers.conf.set_temp("auto_download", False),
        iers.conf.set_temp("auto_max_age", None),
        iers.conf.set_temp("iers_degraded_accuracy", "warn"),
        erfa_astrom.set(ErfaAstromInterpolator(_ASTROMETRY_INTERVAL)),
    ):
        yield


def _is_placeholder(site: EarthLocation) -> bool:
    """Tell whether a location is the one that ctapipe gives to a subarray that has none."""
    is_located = (
        abs(site.lat) > _ZERO_ANGLE_TOLERANCE
        or abs(site.lon) > _ZERO_ANGLE_TOLERANCE
        or abs(site.height) > _ZERO_HEIGHT_TOLERANCE
    )
    return not is_located
