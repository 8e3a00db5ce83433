"""H.E.S.S. phase I: four 12 m telescopes in the Khomas Highland of Namibia."""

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

_NAME = "HESS-I"
_FOCAL_LENGTH = 15 * u.m
_PITCH = 0.042 * u.m
#: Drawers of 4 × 4 pixels in each column of the camera.
_DRAWERS = (5, 7, 9, 9, 9, 9, 7, 5)
#: North, west and up.
_POSITIONS = {
    1: (-0.16, -85.04, 10.97),
    2: (85.07, -0.37, 10.33),
    3: (0.24, 85.04, 9.18),
    4: (-85.04, 0.28, 9.52),
}


def hess_site() -> EarthLocation:
    """Return the centre of the array."""
    return EarthLocation(lon=16.5003 * u.deg, lat=-23.2717 * u.deg, height=1800 * u.m)


def _camera_geometry() -> CameraGeometry:
    cells = np.array(
        [
            (4 * column + across + 0.5 * (down % 2), 4 * drawer + down - 2 * n_drawers + 0.5)
            for column, n_drawers in enumerate(_DRAWERS)
            for drawer in range(n_drawers)
            for down in range(4)
            for across in range(4)
        ]
    )
    x, y = (cells.mean(axis=0) - cells).T
    return CameraGeometry(
        name=_NAME,
        pix_id=np.arange(len(cells)),
        pix_x=x * _PITCH,
        pix_y=y * _PITCH * np.sqrt(3) / 2,
        pix_area=np.full(len(cells), np.sqrt(3) / 2) * _PITCH**2,
        pix_type=PixelShape.HEXAGON,
        frame=CameraFrame(focal_length=_FOCAL_LENGTH),
    )


def hess1_subarray() -> SubarrayDescription:
    """Build the description of the H.E.S.S. I array, with no download.

    It is the parametrised instrument on which the shipped calibrations rest, not the
    collaboration's own description: the pixel order is ours, and the pulse shape is a
    nominal Gaussian.
    """
    geometry = _camera_geometry()
    pulse_time = np.arange(64) * 0.25
    readout = CameraReadout(
        name=_NAME,
        sampling_rate=1 * u.GHz,
        reference_pulse_shape=np.exp(-0.5 * ((pulse_time - 5) / 1.5) ** 2)[None],
        reference_pulse_sample_width=0.25 * u.ns,
        n_channels=1,
        n_pixels=geometry.n_pixels,
        n_samples=16,
    )
    optics = OpticsDescription(
        name=_NAME,
        size_type=SizeType.MST,
        reflector_shape=ReflectorShape.DAVIES_COTTON,
        n_mirrors=1,
        n_mirror_tiles=380,
        mirror_area=107 * u.m**2,
        equivalent_focal_length=_FOCAL_LENGTH,
        effective_focal_length=_FOCAL_LENGTH,
    )
    telescope = TelescopeDescription(_NAME, optics, CameraDescription(_NAME, geometry, readout))
    return SubarrayDescription(
        _NAME,
        tel_positions={tel_id: np.array(place) * u.m for tel_id, place in _POSITIONS.items()},
        tel_descriptions=dict.fromkeys(_POSITIONS, telescope),
        reference_location=hess_site(),
    )
