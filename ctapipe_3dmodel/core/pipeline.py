"""The maximum-likelihood fit of a batch of events, from camera images to showers.

The event loop, the table-wise tool, the data check and the training all call `fit_batch`. Its
steps are:

1. Apply the instrument corrections, restore altered images, measure the pedestals, and mask bad
   pixels and stars.
2. Clean the images, and choose the coordinate frame of each event's fit.
3. Fit the paper's model. Where the minimum is an impossible shower, try further start values.
4. If the refined model is configured, fit it too: first a quick search from several start
   values, and then a precise fit from the best of them.

Energy and gammaness come afterwards, from `estimates`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .camera.altered_images import restore_altered_images
from .camera.cleaning import MIN_STEREO_IMAGES, CleaningRule, clean_images, use_fallback_cleaning
from .camera.fit_frame import PreparedBatch, prepare_batch
from .camera.fit_pixels import collect_fit_pixels
from .camera.image_conditions import Pedestals, measure_image_conditions
from .camera.image_corrections import ImageCorrections
from .camera.inputs import Batch, TelescopeArray
from .camera.pixel_blocks import PixelBlocks
from .camera.stars import mask_stars
from .fitting.minimiser import Minimiser, StoppingCriteria
from .fitting.seed import compute_seeds, ring_seeds, short_shower_seeds
from .geometry.atmosphere_table import AtmosphereTable
from .geometry.parameters import N_PARAMETERS
from .paper.model import PaperModel
from .refined.geomagnetism import apply_geomagnetic_stretch
from .refined.goodness import goodness_of_fit
from .refined.model import RefinedModel
from .refined.starts import compute_refined_starts
from .shower.quantities import Showers, describe_showers
from .status import SKIPPED, Status

#: Factor on the standard deviations of the paper's fit. The likelihood ignores that a shower's
#: fluctuations move many pixels together, so its covariance is too small. With this factor, the
#: uncertainty of the direction has a coverage of 68 % on the H.E.S.S. training gamma rays.
PAPER_WIDENING = 1.95
#: The corresponding factor for the refined fit, found in the same way.
REFINED_WIDENING = 1.38

#: Rings of pixels around the cleaned image while the refined fit compares its start values.
#: Fewer pixels than in the final fit are enough to tell which start leads to the lowest minimum.
_SEARCH_RINGS = 1
#: A possible shower replaces an impossible one if its χ² is higher by less than this: two
#: standard deviations. It is a chosen value; a larger one rescues more events, with worse fits.
_MAX_CHI2_INCREASE = 4.0
#: Largest ln(measured charge / expected charge) of a valid refined fit. It is a chosen value: a
#: fit that explains less than a fifth of the light has not found the shower.
_MAX_LOG_CHARGE_RATIO = np.log(5)

#: The functions that give further starts for an impossible shower. The second round is only for
#: the events that the first has not rescued.
_RETRY_ROUNDS = (short_shower_seeds, ring_seeds)
#: For each status code, whether it means that the fit converged on an impossible shower.
_IS_IMPOSSIBLE_SHOWER = np.isin(
    range(SKIPPED + 1),
    (Status.UNPHYSICAL, Status.OUTSIDE_ATMOSPHERE, Status.OUTSIDE_FIELD),
)


def _measure_pedestals_and_mask_pixels(array: TelescopeArray, batch: Batch) -> Pedestals:
    """Measure each image's pedestal, and mask the pixels that say nothing about the shower."""
    restore_altered_images(array, batch)
    pedestals = measure_image_conditions(array, batch, inspect=True)
    mask_stars(array, batch, pedestals)
    return pedestals


class FitSetup(NamedTuple):
    """Everything that the fit depends on, apart from the events."""

    #: The telescopes and their cameras.
    array: TelescopeArray
    #: The atmosphere of the paper's fit. The refined model has a separate table.
    air: AtmosphereTable
    #: The constants of the paper's model, which is always fitted.
    paper: PaperModel
    #: The constants of the refined model, or None to fit only the paper's model.
    refined: RefinedModel | None
    #: The minimiser of all fits.
    minimise: Minimiser
    #: When the paper's fit stops.
    paper_criteria: StoppingCriteria
    #: When the refined fit stops while it compares its start values. A coarse tolerance is enough.
    search_criteria: StoppingCriteria
    #: When the final refined fit stops.
    final_criteria: StoppingCriteria
    #: Events with more pixels to fit than this are not fitted.
    max_pixels: int
    #: Whether the cleaning uses the image mask that came with the event.
    use_mask: bool
    #: Minimum number of cleaned images for the final fit.
    min_images: int
    #: The step that measures the pedestals. Calibrations of format 1 need a simpler one.
    measure: Callable[[TelescopeArray, Batch], Pedestals] = _measure_pedestals_and_mask_pixels
    #: Corrections of known instrument faults, which are applied to the images first.
    corrections: ImageCorrections | None = None


class FitStage(NamedTuple):
    """The result of fitting one light model to a batch."""

    #: The batch with its pedestals, cleaned images and fit frames.
    prepared: PreparedBatch
    #: Status, parameters and covariance of each event, as `FIT_DTYPE`.
    fits: np.ndarray
    #: Direction, core position and the other physical quantities of each event.
    showers: Showers
    #: For each event: the deviance per degree of freedom of the paper's model, or the
    #: `GOODNESS_DTYPE` record of the refined model.
    goodness: np.ndarray


class FittedBatch(NamedTuple):
    """A batch after all its fits."""

    #: The fit of the paper's model.
    paper: FitStage
    #: The refined fit if there is one, and otherwise the same object as ``paper``.
    final: FitStage
    #: The pixels of the final fit. After a refined fit they also hold the model's prediction and
    #: its derivatives at the minimum.
    pixels: PixelBlocks

    def valid(self) -> np.ndarray:
        """Return for each event whether its final fit has the status ``OK``."""
        return self.final.fits["status"] == Status.OK.value


def fit_batch(setup: FitSetup, batch: Batch) -> FittedBatch:
    """Fit the paper's model to a batch of events, and then the refined model if there is one.

    Parameters
    ----------
    setup
        The instrument, the light models and the settings of the fit.
    batch
        The events. Images that were altered after their extraction may be restored in place.

    Returns
    -------
    FittedBatch
        One result for each event, in the order of the batch. An event that could not be fitted
        has a status other than ``OK``. No result depends on the other events of the batch.
    """
    if setup.corrections is not None:
        batch = setup.corrections(setup.array, batch)
    pedestals = setup.measure(setup.array, batch)

    refined_model = setup.refined
    final_model = setup.paper if refined_model is None else refined_model
    prepared = clean_and_prepare(setup, batch, pedestals, final_model.cleaning, setup.min_images)
    if refined_model is None:
        return _fit_paper_model(setup, prepared)

    paper_fit = _fit_paper_model(setup, _prepare_for_paper_model(setup, prepared)).paper
    return _fit_refined_model(setup, refined_model, prepared, paper_fit)


def clean_and_prepare(
    setup: FitSetup,
    batch: Batch,
    pedestals: Pedestals,
    rule: CleaningRule,
    min_images: int,
) -> PreparedBatch:
    """Clean the images of a batch, and find the events that can be fitted.

    Parameters
    ----------
    setup
        The instrument and the settings of the fit.
    batch
        The events.
    pedestals
        The pedestals that were measured in this batch.
    rule
        The image cleaning of the light model that will be fitted.
    min_images
        Minimum number of images that must be left after cleaning.

    Returns
    -------
    PreparedBatch
        The batch with its cleaned images, and with a status and a fit frame for each event.
    """
    cleaned = clean_images(setup.array, batch, pedestals, rule, setup.use_mask)
    return prepare_batch(setup.array, batch, pedestals, cleaned, min_images, setup.max_pixels)


def _prepare_for_paper_model(setup: FitSetup, refined: PreparedBatch) -> PreparedBatch:
    """Clean a batch a second time, with the paper's cleaning.

    An event that has two images only with the refined cleaning keeps that cleaning.
    """
    batch = refined.batch
    pedestals = refined.pedestals
    cleaned = clean_images(setup.array, batch, pedestals, setup.paper.cleaning, setup.use_mask)
    use_fallback_cleaning(batch, cleaned, refined.cleaned)
    return prepare_batch(
        setup.array, batch, pedestals, cleaned, MIN_STEREO_IMAGES, setup.max_pixels
    )


def _fit_paper_model(setup: FitSetup, prepared: PreparedBatch) -> FittedBatch:
    seeds = compute_seeds(prepared.batch, prepared.fit_frames)
    pixels = collect_fit_pixels(prepared, setup.paper.region)
    stage = _minimise_paper_model(setup, setup.paper, prepared, pixels, seeds)
    for derive_starts in _RETRY_ROUNDS[: setup.paper.n_retry_rounds]:
        is_impossible = _IS_IMPOSSIBLE_SHOWER[stage.fits["status"]]
        if is_impossible.any():
            _retry_impossible_showers(setup, stage, is_impossible, derive_starts(seeds))
    return FittedBatch(paper=stage, final=stage, pixels=pixels)


def _minimise_paper_model(
    setup: FitSetup,
    model: PaperModel,
    prepared: PreparedBatch,
    pixels: PixelBlocks,
    starts: np.ndarray,
) -> FitStage:
    fits = setup.minimise(model, prepared.fit_frames, pixels, starts, setup.paper_criteria)
    degrees_of_freedom = np.maximum(fits["n_pixels"] - N_PARAMETERS, 1)
    reduced_deviance = 2 * fits["value"] / degrees_of_freedom
    # A poor fit gets larger uncertainties, but a good fit does not get smaller ones.
    variance_scale = PAPER_WIDENING**2 * np.maximum(reduced_deviance, 1)
    fits["covariance"] *= variance_scale[:, None, None]
    showers = describe_showers(prepared, setup.air, fits)
    return FitStage(prepared, fits, showers, goodness=reduced_deviance)


def _retry_impossible_showers(
    setup: FitSetup, stage: FitStage, is_impossible: np.ndarray, retry_starts: list[np.ndarray]
) -> None:
    """Replace each impossible shower by a possible one that fits nearly as well, if one is found.

    A shower is impossible if its maximum lies outside the atmosphere, or its direction lies far
    outside the field of view or near the horizon.
    """
    to_retry = _select_events(stage.prepared, is_impossible)
    pixels = collect_fit_pixels(to_retry, setup.paper.region)
    # A retry must stay in the local minimum that it finds, and not search for the global one.
    local_model = setup.paper._replace(n_restarts=0)
    global_minimum = stage.fits["value"].copy()
    increase_to_beat = np.full(len(stage.fits), _MAX_CHI2_INCREASE)

    for starts in retry_starts:
        retry = _minimise_paper_model(setup, local_model, to_retry, pixels, starts)
        # The χ² is scaled like the covariance, so that it counts the reported standard deviations.
        unscaled_increase = 2 * (retry.fits["value"] - global_minimum)
        chi2_increase = unscaled_increase / PAPER_WIDENING**2 / np.maximum(retry.goodness, 1)
        is_accepted = (retry.fits["status"] == Status.OK.value) & (chi2_increase < increase_to_beat)
        increase_to_beat = np.where(is_accepted, chi2_increase, increase_to_beat)
        _copy_events(retry, stage, is_accepted)
        # Only the limits of the atmosphere and of the field of view keep the fit at this minimum.
        # It therefore counts as a fit on a bound, which is valid but not ``is_physical``.
        stage.fits["on_bound"][is_accepted] = True


def _select_events(prepared: PreparedBatch, is_selected: np.ndarray) -> PreparedBatch:
    """Return a batch in which the minimiser skips all events but the selected ones."""
    events = prepared.fit_frames.events.copy()
    events["status"][~is_selected] = SKIPPED
    return prepared._replace(fit_frames=prepared.fit_frames._replace(events=events))


def _copy_events(source: FitStage, target: FitStage, is_selected: np.ndarray) -> None:
    """Overwrite the results of the selected events with those of another fit."""
    target.fits[is_selected] = source.fits[is_selected]
    target.goodness[is_selected] = source.goodness[is_selected]
    target.showers.events[is_selected] = source.showers.events[is_selected]
    is_selected_image = is_selected[target.prepared.batch.event_indices()]
    target.showers.impacts[is_selected_image] = source.showers.impacts[is_selected_image]


def _search_refined_minimum(
    setup: FitSetup,
    model: RefinedModel,
    prepared: PreparedBatch,
    paper_fit: FitStage,
) -> np.ndarray:
    """Fit the refined model roughly, starting from the paper's minimum and from the seeds."""
    fit_frames = prepared.fit_frames
    seeds = compute_seeds(prepared.batch, fit_frames)
    starts = compute_refined_starts(
        model.air, fit_frames, seeds, paper_fit.prepared.fit_frames, paper_fit.fits
    )
    search_region = model.region._replace(rings=_SEARCH_RINGS, non_triggered=False)
    pixels = collect_fit_pixels(prepared, search_region)
    return setup.minimise(model, fit_frames, pixels, starts, setup.search_criteria)


def _fit_refined_model(
    setup: FitSetup,
    model: RefinedModel,
    prepared: PreparedBatch,
    paper_fit: FitStage,
) -> FittedBatch:
    fit_frames = prepared.fit_frames
    search = _search_refined_minimum(setup, model, prepared, paper_fit)

    # A single image has a minimum with the source at either of its ends. Both go on to the final
    # fit, because the faint outer rings help to tell head from tail. A NaN start is not used.
    is_single_image = fit_frames.events["n_used_images"] == 1
    best_start = search["parameters"].copy()
    second_start = np.where(is_single_image[:, None], search["second_parameters"], np.nan)
    starts = np.stack([best_start, second_start], axis=1)

    pixels = collect_fit_pixels(prepared, model.region, best_start)
    apply_geomagnetic_stretch(model.geomagnetism, model.air, fit_frames.events, best_start, pixels)
    fits = setup.minimise(model, fit_frames, pixels, starts, setup.final_criteria)
    # With several images the final fit has one start, so only the search can find a second minimum.
    fits["second_minimum"] = np.where(
        is_single_image, fits["second_minimum"], search["second_minimum"]
    )
    fits["covariance"] *= REFINED_WIDENING**2

    showers = describe_showers(prepared, model.air, fits)
    goodness = goodness_of_fit(prepared, model.region.rings, pixels, fits)
    is_unexplained = goodness["surplus"] > _MAX_LOG_CHARGE_RATIO
    fits["status"][is_unexplained] = Status.UNEXPLAINED.value
    refined_fit = FitStage(prepared, fits, showers, goodness)
    return FittedBatch(paper=paper_fit, final=refined_fit, pixels=pixels)
