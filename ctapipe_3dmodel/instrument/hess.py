"""H.E.S.S.: four 12 m telescopes and one of 28 m, in the Khomas Highland of Namibia."""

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

#: Drawers of 4 × 4 pixels in each column of the camera.
_DRAWERS = (5, 7, 9, 9, 9, 9, 7, 5)
#: North, west and up.
_POSITIONS = {
    1: (-0.16, -85.04, 10.97),
    2: (85.07, -0.37, 10.33),
    3: (0.24, 85.04, 9.18),
    4: (-85.04, 0.28, 9.52),
    5: (0.0, 0.0, 20.5),
}
_LARGE_PIXELS = 1764


def hess_site() -> EarthLocation:
    """Return the centre of the array."""
    return EarthLocation(lon=16.5003 * u.deg, lat=-23.2717 * u.deg, height=1800 * u.m)


def _small_camera() -> np.ndarray:
    """Return the pixels' places as complex numbers, in units of their pitch."""
    across, down = np.array(
        [
            (4 * column + across + 0.5 * (down % 2), 4 * drawer + down - 2 * n_drawers + 0.5)
            for column, n_drawers in enumerate(_DRAWERS)
            for drawer in range(n_drawers)
            for down in range(4)
            for across in range(4)
        ]
    ).T
    return across.mean() - across + 0.5j * np.sqrt(3) * (down.mean() - down)


def _large_camera() -> np.ndarray:
    """Return the places of a round camera, row by row."""
    steps = range(-30, 31)
    cells = [(row, column) for row in steps for column in steps]
    # The squared distance from the centre is a whole number, so ties fall to the first rows.
    cells.sort(key=lambda cell: cell[0] ** 2 + cell[0] * cell[1] + cell[1] ** 2)
    row, column = np.array(sorted(cells[:_LARGE_PIXELS])).T
    return column + 0.5 * row + 0.5j * np.sqrt(3) * row


def _telescope(
    name: str, places: np.ndarray, pitch: float, focal_length: float, mirror: float
) -> TelescopeDescription:
    """Describe a telescope from its measures in metres."""
    large, pulse_time = mirror > 200, np.arange(64) * 0.25
    geometry = CameraGeometry(
        name=name,
        pix_id=np.arange(len(places)),
        pix_x=places.real * pitch * u.m,
        pix_y=places.imag * pitch * u.m,
        pix_area=np.full(len(places), np.sqrt(3) / 2 * pitch**2) * u.m**2,
        pix_type=PixelShape.HEXAGON,
        frame=CameraFrame(focal_length=focal_length * u.m),
    )
    readout = CameraReadout(
        name=name,
        sampling_rate=1 * u.GHz,
        reference_pulse_shape=np.exp(-0.5 * ((pulse_time - 5) / (2 if large else 1.5)) ** 2)[None],
        reference_pulse_sample_width=0.25 * u.ns,
        n_channels=1,
        n_pixels=geometry.n_pixels,
        n_samples=16,
    )
    optics = OpticsDescription(
        name=name,
        size_type=SizeType.LST if large else SizeType.MST,
        reflector_shape=ReflectorShape.PARABOLIC if large else ReflectorShape.DAVIES_COTTON,
        n_mirrors=1,
        n_mirror_tiles=875 if large else 380,
        mirror_area=mirror * u.m**2,
        equivalent_focal_length=focal_length * u.m,
        effective_focal_length=focal_length * u.m,
    )
    return TelescopeDescription(name, optics, CameraDescription(name, geometry, readout))


def _subarray(name: str, telescopes: dict[int, TelescopeDescription]) -> SubarrayDescription:
    positions = {tel_id: np.array(_POSITIONS[tel_id]) * u.m for tel_id in telescopes}
    return SubarrayDescription(name, positions, telescopes, reference_location=hess_site())


def hess1_subarray() -> SubarrayDescription:
    """Build the description of the H.E.S.S. I array, with no download.

    It is the parametrised instrument on which the shipped calibrations rest, not the
    collaboration's own description: the pixel order is ours, and the pulse shape is a
    nominal Gaussian.

    Returns
    -------
    ctapipe.instrument.SubarrayDescription
    """
    telescope = _telescope("HESS-I", _small_camera(), 0.042, 15.0, 107.0)
    return _subarray("HESS-I", dict.fromkeys((1, 2, 3, 4), telescope))


def hess2_subarray() -> SubarrayDescription:
    """Build the description of H.E.S.S. II: `hess1_subarray`, and telescope 5 in its centre.

    That telescope too is parametrised. Its round camera of 1764 pixels only approximates
    the real one.

    Returns
    -------
    ctapipe.instrument.SubarrayDescription
    """
    large = _telescope("HESS-II", _large_camera(), 0.05, 36.0, 614.0)
    return _subarray("HESS-II", hess1_subarray().tel | {5: large})
