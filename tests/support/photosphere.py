"""The paper's model exactly as it is printed, with astropy's frames: an independent reference.

Lengths are in m. Vectors are in the ground frame, with x to the north, y to the west and z up.
"""

from types import SimpleNamespace

import astropy.units as u
import numpy as np
from astropy.coordinates import AltAz, SkyCoord
from ctapipe.coordinates import CameraFrame
from scipy.stats import norm

from .events import make_event


def shower(alt, az, core=(60.0, -40.0), distance=9000.0, sigma_l=2700.0, sigma_t=13.0, n=5e6):
    """Return a shower of n photons, whose barycentre lies at a distance from its core."""
    return SimpleNamespace(
        alt=alt, az=az, core=core, distance=distance, sigma_l=sigma_l, sigma_t=sigma_t, n=n
    )


def _unit_vector(alt, az):
    alt = alt.to_value(u.rad)
    az = az.to_value(u.rad)
    return np.stack([np.cos(alt) * np.cos(az), -np.cos(alt) * np.sin(az), np.sin(alt)], axis=-1)


def _line_integral(sight, axis, barycentre, sigma_l, sigma_t):
    """The last equation of Appendix 1, for one photon and in the paper's symbols."""
    b_s = barycentre @ axis
    b_p = sight @ barycentre
    cos_epsilon = sight @ axis
    delta_b2 = barycentre @ barycentre - b_p**2
    var_u = sigma_t**2 * cos_epsilon**2 + sigma_l**2 * (1 - cos_epsilon**2)
    sigma_u = np.sqrt(var_u)
    var_d = sigma_l**2 - sigma_t**2
    r = (delta_b2 - var_d / var_u * (cos_epsilon * b_p - b_s) ** 2) / sigma_t**2
    c = norm.cdf((sigma_l**2 * b_p - var_d * cos_epsilon * b_s) / (sigma_u * sigma_t * sigma_l))
    return c / (2 * np.pi * sigma_u * sigma_t) * np.exp(-r / 2)


def _angular_distribution(epsilon, eta):
    """I(ε) of section 2.2.2."""
    tail = eta / np.maximum(epsilon, eta) * np.exp((eta - epsilon) / (4 * eta))
    return np.where(epsilon < eta, 1, tail) / (9 * np.pi * eta**2)


def image_of(true_shower, subarray, tel_id, pointing, eta):
    """Return the expected charges of equation 1, for a pointing of (altitude, azimuth)."""
    telescope = subarray.tel[tel_id]
    geometry = telescope.camera.geometry
    focal_length = geometry.frame.focal_length
    telescope_pointing = SkyCoord(alt=pointing[0], az=pointing[1], frame=AltAz())
    frame = CameraFrame(focal_length=focal_length, telescope_pointing=telescope_pointing)
    sky = SkyCoord(geometry.pix_x, geometry.pix_y, frame=frame).transform_to(AltAz())
    sight = _unit_vector(sky.alt, sky.az)

    axis = _unit_vector(true_shower.alt, true_shower.az)
    position = subarray.positions[tel_id].to_value(u.m)
    barycentre = np.append(true_shower.core, 0) + true_shower.distance * axis - position
    epsilon = np.arccos(np.minimum(sight @ axis, 1))
    integral = _line_integral(sight, axis, barycentre, true_shower.sigma_l, true_shower.sigma_t)

    solid_angle = geometry.pix_area / focal_length**2
    cos_theta = sight @ _unit_vector(*pointing)
    acceptance = (telescope.optics.mirror_area * solid_angle).to_value(u.m**2) * cos_theta
    return acceptance * _angular_distribution(epsilon, eta) * true_shower.n * integral


def drawn_event(true_shower, subarray, pointings, seed=0):
    """Return an event with Poisson noise, from pointings by telescope id."""
    rng = np.random.default_rng(seed)
    mean_pointing = np.mean([_unit_vector(*pointing) for pointing in pointings.values()], axis=0)
    cos_zenith = mean_pointing[2] / np.linalg.norm(mean_pointing)
    eta = 0.015 * np.sqrt(cos_zenith)
    images = {}
    for tel_id, pointing in pointings.items():
        expected = image_of(true_shower, subarray, tel_id, pointing, eta)
        images[tel_id] = rng.poisson(expected).astype(float)
    return make_event(images, pointings)
