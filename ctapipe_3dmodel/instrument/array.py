"""Convert a ctapipe subarray to the `TelescopeArray` of the subpackage ``core``.

The fit knows a pixel by its line of sight, its solid angle, its neighbours and its patch. A patch
is a compact part of a camera, in which the pedestal is measured. All these are computed here, once
for each type of camera, so the fit needs no coordinate transform of astropy.
"""

import logging
from collections.abc import Mapping
from typing import NamedTuple

import astropy.units as u
import numpy as np
from ctapipe.coordinates import CameraFrame, TelescopeFrame
from ctapipe.core import ToolConfigurationError
from ctapipe.instrument import CameraGeometry, SubarrayDescription, TelescopeDescription
from scipy.sparse.csgraph import dijkstra

from ..core.camera.inputs import (
    CAMERA_PIXEL_DTYPE,
    DEFAULT_RESPONSE,
    FLAG_BROKEN,
    MAX_NEIGHBOURS,
    MAX_PATCHES,
    TELESCOPE_DTYPE,
    TelescopeArray,
)
from .telescope_settings import TelescopeSettings

#: The intended number of pixels in a patch. The actual numbers vary. A camera has at most
#: ``MAX_PATCHES`` patches, so a camera with very many pixels has larger ones.
#: The mean of 64 pixels is known to an eighth of the pedestal's width. Larger patches would
#: measure it better, but would follow its changes across the camera less well.
_PIXELS_PER_PATCH = 64
#: The entry that fills up the list of a pixel that has fewer than ``MAX_NEIGHBOURS`` neighbours.
_NO_NEIGHBOUR = -1
#: The fields of `TelescopeSettings` that are copied to the field of ``TELESCOPE_DTYPE`` with the
#: same name. Both places explain them. ``blur`` is the width of the optical PSF. The cleaning drops
#: a small island of pixels that is farther than ``stray_distance`` from the rest of the image.
_COPIED_SETTINGS = (
    "picture_threshold",
    "boundary_threshold",
    "fixed_thresholds",
    "stray_distance",
    "saturation_level",
    "charge_width",
    "pedestal_level",
    "pedestal_width",
    "single_pe_width",
    "blur",
    "blur_growth",
)


class _CameraLayout(NamedTuple):
    """The pixels of one type of camera."""

    #: One record of ``CAMERA_PIXEL_DTYPE`` for each pixel.
    pixels: np.ndarray
    #: For each pixel, the index of its patch.
    patch_indices: np.ndarray


def build_telescope_array(
    subarray: SubarrayDescription,
    settings: Mapping[int, TelescopeSettings],
    log: logging.Logger,
) -> TelescopeArray:
    """Convert the telescopes of a subarray to plain arrays.

    Parameters
    ----------
    subarray
        ctapipe's description of the telescopes.
    settings
        The settings by telescope id. The order of the ids becomes the order of the telescopes.
    log
        The logger for warnings.

    Returns
    -------
    TelescopeArray
        One record for each telescope, and the pixels of all cameras one after the other, in metres
        and radians. The fields that a calibration fits for each type of telescope, such as its
        time resolution, hold ``DEFAULT_RESPONSE`` until ``build_fit_setup`` replaces them.

    Raises
    ------
    ctapipe.core.ToolConfigurationError
        If a camera cannot be projected onto the sky, or lacks a pixel that is listed as broken.
    """
    telescopes = np.zeros(len(settings), TELESCOPE_DTYPE)
    camera_by_type: dict[tuple[int, int], _CameraLayout] = {}
    cameras = []
    broken_flags = []
    first_pixel = 0
    for record, (tel_id, telescope_settings) in zip(telescopes, settings.items(), strict=True):
        telescope = subarray.tel[tel_id]
        # Telescopes of one type usually share these two objects, so their camera is converted once.
        telescope_type = (id(telescope.camera.geometry), id(telescope.optics))
        if telescope_type not in camera_by_type:
            camera_by_type[telescope_type] = _build_camera_layout(telescope, log)
        camera = camera_by_type[telescope_type]
        n_pixels = len(camera.pixels)
        cameras.append(camera)
        broken_flags.append(_flag_broken_pixels(tel_id, telescope_settings.broken_pixels, n_pixels))

        mirror_area = telescope.optics.mirror_area.to_value(u.m**2)
        record["collection_area"] = mirror_area * telescope_settings.efficiency
        record["position"] = subarray.positions[tel_id].to_value(u.m)
        record["first_pixel"] = first_pixel
        _fill_camera_fields(record, camera)
        for name in _COPIED_SETTINGS:
            record[name] = getattr(telescope_settings, name)
        for name, value in DEFAULT_RESPONSE.items():
            record[name] = value
        first_pixel += n_pixels

    pixels = np.concatenate([camera.pixels for camera in cameras], dtype=CAMERA_PIXEL_DTYPE)
    broken = np.concatenate(broken_flags)
    patch_indices = np.concatenate([camera.patch_indices for camera in cameras])
    pixels_by_patch = np.concatenate([_sort_pixels_by_patch(camera) for camera in cameras])
    return TelescopeArray(telescopes, pixels, broken, patch_indices, pixels_by_patch)


def get_focal_length(telescope: TelescopeDescription, log: logging.Logger) -> u.Quantity:
    """Get the focal length of a telescope's optics.

    The focal length of the camera's own frame converts the pixels' positions to angles on the sky.
    This function gives the fallback, for a camera that has no frame with a finite focal length.
    The table-wise reader also uses it, for a file that lacks an effective focal length.

    Parameters
    ----------
    telescope
        The telescope.
    log
        The logger that gets a warning if the effective focal length is unknown.

    Returns
    -------
    astropy.units.Quantity
        The effective focal length if it is known, and else the equivalent one.
    """
    optics = telescope.optics
    if np.isfinite(optics.effective_focal_length):
        return optics.effective_focal_length
    log.warning(
        "%s has no effective focal length, so its equivalent one (%s) is used. The offsets of "
        "directions from the optical axis may come out a few percent too large.",
        telescope,
        optics.equivalent_focal_length,
    )
    return optics.equivalent_focal_length


def _fill_camera_fields(record: np.void, camera: _CameraLayout) -> None:
    """Fill the fields of a telescope's record that summarise its camera."""
    pixels_per_patch = np.bincount(camera.patch_indices, minlength=MAX_PATCHES)
    cos_off_axis = camera.pixels["direction"][:, 2]
    record["n_pixels"] = len(camera.pixels)
    record["n_patches"] = camera.patch_indices.max() + 1
    record["patch_ends"] = pixels_per_patch.cumsum()
    record["solid_angle"] = camera.pixels["solid_angle"].mean()
    record["radius"] = np.arccos(cos_off_axis.min())


def _flag_broken_pixels(tel_id: int, broken_pixels: tuple[int, ...], n_pixels: int) -> np.ndarray:
    if broken_pixels and max(broken_pixels) >= n_pixels:
        raise ToolConfigurationError(
            f"broken_pixels names pixel {max(broken_pixels)} of telescope {tel_id}, "
            f"whose camera has the pixels 0 to {n_pixels - 1}. Correct the list."
        )
    flags = np.zeros(n_pixels, np.uint8)
    flags[list(broken_pixels)] = FLAG_BROKEN
    return flags


def _build_camera_layout(telescope: TelescopeDescription, log: logging.Logger) -> _CameraLayout:
    geometry = telescope.camera.geometry
    sky_geometry = _project_onto_sky(telescope, log)
    fov_lon = sky_geometry.pix_x.to_value(u.rad)
    fov_lat = sky_geometry.pix_y.to_value(u.rad)
    if not (np.isfinite(fov_lon).all() and np.isfinite(fov_lat).all()):
        raise ToolConfigurationError(
            f"The pixels of {telescope} have no finite position on the sky. Correct its camera "
            "geometry or its focal lengths."
        )

    pixels = np.zeros(geometry.n_pixels, CAMERA_PIXEL_DTYPE)
    pixels["direction"] = _compute_lines_of_sight(fov_lon, fov_lat)
    pixels["solid_angle"] = sky_geometry.pix_area.to_value(u.sr)
    pixels["neighbours"] = _tabulate_neighbours(geometry)
    # A pixel at the edge has fewer neighbours than a typical one, whatever the pixels' shape.
    n_neighbours = np.count_nonzero(pixels["neighbours"] != _NO_NEIGHBOUR, axis=1)
    pixels["at_edge"] = n_neighbours < np.median(n_neighbours)
    return _CameraLayout(pixels, _divide_into_patches(geometry))


def _project_onto_sky(telescope: TelescopeDescription, log: logging.Logger) -> CameraGeometry:
    """Return the camera in the ``TelescopeFrame``, allowing for its rotation.

    The focal length is that of the camera's own frame. Only if it has none, the optics give it.
    """
    geometry = telescope.camera.geometry
    if isinstance(geometry.frame, TelescopeFrame):
        return geometry
    if geometry.frame is None or not np.isfinite(geometry.frame.focal_length):
        # Selecting all pixels makes a copy, so the user's geometry keeps its frame.
        geometry = geometry[np.arange(geometry.n_pixels)]
        geometry.frame = CameraFrame(focal_length=get_focal_length(telescope, log))
    return geometry.transform_to(TelescopeFrame())


def _compute_lines_of_sight(fov_lon: np.ndarray, fov_lat: np.ndarray) -> np.ndarray:
    """Return unit vectors of shape (n_pixels, 3), in the ``TiltedGroundFrame`` of the pointing."""
    # In that frame, x points away from the zenith and y to lower azimuth; hence the minus signs.
    x = -np.sin(fov_lat)
    y = -np.cos(fov_lat) * np.sin(fov_lon)
    z = np.cos(fov_lat) * np.cos(fov_lon)
    return np.column_stack([x, y, z])


def _tabulate_neighbours(geometry: CameraGeometry) -> np.ndarray:
    """Return each pixel's neighbours in ascending order, with shape (n_pixels, MAX_NEIGHBOURS).

    A shorter list is filled up with ``_NO_NEIGHBOUR``. A longer one loses its highest indices.
    """
    table = np.full((geometry.n_pixels, MAX_NEIGHBOURS), _NO_NEIGHBOUR)
    for row, neighbours in zip(table, geometry.neighbors, strict=True):
        kept = sorted(neighbours)[:MAX_NEIGHBOURS]
        row[: len(kept)] = kept
    return table


def _divide_into_patches(geometry: CameraGeometry) -> np.ndarray:
    """Return the index of each pixel's patch.

    The centres of the patches are chosen by farthest-point sampling, and each pixel joins the
    nearest centre. Distances are counted in steps between neighbours, so the patches do not depend
    on the camera's rotation or scale.
    """
    n_patches = int(np.clip(geometry.n_pixels // _PIXELS_PER_PATCH, 1, MAX_PATCHES))
    neighbour_graph = geometry.neighbor_matrix_sparse.astype(float)
    distances_to_centres = []
    distance_to_nearest_centre = np.full(geometry.n_pixels, np.inf)
    for _ in range(n_patches):
        centre = int(np.argmax(distance_to_nearest_centre))
        distance = dijkstra(neighbour_graph, directed=False, indices=centre)
        distances_to_centres.append(distance)
        distance_to_nearest_centre = np.minimum(distance_to_nearest_centre, distance)
    return np.argmin(distances_to_centres, axis=0).astype(np.uint8)


def _sort_pixels_by_patch(camera: _CameraLayout) -> np.ndarray:
    return np.argsort(camera.patch_indices, kind="stable").astype(np.uint32)
