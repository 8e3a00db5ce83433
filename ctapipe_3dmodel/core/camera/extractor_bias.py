"""A model of the bias of charge extractors that integrate a window around a peak.

There are two kinds of such extractors:

- The window lies on each pixel's highest peak, as in ctapipe's ``LocalPeakWindowSum``. In an empty
  pixel it picks the largest noise fluctuation, which raises the pedestal level. A bright pixel's
  window lies on the signal, so its charge is not raised.
- The window lies on the peak of other pixels, as in ``NeighborPeakWindowSum``. It misses part of
  the light of a faint pixel.

The refined model describes two separate losses of light:

- Any such window holds only the fraction `WINDOW_LIGHT_FRACTION` of a pulse. `fit_pixels` puts
  this factor into the pixel's acceptance.
- After the pedestal level is subtracted, both kinds also have a *charge deficit*. In p.e., the
  deficit is 0 in an empty pixel and grows with the signal towards a limit f. As a fraction of the
  signal it falls. `charge_deficit` gives f, and ``refined.likelihood.mean_reading`` the growth.

`image_conditions` identifies the kind, and stores it as two weights from 0 to 1: ``windowed`` for
a window around any peak, and ``own_peak`` for the first kind. The constants of this module are
chosen approximations, which no calibration changes.
"""

import math

from ..numerics.compiled import Record, inlined, subroutine
from ..numerics.vector_math import clip

#: The fraction of a bright pixel's light that falls into a window around the peak.
WINDOW_LIGHT_FRACTION = 0.91

#: A peak search raises the pedestal level by at most this many pedestal widths.
_MAX_PEAK_SEARCH_BIAS = 1.8
#: With a window on each pixel's peak, f is this multiple of the rise of the pedestal level.
_LOCAL_PEAK_DEFICIT = 1.35
#: With a window on other pixels' peak, f in p.e. is this multiple of √(width / p.e.).
_NEIGHBOUR_PEAK_DEFICIT = 0.95
#: An offset below this many pedestal widths may be a statistical fluctuation, and is taken as 0.
_MIN_SIGNIFICANT_OFFSET = 0.3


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
        the light outside the window, see `WINDOW_LIGHT_FRACTION`.
    """
    local_peak = conditions.own_peak
    windowed = conditions.windowed
    peak_search_bias = clip(level, 0.0, _MAX_PEAK_SEARCH_BIAS * width)
    local_deficit = _LOCAL_PEAK_DEFICIT * peak_search_bias
    local_part = local_peak * local_deficit
    neighbour_peak = (1 - local_peak) * windowed
    return local_part + neighbour_peak * _NEIGHBOUR_PEAK_DEFICIT * math.sqrt(width)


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
    offset = level - conditions.own_peak * clip(level, 0.0, _MAX_PEAK_SEARCH_BIAS * width)
    return offset if abs(offset) > _MIN_SIGNIFICANT_OFFSET * width else 0.0
