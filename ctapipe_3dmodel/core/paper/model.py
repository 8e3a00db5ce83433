"""The paper's light and likelihood, joined for a minimiser."""

import math
from typing import NamedTuple

import numpy as np

from ..camera.cleaning import PAPER_CLEANING, CleaningRule
from ..camera.fit_pixels import FitRegion
from ..fitting.line_of_sight import accumulate, chain, project_lines_of_sight, reset
from ..fitting.objective import evaluates
from ..numerics.compiled import Record
from .likelihood import CHARGE_WIDTH, compare, tabulate
from .photosphere import CHERENKOV_ANGLE, cherenkov_angle, expected_charge

# Outside what a gamma ray needs: distance, σ_L and σ_T in metres, then N_c.
_LOWER = np.array([-1, -1, -1, -1, *np.log([2500, 30, 0.3, 1e2])])
_UPPER = np.array([1, 1, 1, 1, *np.log([3e5, 5e4, 1e3, 1e13])])


class PaperModel(NamedTuple):
    """The constants of the paper's fit."""

    eta_at_zenith: float = CHERENKOV_ANGLE
    widest: float = CHARGE_WIDTH  # σ of any phototube
    lower: np.ndarray = _LOWER
    upper: np.ndarray = _UPPER
    #: The cleaned image and its cleared neighbours (section 2.3).
    region: FitRegion = FitRegion(rings=1, cleared=True)
    cleaning: CleaningRule = PAPER_CLEANING
    #: The kink of the angular law and the cleared pixels make shallow false minima.
    kicks: int = 2
    #: Further starts for a fit whose minimum lies where no shower can be.
    retries: int = 3

    def tabulate(self, blocks: np.ndarray) -> np.ndarray:
        """Return what the likelihood needs of each block's charges."""
        return tabulate(blocks, self.widest)


@evaluates(PaperModel)
def _evaluate(
    model: PaperModel,
    fit_frame: Record,
    blocks: np.ndarray,
    tables: np.ndarray,
    work: Record,
    point: Record,
) -> None:
    reset(point)
    eta = cherenkov_angle(model.eta_at_zenith, math.sin(fit_frame.altitude))
    for index in range(len(blocks)):
        block = blocks[index]
        project_lines_of_sight(point.parameters, block, work)
        expected_charge(point.parameters, eta, block, work)
        chain(point.parameters, block, work)
        compare(block, tables[index], work, point)
        accumulate(block.count, work, point)
