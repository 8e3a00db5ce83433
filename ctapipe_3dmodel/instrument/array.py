"""A subarray's cameras and telescopes as the core's arrays."""

from collections.abc import Sequence

import astropy.units as u
import numpy as np
from ctapipe.coordinates import CameraFrame, TelescopeFrame
from ctapipe.core import ToolConfigurationError
from ctapipe.instrument import SubarrayDescription, TelescopeDescription

from ..core.camera.images import CAMERA_PIXEL, MAX_NEIGHBOURS, TELESCOPE, Array
from ..settings import TelescopeSettings


def _camera_pixels(telescope: TelescopeDescription) -> np.ndarray:
    """Return the lines of sight, with the camera's rotation and its frame's focal length."""
    geometry = sky = telescope.camera.geometry
    if geometry.frame is None:
        sky = geometry[np.arange(geometry.n_pixels)]
        sky.frame = CameraFrame(focal_length=telescope.optics.effective_focal_length)
    if not isinstance(sky.frame, TelescopeFrame):
        sky = sky.transform_to(TelescopeFrame())
    lon, lat = sky.pix_x.to_value(u.rad), sky.pix_y.to_value(u.rad)
    if not np.isfinite(lon + lat).all():
        raise ToolConfigurationError(
            f"The pixels of {telescope} have no finite place in the sky. If its effective "
            "focal length is unknown, set EventSource.focal_length_choice=EQUIVALENT."
        )

    pixels = np.zeros(geometry.n_pixels, CAMERA_PIXEL)
    # The tilted frame's x and y run against altitude and azimuth.
    pixels["direction"] = np.c_[-np.sin(lat), -np.cos(lat) * np.sin(lon), np.cos(lat) * np.cos(lon)]
    pixels["solid_angle"] = sky.pix_area.to_value(u.sr)
    pixels["neighbours"] = -1
    for row, neighbours in zip(pixels["neighbours"], geometry.neighbors, strict=True):
        kept = sorted(neighbours)[:MAX_NEIGHBOURS]
        row[: len(kept)] = kept
    n_neighbours = (pixels["neighbours"] >= 0).sum(axis=1)
    pixels["at_edge"] = n_neighbours < np.median(n_neighbours)
    return pixels


def build_array(subarray: SubarrayDescription, settings: Sequence[TelescopeSettings]) -> Array:
    """Return the instrument; the settings run in the order of ``subarray.tel_ids``."""
    telescopes = np.zeros(subarray.n_tels, TELESCOPE)
    for name in set(TELESCOPE.names or ()) & set(vars(settings[0])):
        telescopes[name] = [getattr(own, name) for own in settings]

    known: dict[tuple[int, int], np.ndarray] = {}
    cameras, first = [], 0
    for index, tel_id in enumerate(subarray.tel_ids):
        description, row, own = subarray.tel[tel_id], telescopes[index], settings[index]
        kind = id(description.camera.geometry), id(description.optics)
        if kind not in known:
            known[kind] = _camera_pixels(description)
        camera = known[kind].copy()
        if max(own.broken_pixels, default=0) >= len(camera):
            raise ToolConfigurationError(
                f"broken_pixels names pixel {max(own.broken_pixels)} of telescope {tel_id}, "
                f"whose camera has the pixels 0 to {len(camera) - 1}. Correct the list."
            )
        camera["broken"][list(own.broken_pixels)] = True
        cameras.append(camera)
        row["position"] = subarray.positions[tel_id].to_value(u.m)
        row["collection_area"] = description.optics.mirror_area.to_value(u.m**2) * own.efficiency
        row["first_pixel"], row["n_pixels"] = first, len(camera)
        first += len(camera)
    return Array(telescopes, np.concatenate(cameras, dtype=CAMERA_PIXEL))
