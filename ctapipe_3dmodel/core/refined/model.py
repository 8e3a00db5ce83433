"""The refined light, times, likelihood and prior, joined for a minimiser."""

import math
from typing import NamedTuple

import numpy as np

from ..camera.cleaning import SENSITIVE, Rule
from ..camera.fit_pixels import Region
from ..camera.pixel_blocks import CHARGES, TIMES, lanes
from ..fitting.line_of_sight import accumulate, chain, project, reset
from ..fitting.objective import evaluates
from ..geometry.atmosphere_table import Air
from ..geometry.parameters import N_PARAMETERS
from ..numerics.compiled import Record, subroutine
from .arrival_times import Delay, arrive, compare_times, refraction_along
from .component_charge import chain_features, expected_charge
from .geomagnetism import TERMS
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
    air: Air
    delay: Delay = Delay()
    geomagnetism: np.ndarray = np.zeros(len(TERMS))
    #: Whether directions beyond the cameras' edge are held to be unlikely.
    bounded_field: bool = True
    lower: np.ndarray = _LOWER
    upper: np.ndarray = _UPPER
    #: The cleaned image and three rings around it, all with their measured charges.
    region: Region = Region(rings=3, cleared=False, times=True, non_triggered=True, limits=True)
    cleaning: Rule = SENSITIVE
    kicks: int = 0

    def tabulate(self, blocks: np.ndarray) -> np.ndarray:
        """Return nothing for each block: this likelihood needs no tables."""
        return np.empty((len(blocks), 0))


@subroutine
def _keep_jacobian(work: Record, block: Record) -> None:
    for k in range(N_PARAMETERS):
        for i in lanes(block.count):
            block.jacobian[k, i] = work.jacobian[k, i]


@evaluates(RefinedModel)
def _evaluate(
    model: RefinedModel,
    scene: Record,
    blocks: np.ndarray,
    tables: np.ndarray,
    work: Record,
    point: Record,
) -> None:
    reset(point)
    find_features(model.air, scene, point.parameters, work.features)
    refraction = refraction_along(model.air, scene)
    for block in blocks:
        project(point.parameters, block, work)
        if block.role == TIMES:
            arrive(model.delay, refraction, block, work)
        else:
            expected_charge(model.shape, block, work)
        chain(point.parameters, block, work)
        if block.role == TIMES:
            compare_times(model.delay.weight / math.sqrt(scene.n_views), block, work, point)
        else:
            chain_features(block.count, work)
            if block.role == CHARGES:
                compare(model.tail, block, work, point)
            else:
                compare_non_triggered(block, work, point)
        accumulate(block.count, work, point)
        _keep_jacobian(work, block)
    add_prior(model.prior, work.features, point)
    if model.bounded_field:
        add_field_of_view(scene, point)
