"""The priors of the refined fit, which make it a maximum a posteriori estimate.

Depth, length, width and size are features of the shower; see `shape`. The depth is logarithmic. The
size is about ln(E / TeV), so it is 0 for the typical shower. It is not the Hillas size.

- The depth of the maximum, the length and the width each have a Gaussian prior. Its mean and the
  logarithm of its standard deviation (the "spread") are linear in the size, and are fitted to
  gamma rays. The normalisation of the Gaussian is left out.
- The size has the prior of an E⁻² spectrum.
- The direction has a prior that is flat in the field of view, and falls as a Gaussian beyond it.

The NumPy twin of the first two is ``prior_cost`` in `equations`.
"""

import math

import numpy as np

from ..geometry.parameters import LOG_SIZE, N_PARAMETERS, SOURCE_X, SOURCE_Y
from ..numerics.compiled import Record, subroutine
from .shape import DEPTH, FEATURE_VALUE, LENGTH, SIZE, WIDTH

#: The features that have a Gaussian prior. The table of the prior has one row for each.
CONSTRAINED_FEATURES = (DEPTH, LENGTH, WIDTH)
#: The columns of that table. Like the features, they have no unit.
PRIOR_COLUMNS = ("mean", "mean_slope", "log_spread", "spread_slope")
#: The mean of the feature, for a shower of the typical size.
MEAN = PRIOR_COLUMNS.index("mean")
#: The derivative of the mean by the size.
MEAN_SLOPE = PRIOR_COLUMNS.index("mean_slope")
#: ln of the feature's standard deviation, for a shower of the typical size.
LOG_SPREAD = PRIOR_COLUMNS.index("log_spread")
#: The derivative of that logarithm by the size.
SPREAD_SLOPE = PRIOR_COLUMNS.index("spread_slope")

#: The derivative of -ln(prior) by the size, which is 1 for an E⁻² spectrum. A faint shower nearby
#: and a bright one far away can give similar images, and the faint one is the more common.
_SPECTRAL_SLOPE = 1.0
#: The standard deviation of the direction's prior beyond the edge of the cameras, in rad, for a
#: single image. A chosen value, which is small because one image says little about the direction.
_EDGE_WIDTH_SINGLE_IMAGE = math.radians(0.4)
#: The same standard deviation for an event with several images, in rad.
_EDGE_WIDTH_STEREO = math.radians(1.5)


@subroutine
def add_shower_prior(table: np.ndarray, features: np.ndarray, point: Record) -> None:
    """Add -ln of the priors on size, depth, length and width to a point, with the derivatives.

    Parameters
    ----------
    table
        The constants of the Gaussian priors, shape (3, 4). A table without rows switches off all
        four priors.
    features
        The output of ``compute_features``.
    point
        The record of ``POINT_DTYPE`` whose value, gradient and information are increased.
    """
    if len(table) == 0:
        return
    size = features[SIZE, FEATURE_VALUE]
    point.value += _SPECTRAL_SLOPE * size
    point.gradient[LOG_SIZE] += _SPECTRAL_SLOPE

    dsize = features[SIZE]
    for index in range(len(table)):
        constants = table[index]
        feature = features[CONSTRAINED_FEATURES[index]]
        inverse_spread = math.exp(-constants[LOG_SPREAD] - constants[SPREAD_SLOPE] * size)
        deviation = feature[FEATURE_VALUE] - constants[MEAN] - constants[MEAN_SLOPE] * size
        pull = deviation * inverse_spread
        # The pull falls at this rate as the size moves the mean and the spread.
        size_effect = constants[MEAN_SLOPE] * inverse_spread + constants[SPREAD_SLOPE] * pull
        point.value += 0.5 * pull * pull
        for row in range(N_PARAMETERS):
            dpull_row = inverse_spread * feature[row] - size_effect * dsize[row]
            point.gradient[row] += pull * dpull_row
            for column in range(N_PARAMETERS):
                dpull_column = inverse_spread * feature[column] - size_effect * dsize[column]
                point.information[row, column] += dpull_row * dpull_column


@subroutine
def add_direction_prior(fit_frame: Record, point: Record) -> None:
    """Add -ln of the prior on the direction to a point, with the derivatives.

    Parameters
    ----------
    fit_frame
        The event's record of ``FIT_FRAME_DTYPE``. The prior is flat within its ``radius``.
    point
        The record of ``POINT_DTYPE`` whose value, gradient and information are increased.
    """
    parameters = point.parameters
    offset = math.sqrt(parameters[SOURCE_X] ** 2 + parameters[SOURCE_Y] ** 2)
    if not offset > fit_frame.radius:
        return

    is_single_image = fit_frame.n_used_images == 1
    edge_width = _EDGE_WIDTH_SINGLE_IMAGE if is_single_image else _EDGE_WIDTH_STEREO
    precision = edge_width**-2
    point.value += 0.5 * precision * (offset - fit_frame.radius) ** 2
    for row in (SOURCE_X, SOURCE_Y):
        point.gradient[row] += precision * (offset - fit_frame.radius) * parameters[row] / offset
        for column in (SOURCE_X, SOURCE_Y):
            point.information[row, column] += (
                precision * parameters[row] * parameters[column] / offset**2
            )
