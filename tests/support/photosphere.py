"""The paper's model as it is printed, with astropy's frames, to check ours against."""

from types import SimpleNamespace

import astropy.units as u
import numpy as np
from astropy.coordinates import AltAz, SkyCoord
from ctapipe.coordinates import CameraFrame
from scipy.stats import norm

from .events import make_event


def unit_vector(alt, az):
    alt, az = alt.to_value(u.rad), az.to_value(u.rad)
    return np.stack([np.cos(alt) * np.cos(az), -np.cos(alt) * np.sin(az), np.sin(alt)], axis=-1)


def shower(alt, az, core=(60.0, -40.0), distance=9000.0, sigma_l=2700.0, sigma_t=13.0, n=5e6):
    return SimpleNamespace(**locals())


def line_integral(sight, axis, centre, sigma_l, sigma_t):
    """Appendix 1, for one photon."""
    b_s, b_p, cos = centre @ axis, sight @ centre, sight @ axis
    var_u, var_d = sigma_t**2 * cos**2 + sigma_l**2 * (1 - cos**2), sigma_l**2 - sigma_t**2
    r = (centre @ centre - b_p**2 - var_d / var_u * (cos * b_p - b_s) ** 2) / sigma_t**2
    front = norm.cdf((sigma_l**2 * b_p - var_d * cos * b_s) / (np.sqrt(var_u) * sigma_t * sigma_l))
    return front / (2 * np.pi * np.sqrt(var_u) * sigma_t) * np.exp(-r / 2)


def image_of(true, subarray, tel_id, pointing, eta):
    telescope = subarray.tel[tel_id]
    geometry, focal_length = telescope.camera.geometry, telescope.camera.geometry.frame.focal_length
    aim = SkyCoord(alt=pointing[0], az=pointing[1], frame=AltAz())
    frame = CameraFrame(focal_length=focal_length, telescope_pointing=aim)
    sky = SkyCoord(geometry.pix_x, geometry.pix_y, frame=frame).transform_to(AltAz())
    sight, axis = unit_vector(sky.alt, sky.az), unit_vector(true.alt, true.az)
    centre = (
        np.append(true.core, 0) + true.distance * axis - subarray.positions[tel_id].to_value(u.m)
    )

    angle = np.arccos(np.minimum(sight @ axis, 1))
    law = np.where(angle < eta, 1, eta / np.maximum(angle, eta) * np.exp((eta - angle) / (4 * eta)))
    area = (telescope.optics.mirror_area * geometry.pix_area / focal_length**2).to_value(u.m**2)
    light = true.n * line_integral(sight, axis, centre, true.sigma_l, true.sigma_t)
    return area * (sight @ unit_vector(*pointing)) * law / (9 * np.pi * eta**2) * light


def drawn_event(true, subarray, pointings, seed=0):
    """Return an event with Poisson noise, from pointings by telescope id."""
    rng = np.random.default_rng(seed)
    mean = np.mean([unit_vector(*pointing) for pointing in pointings.values()], axis=0)
    eta = 0.015 * np.sqrt(mean[2] / np.linalg.norm(mean))
    images = {
        t: rng.poisson(image_of(true, subarray, t, p, eta)).astype(float)
        for t, p in pointings.items()
    }
    return make_event(images, pointings)
