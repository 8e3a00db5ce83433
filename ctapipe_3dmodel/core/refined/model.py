"""The refined light model: its constants, and -ln L of an event.

-ln L is the sum of the costs of the charges, the peak times and the non-triggered telescopes, and
of the priors. The first five shower parameters are those of the paper's model. The last three are
the length and the width, in standard deviations of gamma rays, and the size, which is about
15 + ln(E / TeV) and is not the Hillas size. ``fitting/objective.py`` describes the interface that
the minimisers use.
"""

import math
from typing import NamedTuple

import numpy as np

from ..camera.cleaning import REFINED_CLEANING, CleaningRule
from ..camera.fit_pixels import FitRegion
from ..camera.pixel_blocks import ROLE_CHARGES, ROLE_TIMES, slot_indices
from ..fitting.line_of_sight import (
    accumulate_derivatives,
    fill_geometry_jacobian,
    project_lines_of_sight,
    reset_point,
)
from ..fitting.objective import register_evaluator
from ..geometry.atmosphere_table import AtmosphereTable
from ..geometry.parameters import N_PARAMETERS
from ..numerics.compiled import Record, subroutine
from .arrival_times import (
    TimingParameters,
    add_time_cost,
    predict_arrival_times,
    refractivity_along_pointing,
)
from .component_charge import add_feature_jacobian, predict_charges
from .geomagnetism import GEOMAGNETIC_TERMS
from .likelihood import add_negative_binomial_cost, add_no_trigger_cost
from .prior import add_direction_prior, add_shower_prior
from .shape import compute_features

#: The lower and the upper bound of each parameter, chosen well outside the range of gamma rays.
_BOUNDS = np.array(
    [
        (-1.0, 1.0),  # x/z of the axis, in the fit frame
        (-1.0, 1.0),  # y/z of the axis
        (-1.0, 1.0),  # x/z of the barycentre
        (-1.0, 1.0),  # y/z of the barycentre
        np.log([1000, 3e5]),  # z of the barycentre, its distance along the pointing, in m
        (-30.0, 30.0),  # the length, in standard deviations
        (-30.0, 30.0),  # the width, in standard deviations
        (7.0, 25.0),  # the size
    ]
)


class RefinedModel(NamedTuple):
    """The constants of the refined fit. Most of them come from a calibration."""

    #: The coefficients of the components, (n_components, n_properties, n_features); see `shape`.
    shape: np.ndarray
    #: ν, the degrees of freedom of the Student-t tails in the likelihood of the charges.
    tail: float
    #: The table of the Gaussian priors, shape (3, 4), or (0, 4) for none; see `prior`.
    prior: np.ndarray
    #: The atmosphere above the site.
    air: AtmosphereTable
    #: The constants of the arrival times.
    delay: TimingParameters = TimingParameters()
    #: The constants of the geomagnetic stretch, in the order of `GEOMAGNETIC_TERMS`.
    geomagnetism: np.ndarray = np.zeros(len(GEOMAGNETIC_TERMS))
    #: Whether a prior makes directions beyond the edge of the cameras unlikely.
    bounded_field: bool = True
    #: The lower bounds of the eight parameters.
    lower: np.ndarray = _BOUNDS[:, 0].copy()
    #: The upper bounds of the eight parameters.
    upper: np.ndarray = _BOUNDS[:, 1].copy()
    #: The fit uses the cleaned image and three rings of neighbours, with their measured charges.
    #: It also uses peak times and non-triggered telescopes, and takes zero-suppressed pixels as
    #: upper limits.
    region: FitRegion = FitRegion(
        rings=3,
        clears_rings=False,
        times=True,
        non_triggered=True,
        upper_limits=True,
    )
    #: The image cleaning.
    cleaning: CleaningRule = REFINED_CLEANING
    #: The number of extra descents that Fisher scoring starts beside the best minimum.
    n_restarts: int = 0

    def tabulate(self, blocks: np.ndarray) -> np.ndarray:
        """Return an empty table for each block, since this likelihood precomputes nothing.

        Parameters
        ----------
        blocks
            The pixel blocks of any number of events.
        """
        return np.empty((len(blocks), 0))


@subroutine
def _copy_jacobian_to_block(workspace: Record, block: Record) -> None:
    """Keep the Jacobian beyond the next block. The pixel network reads it after the fit."""
    for k in range(N_PARAMETERS):
        for i in slot_indices(block.count):
            block.jacobian[k, i] = workspace.jacobian[k, i]


@register_evaluator(RefinedModel)
def _evaluate_refined_model(
    model: RefinedModel,
    fit_frame: Record,
    blocks: np.ndarray,
    tables: np.ndarray,
    workspace: Record,
    point: Record,
) -> None:
    """Sum -ln L and its derivatives over the blocks of one event; see ``evaluate_event``."""
    reset_point(point)
    compute_features(model.air, fit_frame, point.parameters, workspace.features)
    refractivity_profile = refractivity_along_pointing(model.air, fit_frame)
    for block in blocks:
        project_lines_of_sight(point.parameters, block, workspace)
        if block.role == ROLE_TIMES:
            predict_arrival_times(model.delay, refractivity_profile, block, workspace)
            fill_geometry_jacobian(point.parameters, block, workspace)
            image_weight = model.delay.weight / math.sqrt(fit_frame.n_used_images)
            add_time_cost(image_weight, block, workspace, point)
        else:
            predict_charges(model.shape, block, workspace)
            fill_geometry_jacobian(point.parameters, block, workspace)
            add_feature_jacobian(block.count, workspace)
            if block.role == ROLE_CHARGES:
                add_negative_binomial_cost(model.tail, block, workspace, point)
            else:
                add_no_trigger_cost(block, workspace, point)
        accumulate_derivatives(block.count, workspace, point)
        _copy_jacobian_to_block(workspace, block)

    add_shower_prior(model.prior, workspace.features, point)
    if model.bounded_field:
        add_direction_prior(fit_frame, point)
