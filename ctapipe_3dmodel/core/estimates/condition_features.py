"""Under which conditions each event was seen, and how its images lie to the fitted axis."""

import math

import numpy as np

from ..camera.fit_frame import PreparedBatch
from ..camera.image_conditions import MIN_INFORMATIVE_SKEW, informative_skew
from ..geometry.parameters import CENTRE_X, CENTRE_Y, SOURCE_X, SOURCE_Y
from ..numerics.compiled import Record, kernel, subroutine
from ..numerics.vector_math import clip, is_finite
from ..pipeline import FitStage
from ..status import Status
from .feature_table import CalibrationScope, FeatureTable


@subroutine
def _add_conditions(condition: Record, telescope: Record, share: float, out: Record) -> None:
    out.log_noise += share * math.log(condition.used_width)
    out.lift += share * clip(condition.used_level / condition.used_width, -1.0, 3.0)
    out.noise_skew += share * (
        MIN_INFORMATIVE_SKEW
        if condition.suppressed or condition.timed
        else clip(condition.noise_skew, 0.0, 1.5)
    )
    out.suppressed += share * condition.suppressed
    out.cleaned += share * condition.cleaned
    out.timed += share * condition.timed
    out.windowed += share * condition.windowed
    out.own_peak += share * condition.own_peak
    out.time_spread += share * (
        0.0 if condition.suppressed else min(condition.time_spread / 8, 1.0)
    )
    out.time_correlation += share * (0.0 if condition.suppressed else condition.time_correlation)
    out.log_area += share * math.log(telescope.collection_area * telescope.light_yield / 100)
    out.log_pixel_size += share * 0.5 * math.log(telescope.solid_angle * 1e6)


@kernel
def _find(
    prepared: PreparedBatch,
    fits: np.ndarray,
    showers: np.ndarray,
    scope: CalibrationScope,
    conditions: np.ndarray,
) -> None:
    for event in range(len(fits)):
        fit_frame, fit, out = prepared.fit_frames.events[event], fits[event], conditions[event]
        if fit.status != Status.OK.value:
            continue
        zenith, (least, most) = abs(90 - math.degrees(fit_frame.altitude)), scope.zenith_deg
        out.converged, out.holds = True, scope.applies and least <= zenith <= most
        out.inverse_images = 1 / fit_frame.n_used_images
        out.log_cos_zenith = math.log(math.sin(showers[event].alt))
        where, spread = fit.parameters, fit.covariance
        for view in prepared.fit_frames.image_moments[
            fit_frame.first_moments : fit_frame.first_moments + fit_frame.n_used_images
        ]:
            telescope = prepared.array.telescopes[prepared.batch.images[view.image].telescope]
            _add_conditions(
                prepared.pedestals.images[view.image], telescope, 1 / fit_frame.n_used_images, out
            )
            x, y = view.x - where[SOURCE_X], view.y - where[SOURCE_Y]
            distance, share = math.sqrt(x * x + y * y) + 1e-9, view.intensity / fit_frame.intensity
            outwards = (x * math.cos(view.psi) + y * math.sin(view.psi)) / distance
            out.image_length += share * math.log(1e3 * view.length)
            out.image_width += share * math.log(1e3 * view.width)
            out.skewness += share * outwards * view.skewness
            out.time_slope += share * outwards * view.time_slope / (1e3 * view.length)
            out.duration += share * math.log(1 + view.duration)
            out.displacement += share * 100 * distance
            out.askew += share * math.sqrt(max(1 - outwards * outwards, 0.0))
            out.faintest = min(out.faintest, math.log(share * fit_frame.n_used_images))
        out.noise_skew = informative_skew(out.noise_skew)

        half, mixed = 0.5 * (spread[0, 0] - spread[1, 1]), spread[0, 1]
        angle = 0.5 * math.atan2(mixed, half)
        x, y = where[SOURCE_X] - where[CENTRE_X], where[SOURCE_Y] - where[CENTRE_Y]
        along = (x * math.cos(angle) + y * math.sin(angle)) / math.sqrt(x * x + y * y + 1e-18)
        sign, out.alignment = (1.0 if along > 0 else -1.0), abs(along)
        out.away_x, out.away_y = sign * math.cos(angle), sign * math.sin(angle)
        out.away_error = math.sqrt(spread[0, 0] - half + math.sqrt(half * half + mixed * mixed))
        across = math.sqrt(fit_frame.field[0] ** 2 + fit_frame.field[1] ** 2)
        out.field_across = (across if is_finite(across) else 20.0) / 30


def compute_condition_features(stage: FitStage, scope: CalibrationScope) -> FeatureTable:
    """Return each event's row, with its CONDITIONS if the fit has converged."""
    rows = FeatureTable.blank(len(stage.fits))
    _find(stage.prepared, stage.fits, stage.showers.events, scope, rows.records)
    return rows
