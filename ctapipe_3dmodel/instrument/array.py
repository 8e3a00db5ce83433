"""A subarray's cameras and telescopes as the core's arrays."""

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

#: So many pixels share a pedestal; their mean is then good to an eighth of its width.
_PATCH_SIZE = 64


class _Camera(NamedTuple):
    pixels: np.ndarray  # CAMERA_PIXEL
    patch: np.ndarray


def get_focal_length(telescope: TelescopeDescription, log: logging.Logger) -> u.Quantity:
    """Return the effective focal length or, with a warning, the equivalent one."""
    optics = telescope.optics
    if np.isfinite(optics.effective_focal_length):
        return optics.effective_focal_length
    log.warning(
        "%s has no effective focal length, so its equivalent one (%s) is used. Directions off "
        "axis may be too far out by a few percent of their offset.",
        telescope,
        optics.equivalent_focal_length,
    )
    return optics.equivalent_focal_length


def _patches(geometry: CameraGeometry) -> np.ndarray:
    """Divide a camera into compact parts, by its pixels' neighbourhood alone."""
    graph, steps = geometry.neighbor_matrix_sparse.astype(float), []
    nearest = np.full(geometry.n_pixels, np.inf)
    for _ in range(int(np.clip(geometry.n_pixels // _PATCH_SIZE, 1, MAX_PATCHES))):
        steps.append(dijkstra(graph, directed=False, indices=int(np.argmax(nearest))))
        nearest = np.minimum(nearest, steps[-1])
    return np.argmin(steps, axis=0).astype(np.uint8)


def _camera(telescope: TelescopeDescription, log: logging.Logger) -> _Camera:
    """Return the lines of sight, with the camera's rotation and its frame's focal length."""
    geometry = sky = telescope.camera.geometry
    if geometry.frame is None or not np.isfinite(getattr(geometry.frame, "focal_length", 1)):
        sky = geometry[np.arange(geometry.n_pixels)]
        sky.frame = CameraFrame(focal_length=get_focal_length(telescope, log))
    if not isinstance(sky.frame, TelescopeFrame):
        sky = sky.transform_to(TelescopeFrame())
    lon, lat = sky.pix_x.to_value(u.rad), sky.pix_y.to_value(u.rad)
    if not np.isfinite(lon + lat).all():
        raise ToolConfigurationError(
            f"The pixels of {telescope} have no finite place in the sky. Correct its camera "
            "geometry or its focal lengths."
        )

    pixels = np.zeros(geometry.n_pixels, CAMERA_PIXEL_DTYPE)
    # The tilted frame's x and y run against altitude and azimuth.
    pixels["direction"] = np.c_[-np.sin(lat), -np.cos(lat) * np.sin(lon), np.cos(lat) * np.cos(lon)]
    pixels["solid_angle"] = sky.pix_area.to_value(u.sr)
    pixels["neighbours"] = -1
    for row, neighbours in zip(pixels["neighbours"], geometry.neighbors, strict=True):
        kept = sorted(neighbours)[:MAX_NEIGHBOURS]
        row[: len(kept)] = kept
    n_neighbours = (pixels["neighbours"] >= 0).sum(axis=1)
    pixels["at_edge"] = n_neighbours < np.median(n_neighbours)
    return _Camera(pixels, _patches(geometry))


def build_telescope_array(
    subarray: SubarrayDescription, settings: Mapping[int, TelescopeSettings], log: logging.Logger
) -> TelescopeArray:
    """Return the instrument, its telescopes in the order of ``settings``."""
    telescopes = np.zeros(len(settings), TELESCOPE_DTYPE)
    known: dict[tuple[int, int], _Camera] = {}
    cameras, broken, first = [], [], 0
    for row, (tel_id, own) in zip(telescopes, settings.items(), strict=True):
        description = subarray.tel[tel_id]
        kind = id(description.camera.geometry), id(description.optics)
        if kind not in known:
            known[kind] = _camera(description, log)
        cameras.append(known[kind])
        pixels = known[kind].pixels
        if max(own.broken_pixels, default=0) >= len(pixels):
            raise ToolConfigurationError(
                f"broken_pixels names pixel {max(own.broken_pixels)} of telescope {tel_id}, "
                f"whose camera has the pixels 0 to {len(pixels) - 1}. Correct the list."
            )
        broken.append(np.isin(np.arange(len(pixels)), own.broken_pixels) * np.uint8(FLAG_BROKEN))

        for name, value in (DEFAULT_RESPONSE | vars(own)).items():
            if name in (TELESCOPE_DTYPE.names or ()):
                row[name] = value
        row["position"] = subarray.positions[tel_id].to_value(u.m)
        row["collection_area"] = description.optics.mirror_area.to_value(u.m**2) * own.efficiency
        row["first_pixel"], row["n_pixels"] = first, len(pixels)
        row["n_patches"] = known[kind].patch.max() + 1
        row["patch_ends"] = np.bincount(known[kind].patch, minlength=MAX_PATCHES).cumsum()
        row["solid_angle"] = pixels["solid_angle"].mean()
        row["radius"] = np.arccos(pixels["direction"][:, 2].min())
        first += len(pixels)
    return TelescopeArray(
        telescopes,
        np.concatenate([camera.pixels for camera in cameras], dtype=CAMERA_PIXEL_DTYPE),
        np.concatenate(broken),
        np.concatenate([camera.patch for camera in cameras]),
        np.concatenate([np.argsort(c.patch, kind="stable").astype(np.uint32) for c in cameras]),
    )
