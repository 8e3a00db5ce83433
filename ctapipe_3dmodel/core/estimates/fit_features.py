"""What the refined model's networks read of a fit."""

import math

import numpy as np

from ..geometry.parameters import LOG_DISTANCE, LOG_LENGTH, LOG_SIZE, LOG_WIDTH
from ..numerics.compiled import Record, kernel, subroutine
from ..pipeline import FittedBatch
from ..refined.shape import TYPICAL_DEPTH, TYPICAL_SIZE
from .feature_table import FeatureTable

#: A second local minimum this much higher in -ln L is as good as none.
_NO_SECOND_MINIMUM = 20.0


@subroutine
def _of_the_paper(first: Record, deviance: float, second: Record, out: Record) -> None:
    """Fill in what the paper's shower adds to the refined one."""
    turned = ((first.az - second.az + math.pi) % (2 * math.pi) - math.pi) * math.cos(second.alt)
    moved = math.hypot(first.alt - second.alt, turned)
    out.paper_size = math.log(first.n_cherenkov / second.n_cherenkov)
    out.log_omega, out.paper_misfit = math.log(first.omega * 1e3), math.log(max(deviance, 0.1))
    out.disagreement = math.log(moved / second.ang_distance_uncert + 0.5)


@subroutine
def _of_the_goodness(goodness: Record, out: Record) -> None:
    out.misfit_all = math.log(goodness.everywhere)
    # Its scatter is about 1 for gamma rays of any size, even before a calibration.
    out.misfit = out.misfit_all * math.sqrt(goodness.n_compared / 2)
    out.misfit_inside, out.misfit_outside = math.log(goodness.inside), math.log(goodness.outside)
    out.stray, out.worst = math.log(goodness.stray + 0.01), math.log(goodness.worst + 1)
    out.imbalance = math.log(goodness.imbalance + 0.3)
    out.distortion = math.log(goodness.distortion + 0.5)
    out.log_pixels = math.log(goodness.n_compared / 100)
    # Unlike the cleaned intensity, the model's light hardly changes with the NSB.
    out.log_light = math.log(goodness.light * out.inverse_images + 1)
    out.concentration = math.log(goodness.concentration)
    out.surplus, out.dark_excess, out.lumpiness = (
        goodness.surplus,
        goodness.dark_excess,
        goodness.lumpiness,
    )
    out.far_light, out.ring_light = goodness.far_light, goodness.ring_light
    out.time_misfit, out.early = math.log(goodness.time_misfit), math.log(goodness.early + 0.3)
    # By how many standard deviations the times run faster than the model's.
    out.time_pace = (goodness.time_gain - goodness.time_norm) / math.sqrt(goodness.time_norm + 1)
    out.log_timed = math.log(goodness.n_timed + 1)
    out.no_trigger_cost, out.n_non_triggered = (
        math.log(goodness.no_trigger_cost + 0.3),
        min(goodness.n_non_triggered, 4.0),
    )


@kernel
def _fill(
    fit_frames: np.ndarray,
    paper: tuple[np.ndarray, np.ndarray, np.ndarray],
    final: tuple[np.ndarray, np.ndarray, np.ndarray],
    rows: np.ndarray,
) -> None:
    (paper_fits, paper_showers, deviance), (fits, showers, goodness) = paper, final
    for event in range(len(rows)):
        fit, shower, out = fits[event], showers[event], rows[event]
        if not out.converged:
            continue
        _of_the_goodness(goodness[event], out)
        if paper_fits[event].n_pixels:  # a single image has no such fit
            _of_the_paper(paper_showers[event], deviance[event], shower, out)
        out.log_intensity = math.log(fit_frames[event].intensity)
        out.log_cos_pointing = math.log(math.sin(fit_frames[event].altitude))
        where, spread = fit.parameters, fit.covariance
        out.size = where[LOG_SIZE] - TYPICAL_SIZE
        out.length, out.width = where[LOG_LENGTH], where[LOG_WIDTH]
        out.depth = math.log(shower.slant_depth / TYPICAL_DEPTH)
        out.log_size_error = 0.5 * math.log(spread[LOG_SIZE, LOG_SIZE])
        out.log_distance_error = 0.5 * math.log(spread[LOG_DISTANCE, LOG_DISTANCE])
        out.log_radius = math.log(shower.ang_distance_uncert)
        # Impact distances as the maximum sees them, which hardly change with the zenith.
        out.nearest_angle = shower.nearest_impact * math.exp(-where[LOG_DISTANCE])
        out.mean_angle = shower.mean_impact * math.exp(-where[LOG_DISTANCE])
        out.edge_fraction, out.roundness = shower.edge_fraction, shower.roundness
        out.second_minimum = math.sqrt(min(abs(fit.second_minimum), _NO_SECOND_MINIMUM))


def add_fit_features(fitted: FittedBatch, rows: FeatureTable) -> None:
    """Fill in the REFINED columns of rows that have their conditions."""
    paper, final = ((s.fits, s.showers.events, s.goodness) for s in (fitted.paper, fitted.final))
    _fill(fitted.final.prepared.fit_frames.events, paper, final, rows.records)
