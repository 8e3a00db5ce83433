"""Make small telescopes with coarse pixels out of the simulated ones.

The general calibration is also trained on such telescopes, so that it covers more designs than
the four simulated types.
"""

from functools import cache

import numpy as np
from light_file import LightImage
from scipy.spatial import cKDTree
from telescopes import TelescopeType, pixel_centres

#: Share of the original camera's area that the coarse camera covers. It is a chosen value, below 1
#: because no light was stored outside the original camera.
_FIELD_OF_VIEW_SHARE = 0.9
#: Standard deviation along x or y of points that fill a hexagon evenly, in units of the pitch.
_HEXAGON_STD = 0.26


def coarse_type(fine: TelescopeType, pixel_size_deg: float, mirror_share: float) -> TelescopeType:
    """Return a copy of the type ``fine`` with larger pixels and a share of its mirror area."""
    pitch_m = np.radians(pixel_size_deg) * fine.focal_length_m
    pixel_area_ratio = (pitch_m / fine.pixel_pitch_m) ** 2
    return fine._replace(
        name=f"{fine.name}-COARSE",
        n_pixels=int(_FIELD_OF_VIEW_SHARE * fine.n_pixels / pixel_area_ratio),
        pixel_pitch_m=pitch_m,
        mirror_area_m2=mirror_share * fine.mirror_area_m2,
        nsb_rate_ghz=mirror_share * pixel_area_ratio * fine.nsb_rate_ghz,
    )


@cache
def _pixel_tree(telescope: TelescopeType) -> cKDTree:
    return cKDTree(pixel_centres(telescope))


def rebin_image(
    image: LightImage, fine: TelescopeType, coarse: TelescopeType, rng: np.random.Generator
) -> LightImage:
    """Return an image as the coarse telescope would see it.

    The photoelectrons are thinned to the smaller mirror. Each of the remaining ones gets a Gaussian
    random position around the centre of its fine pixel, and a random time. It is counted in the
    coarse pixel at that position.
    """
    n_kept = rng.binomial(image.n_photoelectrons, coarse.mirror_area_m2 / fine.mirror_area_m2)
    source_pixel = np.repeat(np.arange(len(n_kept)), n_kept)
    offsets = rng.normal(0, _HEXAGON_STD * fine.pixel_pitch_m, (len(source_pixel), 2))
    positions = _pixel_tree(fine).data[image.pixel_id[source_pixel]] + offsets
    times = rng.normal(image.mean_time_ns[source_pixel], image.time_spread_ns[source_pixel])

    # A photoelectron outside the coarse camera gets the index n_pixels, which is cut off below.
    corner_distance = coarse.pixel_pitch_m / np.sqrt(3)
    _, coarse_pixel = _pixel_tree(coarse).query(positions, distance_upper_bound=corner_distance)

    def sum_in_pixels(values: np.ndarray) -> np.ndarray:
        return np.bincount(coarse_pixel, values, coarse.n_pixels)[: coarse.n_pixels]

    counts = sum_in_pixels(np.ones(len(times)))
    lit = np.flatnonzero(counts)
    mean_time = sum_in_pixels(times)[lit] / counts[lit]
    time_variance = sum_in_pixels(times**2)[lit] / counts[lit] - mean_time**2
    return LightImage(
        lit, counts[lit].astype(int), mean_time, np.sqrt(np.maximum(time_variance, 0))
    )
