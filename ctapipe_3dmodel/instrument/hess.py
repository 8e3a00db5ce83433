"""Built-in descriptions of H.E.S.S., in the Khomas Highland of Namibia.

H.E.S.S. I has four telescopes with 12 m mirrors. H.E.S.S. II adds one with a 28 m mirror. The
positions, pixels, focal lengths and mirror areas here are those of the parametrised telescopes
on which the shipped H.E.S.S. calibrations were trained (benchmarks/telescopes.py).
"""

from itertools import product
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import EarthLocation
from ctapipe.coordinates import CameraFrame
from ctapipe.instrument import (
    CameraDescription,
    CameraGeometry,
    CameraReadout,
    OpticsDescription,
    PixelShape,
    ReflectorShape,
    SizeType,
    SubarrayDescription,
    TelescopeDescription,
)

#: The geodetic latitude of the array's centre.
HESS_LATITUDE = -23.2717 * u.deg
#: The longitude of the array's centre.
HESS_LONGITUDE = 16.5003 * u.deg
#: The altitude of the ground frame's z = 0, which is the observation level of the simulations.
_HESS_ALTITUDE = 1800 * u.m
#: The position of each telescope by its id: north, west and up, in metres.
_POSITIONS = {
    1: (-0.16, -85.04, 10.97),
    2: (85.07, -0.37, 10.33),
    3: (0.24, 85.04, 9.18),
    4: (-85.04, 0.28, 9.52),
    5: (0.0, 0.0, 20.5),
}
_SMALL_TELESCOPE_IDS = (1, 2, 3, 4)
_LARGE_TELESCOPE_ID = 5

#: The small camera is built of 60 square modules, called drawers. Each column has this many.
_DRAWERS_PER_COLUMN = (5, 7, 9, 9, 9, 9, 7, 5)
#: The number of pixels along each side of a drawer.
_DRAWER_SIZE = 4
#: The number of pixels in the large camera.
_LARGE_CAMERA_PIXELS = 1764
#: The large camera is cut from a grid with this many rows and columns on each side of its centre.
#: Any grid that holds the whole camera gives the same pixels.
_LARGE_CAMERA_GRID_RADIUS = 30
#: The distance between the rows of a hexagonal grid, in units of the pixel pitch.
_HEXAGON_ROW_SPACING = np.sqrt(3) / 2

# ctapipe requires a description of the readout, but the reconstruction does not read it. These
# four values are nominal.

#: The number of samples in a waveform, at one sample per nanosecond.
_WAVEFORM_SAMPLES = 16
#: The number of samples in the reference pulse.
_PULSE_SAMPLES = 64
#: The time between the samples of the reference pulse, in ns.
_PULSE_SAMPLE_WIDTH = 0.25
#: The time of the reference pulse's peak, in ns.
_PULSE_PEAK_TIME = 5


class _TelescopeModel(NamedTuple):
    """The dimensions of one type of telescope."""

    name: str
    size_type: SizeType
    reflector_shape: ReflectorShape
    n_mirror_tiles: int
    mirror_area_m2: float
    focal_length_m: float
    #: The distance between the centres of neighbouring pixels.
    pixel_pitch_m: float
    #: The standard deviation of the Gaussian pulse of one photoelectron.
    pulse_width_ns: float


_SMALL_TELESCOPE = _TelescopeModel(
    name="HESS-I",
    size_type=SizeType.MST,
    reflector_shape=ReflectorShape.DAVIES_COTTON,
    n_mirror_tiles=380,
    mirror_area_m2=107.0,
    focal_length_m=15.0,
    pixel_pitch_m=0.042,
    pulse_width_ns=1.5,
)
_LARGE_TELESCOPE = _TelescopeModel(
    name="HESS-II",
    size_type=SizeType.LST,
    reflector_shape=ReflectorShape.PARABOLIC,
    n_mirror_tiles=875,
    mirror_area_m2=614.0,
    focal_length_m=36.0,
    pixel_pitch_m=0.05,
    pulse_width_ns=2.0,
)


def hess1_subarray() -> SubarrayDescription:
    """Build the description of the H.E.S.S. I array, with no download.

    It is the parametrised instrument on which the shipped H.E.S.S. I calibrations were trained, and
    not the collaboration's own description. The order of the pixels is this package's own, and the
    pulse shape is a nominal Gaussian.

    Returns
    -------
    ctapipe.instrument.SubarrayDescription
        The telescopes 1 to 4, with 960 pixels each.
    """
    telescope = _build_telescope(_SMALL_TELESCOPE, *_lay_out_small_camera())
    return _build_subarray("HESS-I", dict.fromkeys(_SMALL_TELESCOPE_IDS, telescope))


def hess2_subarray() -> SubarrayDescription:
    """Build the description of H.E.S.S. II: `hess1_subarray`, with telescope 5 in its centre.

    That telescope is parametrised too. Its round camera of 1764 pixels only approximates the
    real one.

    Returns
    -------
    ctapipe.instrument.SubarrayDescription
        The telescopes 1 to 5.
    """
    telescopes = dict(hess1_subarray().tel)
    telescopes[_LARGE_TELESCOPE_ID] = _build_telescope(_LARGE_TELESCOPE, *_lay_out_large_camera())
    return _build_subarray("HESS-II", telescopes)


def get_hess_site() -> EarthLocation:
    """Return the location of the array's centre."""
    return EarthLocation(lon=HESS_LONGITUDE, lat=HESS_LATITUDE, height=_HESS_ALTITUDE)


def _lay_out_small_camera() -> tuple[np.ndarray, np.ndarray]:
    """Return the x and y of the pixels in units of their pitch, drawer after drawer."""
    columns = []
    rows = []
    for drawer_column, n_drawers in enumerate(_DRAWERS_PER_COLUMN):
        first_column = _DRAWER_SIZE * drawer_column
        for drawer in range(n_drawers):
            # Each column of drawers is centred on the camera's middle.
            first_row = _DRAWER_SIZE * (drawer - n_drawers / 2)
            for row, column in product(range(_DRAWER_SIZE), repeat=2):
                # In a hexagonal grid, every second row is shifted by half a pixel.
                shift = 0.5 if row % 2 == 1 else 0.0
                columns.append(first_column + column + shift)
                rows.append(first_row + row)
    # The pixel numbers start at the largest x and y.
    x = np.mean(columns) - np.array(columns)
    y = _HEXAGON_ROW_SPACING * (np.mean(rows) - np.array(rows))
    return x, y


def _lay_out_large_camera() -> tuple[np.ndarray, np.ndarray]:
    """Return the x and y of the pixels of a round camera in units of their pitch, row after row."""

    def squared_distance_from_centre(cell: tuple[int, int]) -> int:
        row, column = cell
        return row**2 + row * column + column**2

    # The cells are in axial coordinates: each row is shifted by half a pixel against the last.
    steps = range(-_LARGE_CAMERA_GRID_RADIUS, _LARGE_CAMERA_GRID_RADIUS + 1)
    cells = list(product(steps, steps))
    # The key is an exact integer and the sort is stable, so ties go to the lower rows.
    cells.sort(key=squared_distance_from_centre)
    central_cells = sorted(cells[:_LARGE_CAMERA_PIXELS])
    rows, columns = np.array(central_cells).T
    x = columns + 0.5 * rows
    y = _HEXAGON_ROW_SPACING * rows
    return x, y


def _build_telescope(model: _TelescopeModel, x: np.ndarray, y: np.ndarray) -> TelescopeDescription:
    """Describe a telescope whose pixel positions are given in units of their pitch."""
    n_pixels = len(x)
    focal_length = model.focal_length_m * u.m
    pixel_area = _HEXAGON_ROW_SPACING * model.pixel_pitch_m**2
    geometry = CameraGeometry(
        name=model.name,
        pix_id=np.arange(n_pixels),
        pix_x=x * model.pixel_pitch_m * u.m,
        pix_y=y * model.pixel_pitch_m * u.m,
        pix_area=np.full(n_pixels, pixel_area) * u.m**2,
        pix_type=PixelShape.HEXAGON,
        frame=CameraFrame(focal_length=focal_length),
    )
    optics = OpticsDescription(
        name=model.name,
        size_type=model.size_type,
        reflector_shape=model.reflector_shape,
        n_mirrors=1,
        n_mirror_tiles=model.n_mirror_tiles,
        mirror_area=model.mirror_area_m2 * u.m**2,
        equivalent_focal_length=focal_length,
        effective_focal_length=focal_length,
    )
    camera = CameraDescription(model.name, geometry, _build_readout(model, n_pixels))
    return TelescopeDescription(model.name, optics, camera)


def _build_readout(model: _TelescopeModel, n_pixels: int) -> CameraReadout:
    times = np.arange(_PULSE_SAMPLES) * _PULSE_SAMPLE_WIDTH
    pulse = np.exp(-0.5 * ((times - _PULSE_PEAK_TIME) / model.pulse_width_ns) ** 2)
    return CameraReadout(
        name=model.name,
        sampling_rate=1 * u.GHz,
        reference_pulse_shape=pulse[np.newaxis],
        reference_pulse_sample_width=_PULSE_SAMPLE_WIDTH * u.ns,
        n_channels=1,
        n_pixels=n_pixels,
        n_samples=_WAVEFORM_SAMPLES,
    )


def _build_subarray(name: str, telescopes: dict[int, TelescopeDescription]) -> SubarrayDescription:
    positions = {tel_id: np.array(_POSITIONS[tel_id]) * u.m for tel_id in telescopes}
    return SubarrayDescription(name, positions, telescopes, reference_location=get_hess_site())
