"""The refined light, likelihood and prior, joined for a minimiser."""

from typing import NamedTuple

import numpy as np

from ..camera.pixels import Region
from ..fitting.objective import evaluates
from ..fitting.sightlines import accumulate, chain, project, reset
from ..geometry.air import Air
from ..numerics.compiled import Record
from .light import chain_features, shine
from .likelihood import Noise, compare, tabulate
from .prior import add_prior
from .shape import find_features

# Length and width count standard deviations of gamma rays; the size is about 15 + ln(E/TeV).
_LOWER = np.array([-1, -1, -1, -1, np.log(1000), -30, -30, 7])
_UPPER = np.array([1, 1, 1, 1, np.log(3e5), 30, 30, 25])
#: Fewer pixels, and a coarse tolerance, are enough to tell which start leads lowest.
SEARCH_REGION, SEARCH_TOLERANCE = Region(rings=1, cleared=False), 0.1


class RefinedModel(NamedTuple):
    """The constants of the refined fit."""

    shape: np.ndarray  # (component, property, feature)
    noise: Noise
    prior: np.ndarray
    air: Air
    lower: np.ndarray = _LOWER
    upper: np.ndarray = _UPPER
    #: The cleaned image and four rings around it, all with their measured charges.
    region: Region = Region(rings=4, cleared=False)
    kicks: int = 0

    def tabulate(self, blocks: np.ndarray) -> np.ndarray:
        """Return what the likelihood needs of each block's charges."""
        return tabulate(self.noise, blocks)


@evaluates(RefinedModel)
def _evaluate(
    model: RefinedModel,
    scene: Record,
    blocks: np.ndarray,
    tables: np.ndarray,
    sheet: Record,
    point: Record,
) -> None:
    reset(point)
    find_features(model.air, scene, point.parameters, sheet.features)
    for index in range(len(blocks)):
        block = blocks[index]
        project(point.parameters, block, sheet)
        shine(model.shape, sheet.features, block, sheet)
        chain(point.parameters, block, sheet)
        chain_features(sheet.features, block.count, sheet)
        point.value += compare(model.noise, block, tables[index], sheet)
        accumulate(block.count, sheet, point)
    add_prior(model.prior, sheet.features, point)
