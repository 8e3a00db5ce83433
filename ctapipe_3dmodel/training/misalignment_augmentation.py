"""Data augmentation that imitates a mildly misaligned instrument.

The events get a wider optical PSF, mispointing, and errors in the optical efficiency, in the
pixels' gains and in their time calibration. The size of each fault is drawn for each event. All
constants are chosen values. The "largest" sizes below hold for a ``strength`` of 1.
"""

from typing import NamedTuple

import numpy as np

from ..core.camera.image_conditions import measure_image_conditions
from ..core.camera.inputs import Batch
from ..core.pipeline import FitSetup
from ..core.status import SKIPPED

#: Fraction of the events that get a misaligned variant. The others are skipped.
_MISALIGNED_FRACTION = 0.6

#: Probability that an event has a wider optical PSF.
_WIDER_PSF_PROBABILITY = 0.8
#: The largest fraction of a pixel's light that the wider PSF moves into its neighbours.
_MAX_SPILL_FRACTION = 0.3
#: The smallest such fraction, relative to the largest.
_MIN_RELATIVE_SPILL = 0.25
#: The moved light is shared among at least this many neighbours, those of a hexagonal pixel. So
#: a pixel with fewer loses some light: at the camera's edge, or anywhere if pixels are square.
_MIN_NEIGHBOURS = 6

#: The largest standard deviation of a telescope's mispointing along each axis, in radians.
_MAX_MISPOINTING = 3e-4
#: The largest standard deviation of ln of a telescope's optical efficiency.
_MAX_EFFICIENCY_ERROR = 0.08
#: The largest standard deviation of ln of a pixel's gain.
_MAX_GAIN_ERROR = 0.06
#: The largest standard deviation of a pixel's time offset, in ns.
_MAX_TIME_OFFSET = 0.6
#: The largest added width of the single-photoelectron response, in p.e.
_MAX_EXCESS_NOISE = 0.4

#: Only pixels more than this many pedestal widths above the pedestal lose light to their neighbours
#: and get errors in charge and time. So the pedestal away from the image stays as it is.
_SIGNAL_THRESHOLD = 2.5
#: Lower limit on cos(pointing altitude), which keeps the change of azimuth finite near the zenith.
_MIN_COS_ALTITUDE = 0.1
#: Upper limit on a pixel's charge in p.e., so that any charge converts to an integer.
_MAX_PHOTOELECTRONS = 1e6
#: When times are averaged, a pixel's previous time counts for at least this many p.e.
_MIN_TIME_WEIGHT = 0.5
#: Prevents a division by zero for pixels that receive no light, in p.e.
_TINY_CHARGE = 1e-9


class _FaultSizes(NamedTuple):
    """For each event, the factor on the largest size of each fault."""

    pointing: np.ndarray
    #: For both the pixels' gains and the optical efficiency.
    gain: np.ndarray
    time_offset: np.ndarray
    excess_noise: np.ndarray


def misalign_instrument(
    setup: FitSetup, batch: Batch, rng: np.random.Generator, strength: float
) -> Batch:
    """Return the events as a randomly misaligned instrument would record them.

    Parameters
    ----------
    setup
        Describes the array.
    batch
        The events. They are not changed.
    rng
        Draws the faults.
    strength
        Factor on all faults except the wider PSF. Above 1, the charges also get the excess noise
        of an unknown photomultiplier.
    """
    array = setup.array
    events = batch.events.copy()
    n_events = len(events)
    events["status"][rng.random(n_events) > _MISALIGNED_FRACTION] = SKIPPED
    spill_fraction = _MAX_SPILL_FRACTION * rng.uniform(_MIN_RELATIVE_SPILL, 1, n_events)
    has_wider_psf = rng.random(n_events) < _WIDER_PSF_PROBABILITY
    spill_fraction[~has_wider_psf] = 0
    # The square makes small faults more common than large ones.
    sizes = _FaultSizes._make(strength * rng.random((len(_FaultSizes._fields), n_events)) ** 2)

    event_of_image = batch.event_indices()
    images = _add_mispointing(batch.images, _MAX_MISPOINTING * sizes.pointing[event_of_image], rng)

    pedestals = measure_image_conditions(array, batch._replace(events=events), inspect=False)
    charges = batch.charge.copy()
    times = batch.time.copy()
    for image, event, pedestal in zip(images, event_of_image, pedestals.images, strict=True):
        if not np.isfinite(pedestal["level"]):  # The image is skipped, missing or unusable.
            continue
        telescope = array.telescopes[image["telescope"]]
        span = slice(image["first_charge"], image["first_charge"] + telescope["n_pixels"])
        # These are views, through which the copies are changed.
        charge = charges[span]
        time = times[span]
        signal = np.nan_to_num(charge - pedestal["level"])
        lit = np.flatnonzero(signal > _SIGNAL_THRESHOLD * pedestal["width"])

        n_photoelectrons = np.minimum(signal[lit], _MAX_PHOTOELECTRONS).astype(int)
        n_moved = rng.binomial(n_photoelectrons, spill_fraction[event])
        neighbours = array.pixels["neighbours"][telescope["first_pixel"] + lit]
        _move_light_to_neighbours(charge, time, lit, n_moved, neighbours, rng)

        gain_draws, time_draws, noise_draws = rng.normal(size=(3, len(lit)))
        if strength > 1:
            single_pe_width = _MAX_EXCESS_NOISE * sizes.excess_noise[event]
            charge[lit] += single_pe_width * np.sqrt(signal[lit]) * noise_draws
        log_gain = _MAX_GAIN_ERROR * gain_draws + _MAX_EFFICIENCY_ERROR * rng.normal()
        charge[lit] *= np.exp(sizes.gain[event] * log_gain)
        if time.any():
            time[lit] += _MAX_TIME_OFFSET * sizes.time_offset[event] * time_draws
    return batch._replace(events=events, images=images, charge=charges, time=times)


def _add_mispointing(images: np.ndarray, std: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the image records with Gaussian pointing errors; ``std`` is in radians."""
    vertical_error, horizontal_error = std * rng.normal(size=(2, len(images)))
    cos_altitude = np.maximum(np.cos(images["altitude"]), _MIN_COS_ALTITUDE)
    mispointed = images.copy()
    mispointed["azimuth"] += horizontal_error / cos_altitude
    mispointed["altitude"] += vertical_error
    return mispointed


def _move_light_to_neighbours(
    charge: np.ndarray,
    time: np.ndarray,
    lit: np.ndarray,
    n_moved: np.ndarray,
    neighbours: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Move ``n_moved`` p.e. out of each pixel in ``lit``, in place. The light keeps its time.

    ``neighbours`` has one row for each of those pixels, padded with -1.
    """
    is_neighbour = neighbours >= 0
    n_shares = np.maximum(is_neighbour.sum(axis=1), _MIN_NEIGHBOURS)
    shares = np.where(is_neighbour, (n_moved / n_shares)[:, None], 0.0)
    # The padding becomes pixel 0, to which it adds nothing.
    receivers = np.maximum(neighbours, 0).ravel()
    mean_received = np.bincount(receivers, shares.ravel(), len(charge))
    weighted_times = np.bincount(receivers, (shares * time[lit, None]).ravel(), len(charge))

    charge[lit] -= n_moved
    n_received = rng.poisson(mean_received)
    previous_weight = np.maximum(charge, _MIN_TIME_WEIGHT)
    received_time_sum = n_received * weighted_times / np.maximum(mean_received, _TINY_CHARGE)
    time[:] = (previous_weight * time + received_time_sum) / (previous_weight + n_received)
    charge += n_received
