"""Turn Cherenkov photons into photoelectrons: extinction, parametrised optics, and the trigger.

CORSIKA collects photons on a sphere of √2 times the radius of the dish. Each photon is moved to
the corresponding point of the real dish, reflected by an ideal mirror that is focused at a finite
distance, and smeared by a Gaussian optical PSF. The mirror area enters only as a probability.

"Altitude" is a height above sea level, except in `Pointing.towards`. The constants of the
extinction, the optics and the trigger are chosen to resemble a real site and real telescopes.
"""

from functools import cache
from typing import NamedTuple

import numba
import numpy as np
from light_file import LightImage
from run_containers import unit_vector
from scipy.spatial import cKDTree
from telescopes import (
    HESS1,
    HESS2,
    LARGE,
    MAJORITY_PIXELS,
    MAJORITY_RADIUS_DEG,
    MAJORITY_THRESHOLD_PE,
    MEDIUM,
    N_SAMPLES,
    SITE_ALTITUDE_M,
    PlacedTelescope,
    TelescopeType,
    pixel_centres,
)

Vector = tuple[float, float, float] | np.ndarray

#: Quantum efficiency of a typical bialkali photocathode, by wavelength in nanometres.
_QUANTUM_EFFICIENCY = {
    290: 0.12,
    320: 0.23,
    350: 0.26,
    400: 0.27,
    450: 0.23,
    500: 0.16,
    550: 0.07,
    600: 0.025,
}
#: Attenuation length for Rayleigh scattering at 400 nm, in g/cm².
_RAYLEIGH_LENGTH = 2974
#: Vertical optical depth of the aerosols above the site, at 550 nm.
_AEROSOL_DEPTH = 0.05
#: Scale height of the aerosols, in metres.
_AEROSOL_SCALE_HEIGHT_M = 1500
#: The extinction is tabulated against the emission altitude, up to 120 km.
_ALTITUDE_STEP_M = 100.0
_N_ALTITUDES = 1200

#: Speed of light in the air at the site, in metres per nanosecond.
_SPEED_OF_LIGHT = 0.29973
#: Photons more than about 5° off the optical axis miss every camera.
_MIN_COS_OFF_AXIS = 0.996
#: Minimum distance of a photon's emission from the dish, in metres.
_MIN_EMISSION_DISTANCE_M = 30.0
#: The 80 % containment radius of a two-dimensional Gaussian, in standard deviations.
_R80_IN_SIGMA = 1.794
#: A bunch gives at most this many photoelectrons. The simulated bunches are small enough for it.
_MAX_PE_PER_BUNCH = 2
#: The map from focal-plane positions to pixels has this many cells along each side.
_MAP_SIZE = 1200

#: A camera with fewer bunches or photoelectrons than this counts as not triggered.
MIN_LIGHT = 12
#: Variance of a pixel's trigger signal, in p.e.²: for each photoelectron, and from noise.
_TRIGGER_VARIANCE_PER_PE = 0.16
_TRIGGER_NOISE_VARIANCE = 0.2
#: The trigger is evaluated around pixels above this signal, in photoelectrons.
_TRIGGER_SEED_PE = 3
#: The sum trigger adds a pixel and its six neighbours. The radius is in units of the pitch.
_SUM_TRIGGER_RADIUS = 1.1
#: Mean and jitter of the brightest pixel's median arrival time in the readout window, in ns.
_TRIGGER_TIME_NS = 17
_TRIGGER_JITTER_NS = 1.5


class Optics(NamedTuple):
    """The parametrised optics and trigger of one type of telescope."""

    dish_radius_m: float
    #: The distance at which the camera is focused.
    focus_distance_m: float
    #: Probability that a photon that hits a mirror reaches a photocathode.
    throughput: float
    #: The 80 % containment radius of the optical PSF on axis.
    psf_r80_mrad: float
    #: Its growth off axis, which is added in quadrature.
    psf_r80_mrad_per_deg: float
    #: The dish's spread of arrival times: 1 for a Davies-Cotton dish, and 0 for a parabolic one.
    davies_cotton_share: float
    #: Threshold on the sum of seven pixels, in photoelectrons. 0 selects the majority trigger.
    sum_trigger_pe: float


#: Each row has the fields of `Optics`, in order.
OPTICS = {
    HESS1: Optics(6.4, 10e3, 0.449, 0.42, 0.71, 1.0, 0.0),
    HESS2: Optics(14.0, 15e3, 0.52, 0.45, 0.55, 0.0, 36.0),
    LARGE: Optics(12.0, 12e3, 0.72, 0.5, 0.6, 0.0, 34.0),
    MEDIUM: Optics(6.0, 10e3, 0.70, 0.5, 0.35, 0.5, 30.0),
}


class _Detector(NamedTuple):
    """One type of telescope, in the form that compiled code reads."""

    optics: Optics
    focal_length_m: float
    mirror_area_m2: float
    n_pixels: int
    #: The pixel in each cell of a square grid on the focal plane, or -1.
    pixel_map: np.ndarray
    #: Half the side of that grid, in metres.
    map_half_width_m: float
    #: For each pixel, the pixels of its trigger patch. Rows are filled up with -1.
    trigger_patches: np.ndarray


class Pointing(NamedTuple):
    """The optical axis and the two directions across it, as north, west and up components."""

    axis: np.ndarray
    sideways: np.ndarray
    upwards: np.ndarray

    @classmethod
    def towards(cls, altitude: float, azimuth: float) -> "Pointing":
        """Return the pointing at an angle above the horizon and an azimuth, both in radians."""
        return cls(
            axis=unit_vector(altitude, azimuth),
            sideways=unit_vector(0, azimuth + np.pi / 2),
            upwards=unit_vector(altitude + np.pi / 2, azimuth),
        )


def tabulate_detection_probability(atmosphere: np.ndarray, zenith_rad: float) -> np.ndarray:
    """Return the photoelectrons per emitted photon against altitude, for lossless optics.

    This is the product of transmission and quantum efficiency, averaged over the Cherenkov
    spectrum. ``atmosphere`` is the entry of that name in a light file.
    """
    table_height_km, _, table_depth = atmosphere
    altitude_m = np.maximum(np.arange(_N_ALTITUDES) * _ALTITUDE_STEP_M, SITE_ALTITUDE_M)
    depth = np.exp(np.interp(altitude_m / 1e3, table_height_km, np.log(table_depth)))
    wavelength_nm = np.linspace(290, 600, 63)[:, np.newaxis]

    air_below = depth[0] - depth
    rayleigh_depth = air_below / _RAYLEIGH_LENGTH * (400 / wavelength_nm) ** 4
    aerosol_share_below = 1 - np.exp(-(altitude_m - SITE_ALTITUDE_M) / _AEROSOL_SCALE_HEIGHT_M)
    aerosol_depth = _AEROSOL_DEPTH * (550 / wavelength_nm) * aerosol_share_below
    transmission = np.exp(-(rayleigh_depth + aerosol_depth) / np.cos(zenith_rad))

    spectrum = wavelength_nm**-2 / np.sum(wavelength_nm**-2)
    quantum_efficiency = np.interp(
        wavelength_nm, list(_QUANTUM_EFFICIENCY), list(_QUANTUM_EFFICIENCY.values())
    )
    return (spectrum * quantum_efficiency * transmission).sum(axis=0)


@cache
def _build_detector(telescope: TelescopeType) -> _Detector:
    optics = OPTICS[telescope]
    pitch = telescope.pixel_pitch_m
    pixels = cKDTree(pixel_centres(telescope))

    half_width = np.abs(pixels.data).max() + pitch
    cell_centres = (np.arange(_MAP_SIZE) + 0.5) / _MAP_SIZE * 2 * half_width - half_width
    cells = np.stack(np.meshgrid(cell_centres, cell_centres, indexing="ij"), axis=-1)
    _, nearest_pixel = pixels.query(cells, distance_upper_bound=pitch / np.sqrt(3))
    pixel_map = np.where(nearest_pixel == telescope.n_pixels, -1, nearest_pixel)

    if optics.sum_trigger_pe:
        patch_radius = _SUM_TRIGGER_RADIUS * pitch
    else:
        patch_radius = np.radians(MAJORITY_RADIUS_DEG) * telescope.focal_length_m
    patches = pixels.query_ball_point(pixels.data, patch_radius)
    trigger_patches = np.full((telescope.n_pixels, max(map(len, patches))), -1)
    for pixel, patch in enumerate(patches):
        trigger_patches[pixel, : len(patch)] = patch

    return _Detector(
        optics=optics,
        focal_length_m=telescope.focal_length_m,
        mirror_area_m2=float(telescope.mirror_area_m2),
        n_pixels=telescope.n_pixels,
        pixel_map=pixel_map,
        map_half_width_m=half_width,
        trigger_patches=trigger_patches,
    )


@numba.njit
def seed_compiled_random_numbers(seed: int) -> None:
    """Seed the random numbers of the detection. Compiled code has a generator of its own."""
    np.random.seed(seed)


@numba.njit
def _dot(first: Vector, second: Vector) -> float:
    return first[0] * second[0] + first[1] * second[1] + first[2] * second[2]


@numba.njit
def _weighted_sum(weight_1: float, vector_1: Vector, weight_2: float, vector_2: Vector) -> Vector:
    return (
        weight_1 * vector_1[0] + weight_2 * vector_2[0],
        weight_1 * vector_1[1] + weight_2 * vector_2[1],
        weight_1 * vector_1[2] + weight_2 * vector_2[2],
    )


@numba.njit
def _reflect(
    bunch: np.void, detector: _Detector, pointing: Pointing, telescope_altitude_m: float
) -> tuple[float, float, float]:
    """Return a bunch's longitude and latitude in the field of view, and its arrival time.

    The angles are in radians and the time in nanoseconds. All are NaN if the bunch misses.
    """
    optics = detector.optics
    missed = (np.nan, np.nan, np.nan)
    if bunch.cos_x * bunch.cos_x + bunch.cos_y * bunch.cos_y >= 1:
        return missed
    cos_z = np.sqrt(1 - bunch.cos_x * bunch.cos_x - bunch.cos_y * bunch.cos_y)
    backwards = (-bunch.cos_x, -bunch.cos_y, cos_z)
    cos_off_axis = _dot(backwards, pointing.axis)
    if cos_off_axis < _MIN_COS_OFF_AXIS:
        return missed

    # Follow the bunch back to the plane of the dish.
    stored_position = (bunch.x, bunch.y, 0.0)
    path_to_dish = -_dot(stored_position, pointing.axis) / cos_off_axis
    hit = _weighted_sum(1.0, stored_position, path_to_dish, backwards)
    if _dot(hit, hit) > 2 * optics.dish_radius_m**2:
        return missed
    emission_distance = (bunch.emission_altitude - telescope_altitude_m) / cos_z - path_to_dish
    emission_distance = max(emission_distance, _MIN_EMISSION_DISTANCE_M)

    # Shrink the hit onto the real dish, and look from there at the same point of emission.
    shrink = np.sqrt(0.5)
    to_emission = _weighted_sum(emission_distance, backwards, 1 - shrink, hit)
    path_length = np.sqrt(_dot(to_emission, to_emission))
    # The second term removes the parallax of light that comes from the focus distance.
    direction = _weighted_sum(1 / path_length, to_emission, shrink / optics.focus_distance_m, hit)

    dish_advance = optics.davies_cotton_share * _dot(hit, hit) / (4 * detector.focal_length_m)
    extra_path = path_length - emission_distance - path_to_dish - dish_advance
    longitude = np.arctan2(_dot(direction, pointing.sideways), _dot(direction, pointing.axis))
    latitude = np.arcsin(_dot(direction, pointing.upwards))
    return longitude, latitude, bunch.time + extra_path / _SPEED_OF_LIGHT


@numba.njit
def _map_cell(angle: float, detector: _Detector) -> int:
    half_width = detector.map_half_width_m
    position = angle * detector.focal_length_m
    return int(np.floor((position + half_width) / (2 * half_width) * _MAP_SIZE))


@numba.njit
def _draw_pixel(longitude: float, latitude: float, detector: _Detector) -> int:
    """Smear a photon by the optical PSF, and return the pixel that it hits, or -1."""
    optics = detector.optics
    off_axis_deg = np.degrees(np.hypot(longitude, latitude))
    r80 = 1e-3 * np.hypot(optics.psf_r80_mrad, optics.psf_r80_mrad_per_deg * off_axis_deg)
    sigma = r80 / _R80_IN_SIGMA
    cell_x = _map_cell(latitude + sigma * np.random.normal(), detector)
    cell_y = _map_cell(longitude + sigma * np.random.normal(), detector)
    if 0 <= cell_x < _MAP_SIZE and 0 <= cell_y < _MAP_SIZE:
        return detector.pixel_map[cell_x, cell_y]
    return -1


@numba.njit
def _draw_photoelectrons(
    bunches: np.ndarray,
    detector: _Detector,
    pointing: Pointing,
    detection_probability: np.ndarray,
    telescope_altitude_m: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the pixel and the arrival time of each photoelectron."""
    optics = detector.optics
    collection_area = 2 * np.pi * optics.dish_radius_m**2
    pixels = np.empty(_MAX_PE_PER_BUNCH * len(bunches), np.int32)
    times = np.empty(len(pixels))
    n_detected = 0
    for bunch in bunches:
        altitude_index = min(int(bunch.emission_altitude / _ALTITUDE_STEP_M), _N_ALTITUDES - 1)
        lossless = bunch.n_photons * detection_probability[altitude_index]
        expected = lossless * optics.throughput * detector.mirror_area_m2 / collection_area
        n_photoelectrons = min(int(expected + np.random.random()), _MAX_PE_PER_BUNCH)
        if n_photoelectrons == 0:
            continue
        longitude, latitude, time = _reflect(bunch, detector, pointing, telescope_altitude_m)
        if np.isnan(time):
            continue
        for _ in range(n_photoelectrons):
            pixel = _draw_pixel(longitude, latitude, detector)
            if pixel >= 0:
                pixels[n_detected] = pixel
                times[n_detected] = time
                n_detected += 1
    return pixels[:n_detected], times[:n_detected]


@numba.njit
def _is_triggered(signal: np.ndarray, detector: _Detector) -> bool:
    threshold = detector.optics.sum_trigger_pe
    for pixel in np.nonzero(signal > _TRIGGER_SEED_PE)[0]:
        patch = detector.trigger_patches[pixel]
        patch_signal = signal[patch[patch >= 0]]
        if threshold:
            if patch_signal.sum() > threshold:
                return True
        elif signal[pixel] > MAJORITY_THRESHOLD_PE:
            n_above = np.count_nonzero(patch_signal > MAJORITY_THRESHOLD_PE)
            if n_above >= MAJORITY_PIXELS:
                return True
    return False


@numba.njit
def _readout_start(pixels: np.ndarray, times: np.ndarray, detector: _Detector) -> float:
    """Return the time at which the readout window opens, or NaN if the camera does not trigger."""
    signal = np.bincount(pixels, minlength=detector.n_pixels).astype(np.float64)
    for pixel in np.nonzero(signal)[0]:
        variance = _TRIGGER_VARIANCE_PER_PE * signal[pixel] + _TRIGGER_NOISE_VARIANCE
        signal[pixel] += np.random.normal() * np.sqrt(variance)
    if not _is_triggered(signal, detector):
        return np.nan
    trigger_time = np.median(times[pixels == np.argmax(signal)])
    return trigger_time - _TRIGGER_TIME_NS + _TRIGGER_JITTER_NS * np.random.normal()


def detect_light(
    bunches: np.ndarray,
    telescope: PlacedTelescope,
    pointing: Pointing,
    detection_probability: np.ndarray,
) -> LightImage | None:
    """Return the photoelectrons in a telescope's readout window, or None without a trigger.

    Parameters
    ----------
    bunches
        The photon bunches that hit the telescope's sphere, of ``BUNCH_DTYPE``.
    telescope
        Its type and position.
    pointing
        Where it points.
    detection_probability
        The table from `tabulate_detection_probability`.
    """
    if len(bunches) < MIN_LIGHT:
        return None
    detector = _build_detector(telescope.type)
    _, _, height_m = telescope.position_m
    pixels, times = _draw_photoelectrons(
        bunches, detector, pointing, detection_probability, SITE_ALTITUDE_M + height_m
    )
    if len(pixels) < MIN_LIGHT:
        return None
    times = times - _readout_start(pixels, times, detector)
    # Without a trigger all times are NaN, and none lies in the window.
    in_window = (times >= 0) & (times < N_SAMPLES)
    if not in_window.any():
        return None

    pixel_id, index, counts = np.unique(pixels[in_window], return_inverse=True, return_counts=True)
    mean_time = np.bincount(index, times[in_window]) / counts
    time_variance = np.bincount(index, times[in_window] ** 2) / counts - mean_time**2
    return LightImage(pixel_id, counts, mean_time, np.sqrt(np.maximum(time_variance, 0)))
