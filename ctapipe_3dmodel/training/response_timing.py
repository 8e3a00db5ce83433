"""The fit of each telescope type's time resolution, and of the model of the arrival times.

Let q be a pixel's charge in p.e., and T the duration of its image: the standard deviation of the
image's peak times, in ns. The pixel's peak time then has the variance

    floor² + (photon² + (spread T)²) / q + (noise σ_pedestal / q)².

The four constants of each type are fitted by maximum likelihood. In a training from scratch, the
constants of the arrival times in `core.refined.arrival_times` are fitted too, by robust least
squares. Both fits use a Student-t distribution, since pixels that hold only noise have random
times. Each fit needs the result of the other, so they alternate.
"""

import numpy as np
from scipy.optimize import least_squares, minimize

from ..core.camera.pixel_blocks import ROLE_TIMES, PixelBlocks
from ..core.fitting.objective import evaluate_points
from ..core.refined.arrival_times import TIME_STUDENT_T_DEGREES
from ..core.refined.model import RefinedModel
from .shower_parameters import ShowerFits
from .telescope_response import MIN_RESPONSE_PIXELS, TelescopeResponses

#: The entries of the response that hold the four constants, in the order of the formula.
_RESOLUTION_NAMES = ("time_floor", "time_photon", "time_spread", "time_noise")

# The numbers below are chosen values.

#: The fits use an evenly spaced subsample of at most this many events, for speed.
_MAX_EVENTS = 5000
#: How often the two fits alternate.
_N_ITERATIONS = 2
#: An image measures the time resolution only if it has at least this many pixels with times.
_MIN_PIXELS_PER_IMAGE = 3
#: Limits of ln of each of the four constants.
_LOG_BOUNDS = (-3, 3)
#: The constants of the arrival times that are fitted, each with the size of a typical change.
_DELAY_SCALES = {
    "log_slimness": 1,
    "reach": 0.2,
    "geometry": 0.1,
    "refraction": 0.2,
    "stray": 0.01,
    "angle": 0.1,
}
#: The most trial points in one fit of those constants.
_MAX_EVALUATIONS = 10


def fit_timing(
    responses: TelescopeResponses, model: RefinedModel, fits: ShowerFits, fit_delays: bool
) -> RefinedModel:
    """Fit the time resolution of each type that has enough pixels with times.

    Parameters
    ----------
    responses
        Its time resolutions are updated.
    model
        The final light model.
    fits
        The showers, fitted with that model.
    fit_delays
        Whether the constants of the arrival times are fitted too.

    Returns
    -------
    RefinedModel
        The model with the new constants of the arrival times.
    """
    times = _TimedPixels(responses, fits)
    if len(times.telescope_types) < MIN_RESPONSE_PIXELS:
        return model
    for _ in range(_N_ITERATIONS):
        if fit_delays:
            model = _fit_delays(times, model)
        _fit_resolutions(responses, times, model)
        constants = [responses.values[name][times.telescope_types] for name in _RESOLUTION_NAMES]
        variance = (np.array(constants) ** 2 * times.variance_terms).sum(axis=0)
        times.set_widths(np.sqrt(variance))
    return model


class _TimedPixels:
    """A copy of the pixels with times, of a subsample of the events.

    The public arrays have one entry for each pixel along their last axis.
    """

    def __init__(self, responses: TelescopeResponses, fits: ShowerFits) -> None:
        times = responses.sample.times
        blocks_per_event = np.diff(times.first_block)
        events = np.flatnonzero(blocks_per_event)
        events = events[:: 1 + len(events) // _MAX_EVENTS]
        blocks = times.blocks[np.isin(times.event_indices(), events)]
        first_block = np.append(0, np.cumsum(blocks_per_event[events]))

        self._pixels = PixelBlocks(blocks, first_block)
        self._in_use = self._pixels.in_use(ROLE_TIMES)
        self._fit_frames = responses.sample.fit_frames[events]
        self._parameters = fits.parameters[events]

        self.telescope_types = responses.telescope_types[self.read("telescope")]
        pixel_counts = self._in_use.sum(axis=1)  # Each block holds one image.
        self.pixels_in_image = np.repeat(pixel_counts, pixel_counts)
        charge = self.read("charge")
        #: What the squares of the four constants multiply.
        self.variance_terms = np.array(
            [
                np.ones_like(charge),
                1 / charge,
                self.read("duration") ** 2 / charge,
                (self.read("pedestal_width") / charge) ** 2,
            ]
        )

    def read(self, name: str) -> np.ndarray:
        """Return one quantity of the blocks, such as ``charge``, for the slots that are in use."""
        return self._pixels.blocks[name][self._in_use]

    def set_widths(self, widths: np.ndarray) -> None:
        """Set the time resolution of each pixel, in ns."""
        self._pixels.blocks["width"][self._in_use] = widths

    def residuals(self, model: RefinedModel) -> np.ndarray:
        """Return the measured minus the expected times, in ns. Each image's time zero is fitted."""
        evaluate_points(model, self._fit_frames, self._pixels, self._parameters)
        return self.read("measured") - self.read("expected")


def _fit_delays(times: _TimedPixels, model: RefinedModel) -> RefinedModel:
    """Return the model with fitted constants of the arrival times."""
    widths = times.read("width")

    def with_constants(values: np.ndarray) -> RefinedModel:
        constants = dict(zip(_DELAY_SCALES, values.tolist(), strict=True))
        return model._replace(delay=model.delay._replace(**constants))

    def pulls(values: np.ndarray) -> np.ndarray:
        return times.residuals(with_constants(values)) / widths

    # The Cauchy loss at the scale √ν is proportional to a Student-t distribution's -ln L.
    result = least_squares(
        pulls,
        np.array([getattr(model.delay, name) for name in _DELAY_SCALES]),
        loss="cauchy",
        f_scale=float(np.sqrt(TIME_STUDENT_T_DEGREES)),
        x_scale=list(_DELAY_SCALES.values()),
        max_nfev=_MAX_EVALUATIONS,
    )
    return with_constants(result.x)


def _fit_resolutions(
    responses: TelescopeResponses, times: _TimedPixels, model: RefinedModel
) -> None:
    """Fit the four constants of each telescope type, and store them in ``responses``."""
    residuals = times.residuals(model)
    for telescope_type in np.unique(times.telescope_types):
        is_used = times.telescope_types == telescope_type
        is_used &= times.pixels_in_image >= _MIN_PIXELS_PER_IMAGE
        if is_used.sum() < MIN_RESPONSE_PIXELS:
            continue
        # Bessel's correction: the fit of an image's time zero takes one degree of freedom.
        squares = residuals[is_used] ** 2 / (1 - 1 / times.pixels_in_image[is_used])
        terms = times.variance_terms[:, is_used]

        start = np.log([responses.values[name][telescope_type] for name in _RESOLUTION_NAMES])
        bounds = [_LOG_BOUNDS] * len(start)
        result = minimize(_resolution_cost, start, (squares, terms), bounds=bounds)
        for name, value in zip(_RESOLUTION_NAMES, np.exp(result.x), strict=True):
            responses.values[name][telescope_type] = value


def _resolution_cost(log_constants: np.ndarray, squares: np.ndarray, terms: np.ndarray) -> float:
    """Return the mean of -2 ln L of a Student-t distribution, up to a constant."""
    variance = np.exp(2 * log_constants) @ terms
    degrees = TIME_STUDENT_T_DEGREES
    return float(np.mean((degrees + 1) * np.log1p(squares / variance / degrees) + np.log(variance)))
