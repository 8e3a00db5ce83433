"""The parametrised telescopes and arrays of the project's simulations."""

from functools import cache
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from ctapipe import instrument as inst
from ctapipe.coordinates import CameraFrame
from scipy.spatial import cKDTree

#: The site's altitude; the samples of a trace, one a nanosecond; the unit of stored times.
SITE_M, N_SAMPLES, TICK_NS = 1800.0, 40, 0.4


class Kind(NamedTuple):
    """A type of telescope."""

    n_pixels: int
    pitch_m: float
    turn_deg: float  # of the pixel rows
    focal_m: float
    mirror_m2: float
    pulse_ns: float  # standard deviation
    nsb_ghz: float  # NSB photoelectrons in a pixel, on a dark night
    saturation_pe: float


KINDS = {
    "HESS-I": Kind(960, 0.042, 0, 15.0, 107, 1.5, 0.10, 2000),
    "HESS-II": Kind(1764, 0.050, 0, 36.0, 614, 2.0, 0.25, 4000),
    "LARGE": Kind(1855, 0.050, 10.9, 29.3, 386, 1.3, 0.25, 4000),
    "MEDIUM": Kind(1855, 0.050, 19.1, 16.4, 106, 1.5, 0.22, 4000),
}
#: North, west and up in metres; telescope ids count from 1.
ARRAYS = {
    "hess": [
        ("HESS-I", p)
        for p in [
            (-0.16, -85.04, 10.97),
            (85.07, -0.37, 10.33),
            (0.24, 85.04, 9.18),
            (-85.04, 0.28, 9.52),
        ]
    ]
    + [("HESS-II", (0, 0, 20.5))],
    "wide": [("LARGE", p) for p in [(-71, -52, 43), (-35, 66, 32), (75, 50, 28.7), (31, -65, 32)]]
    + [
        ("MEDIUM", p)
        for p in [
            (-212, 6, 50.3),
            (-153, 169, 24),
            (27, 190, 11.7),
            (176, 159, 9.7),
            (139, -28, 19.5),
            (124, -138, 27.3),
            (-74, -200, 54.3),
            (1, 0, 24.7),
            (-214, -122, 75.4),
        ]
    ],
}


def pixel_centres(name: str) -> np.ndarray:
    """Return x and y of a camera's pixels, in metres."""
    kind = KINDS[name]
    if name == "HESS-I":
        return (
            kind.pitch_m
            * np.array(
                [
                    (
                        15.75 - 4 * i - column - row % 2 / 2,
                        (2 * n - 0.5 - 4 * j - row) * np.sqrt(3) / 2,
                    )
                    for i, n in enumerate([5, 7, 9, 9, 9, 9, 7, 5])
                    for j in range(n)
                    for row in range(4)
                    for column in range(4)
                ]
            ).T
        )
    row, column = np.mgrid[-30:31, -45:46].reshape(2, -1)
    points = column + row * np.exp(1j * np.pi / 3)
    points = points[
        np.sort(np.argsort(np.round(np.abs(points), 6), kind="stable")[: kind.n_pixels])
    ]
    points = kind.pitch_m * points * np.exp(1j * np.radians(kind.turn_deg))
    return np.array([points.real, points.imag])


@cache
def telescope(name: str) -> inst.TelescopeDescription:
    """Return ctapipe's description of a type."""
    kind, (x, y) = KINDS[name], pixel_centres(name)
    focal = kind.focal_m * u.m
    geometry = inst.CameraGeometry(
        name,
        np.arange(len(x)),
        x * u.m,
        y * u.m,
        np.full(len(x), kind.pitch_m**2 * np.sqrt(3) / 2) * u.m**2,
        inst.PixelShape.HEXAGON,
        pix_rotation=kind.turn_deg * u.deg,
        frame=CameraFrame(focal_length=focal),
    )
    pulse = np.exp(-0.5 * ((np.arange(0, 24, 0.25) - 10) / kind.pulse_ns) ** 2)
    readout = inst.CameraReadout(name, 1 * u.GHz, pulse[None], 0.25 * u.ns, 1, len(x), N_SAMPLES)
    large = kind.mirror_m2 > 200
    optics = inst.OpticsDescription(
        name,
        inst.SizeType.LST if large else inst.SizeType.MST,
        1,
        focal,
        focal,
        kind.mirror_m2 * u.m**2,
        380,
        inst.ReflectorShape.PARABOLIC if large else inst.ReflectorShape.DAVIES_COTTON,
    )
    return inst.TelescopeDescription(name, optics, inst.CameraDescription(name, geometry, readout))


def coarse(name: str, pixel_deg: float, share: float) -> str:
    """Add a type with another's field of view, larger pixels and a share of its mirror."""
    fine = KINDS[name]
    pitch = np.radians(pixel_deg) * fine.focal_m
    ratio = (pitch / fine.pitch_m) ** 2
    KINDS[f"{name}-COARSE"] = fine._replace(
        n_pixels=int(0.9 * fine.n_pixels / ratio),
        pitch_m=pitch,
        mirror_m2=share * fine.mirror_m2,
        nsb_ghz=share * ratio * fine.nsb_ghz,
    )
    return f"{name}-COARSE"


@cache
def _tree(name: str) -> cKDTree:
    return cKDTree(pixel_centres(name).T)


def rebinned(fine: str, name: str, image: Any, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Return the lit pixels of an image, with count, time and spread, as a coarse type has them."""
    (pixel, count, time, spread), kind = image, KINDS[name]
    own = np.repeat(
        np.arange(len(pixel)), rng.binomial(count, kind.mirror_m2 / KINDS[fine].mirror_m2)
    )
    places = _tree(fine).data[pixel[own]] + rng.normal(0, 0.26 * KINDS[fine].pitch_m, (len(own), 2))
    found = _tree(name).query(places, distance_upper_bound=kind.pitch_m / np.sqrt(3))[1]
    times = rng.normal(time[own], spread[own])
    n, first, second = (
        np.bincount(found, times**k, kind.n_pixels)[: kind.n_pixels] for k in range(3)
    )
    lit = np.flatnonzero(n)
    mean = first[lit] / n[lit]
    return lit, n[lit].astype(int), mean, np.sqrt(np.maximum(second[lit] / n[lit] - mean**2, 0))
