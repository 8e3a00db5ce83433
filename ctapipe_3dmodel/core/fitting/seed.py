"""Starting values for the fit, from the Hillas moments of the images. The paper gives none.

The barycentre starts where the parallax of the image centroids puts it. The direction starts at
the weighted least-squares intersection of the image axes. If the axes are nearly parallel, that
intersection is uncertain, and two more starts lie on either side of the images. A single image has
only these two. The result of another reconstructor, if there is one, gives a further start.

Positions in the sky are slopes x/z and y/z in the fit frame, which are nearly angles in rad.
"disp" is the angle between the centroid of an image and the source. ζ is the zenith angle of the
mean pointing. σ_L, σ_T and N_c are the length, the width and the number of photons of the shower in
the paper's model. The length and the width of an image are its Hillas parameters.

The constants are rough, chosen values. A start only has to lead to the right minimum.
"""

import math
from typing import NamedTuple

import numpy as np

from ..camera.fit_frame import FitFrames
from ..camera.inputs import Batch
from ..geometry.parameters import (
    CENTRE_X,
    CENTRE_Y,
    LOG_DISTANCE,
    LOG_LENGTH,
    LOG_SIZE,
    LOG_WIDTH,
    N_PARAMETERS,
    SOURCE_X,
    SOURCE_Y,
)
from ..geometry.vectors import tilted_axes, to_frame
from ..numerics.compiled import Record, kernel, subroutine
from ..status import Status

#: The seed whose source lies at the intersection of the image axes.
SEED_INTERSECTION = 0
#: The seed at a typical disp from the images, on the same side as the intersection.
SEED_SAME_SIDE = 1
#: The seed at a typical disp on the opposite side.
SEED_OPPOSITE_SIDE = 2
#: The seed with the direction and the core that another reconstructor has found.
SEED_HINT = 3
N_SEEDS = 4

#: The distance of a typical vertical shower's barycentre, in m. It grows as 1 / cos ζ.
_TYPICAL_DISTANCE = 8500.0
#: σ_L of that shower, in m, as fits to simulated gamma rays give it. It grows as 1 / cos ζ.
_TYPICAL_LENGTH = 2700.0
#: σ_T of that shower, in m. It grows as 1 / √cos ζ.
_TYPICAL_WIDTH = 13.0
#: ln N_c of a shower of about 1 TeV. The minimiser scales it to the measured intensity.
_TYPICAL_LOG_SIZE = 15.0
#: The lower limit of cos ζ in these scalings, which keeps them finite at the horizon.
_MIN_SCALING_COS_ZENITH = 0.1

#: The lower limit of the barycentre's inverse distance, relative to that of a typical shower.
_MIN_RELATIVE_PARALLAX = 0.4
#: The upper limit of the same ratio.
_MAX_RELATIVE_PARALLAX = 4.0
#: Added to Σ weight × baseline² of the telescopes, which is zero for a single telescope.
_TINY_BASELINE = 1e-9

#: The disp of a typical vertical shower, in rad. It shrinks as √cos ζ.
_TYPICAL_DISP = 0.025
#: The largest angle from the barycentre at which an intersection is trusted, in rad.
_MAX_DISP = 0.06
#: The disp of a single image is the typical one times (1 - this × width / length).
_DISP_ROUNDNESS_SLOPE = 0.8
#: The angle of an image's axis has a variance, in rad², of this / (intensity in p.e. × elongation).
_AXIS_VARIANCE_SCALE = 10.0
#: Added to the elongation (length / width)² - 1, so that a round image keeps a little weight.
_MIN_ELONGATION = 0.01
#: The lower limit of the intersection's inverse variance, in 1 / rad². Parallel axes give zero.
_TINY_PRECISION = 1e-30

#: An intersection needs no further seeds if its uncertainty is below this, in rad.
_PRECISE_INTERSECTION = 0.002
#: An uncertainty that says that the axes do not intersect at all, in rad.
_NO_INTERSECTION = 1.0
#: Centroids coincide if their angles from their mean add up to less than this, in rad.
_NO_PARALLAX = 1e-6

#: The seed of a short shower has its source moved towards the barycentre by this fraction.
_SHORT_SHOWER_APPROACH = 0.55
#: Its ln σ_L is smaller by this.
_SHORT_SHOWER_LOG_SHORTENING = 1.0
#: The number of seeds on a ring around the barycentre. On the training gamma rays, six seeds rescue
#: 40 % of the events that are otherwise lost to an impossible minimum, and twelve rescue 55 %.
_N_RING_SEEDS = 6
#: The radius of that ring, in rad.
_RING_RADIUS = 0.015


class _Barycentre(NamedTuple):
    """The barycentre that the centroids of the images suggest."""

    #: Its slopes, seen from the origin of the fit frame.
    x: float
    y: float
    #: Its distance along the z axis, in m.
    distance: float
    #: The sum of the angles between each centroid and their mean, in rad.
    parallax: float


class _Intersection(NamedTuple):
    """The point in the sky that lies closest to all image axes."""

    #: Its slopes minus those of the barycentre.
    dx: float
    dy: float
    #: The orientation of the major axis of its error ellipse, in rad from the x axis.
    major_angle: float
    #: Its standard deviation along that axis, in rad.
    uncertainty: float


@subroutine
def _locate_barycentre(image_moments: np.ndarray, typical_distance: float) -> _Barycentre:
    """Find the barycentre by a linear regression of the centroids on the telescope positions.

    A telescope at t sees a point at the distance z shifted by -t / z. So the regression
    coefficient is -1 / z.
    """
    total_weight = 0.0
    mean_x = mean_y = 0.0
    mean_telescope_x = mean_telescope_y = 0.0
    for moments in image_moments:
        weight = math.sqrt(moments.intensity)
        total_weight += weight
        mean_x += weight * moments.x
        mean_y += weight * moments.y
        mean_telescope_x += weight * moments.position[0]
        mean_telescope_y += weight * moments.position[1]
    mean_x /= total_weight
    mean_y /= total_weight
    mean_telescope_x /= total_weight
    mean_telescope_y /= total_weight

    shift_moment = 0.0
    baseline_moment = 0.0
    parallax = 0.0
    for moments in image_moments:
        weight = math.sqrt(moments.intensity)
        baseline_x = moments.position[0] - mean_telescope_x
        baseline_y = moments.position[1] - mean_telescope_y
        shift_moment -= weight * (
            baseline_x * (moments.x - mean_x) + baseline_y * (moments.y - mean_y)
        )
        baseline_moment += weight * (baseline_x * baseline_x + baseline_y * baseline_y)
        parallax += math.hypot(moments.x - mean_x, moments.y - mean_y)

    inverse_distance = shift_moment / (baseline_moment + _TINY_BASELINE)
    inverse_distance = max(inverse_distance, _MIN_RELATIVE_PARALLAX / typical_distance)
    inverse_distance = min(inverse_distance, _MAX_RELATIVE_PARALLAX / typical_distance)
    return _Barycentre(
        x=mean_x + mean_telescope_x * inverse_distance,
        y=mean_y + mean_telescope_y * inverse_distance,
        distance=1 / inverse_distance,
        parallax=parallax,
    )


@subroutine
def _intersect_axes(image_moments: np.ndarray, x: float, y: float) -> _Intersection:
    """Intersect the image axes by weighted least squares, relative to the point (x, y)."""
    # The normal equations: a symmetric 2 × 2 matrix, and the right-hand side.
    xx = xy = yy = 0.0
    right_x = right_y = 0.0
    for moments in image_moments:
        # The error of an axis's angle is about proportional to width / length / √intensity. The
        # weight is the inverse variance of the axis's position at a typical disp from the image.
        elongation = (moments.length / moments.width) ** 2 - 1
        sharpness = moments.intensity * (elongation + _MIN_ELONGATION)
        weight = sharpness / (_AXIS_VARIANCE_SCALE * _TYPICAL_DISP**2)
        normal_x = -math.sin(moments.psi)
        normal_y = math.cos(moments.psi)
        distance_to_axis = normal_x * (moments.x - x) + normal_y * (moments.y - y)
        xx += weight * normal_x * normal_x
        xy += weight * normal_x * normal_y
        yy += weight * normal_y * normal_y
        right_x += weight * normal_x * distance_to_axis
        right_y += weight * normal_y * distance_to_axis
    smaller_eigenvalue = 0.5 * (xx + yy) - math.hypot(0.5 * (xx - yy), xy)
    major_angle = 0.5 * math.atan2(-2 * xy, yy - xx)

    # A Gaussian prior about (x, y) keeps the intersection of parallel axes finite.
    prior_precision = 1 / _MAX_DISP**2
    xx += prior_precision
    yy += prior_precision
    determinant = xx * yy - xy * xy
    return _Intersection(
        dx=(yy * right_x - xy * right_y) / determinant,
        dy=(xx * right_y - xy * right_x) / determinant,
        major_angle=major_angle,
        uncertainty=1 / math.sqrt(max(smaller_eigenvalue, _TINY_PRECISION)),
    )


@subroutine
def _place_on_both_sides(
    barycentre: _Barycentre, intersection: _Intersection, disp: float, seeds: np.ndarray
) -> None:
    """Slide the source along the major axis of its error, to ±disp from the barycentre."""
    major_x = math.cos(intersection.major_angle)
    major_y = math.sin(intersection.major_angle)
    intersection_disp = intersection.dx * major_x + intersection.dy * major_y
    signed_disp = math.copysign(disp, intersection_disp)
    to_same_side = signed_disp - intersection_disp
    to_opposite_side = -signed_disp - intersection_disp
    for seed, shift in ((SEED_SAME_SIDE, to_same_side), (SEED_OPPOSITE_SIDE, to_opposite_side)):
        seeds[seed, SOURCE_X] = barycentre.x + intersection.dx + shift * major_x
        seeds[seed, SOURCE_Y] = barycentre.y + intersection.dy + shift * major_y


@subroutine
def _place_on_hinted_axis(hint: np.ndarray, fit_frame: Record, seed: np.ndarray) -> None:
    """Move a seed onto an axis of given direction and core. NaN in the hint makes it unused."""
    frame_axes = tilted_axes(fit_frame.altitude, fit_frame.azimuth)
    altitude, azimuth, core_x, core_y = hint  # two angles in rad, and ground coordinates in m
    _, _, direction = tilted_axes(altitude, azimuth)
    axis = to_frame(frame_axes, direction)
    origin = fit_frame.origin
    core = to_frame(frame_axes, (core_x - origin[0], core_y - origin[1], -origin[2]))

    distance = math.exp(seed[LOG_DISTANCE])
    seed[SOURCE_X] = axis[0] / axis[2]
    seed[SOURCE_Y] = axis[1] / axis[2]
    seed[CENTRE_X] = (core[0] + (distance - core[2]) * seed[SOURCE_X]) / distance
    seed[CENTRE_Y] = (core[1] + (distance - core[2]) * seed[SOURCE_Y]) / distance


@subroutine
def _seed_event(
    fit_frame: Record, image_moments: np.ndarray, hint: np.ndarray, seeds: np.ndarray
) -> None:
    """Fill in one event's seeds, or set its status if the images do not fix a shower."""
    airmass = 1 / max(math.sin(fit_frame.altitude), _MIN_SCALING_COS_ZENITH)
    barycentre = _locate_barycentre(image_moments, _TYPICAL_DISTANCE * airmass)
    intersection = _intersect_axes(image_moments, barycentre.x, barycentre.y)
    distance = barycentre.distance
    is_single_image = fit_frame.n_used_images == 1
    if is_single_image:
        # There is neither a parallax nor an intersection, so both ends of the image are tried.
        distance = _TYPICAL_DISTANCE * airmass
        intersection = _Intersection(
            dx=intersection.dx,
            dy=intersection.dy,
            major_angle=image_moments[0].psi,
            uncertainty=_NO_INTERSECTION,
        )
    elif barycentre.parallax < _NO_PARALLAX and intersection.uncertainty > _NO_INTERSECTION:
        fit_frame.status = Status.PARALLEL_IMAGES.value
        return

    for seed in seeds:
        seed[CENTRE_X] = barycentre.x
        seed[CENTRE_Y] = barycentre.y
        seed[LOG_DISTANCE] = math.log(distance)
        seed[LOG_LENGTH] = math.log(_TYPICAL_LENGTH * airmass)
        seed[LOG_WIDTH] = math.log(_TYPICAL_WIDTH * math.sqrt(airmass))
        seed[LOG_SIZE] = _TYPICAL_LOG_SIZE

    # An intersection beyond the largest disp is drawn in to that angle.
    shrinkage = _MAX_DISP / max(math.hypot(intersection.dx, intersection.dy), _MAX_DISP)
    seeds[SEED_INTERSECTION, SOURCE_X] = barycentre.x + shrinkage * intersection.dx
    seeds[SEED_INTERSECTION, SOURCE_Y] = barycentre.y + shrinkage * intersection.dy

    if intersection.uncertainty > _PRECISE_INTERSECTION:
        disp = _TYPICAL_DISP / math.sqrt(airmass)
        if is_single_image:
            moments = image_moments[0]
            disp *= 1 - _DISP_ROUNDNESS_SLOPE * moments.width / moments.length
            seeds[SEED_INTERSECTION, SOURCE_X] = math.nan
        _place_on_both_sides(barycentre, intersection, disp, seeds)
    _place_on_hinted_axis(hint, fit_frame, seeds[SEED_HINT])


@kernel
def _seed_events(batch: Batch, fit_frames: FitFrames, seeds: np.ndarray) -> None:
    for event in range(len(fit_frames.events)):
        fit_frame = fit_frames.events[event]
        if fit_frame.status != Status.OK.value:
            continue
        first = fit_frame.moments_start
        image_moments = fit_frames.image_moments[first : first + fit_frame.n_used_images]
        _seed_event(fit_frame, image_moments, batch.events[event].hint, seeds[event])


def compute_seeds(batch: Batch, fit_frames: FitFrames) -> np.ndarray:
    """Compute the starting parameters of each event.

    Parameters
    ----------
    batch
        The events. Only their ``hint``, the geometry from another reconstructor, is read.
    fit_frames
        Their frames and image moments. An event whose images are parallel and show no parallax
        gets the status ``PARALLEL_IMAGES``, in place.

    Returns
    -------
    np.ndarray
        Parameters of the paper's model, shape (n_events, N_SEEDS, 8). The ``SEED_*`` constants
        index the second axis. In an unused seed, ``SOURCE_X`` or ``CENTRE_X`` is NaN.
    """
    seeds = np.full((len(fit_frames.events), N_SEEDS, N_PARAMETERS), np.nan)
    _seed_events(batch, fit_frames, seeds)
    return seeds


def short_shower_seeds(seeds: np.ndarray) -> list[np.ndarray]:
    """Derive three further starts, of shorter showers whose source lies closer to the images.

    They serve when the ordinary seeds lead to a minimum at which no shower can be.

    Parameters
    ----------
    seeds
        The result of `compute_seeds`. It is not changed.

    Returns
    -------
    list of np.ndarray
        One array of shape (n_events, 1, 8) for each of the three seeds that come from the images.
        Where such a seed is unused, the start is unused too.
    """
    short_seeds = []
    for seed in (SEED_INTERSECTION, SEED_SAME_SIDE, SEED_OPPOSITE_SIDE):
        starts = seeds[:, seed : seed + 1].copy()
        source = starts[..., [SOURCE_X, SOURCE_Y]]
        barycentre = starts[..., [CENTRE_X, CENTRE_Y]]
        starts[..., [SOURCE_X, SOURCE_Y]] += _SHORT_SHOWER_APPROACH * (barycentre - source)
        starts[..., LOG_LENGTH] -= _SHORT_SHOWER_LOG_SHORTENING
        short_seeds.append(starts)
    return short_seeds


def ring_seeds(seeds: np.ndarray) -> list[np.ndarray]:
    """Derive further starts, whose sources lie on a ring around the barycentre.

    Like `short_shower_seeds`, they serve when the ordinary seeds lead to an impossible shower.
    They do not rely on the axes of the images, which are nearly random for a few pixels.

    Parameters
    ----------
    seeds
        The result of `compute_seeds`. It is not changed.

    Returns
    -------
    list of np.ndarray
        One array of shape (n_events, 1, 8) for each place on the ring.
    """
    seeds_on_ring = []
    for angle in np.linspace(0, 2 * np.pi, _N_RING_SEEDS, endpoint=False):
        starts = seeds[:, [SEED_INTERSECTION]].copy()
        starts[..., SOURCE_X] = starts[..., CENTRE_X] + _RING_RADIUS * math.cos(angle)
        starts[..., SOURCE_Y] = starts[..., CENTRE_Y] + _RING_RADIUS * math.sin(angle)
        seeds_on_ring.append(starts)
    return seeds_on_ring
