"""From a batch of images to fitted showers: the one fitter behind every entrance."""

from typing import NamedTuple

import numpy as np

from .camera.cleaning import Cleaned, clean
from .camera.images import Array, Batch
from .camera.pixels import gather
from .camera.scene import Scenes, survey
from .fitting.fit import Limits, Minimiser
from .fitting.seed import seed
from .geometry.air import Air
from .geometry.parameters import N_PARAMETERS
from .outcome.shower import Showers, describe
from .paper.model import PaperModel
from .refined.goodness import assess
from .refined.model import SEARCH_REGION, SEARCH_TOLERANCE, RefinedModel
from .refined.starts import second_starts
from .status import Status

# Neither likelihood knows that a shower's fluctuations move many pixels together, so
# its covariance is too small. With these factors on the standard deviations, 68 % of
# the H.E.S.S. training gamma rays lie within their stated radius.
PAPER_WIDENING, REFINED_WIDENING = 1.95, 1.38


class Setup(NamedTuple):
    """All that the fit depends on, besides the events."""

    array: Array
    air: Air
    paper: PaperModel
    refined: RefinedModel | None  # the second stage, if any
    minimise: Minimiser
    limits: Limits
    max_pixels: int
    use_mask: bool


class Stage(NamedTuple):
    """The outcome of one model's fit."""

    fits: np.ndarray  # FIT
    showers: Showers
    goodness: np.ndarray  # the paper's deviance per degree of freedom, or GOODNESS


class Fitted(NamedTuple):
    """A batch after the fit. With the paper's model alone, both stages are the same."""

    scenes: Scenes
    paper: Stage
    final: Stage

    def valid(self) -> np.ndarray:
        """Tell which events have a reconstruction."""
        return self.final.fits["status"] == Status.OK.value


def look(setup: Setup, batch: Batch) -> tuple[Cleaned, Scenes]:
    """Clean the images, and find the events that can be fitted."""
    cleaned = clean(setup.array, batch, setup.use_mask)
    return cleaned, survey(setup.array, batch, cleaned, setup.max_pixels)


def fit_batch(setup: Setup, batch: Batch) -> Fitted:
    """Fit the paper's model, and after it the refined one if there is one."""
    array, air = setup.array, setup.air
    cleaned, scenes = look(setup, batch)
    seeds = seed(batch, scenes)

    pixels = gather(array, batch, cleaned, scenes, setup.paper.region)
    fits = setup.minimise(setup.paper, scenes, pixels, seeds, setup.limits).events
    deviance = 2 * fits["value"] / np.maximum(fits["n_pixels"] - N_PARAMETERS, 1)
    fits["covariance"] *= (PAPER_WIDENING**2 * np.maximum(deviance, 1))[:, None, None]
    paper = Stage(fits, describe(array, air, batch, scenes, fits), deviance)
    if setup.refined is None:
        return Fitted(scenes, paper, paper)

    pixels = gather(array, batch, cleaned, scenes, SEARCH_REGION)
    coarse = setup.limits._replace(tolerance=SEARCH_TOLERANCE)
    search = setup.minimise(
        setup.refined, scenes, pixels, second_starts(air, scenes, seeds, fits), coarse
    ).events

    pixels = gather(array, batch, cleaned, scenes, setup.refined.region)
    starts = search["parameters"][:, None].copy()
    second = setup.minimise(setup.refined, scenes, pixels, starts, setup.limits)
    second.events["rival"] = search["rival"]
    second.events["covariance"] *= REFINED_WIDENING**2
    showers = describe(array, air, batch, scenes, second.events)
    goodness = assess(setup.refined, scenes, cleaned, pixels, second)
    return Fitted(scenes, paper, Stage(second.events, showers, goodness))
