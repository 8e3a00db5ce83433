"""The features of the refined fit: the shower's shape, its uncertainties and the goodness of fit.

Most are logarithms, so that a small network can cover their wide ranges. `feature_table` gives
the definition of each feature, and of terms such as deviance and size (a fit parameter, not the
Hillas size). The numbers in the formulas below are part of those definitions, on which stored
calibrations rely.
"""

import math
from typing import NamedTuple

import numpy as np

from ..geometry.parameters import LOG_DISTANCE, LOG_LENGTH, LOG_SIZE, LOG_WIDTH
from ..numerics.compiled import Record, kernel, subroutine
from ..pipeline import FitStage, FittedBatch
from ..refined.shape import TYPICAL_DEPTH, TYPICAL_SIZE
from .feature_table import FeatureTable

#: A second local minimum that is higher by this much in -ln L counts the same as none at all.
#: It is a chosen value, at which the likelihood ratio is already negligible.
_MAX_SECOND_MINIMUM = 20.0
#: ``n_non_triggered`` stops at this number. It is a chosen value, and part of the definition.
_MAX_NON_TRIGGERED = 4.0


class _StageArrays(NamedTuple):
    """The parts of a `FitStage` that have one entry for each event."""

    fits: np.ndarray
    showers: np.ndarray
    goodness: np.ndarray

    @classmethod
    def from_stage(cls, stage: FitStage) -> "_StageArrays":
        return cls(stage.fits, stage.showers.events, stage.goodness)


def add_fit_features(fitted: FittedBatch, table: FeatureTable) -> None:
    """Fill in the `REFINED_FEATURES` of all events whose refined fit has converged.

    Parameters
    ----------
    fitted
        A batch that was fitted with the refined model.
    table
        The batch's table from `compute_condition_features`. It is changed in place.
    """
    _fill_fit_features(
        fitted.final.prepared.fit_frames.events,
        _StageArrays.from_stage(fitted.paper),
        _StageArrays.from_stage(fitted.final),
        table.records,
    )


@kernel
def _fill_fit_features(
    fit_frames: np.ndarray,
    paper: _StageArrays,
    refined: _StageArrays,
    rows: np.ndarray,
) -> None:
    for event in range(len(rows)):
        fit = refined.fits[event]
        shower = refined.showers[event]
        row = rows[event]
        if not row.converged:
            continue
        _fill_charge_residuals(refined.goodness[event], row)
        _fill_time_and_trigger_residuals(refined.goodness[event], row)
        if paper.fits[event].n_pixels > 0:  # The paper's model is not fitted to a single image.
            _fill_comparison_with_paper(paper.showers[event], paper.goodness[event], shower, row)
        row.log_intensity = math.log(fit_frames[event].intensity)
        # This altitude is the angle of the mean pointing above the horizon.
        row.log_cos_pointing = math.log(math.sin(fit_frames[event].altitude))
        _fill_shower_shape(fit, shower, row)
        _fill_fit_uncertainties(fit, shower, row)


@subroutine
def _fill_charge_residuals(goodness: Record, row: Record) -> None:
    row.misfit_all = math.log(goodness.mean_deviance)
    # The mean of n χ²-distributed deviances has a relative standard deviation of √(2 / n). So
    # ``misfit`` scatters by about 1 for faint and bright gamma rays, even without a calibration.
    row.misfit = row.misfit_all * math.sqrt(goodness.n_compared / 2)
    row.misfit_inside = math.log(goodness.inside)
    row.misfit_outside = math.log(goodness.outside)
    row.stray = math.log(goodness.stray + 0.01)
    row.worst = math.log(goodness.worst + 1)
    row.imbalance = math.log(goodness.imbalance + 0.3)
    row.distortion = math.log(goodness.distortion + 0.5)
    row.log_pixels = math.log(goodness.n_compared / 100)
    row.log_light = math.log(goodness.expected_charge * row.inverse_images + 1)
    row.concentration = math.log(goodness.concentration)
    row.surplus = goodness.surplus
    row.dark_excess = goodness.dark_excess
    row.lumpiness = goodness.lumpiness
    row.far_light = goodness.far_light
    row.ring_light = goodness.ring_light


@subroutine
def _fill_time_and_trigger_residuals(goodness: Record, row: Record) -> None:
    row.time_misfit = math.log(goodness.time_misfit)
    row.early = math.log(goodness.early + 0.3)
    # A straight line through measured against expected times has the slope cross sum / norm, with
    # the standard deviation 1 / √norm. This is the significance of the slope's difference from 1.
    row.time_pace = (goodness.time_cross_sum - goodness.time_norm) / math.sqrt(
        goodness.time_norm + 1
    )
    row.log_timed = math.log(goodness.n_timed + 1)
    row.no_trigger_cost = math.log(goodness.no_trigger_cost + 0.3)
    row.n_non_triggered = min(goodness.n_non_triggered, _MAX_NON_TRIGGERED)


@subroutine
def _fill_comparison_with_paper(
    paper_shower: Record,
    paper_reduced_deviance: float,
    refined_shower: Record,
    row: Record,
) -> None:
    # The difference in azimuth is wrapped into the range from -π to π.
    delta_az = (paper_shower.az - refined_shower.az + math.pi) % (2 * math.pi) - math.pi
    horizontal_angle = delta_az * math.cos(refined_shower.alt)
    angular_distance = math.hypot(paper_shower.alt - refined_shower.alt, horizontal_angle)
    row.paper_size = math.log(paper_shower.n_cherenkov / refined_shower.n_cherenkov)
    row.log_omega = math.log(paper_shower.omega * 1e3)
    row.paper_misfit = math.log(max(paper_reduced_deviance, 0.1))
    row.disagreement = math.log(angular_distance / refined_shower.ang_distance_uncert + 0.5)


@subroutine
def _fill_shower_shape(fit: Record, shower: Record, row: Record) -> None:
    row.size = fit.parameters[LOG_SIZE] - TYPICAL_SIZE
    row.length = fit.parameters[LOG_LENGTH]
    row.width = fit.parameters[LOG_WIDTH]
    row.depth = math.log(shower.slant_depth / TYPICAL_DEPTH)
    # Seen from the shower maximum, impact distances are angles that hardly depend on the zenith.
    inverse_distance = math.exp(-fit.parameters[LOG_DISTANCE])
    row.nearest_angle = shower.nearest_impact * inverse_distance
    row.mean_angle = shower.mean_impact * inverse_distance
    row.edge_fraction = shower.edge_fraction


@subroutine
def _fill_fit_uncertainties(fit: Record, shower: Record, row: Record) -> None:
    row.log_size_error = 0.5 * math.log(fit.covariance[LOG_SIZE, LOG_SIZE])
    row.log_distance_error = 0.5 * math.log(fit.covariance[LOG_DISTANCE, LOG_DISTANCE])
    row.log_radius = math.log(shower.ang_distance_uncert)
    row.roundness = shower.roundness
    row.second_minimum = math.sqrt(min(abs(fit.second_minimum), _MAX_SECOND_MINIMUM))
