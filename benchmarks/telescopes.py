"""The parametrised telescopes and arrays of the project's Monte Carlo simulations.

The values resemble H.E.S.S. and the northern site of CTAO. They are not those collaborations'
own simulation models.
"""

from functools import cache
from typing import NamedTuple

import astropy.units as u
import numpy as np
from ctapipe import instrument
from ctapipe.coordinates import CameraFrame

#: Height of the simulated site above sea level, in metres.
SITE_ALTITUDE_M = 1800.0
#: Number of samples in a waveform. One sample is one nanosecond.
N_SAMPLES = 40
#: Telescopes with a larger mirror, in m², are described as large and parabolic.
_LARGE_MIRROR_AREA_M2 = 200
#: Number of mirror tiles of a H.E.S.S. I telescope. ctapipe needs a value, so every type gets it.
_N_MIRROR_TILES = 380
#: Number of drawers in each column of a H.E.S.S. I camera.
_HESS1_DRAWERS_PER_COLUMN = (5, 7, 9, 9, 9, 9, 7, 5)
#: A drawer is a square of this many pixels along each side.
_PIXELS_PER_DRAWER_SIDE = 4

#: The majority trigger of H.E.S.S. I needs this many pixels above its threshold.
MAJORITY_PIXELS = 3
#: That threshold, in photoelectrons.
MAJORITY_THRESHOLD_PE = 5.3
#: These pixels must lie within this angle of one of them, in degrees.
MAJORITY_RADIUS_DEG = 0.6


class TelescopeType(NamedTuple):
    """The camera and the optics of one type of telescope."""

    name: str
    n_pixels: int
    #: Distance between the centres of neighbouring pixels.
    pixel_pitch_m: float
    #: Rotation of the pixel rows.
    pixel_rotation_deg: float
    focal_length_m: float
    mirror_area_m2: float
    #: Standard deviation of the Gaussian single-photoelectron pulse.
    pulse_width_ns: float
    #: Rate of night-sky background (NSB) photoelectrons in one pixel, on a dark night.
    nsb_rate_ghz: float
    #: The extracted charge of a pixel is clipped at this value.
    saturation_pe: float


class PlacedTelescope(NamedTuple):
    """A telescope in an array."""

    type: TelescopeType
    #: North, west and up, from the array's origin at `SITE_ALTITUDE_M`.
    position_m: tuple[float, float, float]


HESS1 = TelescopeType(
    name="HESS-I",
    n_pixels=960,
    pixel_pitch_m=0.042,
    pixel_rotation_deg=0,
    focal_length_m=15.0,
    mirror_area_m2=107,
    pulse_width_ns=1.5,
    nsb_rate_ghz=0.10,
    saturation_pe=2000,
)
HESS2 = TelescopeType(
    name="HESS-II",
    n_pixels=1764,
    pixel_pitch_m=0.050,
    pixel_rotation_deg=0,
    focal_length_m=36.0,
    mirror_area_m2=614,
    pulse_width_ns=2.0,
    nsb_rate_ghz=0.25,
    saturation_pe=4000,
)
LARGE = TelescopeType(
    name="LARGE",
    n_pixels=1855,
    pixel_pitch_m=0.050,
    pixel_rotation_deg=10.9,
    focal_length_m=29.3,
    mirror_area_m2=386,
    pulse_width_ns=1.3,
    nsb_rate_ghz=0.25,
    saturation_pe=4000,
)
MEDIUM = TelescopeType(
    name="MEDIUM",
    n_pixels=1855,
    pixel_pitch_m=0.050,
    pixel_rotation_deg=19.1,
    focal_length_m=16.4,
    mirror_area_m2=106,
    pulse_width_ns=1.5,
    nsb_rate_ghz=0.22,
    saturation_pe=4000,
)

#: The simulated arrays, with their telescopes by id.
ARRAYS = {
    "hess": {
        1: PlacedTelescope(HESS1, (-0.16, -85.04, 10.97)),
        2: PlacedTelescope(HESS1, (85.07, -0.37, 10.33)),
        3: PlacedTelescope(HESS1, (0.24, 85.04, 9.18)),
        4: PlacedTelescope(HESS1, (-85.04, 0.28, 9.52)),
        5: PlacedTelescope(HESS2, (0, 0, 20.5)),
    },
    "wide": {
        1: PlacedTelescope(LARGE, (-71, -52, 43)),
        2: PlacedTelescope(LARGE, (-35, 66, 32)),
        3: PlacedTelescope(LARGE, (75, 50, 28.7)),
        4: PlacedTelescope(LARGE, (31, -65, 32)),
        5: PlacedTelescope(MEDIUM, (-212, 6, 50.3)),
        6: PlacedTelescope(MEDIUM, (-153, 169, 24)),
        7: PlacedTelescope(MEDIUM, (27, 190, 11.7)),
        8: PlacedTelescope(MEDIUM, (176, 159, 9.7)),
        9: PlacedTelescope(MEDIUM, (139, -28, 19.5)),
        10: PlacedTelescope(MEDIUM, (124, -138, 27.3)),
        11: PlacedTelescope(MEDIUM, (-74, -200, 54.3)),
        12: PlacedTelescope(MEDIUM, (1, 0, 24.7)),
        13: PlacedTelescope(MEDIUM, (-214, -122, 75.4)),
    },
}


def is_array_trigger(triggered: list[TelescopeType]) -> bool:
    """Tell whether an event is read out: with two telescopes, or the large H.E.S.S. one alone."""
    return len(triggered) >= 2 or HESS2 in triggered


def _hess1_pixel_grid() -> np.ndarray:
    """Return the H.E.S.S. I pixel centres in units of the pitch, drawer by drawer."""
    side = _PIXELS_PER_DRAWER_SIDE
    # Every second row is shifted by half a pixel. This x puts the camera's centre at 0.
    first_x = (side * len(_HESS1_DRAWERS_PER_COLUMN) - 0.5) / 2
    centres = []
    for drawer_column, n_drawers in enumerate(_HESS1_DRAWERS_PER_COLUMN):
        first_row = (side * n_drawers - 1) / 2
        for drawer, row, column in np.ndindex(n_drawers, side, side):
            x = first_x - side * drawer_column - column - (row % 2) / 2
            y = (first_row - side * drawer - row) * np.sqrt(3) / 2
            centres.append((x, y))
    return np.array(centres)


def _round_pixel_grid(n_pixels: int) -> np.ndarray:
    """Return the innermost points of a hexagonal grid of pitch 1, as complex numbers x + iy."""
    # This grid is large enough for every camera.
    row, column = np.mgrid[-30:31, -45:46].reshape(2, -1)
    points = column + row * np.exp(1j * np.pi / 3)
    # Rounding makes the choice among points at the same distance independent of the machine.
    distance = np.round(np.abs(points), 6)
    innermost = np.argsort(distance, kind="stable")[:n_pixels]
    return points[np.sort(innermost)]


def pixel_centres(telescope: TelescopeType) -> np.ndarray:
    """Return x and y of a camera's pixels in the camera frame, in metres, shape (n_pixels, 2)."""
    if telescope == HESS1:
        return telescope.pixel_pitch_m * _hess1_pixel_grid()
    rotation = np.exp(1j * np.radians(telescope.pixel_rotation_deg))
    points = telescope.pixel_pitch_m * _round_pixel_grid(telescope.n_pixels) * rotation
    return np.column_stack([points.real, points.imag])


def _describe_camera(telescope: TelescopeType) -> instrument.CameraDescription:
    x, y = pixel_centres(telescope).T
    pixel_area_m2 = telescope.pixel_pitch_m**2 * np.sqrt(3) / 2
    geometry = instrument.CameraGeometry(
        name=telescope.name,
        pix_id=np.arange(len(x)),
        pix_x=x * u.m,
        pix_y=y * u.m,
        pix_area=np.full(len(x), pixel_area_m2) * u.m**2,
        pix_type=instrument.PixelShape.HEXAGON,
        pix_rotation=telescope.pixel_rotation_deg * u.deg,
        frame=CameraFrame(focal_length=telescope.focal_length_m * u.m),
    )

    pulse_step_ns = 0.25
    time_from_peak_ns = np.arange(-10, 14, pulse_step_ns)
    pulse = np.exp(-0.5 * (time_from_peak_ns / telescope.pulse_width_ns) ** 2)
    readout = instrument.CameraReadout(
        name=telescope.name,
        sampling_rate=1 * u.GHz,
        reference_pulse_shape=pulse[np.newaxis],
        reference_pulse_sample_width=pulse_step_ns * u.ns,
        n_channels=1,
        n_pixels=len(x),
        n_samples=N_SAMPLES,
    )
    return instrument.CameraDescription(telescope.name, geometry, readout)


@cache
def describe_telescope(telescope: TelescopeType) -> instrument.TelescopeDescription:
    """Return ctapipe's description of a type of telescope."""
    if telescope.mirror_area_m2 > _LARGE_MIRROR_AREA_M2:
        size_type = instrument.SizeType.LST
        reflector_shape = instrument.ReflectorShape.PARABOLIC
    else:
        size_type = instrument.SizeType.MST
        reflector_shape = instrument.ReflectorShape.DAVIES_COTTON
    optics = instrument.OpticsDescription(
        name=telescope.name,
        size_type=size_type,
        n_mirrors=1,
        equivalent_focal_length=telescope.focal_length_m * u.m,
        effective_focal_length=telescope.focal_length_m * u.m,
        mirror_area=telescope.mirror_area_m2 * u.m**2,
        n_mirror_tiles=_N_MIRROR_TILES,
        reflector_shape=reflector_shape,
    )
    return instrument.TelescopeDescription(telescope.name, optics, _describe_camera(telescope))
