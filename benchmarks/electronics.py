"""Simulate a camera's waveforms: shower light, night-sky background (NSB), stars and electronics.

Each photoelectron gives a Gaussian pulse. The constants are chosen to resemble a photomultiplier
camera. Every spread, scatter and noise is a standard deviation.
"""

import numpy as np
from light_file import LightImage
from telescopes import N_SAMPLES, TelescopeType

#: Standard deviation of the charge of one photoelectron, in photoelectrons.
SINGLE_PE_WIDTH = 0.4
#: Transit-time spread of one photoelectron, in nanoseconds.
TRANSIT_TIME_SPREAD_NS = 0.6
#: Electronic noise of one sample, in photoelectrons.
SAMPLE_NOISE_PE = 0.15
#: Relative scatter of the pixels' gains.
GAIN_SCATTER = 0.03
#: Scatter of the pixels' time offsets, in nanoseconds.
CLOCK_SCATTER_NS = 0.3

#: Number of noise waveforms that are simulated once for each type of telescope, and then reused.
_N_NOISE_WAVEFORMS = 300_000
#: NSB photoelectrons arrive on a grid of this step, in nanoseconds.
_NSB_TIME_STEP_NS = 0.5
#: NSB pulses this far outside the readout window, in nanoseconds, still reach into it.
_NSB_TIME_MARGIN_NS = 8
#: Light of the faintest and of the brightest star, relative to a pixel's NSB on a dark night.
_FAINTEST_STAR = 3
_BRIGHTEST_STAR = 60
#: Limit on the squared distance from a pulse's peak in standard deviations. It avoids underflow.
_MAX_SQUARED_DISTANCE = 60


def sample_pulses(peak_time_ns: np.ndarray, width_ns: np.ndarray) -> np.ndarray:
    """Return Gaussian pulses of unit area, shape (n_pulses, N_SAMPLES)."""
    peak_time_ns = peak_time_ns[:, np.newaxis]
    width_ns = width_ns[:, np.newaxis]
    sample_times = np.arange(N_SAMPLES, dtype="f4")
    distance = (sample_times - peak_time_ns.astype("f4")) / width_ns.astype("f4")
    normalisation = (np.sqrt(2 * np.pi) * width_ns).astype("f4")
    return np.exp(-0.5 * np.minimum(distance * distance, _MAX_SQUARED_DISTANCE)) / normalisation


def _smear_charge(n_photoelectrons: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Add the fluctuation of the photomultiplier's gain to numbers of photoelectrons."""
    width = SINGLE_PE_WIDTH * np.sqrt(n_photoelectrons)
    return n_photoelectrons + width * rng.standard_normal(n_photoelectrons.shape)


def _nsb_waveforms(
    telescope: TelescopeType, rate_ghz: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return one NSB waveform for each rate. Its mean is removed, as by a camera's AC coupling."""
    rate_ghz = rate_ghz[:, np.newaxis]
    times = np.arange(-_NSB_TIME_MARGIN_NS, N_SAMPLES + _NSB_TIME_MARGIN_NS, _NSB_TIME_STEP_NS)
    counts = rng.poisson(_NSB_TIME_STEP_NS * rate_ghz, (len(rate_ghz), len(times)))
    charges = _smear_charge(counts, rng)
    pulses = sample_pulses(times, np.full(len(times), telescope.pulse_width_ns))
    return (charges.astype("f4") @ pulses - rate_ghz).astype("f4")


def simulate_noise(
    telescope: TelescopeType, relative_nsb: float, rng: np.random.Generator
) -> np.ndarray:
    """Return a pool of waveforms with NSB and electronic noise, shape (n_waveforms, N_SAMPLES)."""
    rate_ghz = np.full(_N_NOISE_WAVEFORMS, relative_nsb * telescope.nsb_rate_ghz)
    noise = _nsb_waveforms(telescope, rate_ghz, rng)
    noise += SAMPLE_NOISE_PE * rng.standard_normal(noise.shape, "f4")
    return noise


class Camera:
    """One camera in one run. Its gains, time offsets, dead pixels and stars do not change.

    Parameters
    ----------
    telescope
        The type of the telescope.
    noise
        The pool of noise waveforms from `simulate_noise`.
    n_stars
        Number of pixels that hold a star.
    dead_fraction
        Probability that a pixel always reads zero.
    rng
        The run's random generator.
    """

    def __init__(
        self,
        telescope: TelescopeType,
        noise: np.ndarray,
        n_stars: int,
        dead_fraction: float,
        rng: np.random.Generator,
    ) -> None:
        self.telescope = telescope
        self._noise = noise
        self._rng = rng
        n_pixels = telescope.n_pixels
        self._gain = rng.normal(1, GAIN_SCATTER, n_pixels).astype("f4")
        self._time_offset_ns = rng.normal(0, CLOCK_SCATTER_NS, n_pixels)
        self._is_dead = rng.random(n_pixels) < dead_fraction
        self._star_pixels = rng.choice(n_pixels, n_stars, replace=False)
        # The number of stars that are brighter than some level is inversely proportional to it.
        star_brightness = np.minimum(_FAINTEST_STAR / rng.random(n_stars), _BRIGHTEST_STAR)
        self._star_rate_ghz = telescope.nsb_rate_ghz * star_brightness

    def waveforms(self, image: LightImage) -> np.ndarray:
        """Return the waveforms of an event in p.e. per sample, shape (n_pixels, N_SAMPLES)."""
        rng = self._rng
        waveforms = self._noise[rng.integers(len(self._noise), size=self.telescope.n_pixels)]
        if len(self._star_pixels):
            waveforms[self._star_pixels] += _nsb_waveforms(self.telescope, self._star_rate_ghz, rng)

        counts = image.n_photoelectrons
        charge = np.maximum(_smear_charge(counts, rng), 0)
        single_jitter_ns = TRANSIT_TIME_SPREAD_NS * rng.standard_normal(len(counts))
        mean_jitter_ns = single_jitter_ns / np.sqrt(np.maximum(counts, 1))
        peak_time_ns = image.mean_time_ns + self._time_offset_ns[image.pixel_id] + mean_jitter_ns
        width_ns = np.hypot(self.telescope.pulse_width_ns, image.time_spread_ns)
        pulses = sample_pulses(peak_time_ns, width_ns)
        waveforms[image.pixel_id] += charge[:, np.newaxis].astype("f4") * pulses

        waveforms *= self._gain[:, np.newaxis]
        waveforms[self._is_dead] = 0
        return waveforms
