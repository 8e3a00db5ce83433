"""The features that both light models share: observing conditions and image moments.

Most are averages over an event's images, so that a network with a fixed number of inputs serves
events with any number of telescopes. `feature_table` gives the definition of each feature. The
numbers in the formulas below are part of those definitions, on which stored calibrations rely.
"""

import math

import numpy as np

from ..camera.fit_frame import PreparedBatch
from ..camera.image_conditions import KNOWN_EXTRACTOR_SKEW, informative_skew
from ..geometry.parameters import CENTRE_X, CENTRE_Y, SOURCE_X, SOURCE_Y
from ..numerics.compiled import Record, kernel, subroutine
from ..numerics.vector_math import clip, is_finite
from ..pipeline import FitStage
from ..status import Status
from .feature_table import CalibrationScope, FeatureTable

#: The unit of ``time_spread``, in nanoseconds.
_TIME_SPREAD_UNIT = 8
#: The unit of the area in ``log_area``, in m².
_AREA_UNIT = 100
#: The unit of ``field_across``, in µT.
_FIELD_UNIT = 30
#: The perpendicular geomagnetic field where it is unknown, in µT, as in `refined.geomagnetism`.
_DEFAULT_FIELD = 20.0
#: The number of units of ``displacement``, 10 mrad each, in one radian.
_DISPLACEMENT_UNITS_PER_RAD = 100
#: The image moments are in radians, and the features in milliradians.
_MRAD_PER_RAD = 1e3
#: An angle far below any resolution, in radians. It avoids a division by zero.
_TINY_ANGLE = 1e-9
#: Its square, for use under a square root.
_TINY_ANGLE_SQUARED = 1e-18


def compute_condition_features(stage: FitStage, scope: CalibrationScope) -> FeatureTable:
    """Create the feature table of a batch, and fill in the `CONDITION_FEATURES`.

    Parameters
    ----------
    stage
        The final fit, of either light model.
    scope
        Where the calibration is valid. It sets the flag ``calibration_applies``.

    Returns
    -------
    FeatureTable
        One row for each event. The rows of events without a valid fit are all zero.
    """
    table = FeatureTable.blank(len(stage.fits))
    _fill_condition_features(stage.prepared, stage.fits, stage.showers.events, scope, table.records)
    return table


@kernel
def _fill_condition_features(
    prepared: PreparedBatch,
    fits: np.ndarray,
    showers: np.ndarray,
    scope: CalibrationScope,
    rows: np.ndarray,
) -> None:
    for event in range(len(fits)):
        fit_frame = prepared.fit_frames.events[event]
        fit = fits[event]
        row = rows[event]
        if fit.status != Status.OK.value:
            continue
        # This altitude is the angle of the mean pointing above the horizon.
        pointing_zenith = abs(90 - math.degrees(fit_frame.altitude))
        min_zenith, max_zenith = scope.zenith_deg
        row.converged = True
        row.calibration_applies = scope.applies and min_zenith <= pointing_zenith <= max_zenith
        row.inverse_images = 1 / fit_frame.n_used_images
        row.log_cos_zenith = math.log(math.sin(showers[event].alt))

        first = fit_frame.moments_start
        for moments in prepared.fit_frames.image_moments[first : first + fit_frame.n_used_images]:
            telescope = prepared.array.telescopes[prepared.batch.images[moments.image].telescope]
            conditions = prepared.pedestals.images[moments.image]
            _add_observing_conditions(conditions, telescope, 1 / fit_frame.n_used_images, row)
            _add_image_moments(moments, fit_frame, fit, row)
        row.noise_skew = informative_skew(row.noise_skew)

        _fill_error_ellipse(fit, row)
        field = math.sqrt(fit_frame.field[0] ** 2 + fit_frame.field[1] ** 2)
        row.field_across = (field if is_finite(field) else _DEFAULT_FIELD) / _FIELD_UNIT


@subroutine
def _add_observing_conditions(
    conditions: Record,
    telescope: Record,
    weight: float,
    row: Record,
) -> None:
    """Add one image to the means of the `OBSERVING_FEATURES` and the `TELESCOPE_FEATURES`."""
    row.log_noise += weight * math.log(conditions.used_width)
    row.lift += weight * clip(conditions.used_level / conditions.used_width, -1.0, 3.0)

    # The skew serves to recognise the extractor. Times tell that better, and a zero-suppressed
    # image has too few empty pixels.
    if conditions.suppressed or conditions.timed:
        noise_skew = KNOWN_EXTRACTOR_SKEW
    else:
        noise_skew = clip(conditions.noise_skew, 0.0, 1.5)
    row.noise_skew += weight * noise_skew

    # The mean of a flag is the fraction of the images that have it.
    row.suppressed += weight * conditions.suppressed
    row.cleaned += weight * conditions.cleaned
    row.timed += weight * conditions.timed
    row.windowed += weight * conditions.windowed
    row.own_peak += weight * conditions.own_peak

    if not conditions.suppressed:
        row.time_spread += weight * min(conditions.time_spread / _TIME_SPREAD_UNIT, 1.0)
        row.time_correlation += weight * conditions.time_correlation

    effective_mirror_area = telescope.collection_area * telescope.light_yield
    row.log_area += weight * math.log(effective_mirror_area / _AREA_UNIT)
    row.log_pixel_size += weight * 0.5 * math.log(telescope.solid_angle * _MRAD_PER_RAD**2)


@subroutine
def _add_image_moments(moments: Record, fit_frame: Record, fit: Record, row: Record) -> None:
    """Add one image to the means of the `IMAGE_FEATURES`, and to ``askew`` and ``faintest``."""
    # This vector leads from the source to the image's centroid. α is its angle to the major axis.
    x = moments.x - fit.parameters[SOURCE_X]
    y = moments.y - fit.parameters[SOURCE_Y]
    distance = math.sqrt(x * x + y * y) + _TINY_ANGLE
    weight = moments.intensity / fit_frame.intensity
    cos_alpha = (x * math.cos(moments.psi) + y * math.sin(moments.psi)) / distance

    row.image_length += weight * math.log(_MRAD_PER_RAD * moments.length)
    row.image_width += weight * math.log(_MRAD_PER_RAD * moments.width)
    row.skewness += weight * cos_alpha * moments.skewness
    # The moments give the time slope in nanoseconds per image length.
    row.time_slope += weight * cos_alpha * moments.time_slope / (_MRAD_PER_RAD * moments.length)
    row.duration += weight * math.log(1 + moments.duration)
    row.displacement += weight * _DISPLACEMENT_UNITS_PER_RAD * distance
    row.askew += weight * math.sqrt(max(1 - cos_alpha * cos_alpha, 0.0))
    row.faintest = min(row.faintest, math.log(weight * fit_frame.n_used_images))


@subroutine
def _fill_error_ellipse(fit: Record, row: Record) -> None:
    """Fill in the length and the orientation of the major axis of the direction's error ellipse."""
    variance_x = fit.covariance[SOURCE_X, SOURCE_X]
    half_difference = 0.5 * (variance_x - fit.covariance[SOURCE_Y, SOURCE_Y])
    covariance_xy = fit.covariance[SOURCE_X, SOURCE_Y]
    angle = 0.5 * math.atan2(covariance_xy, half_difference)

    # This vector leads from the shower maximum to the source.
    x = fit.parameters[SOURCE_X] - fit.parameters[CENTRE_X]
    y = fit.parameters[SOURCE_Y] - fit.parameters[CENTRE_Y]
    along_major_axis = x * math.cos(angle) + y * math.sin(angle)
    cosine = along_major_axis / math.sqrt(x * x + y * y + _TINY_ANGLE_SQUARED)
    sign = 1.0 if cosine > 0 else -1.0
    row.alignment = abs(cosine)
    row.away_x = sign * math.cos(angle)
    row.away_y = sign * math.sin(angle)

    # The variance along the major axis is the larger eigenvalue of the 2 × 2 covariance matrix.
    mean_variance = variance_x - half_difference
    half_gap = math.sqrt(half_difference * half_difference + covariance_xy * covariance_xy)
    row.away_error = math.sqrt(mean_variance + half_gap)
