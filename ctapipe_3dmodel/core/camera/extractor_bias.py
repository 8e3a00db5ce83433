"""A model of the bias of charge extractors that integrate a window around a peak.

There are two kinds of such extractors:

- The window lies on each pixel's highest peak, as in ctapipe's ``LocalPeakWindowSum``. In an empty
  pixel it picks the largest noise fluctuation, which raises the pedestal level. A bright pixel's
  window lies on the signal, so its charge is not raised.
- The window lies on the peak of other pixels, as in ``NeighborPeakWindowSum``. It misses part of
  the light of a faint pixel.

The refined model describes two separate losses of light:

- Any such window holds only the `window_fraction` of a pulse. `fit_pixels` puts this factor into
  the pixel's acceptance.
- After the pedestal level is subtracted, both kinds also have a *charge deficit*. In p.e., the
  deficit is 0 in an empty pixel and grows with the signal towards a limit f. As a fraction of the
  signal it falls. `charge_deficit` gives f, and `mean_reading` the growth.

The paper's model corrects no charge for these losses. Only its cleaning thresholds allow for them,
through `extracted_charge`.

`image_conditions` identifies the kind, and stores it as two weights from 0 to 1: ``windowed`` for
a window around any peak, and ``own_peak`` for the first kind. The constants of this module are
chosen approximations, which no calibration changes.
"""

import math

from ..numerics.compiled import Record, inlined, subroutine
from ..numerics.vector_math import clip

#: The fraction of a bright pixel's light that falls into a window around the peak.
_WINDOW_LIGHT_FRACTION = 0.91

#: A peak search raises the pedestal level by at most this many pedestal widths.
_MAX_PEAK_SEARCH_BIAS = 1.8
#: With a window on each pixel's peak, f is this multiple of the rise of the pedestal level.
_LOCAL_PEAK_DEFICIT = 1.35
#: With a window on other pixels' peak, f in p.e. is this multiple of √(width / p.e.).
_NEIGHBOUR_PEAK_DEFICIT = 0.95
#: An offset below this many pedestal widths may be a statistical fluctuation, and is taken as 0.
_MIN_SIGNIFICANT_OFFSET = 0.3
#: The charge deficit reaches f / 2 when μ is this multiple of f. So the faintest signals lose
#: 0.75 of their charge.
_HALF_DEFICIT_LIGHT_FACTOR = 1 / 0.75
#: Avoids a division by zero if both μ and f are zero, in p.e.
_TINY_CHARGE = 1e-6
#: If the times of empty pixels scatter by less than this, in ns, all pixels share one short window.
#: ctapipe's ``GlobalPeakWindowSum`` gives 1.7 ns, and its other peak finders give 4.8 ns or more.
_MAX_SHARED_WINDOW_TIME_SPREAD = 2.5
#: The fraction of a faint pixel's light in such a window, measured with ``GlobalPeakWindowSum`` in
#: the training simulations. Faint pixels lie at the ends of an image, and are early or late.
_SHARED_WINDOW_FAINT_FRACTION = 0.57


@inlined
def _peak_search_bias(conditions: Record, level: float, width: float) -> float:
    """Return the part of the pedestal level that comes from picking each pixel's highest peak."""
    return conditions.own_peak * clip(level, 0.0, _MAX_PEAK_SEARCH_BIAS * width)


@inlined
def charge_deficit(conditions: Record, level: float, width: float) -> float:
    """Return f of the refined likelihood: the limit of the charge deficit for a bright pixel.

    Parameters
    ----------
    conditions
        The image's record of ``IMAGE_CONDITIONS_DTYPE``.
    level, width
        The pixel's pedestal, in p.e.

    Returns
    -------
    float
        f in p.e., summed over the two kinds of extractor with their weights. It does not include
        the light outside the window, see `window_fraction`.
    """
    local_part = _LOCAL_PEAK_DEFICIT * _peak_search_bias(conditions, level, width)
    neighbour_peak = (1 - conditions.own_peak) * conditions.windowed
    return local_part + neighbour_peak * _NEIGHBOUR_PEAK_DEFICIT * math.sqrt(width)


@inlined
def mean_reading(light: float, charge_deficit: float) -> tuple[float, float]:
    """Compute the mean charge that the extractor reads.

    Parameters
    ----------
    light
        μ, the expected number of photoelectrons.
    charge_deficit
        f, the charge deficit of a bright pixel, in p.e.

    Returns
    -------
    reading
        m, in p.e. above the level of the pedestal.
    slope
        dm / dμ.
    """
    half_deficit_light = charge_deficit * _HALF_DEFICIT_LIGHT_FACTOR + _TINY_CHARGE
    inverse = 1 / (light + half_deficit_light)
    reading = light - charge_deficit * light * inverse
    slope = 1 - charge_deficit * half_deficit_light * inverse * inverse
    return reading, slope


@inlined
def window_fraction(conditions: Record) -> float:
    """Return the fraction of a bright pixel's light that the extractor integrates.

    Parameters
    ----------
    conditions
        The image's record of ``IMAGE_CONDITIONS_DTYPE``.
    """
    return 1 + (_WINDOW_LIGHT_FRACTION - 1) * conditions.windowed


@subroutine
def constant_offset(conditions: Record, level: float, width: float) -> float:
    """Return the part of the pedestal level that is added to bright and empty pixels alike.

    Parameters
    ----------
    conditions
        The image's record of ``IMAGE_CONDITIONS_DTYPE``.
    level, width
        The pixel's pedestal, in p.e.

    Returns
    -------
    float
        The level minus the bias of the peak search, in p.e.; 0 if that is not significant.
    """
    offset = level - _peak_search_bias(conditions, level, width)
    return offset if abs(offset) > _MIN_SIGNIFICANT_OFFSET * width else 0.0


@subroutine
def extracted_charge(true_charge: float, conditions: Record, level: float, width: float) -> float:
    """Convert a faint pixel's true number of photoelectrons to the extractor's scale.

    Parameters
    ----------
    true_charge
        The number of photoelectrons, about as many as a cleaning threshold.
    conditions
        The image's record of ``IMAGE_CONDITIONS_DTYPE``.
    level, width
        The pixel's pedestal, in p.e.

    Returns
    -------
    float
        The mean charge that the extractor reads, in p.e., without the `constant_offset`.
        If the image shows no sign of a window, that is the true charge.
    """
    # A zero-suppressed image has no empty pixels, so its times say nothing about the window.
    has_noise_times = conditions.timed and not conditions.suppressed
    if has_noise_times and conditions.time_spread < _MAX_SHARED_WINDOW_TIME_SPREAD:
        return _SHARED_WINDOW_FAINT_FRACTION * true_charge

    light_in_window = window_fraction(conditions) * true_charge
    reading, _ = mean_reading(light_in_window, charge_deficit(conditions, level, width))
    return _peak_search_bias(conditions, level, width) + reading
