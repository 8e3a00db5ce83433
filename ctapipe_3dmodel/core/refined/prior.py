"""What gamma rays of a given size usually look like."""

import math

import numpy as np

from ..geometry.parameters import LOG_SIZE, N_PARAMETERS, SOURCE_X, SOURCE_Y
from ..numerics.compiled import Record, subroutine
from . import shape as s

#: The features that have a Gaussian prior, one row of the table each.
CONSTRAINED = (s.DEPTH, s.LENGTH, s.WIDTH)
#: Each row: the mean and ln of the width for a typical size, and their slopes with size.
COLUMNS = ("mean", "mean_slope", "log_spread", "spread_slope")
MEAN, MEAN_SLOPE, LOG_SPREAD, SPREAD_SLOPE = range(len(COLUMNS))
#: Of a near, faint shower and a far, bright one, the first is more common: E^-2.
SPECTRAL_SLOPE = 1.0
#: Beyond the cameras' edge a direction becomes unlikely over this angle: with one image,
#: which says little else of it, and with more.
_EDGE_SINGLE, _EDGE_STEREO = math.radians(0.4), math.radians(1.5)


@subroutine
def add_prior(table: np.ndarray, features: np.ndarray, point: Record) -> None:
    """Add -ln of the prior, and its derivatives, to a point. An empty table is no prior."""
    size = features[s.SIZE, N_PARAMETERS]
    if len(table):
        point.value += SPECTRAL_SLOPE * size
        point.gradient[LOG_SIZE] += SPECTRAL_SLOPE
    for index in range(len(table)):
        row, feature = table[index], features[CONSTRAINED[index]]
        precision = math.exp(-row[LOG_SPREAD] - row[SPREAD_SLOPE] * size)
        pull = (feature[N_PARAMETERS] - row[MEAN] - row[MEAN_SLOPE] * size) * precision
        by_size = row[MEAN_SLOPE] * precision + row[SPREAD_SLOPE] * pull
        point.value += 0.5 * pull * pull
        for k in range(N_PARAMETERS):
            slope = precision * feature[k] - by_size * (k == LOG_SIZE)
            point.gradient[k] += pull * slope
            for other in range(N_PARAMETERS):
                cross = precision * feature[other] - by_size * (other == LOG_SIZE)
                point.information[k, other] += slope * cross


@subroutine
def add_field_of_view(fit_frame: Record, point: Record) -> None:
    """Add the prior on the direction, which is flat wherever a camera looks."""
    where = point.parameters
    offset = math.sqrt(where[SOURCE_X] ** 2 + where[SOURCE_Y] ** 2)
    if offset > fit_frame.radius:
        precision = (_EDGE_SINGLE if fit_frame.n_used_images == 1 else _EDGE_STEREO) ** -2
        point.value += 0.5 * precision * (offset - fit_frame.radius) ** 2
        for row in (SOURCE_X, SOURCE_Y):
            point.gradient[row] += precision * (offset - fit_frame.radius) * where[row] / offset
            for k in (SOURCE_X, SOURCE_Y):
                point.information[row, k] += precision * where[row] * where[k] / offset**2
