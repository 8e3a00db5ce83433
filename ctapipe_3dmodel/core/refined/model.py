"""The refined light, times, likelihood and prior, joined for a minimiser."""

import math
from typing import NamedTuple

import numpy as np

from ..camera.cleaning import REFINED_CLEANING, CleaningRule
from ..camera.fit_pixels import FitRegion
from ..camera.pixel_blocks import ROLE_CHARGES, ROLE_TIMES, pixel_indices
from ..fitting.line_of_sight import accumulate, chain, project_lines_of_sight, reset
from ..fitting.objective import evaluates
from ..geometry.atmosphere_table import AtmosphereTable
from ..geometry.parameters import N_PARAMETERS
from ..numerics.compiled import Record, subroutine
from .arrival_times import (
    TimingParameters,
    compare_times,
    predict_arrival_times,
    refractivity_along_axis,
)
from .component_charge import chain_features, expected_charge
from .geomagnetism import GEOMAGNETIC_TERMS
from .likelihood import compare, compare_non_triggered
from .prior import add_field_of_view, add_prior
from .shape import find_features

# Length and width count standard deviations of gamma rays; the size is about 15 + ln(E/TeV).
_LOWER = np.array([-1, -1, -1, -1, np.log(1000), -30, -30, 7])
_UPPER = np.array([1, 1, 1, 1, np.log(3e5), 30, 30, 25])


class RefinedModel(NamedTuple):
    """The constants of the refined fit."""

    shape: np.ndarray  # (component, property, feature)
    tail: float  # the likelihood's ν
    prior: np.ndarray
    air: AtmosphereTable
    delay: TimingParameters = TimingParameters()
    geomagnetism: np.ndarray = np.zeros(len(GEOMAGNETIC_TERMS))
    #: Whether directions beyond the cameras' edge are held to be unlikely.
    bounded_field: bool = True
    lower: np.ndarray = _LOWER
    upper: np.ndarray = _UPPER
    #: The cleaned image and three rings around it, all with their measured charges.
    region: FitRegion = FitRegion(
        rings=3, cleared=False, times=True, non_triggered=True, limits=True
    )
    cleaning: CleaningRule = REFINED_CLEANING
    kicks: int = 0

    def tabulate(self, blocks: np.ndarray) -> np.ndarray:
        """Return nothing for each block: this likelihood needs no tables."""
        return np.empty((len(blocks), 0))


@subroutine
def _keep_jacobian(work: Record, block: Record) -> None:
    for k in range(N_PARAMETERS):
        for i in pixel_indices(block.count):
            block.jacobian[k, i] = work.jacobian[k, i]


@evaluates(RefinedModel)
def _evaluate(
    model: RefinedModel,
    fit_frame: Record,
    blocks: np.ndarray,
    tables: np.ndarray,
    work: Record,
    point: Record,
) -> None:
    reset(point)
    find_features(model.air, fit_frame, point.parameters, work.features)
    refraction = refractivity_along_axis(model.air, fit_frame)
    for block in blocks:
        project_lines_of_sight(point.parameters, block, work)
        if block.role == ROLE_TIMES:
            predict_arrival_times(model.delay, refraction, block, work)
        else:
            expected_charge(model.shape, block, work)
        chain(point.parameters, block, work)
        if block.role == ROLE_TIMES:
            compare_times(
                model.delay.weight / math.sqrt(fit_frame.n_used_images), block, work, point
            )
        else:
            chain_features(block.count, work)
            if block.role == ROLE_CHARGES:
                compare(model.tail, block, work, point)
            else:
                compare_non_triggered(block, work, point)
        accumulate(block.count, work, point)
        _keep_jacobian(work, block)
    add_prior(model.prior, work.features, point)
    if model.bounded_field:
        add_field_of_view(fit_frame, point)
