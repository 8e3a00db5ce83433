"""Whether the peak times are nanoseconds, and whether the pixels agree on them."""

import numpy as np

from .findings import SIGNIFICANT, Finding
from .image_sample import Images

#: The median of measured over expected time gradient, for simulated showers of all particles
#: between 0° and 60°, and how far samples of them differ from it.
_USUAL_PACE, _PACE_SCATTER = 0.88, 0.06
#: A time scale is flagged beyond this factor, and from so many standard errors on.
_OTHER_SCALE, _SURE = 1.25, 3.5
_ENOUGH_GRADIENTS, _ENOUGH_TIMES = 25, 1000
#: Empty pixels' times that scatter by less than this, in ns, were taken from one window for the
#: whole camera. That flattens the gradients.
_ONE_WINDOW = 2.5
#: Delays are flagged from this standard deviation on, in ns, as `delay_scatter` has it.
_SOME_DELAY = 0.4


def median_by_telescope(images: np.ndarray, name: str, n_telescopes: int) -> np.ndarray:
    """Return the median of a column for each telescope; NaN without values."""
    known = images[np.isfinite(images[name])]
    own = (known[name][known["telescope"] == k] for k in range(n_telescopes))
    return np.array([np.median(values) if len(values) else np.nan for values in own])


def _paces(images: np.ndarray) -> np.ndarray:
    """Return measured over expected gradient, for the images that have a clear one; else NaN."""
    cos = np.cos(images["psi"] - np.angle(images["centroid"] - images["source"]))
    clear = (np.abs(cos) > 0.9) & (images["length"] > 2 * images["width"])
    clear &= (images["intensity"] > 60) & (images["edge_fraction"] < 0.2)
    clear &= (images["impact"] < 600) & (images["impact_uncert"] < 0.2 * images["impact"])
    expected = np.where(
        clear & (images["expected_gradient"] > 100), images["expected_gradient"], np.nan
    )
    return np.sign(cos) * images["gradient"] / expected / _USUAL_PACE


def _median(paces: np.ndarray) -> tuple[float, float]:
    """Return the median of some paces, and its relative error."""
    if len(paces := paces[np.isfinite(paces)]) < _ENOUGH_GRADIENTS:
        return np.nan, np.nan
    low, middle, high = np.quantile(paces, [0.25, 0.5, 0.75])
    if middle <= 0:
        return np.nan, np.nan
    return middle, np.hypot(_PACE_SCATTER, 0.93 * (high - low) / middle / np.sqrt(len(paces)))


def check_time_scale(
    images: np.ndarray, usual_spread: np.ndarray, applied: np.ndarray | float = 1.0
) -> list[Finding]:
    """Return each telescope's times over nanoseconds.

    The showers' time gradients give that to some percent. The scatter of the empty pixels'
    times gives it far better, but only if extractor and readout are those of the calibration,
    whose ``usual_spread`` it is. So it counts only where the two agree. ``applied`` is the scale
    that the images were already corrected for.
    """
    paces, telescope, out = _paces(images), images["telescope"], []
    scales = np.broadcast_to(applied, len(usual_spread))
    spread = median_by_telescope(images, "time_spread", len(scales)) * scales
    paces *= scales[telescope]
    for k, usual in enumerate(usual_spread):
        # Telescopes with the same scatter share a clock, unless the showers say otherwise.
        alike = np.isclose(spread, spread[k], rtol=0.1, equal_nan=True)
        own, (value, error) = _median(paces[telescope == k]), _median(paces[alike[telescope]])
        if abs(np.log(own[0] / value)) > _SURE * own[1]:
            value, error = own
        if (spread[k] < _ONE_WINDOW and value < 1) or np.isnan(
            images["gradient"][telescope == k]
        ).all():
            value = error = np.nan
        off = abs(np.log(value))
        flagged = off > np.log(_OTHER_SCALE) and off > _SURE * error
        if abs(np.log(spread[k] / usual / value)) < 2 * error:
            value, error = spread[k] / usual, 0.01
        out.append(Finding(k, "time_scale", value, value * error, bool(flagged)))
    return out


def check_delay_scatter(sample: Images, n_telescopes: int) -> list[Finding]:
    """Return a lower limit on the standard deviation of each camera's delays, in ns.

    It is the covariance of a pixel's lateness in one image with that in another.
    """
    pixels = sample.pixels[(sample.pixels["height"] > 6) & np.isfinite(sample.pixels["late"])]
    telescope, out = sample.images["telescope"][pixels["image"]], []
    for k in range(n_telescopes):
        own, value, error = pixels[telescope == k], np.nan, np.nan
        if len(own) > _ENOUGH_TIMES:
            late = np.clip(own["late"].astype(float), -5, 5)
            place, late = own["pixel"] - own["pixel"].min(), late - late.mean()
            count, total, squares = (np.bincount(place, late**power) for power in range(3))
            n_pairs = max(count @ (count - 1), 1)
            value = np.sum(total**2 - squares) / n_pairs
            error = np.mean(late**2) * np.sqrt(2 / n_pairs)
        flagged = value > _SOME_DELAY**2 and value > 2 * SIGNIFICANT * error
        value = np.sqrt(np.maximum(value, 0))
        out.append(Finding(k, "delay_rms", value, error / (value + error**0.5) / 2, bool(flagged)))
    return out
