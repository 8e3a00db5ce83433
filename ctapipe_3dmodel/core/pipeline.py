"""From a batch of images to fitted showers: the one fitter behind every tool."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .camera.altered_images import restore_altered_images
from .camera.cleaning import CleaningRule, clean_images, use_fallback_cleaning
from .camera.fit_frame import MIN_STEREO_IMAGES, PreparedBatch, prepare_batch
from .camera.fit_pixels import collect_fit_pixels
from .camera.image_conditions import Pedestals, measure_image_conditions
from .camera.image_corrections import ImageCorrections
from .camera.inputs import Batch, TelescopeArray
from .camera.pixel_blocks import PixelBlocks
from .camera.stars import mask_stars
from .fitting.minimiser import Minimiser, StoppingCriteria
from .fitting.seed import compute_seeds, short_shower_seeds
from .geometry.atmosphere_table import AtmosphereTable
from .geometry.parameters import N_PARAMETERS
from .paper.model import PaperModel
from .refined.geomagnetism import apply_geomagnetic_stretch
from .refined.goodness import goodness_of_fit
from .refined.model import RefinedModel
from .refined.starts import refined_starts
from .shower.quantities import Showers, describe_showers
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


def read_cameras(array: TelescopeArray, batch: Batch) -> Pedestals:
    """Measure each image's pedestal, and find the pixels that say nothing of the shower."""
    restore_altered_images(array, batch)
    pedestals = measure_image_conditions(array, batch, inspect=True)
    mask_stars(array, batch, pedestals)
    return pedestals


class FitSetup(NamedTuple):
    """All that the fit depends on, besides the events."""

    array: TelescopeArray
    air: AtmosphereTable
    paper: PaperModel
    refined: RefinedModel | None  # the second stage, if any
    minimise: Minimiser
    limits: StoppingCriteria  # of the paper's fit
    search_limits: StoppingCriteria  # of the refined fit, while it compares its starts
    final_limits: StoppingCriteria  # and after that
    max_pixels: int
    use_mask: bool
    min_images: int  # of the final fit
    measure: Callable[[TelescopeArray, Batch], Pedestals] = read_cameras
    corrections: ImageCorrections | None = None


class FitStage(NamedTuple):
    """The outcome of one model's fit."""

    prepared: PreparedBatch
    fits: np.ndarray  # FIT
    showers: Showers
    goodness: np.ndarray  # the paper's deviance per degree of freedom, or GOODNESS


class FittedBatch(NamedTuple):
    """A batch after the fit. With the paper's model alone, both stages are the same."""

    paper: FitStage
    final: FitStage
    pixels: PixelBlocks  # of the final stage, at its minimum for the refined model

    def valid(self) -> np.ndarray:
        """Tell which events have a reconstruction."""
        return self.final.fits["status"] == Status.OK.value


def clean_and_prepare(
    setup: FitSetup, batch: Batch, pedestals: Pedestals, rule: CleaningRule, least: int
) -> PreparedBatch:
    """Clean the images, and find the events that can be fitted."""
    cleaned = clean_images(setup.array, batch, pedestals, rule, setup.use_mask)
    return prepare_batch(setup.array, batch, pedestals, cleaned, least, setup.max_pixels)


def _descend(
    setup: FitSetup,
    model: PaperModel,
    prepared: PreparedBatch,
    pixels: PixelBlocks,
    starts: np.ndarray,
) -> FitStage:
    fits = setup.minimise(model, prepared.fit_frames, pixels, starts, setup.limits)
    deviance = 2 * fits["value"] / np.maximum(fits["n_pixels"] - N_PARAMETERS, 1)
    fits["covariance"] *= PAPER_WIDENING**2 * np.maximum(deviance, 1)[:, None, None]
    return FitStage(prepared, fits, describe_showers(prepared, setup.air, fits), deviance)


def _fit_paper(setup: FitSetup, prepared: PreparedBatch) -> FittedBatch:
    """Fit the paper's model. A minimum where no shower can be gives way to one nearly as low."""
    seeds, pixels = (
        compute_seeds(prepared.batch, prepared.fit_frames),
        collect_fit_pixels(prepared, setup.paper.region),
    )
    best = _descend(setup, setup.paper, prepared, pixels, seeds)
    if not (lost := _IMPOSSIBLE[best.fits["status"]]).any():
        return FittedBatch(best, best, pixels)
    events, lowest = prepared.fit_frames.events.copy(), best.fits["value"].copy()
    bar = np.full(len(events), _AS_LOW)
    events["status"][~lost] = SKIPPED
    again = prepared._replace(fit_frames=prepared.fit_frames._replace(events=events))
    for starts in short_shower_seeds(seeds)[: setup.paper.retries]:
        other = _descend(setup, setup.paper._replace(kicks=0), again, pixels, starts)
        rise = (
            2 * (other.fits["value"] - lowest) / PAPER_WIDENING**2 / np.maximum(other.goodness, 1)
        )
        better = (other.fits["status"] == Status.OK.value) & (rise < bar)
        bar, images = np.where(better, rise, bar), better[prepared.batch.event_indices()]
        best.fits[better], best.goodness[better] = other.fits[better], other.goodness[better]
        best.fits["on_bound"][better] = True  # only the atmosphere and the field keep it here
        best.showers.events[better] = other.showers.events[better]
        best.showers.impacts[images] = other.showers.impacts[images]
    return FittedBatch(best, best, pixels)


def _fit_refined(
    setup: FitSetup, model: RefinedModel, prepared: PreparedBatch, paper: FitStage
) -> FittedBatch:
    fit_frames = prepared.fit_frames
    seeds = compute_seeds(prepared.batch, fit_frames)
    starts = refined_starts(model.air, fit_frames, seeds, paper.prepared.fit_frames, paper.fits)
    pixels = collect_fit_pixels(
        prepared, model.region._replace(rings=SEARCH_RINGS, non_triggered=False)
    )
    search = setup.minimise(model, fit_frames, pixels, starts, setup.search_limits)

    # Of a single image both ends go on: its faint outskirts help to tell the head.
    best, single = search["parameters"].copy(), fit_frames.events["n_used_images"] == 1
    starts = np.stack(
        [best, np.where(single[:, None], search["second_parameters"], np.nan)], axis=1
    )
    pixels = collect_fit_pixels(prepared, model.region, best)
    apply_geomagnetic_stretch(model.geomagnetism, model.air, fit_frames.events, best, pixels)
    fits = setup.minimise(model, fit_frames, pixels, starts, setup.final_limits)
    fits["second_minimum"] = np.where(single, fits["second_minimum"], search["second_minimum"])
    fits["covariance"] *= REFINED_WIDENING**2
    showers = describe_showers(prepared, model.air, fits)
    goodness = goodness_of_fit(prepared, model.region.rings, pixels, fits)
    fits["status"][goodness["surplus"] > _MOST_SURPLUS] = Status.UNEXPLAINED.value
    return FittedBatch(paper, FitStage(prepared, fits, showers, goodness), pixels)


def fit_batch(setup: FitSetup, batch: Batch) -> FittedBatch:
    """Fit the paper's model, and after it the refined one if there is one."""
    array, model = setup.array, setup.refined
    batch = setup.corrections(array, batch) if setup.corrections else batch
    pedestals = setup.measure(array, batch)
    if model is None:
        return _fit_paper(
            setup,
            clean_and_prepare(setup, batch, pedestals, setup.paper.cleaning, setup.min_images),
        )

    prepared = clean_and_prepare(setup, batch, pedestals, model.cleaning, setup.min_images)
    cleaned = clean_images(array, batch, pedestals, setup.paper.cleaning, setup.use_mask)
    use_fallback_cleaning(batch, cleaned, prepared.cleaned)
    paper = _fit_paper(
        setup, prepare_batch(array, batch, pedestals, cleaned, MIN_STEREO_IMAGES, setup.max_pixels)
    ).paper
    return _fit_refined(setup, model, prepared, paper)
