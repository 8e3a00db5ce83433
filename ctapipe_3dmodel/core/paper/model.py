"""The paper's light model: its constants, and -ln L of an event (section 2.3).

The last three shower parameters are ln σ_L, ln σ_T and ln N_c, with the lengths in m.
``fitting/objective.py`` describes the interface that the minimisers use.
"""

import math
from typing import NamedTuple

import numpy as np

from ..camera.cleaning import PAPER_CLEANING, CleaningRule
from ..camera.fit_pixels import FitRegion
from ..fitting.line_of_sight import (
    accumulate_derivatives,
    fill_geometry_jacobian,
    project_lines_of_sight,
    reset_point,
)
from ..fitting.objective import register_evaluator
from ..numerics.compiled import Record
from .likelihood import CHARGE_WIDTH, add_poisson_gauss_cost, tabulate_coefficients
from .photosphere import CHERENKOV_ANGLE, cherenkov_angle, predict_log_charges

#: The lower and the upper bound of each parameter. The paper gives none, so these are chosen to
#: lie well outside the range of gamma rays.
_BOUNDS = np.array(
    [
        (-1.0, 1.0),  # x/z of the axis, in the fit frame
        (-1.0, 1.0),  # y/z of the axis
        (-1.0, 1.0),  # x/z of the barycentre
        (-1.0, 1.0),  # y/z of the barycentre
        np.log([2500, 3e5]),  # z of the barycentre, its distance along the pointing, in m
        np.log([30, 5e4]),  # σ_L, in m
        np.log([0.3, 1e3]),  # σ_T, in m
        np.log([1e2, 1e13]),  # N_c
    ]
)


class PaperModel(NamedTuple):
    """The constants of the paper's fit."""

    #: The Cherenkov angle η for a vertical shower, in rad.
    eta_at_zenith: float = CHERENKOV_ANGLE
    #: The largest σ of the photomultiplier response in any telescope, in p.e.
    max_charge_width: float = CHARGE_WIDTH
    #: The lower bounds of the eight parameters.
    lower: np.ndarray = _BOUNDS[:, 0].copy()
    #: The upper bounds of the eight parameters.
    upper: np.ndarray = _BOUNDS[:, 1].copy()
    #: The fit uses the cleaned image, and its neighbours with a charge of zero (section 2.3).
    region: FitRegion = FitRegion(rings=1, clears_rings=True)
    #: The image cleaning (section 2.3).
    cleaning: CleaningRule = PAPER_CLEANING
    #: The number of extra descents that Fisher scoring starts beside the best minimum. They are
    #: needed because the kink of I(ε) and the neighbours without charge make shallow local minima.
    #: On the training simulations, a second one improves neither direction nor selection.
    n_restarts: int = 1
    #: The number of rounds of further starts for an event whose minimum lies where no shower can
    #: be. The first round has the ``short_shower_seeds``, and the second has the ``ring_seeds``.
    n_retry_rounds: int = 2

    def tabulate(self, blocks: np.ndarray) -> np.ndarray:
        """Compute the terms of the likelihood that depend only on the measured charges.

        Parameters
        ----------
        blocks
            The pixel blocks of any number of events.

        Returns
        -------
        np.ndarray
            A table for each block, shape (n_blocks, n_rows, BLOCK_SIZE).
        """
        return tabulate_coefficients(blocks, self.max_charge_width)


@register_evaluator(PaperModel)
def _evaluate_paper_model(
    model: PaperModel,
    fit_frame: Record,
    blocks: np.ndarray,
    tables: np.ndarray,
    workspace: Record,
    point: Record,
) -> None:
    """Sum -ln L and its derivatives over the blocks of one event; see ``evaluate_event``."""
    reset_point(point)
    # η follows the zenith angle of the pointing, so it does not depend on the parameters.
    eta = cherenkov_angle(model.eta_at_zenith, math.sin(fit_frame.altitude))
    for index in range(len(blocks)):
        block = blocks[index]
        project_lines_of_sight(point.parameters, block, workspace)
        predict_log_charges(point.parameters, eta, block, workspace)
        fill_geometry_jacobian(point.parameters, block, workspace)
        add_poisson_gauss_cost(block, tables[index], workspace, point)
        accumulate_derivatives(block.count, workspace, point)
