"""Events built by hand, and measures of their reconstruction."""

import astropy.units as u
import numpy as np
from astropy.coordinates import angular_separation
from ctapipe.containers import ArrayEventContainer, DL1CameraContainer
from ctapipe.instrument import SubarrayDescription

from ctapipe_3dmodel.engine.containers import PARTICLE_TYPE

from .data import ENERGY, GAMMANESS, GEOMETRY


def make_event(images, pointings, times=None):
    """Return an event from images, (altitude, azimuth) and peak times by telescope id."""
    event = ArrayEventContainer()
    event.trigger.tels_with_trigger = np.array(sorted(images), int)
    for tel_id, image in images.items():
        event.dl1.tel[tel_id] = DL1CameraContainer(image=np.array(image), is_valid=True)
        if times and times.get(tel_id) is not None:
            event.dl1.tel[tel_id].peak_time = np.array(times[tel_id])
        pointing = event.monitoring.tel[tel_id].pointing
        pointing.altitude, pointing.azimuth = pointings[tel_id]
    return event


def parts(event):
    """Return the arguments of make_event that give an event's images and pointings."""
    monitoring = event.monitoring.tel
    return (
        {int(t): dl1.image.copy() for t, dl1 in event.dl1.tel.items()},
        {
            int(t): (monitoring[t].pointing.altitude, monitoring[t].pointing.azimuth)
            for t in event.dl1.tel
        },
    )


def times_of(event):
    return {int(tel_id): dl1.peak_time for tel_id, dl1 in event.dl1.tel.items()}


def fresh(event):
    return make_event(*parts(event), times_of(event))


def results(reconstructor, events):
    """Return columns of ln E, gammaness and direction (complex degrees on the sky)."""
    rows = []
    for event in events:
        shower, stereo = fit(reconstructor, event), event.dl2.stereo
        across = (shower.az.value - 180) * np.cos(shower.alt).value
        energy, kind = stereo.energy[ENERGY].energy.value, stereo[PARTICLE_TYPE][GAMMANESS]
        rows.append((np.log(energy), kind.prediction, shower.alt.value + 1j * across))
    return np.rec.fromrecords(rows, names="log_energy,gammaness,direction")


def fit(reconstructor, event):
    """Reconstruct an event, and return its geometry."""
    reconstructor(event)
    return event.dl2.stereo.geometry[GEOMETRY]


def miss(shower, other):
    """Return the angle between two showers in degrees; 180 if the first is invalid."""
    angle = angular_separation(shower.az, shower.alt, other.az, other.alt).to_value(u.deg)
    return angle if shower.is_valid else 180.0


def table_miss(results, showers):
    angles = (
        results[f"{GEOMETRY}_az"],
        results[f"{GEOMETRY}_alt"],
        showers["true_az"],
        showers["true_alt"],
    )
    angle = angular_separation(*(column.quantity for column in angles)).to_value(u.deg)
    return np.where(results[f"{GEOMETRY}_is_valid"], angle, 180.0)


def rebuilt(subarray, positions=None, descriptions=None, location=None):
    return SubarrayDescription(
        "rebuilt",
        positions or subarray.positions,
        descriptions or subarray.tel,
        subarray.reference_location if location is None else location,
    )


def thinned(event, efficiency, rng):
    """Return the event as ideal cameras with a share of the light would have measured it."""
    images, pointings = parts(event)
    for tel_id in images:
        count = rng.binomial(event.simulation.tel[tel_id].true_image, efficiency)
        images[tel_id] = np.minimum(rng.normal(count, np.sqrt(1.15**2 + 0.4**2 * count)), 2000)
    return make_event(images, pointings)
