"""From a batch of images to fitted showers: the one fitter behind every tool."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .camera.altered_images import restore
from .camera.cleaning import Rule, borrow, clean
from .camera.fit_frame import STEREO, Prepared, survey
from .camera.fit_pixels import gather
from .camera.image_conditions import Pedestals, measure_images
from .camera.image_corrections import ImageCorrections
from .camera.inputs import Array, Batch
from .camera.pixel_blocks import Pixels
from .camera.stars import mask_stars
from .fitting.minimiser import Limits, Minimiser
from .fitting.seed import seed, short_starts
from .geometry.atmosphere_table import Air
from .geometry.parameters import N_PARAMETERS
from .paper.model import PaperModel
from .refined.geomagnetism import apply_stretch
from .refined.goodness import assess
from .refined.model import RefinedModel
from .refined.starts import second_starts
from .shower.quantities import Showers, describe
from .status import SKIPPED, Status

# Neither likelihood knows that a shower's fluctuations move many pixels together, so
# its covariance is too small. With these factors on the standard deviations, 68 % of
# the H.E.S.S. training gamma rays lie within their stated radius.
PAPER_WIDENING, REFINED_WIDENING = 1.95, 1.38
#: Fewer pixels, and a coarse tolerance, are enough to tell which start leads lowest.
SEARCH_RINGS = 1
#: By status: whether a minimum lies where no shower can be. Another within this χ² will do.
_IMPOSSIBLE = np.isin(
    range(SKIPPED + 1), (Status.UNPHYSICAL, Status.OUTSIDE_ATMOSPHERE, Status.OUTSIDE_FIELD)
)
_AS_LOW = 4.0
#: ln of the measured over the expected charge, beyond which a fit has not found the shower.
_MOST_SURPLUS = np.log(5)


def read_cameras(array: Array, batch: Batch) -> Pedestals:
    """Measure each image's pedestal, and find the pixels that say nothing of the shower."""
    restore(array, batch)
    pedestals = measure_images(array, batch, inspect=True)
    mask_stars(array, batch, pedestals)
    return pedestals


class Setup(NamedTuple):
    """All that the fit depends on, besides the events."""

    array: Array
    air: Air
    paper: PaperModel
    refined: RefinedModel | None  # the second stage, if any
    minimise: Minimiser
    limits: Limits  # of the paper's fit
    search_limits: Limits  # of the refined fit, while it compares its starts
    final_limits: Limits  # and after that
    max_pixels: int
    use_mask: bool
    min_images: int  # of the final fit
    measure: Callable[[Array, Batch], Pedestals] = read_cameras
    corrections: ImageCorrections | None = None


class Stage(NamedTuple):
    """The outcome of one model's fit."""

    prepared: Prepared
    fits: np.ndarray  # FIT
    showers: Showers
    goodness: np.ndarray  # the paper's deviance per degree of freedom, or GOODNESS


class Fitted(NamedTuple):
    """A batch after the fit. With the paper's model alone, both stages are the same."""

    paper: Stage
    final: Stage
    pixels: Pixels  # of the final stage, at its minimum for the refined model

    def valid(self) -> np.ndarray:
        """Tell which events have a reconstruction."""
        return self.final.fits["status"] == Status.OK.value


def look(setup: Setup, batch: Batch, pedestals: Pedestals, rule: Rule, least: int) -> Prepared:
    """Clean the images, and find the events that can be fitted."""
    cleaned = clean(setup.array, batch, pedestals, rule, setup.use_mask)
    return survey(setup.array, batch, pedestals, cleaned, least, setup.max_pixels)


def _descend(
    setup: Setup, model: PaperModel, prepared: Prepared, pixels: Pixels, starts: np.ndarray
) -> Stage:
    fits = setup.minimise(model, prepared.scenes, pixels, starts, setup.limits)
    deviance = 2 * fits["value"] / np.maximum(fits["n_pixels"] - N_PARAMETERS, 1)
    fits["covariance"] *= PAPER_WIDENING**2 * np.maximum(deviance, 1)[:, None, None]
    return Stage(prepared, fits, describe(prepared, setup.air, fits), deviance)


def _fit_paper(setup: Setup, prepared: Prepared) -> Fitted:
    """Fit the paper's model. A minimum where no shower can be gives way to one nearly as low."""
    seeds, pixels = seed(prepared.batch, prepared.scenes), gather(prepared, setup.paper.region)
    best = _descend(setup, setup.paper, prepared, pixels, seeds)
    if not (lost := _IMPOSSIBLE[best.fits["status"]]).any():
        return Fitted(best, best, pixels)
    events, lowest = prepared.scenes.events.copy(), best.fits["value"].copy()
    bar = np.full(len(events), _AS_LOW)
    events["status"][~lost] = SKIPPED
    again = prepared._replace(scenes=prepared.scenes._replace(events=events))
    for starts in short_starts(seeds)[: setup.paper.retries]:
        other = _descend(setup, setup.paper._replace(kicks=0), again, pixels, starts)
        rise = (
            2 * (other.fits["value"] - lowest) / PAPER_WIDENING**2 / np.maximum(other.goodness, 1)
        )
        better = (other.fits["status"] == Status.OK.value) & (rise < bar)
        bar, images = np.where(better, rise, bar), better[prepared.batch.owners()]
        best.fits[better], best.goodness[better] = other.fits[better], other.goodness[better]
        best.fits["on_bound"][better] = True  # only the atmosphere and the field keep it here
        best.showers.events[better] = other.showers.events[better]
        best.showers.impacts[images] = other.showers.impacts[images]
    return Fitted(best, best, pixels)


def _fit_refined(setup: Setup, model: RefinedModel, prepared: Prepared, paper: Stage) -> Fitted:
    scenes = prepared.scenes
    seeds = seed(prepared.batch, scenes)
    starts = second_starts(model.air, scenes, seeds, paper.prepared.scenes, paper.fits)
    pixels = gather(prepared, model.region._replace(rings=SEARCH_RINGS, non_triggered=False))
    search = setup.minimise(model, scenes, pixels, starts, setup.search_limits)

    # Of a single image both ends go on: its faint outskirts help to tell the head.
    best, single = search["parameters"].copy(), scenes.events["n_views"] == 1
    starts = np.stack(
        [best, np.where(single[:, None], search["second_parameters"], np.nan)], axis=1
    )
    pixels = gather(prepared, model.region, best)
    apply_stretch(model.geomagnetism, model.air, scenes.events, best, pixels)
    fits = setup.minimise(model, scenes, pixels, starts, setup.final_limits)
    fits["second_minimum"] = np.where(single, fits["second_minimum"], search["second_minimum"])
    fits["covariance"] *= REFINED_WIDENING**2
    showers = describe(prepared, model.air, fits)
    goodness = assess(prepared, model.region.rings, pixels, fits)
    fits["status"][goodness["surplus"] > _MOST_SURPLUS] = Status.UNEXPLAINED.value
    return Fitted(paper, Stage(prepared, fits, showers, goodness), pixels)


def fit_batch(setup: Setup, batch: Batch) -> Fitted:
    """Fit the paper's model, and after it the refined one if there is one."""
    array, model = setup.array, setup.refined
    batch = setup.corrections(array, batch) if setup.corrections else batch
    pedestals = setup.measure(array, batch)
    if model is None:
        return _fit_paper(
            setup, look(setup, batch, pedestals, setup.paper.cleaning, setup.min_images)
        )

    prepared = look(setup, batch, pedestals, model.cleaning, setup.min_images)
    cleaned = clean(array, batch, pedestals, setup.paper.cleaning, setup.use_mask)
    borrow(batch, cleaned, prepared.cleaned)
    paper = _fit_paper(
        setup, survey(array, batch, pedestals, cleaned, STEREO, setup.max_pixels)
    ).paper
    return _fit_refined(setup, model, prepared, paper)
