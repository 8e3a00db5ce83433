"""Assemble the `FitSetup` of the subpackage ``core`` from the user's settings and a calibration.

A telescope's *response* is not an IRF. It is the set of numbers that a calibration fits for each
type of telescope, such as its noise and its time resolution. ``DEFAULT_RESPONSE`` lists them.
"""

from ..calibration import format1
from ..calibration.contents import Calibration
from ..calibration.match import CalibrationMatch
from ..core.camera.cleaning import MIN_STEREO_IMAGES
from ..core.camera.inputs import DEFAULT_RESPONSE, TelescopeArray
from ..core.fitting import fisher_scoring
from ..core.fitting.minimiser import Minimiser, StoppingCriteria
from ..core.geometry.atmosphere_table import AtmosphereTable
from ..core.paper.model import PaperModel
from ..core.pipeline import FitSetup
from .settings import Settings

#: The parts of a telescope's response that do not carry over to another type of telescope:
#: its optical efficiency, its optical PSF and its trigger threshold.
_TYPE_SPECIFIC_RESPONSE = ("light_yield", "extra_blur2", "extra_growth2", "trigger_level")
#: The trigger level that tells the fit to ignore a telescope if it has not triggered.
_UNKNOWN_TRIGGER_LEVEL = 0.0

# The refined fit has two parts. A rough search makes one descent, a minimisation, from each of
# several start values. A precise fit then continues from the best minimum. The next three values
# are chosen. They end a descent early, which saves time, but raises the risk of a wrong minimum.

#: A descent of the search has converged when a step lowers -ln L by less than this.
_SEARCH_TOLERANCE = 2.0
#: A descent of the search is given up when it comes this close to the best minimum so far, in χ².
_SEARCH_SAME_MINIMUM = 8.0
#: The number of small steps in a row after which either part of the refined fit has converged.
_REFINED_SMALL_STEPS = 1


def build_fit_setup(
    array: TelescopeArray,
    atmosphere: AtmosphereTable,
    settings: Settings,
    calibration: Calibration,
    match: CalibrationMatch,
) -> FitSetup:
    """Assemble everything that the fit needs besides the events.

    Parameters
    ----------
    array
        The telescopes. They are modified in place: each gets its response from the calibration.
    atmosphere
        The atmosphere above the site.
    settings
        The user's settings.
    calibration
        The calibration. If it is one for the refined model, that model is fitted after the paper's.
    match
        How the telescopes compare with those of the calibration.

    Returns
    -------
    FitSetup
        The setup, without corrections of instrument faults.
    """
    _set_telescope_responses(array, calibration, match)

    largest_charge_width = float(array.telescopes["charge_width"].max())
    paper_model = PaperModel(settings.cherenkov_angle, largest_charge_width)
    if not calibration.scaled_thresholds:
        paper_model = _restore_unscaled_fit(paper_model)
    refined_model = calibration.light.model(atmosphere) if calibration.light else None

    paper_criteria = StoppingCriteria(settings.max_iterations)
    search_criteria = paper_criteria._replace(
        tolerance=_SEARCH_TOLERANCE,
        n_small_steps=_REFINED_SMALL_STEPS,
        abandon_within_chi2=_SEARCH_SAME_MINIMUM,
    )
    final_criteria = paper_criteria._replace(n_small_steps=_REFINED_SMALL_STEPS, final=True)

    # A single image can be reconstructed only with neural networks that were trained for it.
    min_supported_images = 1 if calibration.single_networks else MIN_STEREO_IMAGES

    setup = FitSetup(
        array=array,
        air=atmosphere,
        paper=paper_model,
        refined=refined_model,
        minimise=_get_minimiser(settings.minimizer),
        paper_criteria=paper_criteria,
        search_criteria=search_criteria,
        final_criteria=final_criteria,
        max_pixels=settings.max_pixels,
        use_mask=settings.use_event_mask,
        min_images=max(settings.min_images, min_supported_images),
    )
    if calibration.version == 1:
        # A calibration of the first file format holds only for the fit that it was trained on.
        return format1.format1_fit_setup(setup)
    return setup


def _restore_unscaled_fit(model: PaperModel) -> PaperModel:
    """Return the cleaning and the starts that calibrations without scaled thresholds hold for."""
    cleaning = model.cleaning._replace(scales_thresholds=False)
    return model._replace(cleaning=cleaning, n_restarts=2, n_retry_rounds=1)


def _set_telescope_responses(
    array: TelescopeArray, calibration: Calibration, match: CalibrationMatch
) -> None:
    """Give each telescope the response that the calibration has measured for its type."""
    # A telescope of an unknown type takes the noise and the timing of the calibration's first one.
    unknown_type_response = dict(calibration.instrument.telescopes[0].response)
    for name in _TYPE_SPECIFIC_RESPONSE:
        unknown_type_response[name] = DEFAULT_RESPONSE[name]

    for record, similar_telescope in zip(array.telescopes, match.counterparts, strict=True):
        if similar_telescope is None:
            response = unknown_type_response
        else:
            response = similar_telescope.response
        for name, value in response.items():
            record[name] = value

    if match.first_look or match.obstacle:
        # The calibration was made for another array or other settings, so its trigger levels may
        # not hold.
        array.telescopes["trigger_level"] = _UNKNOWN_TRIGGER_LEVEL


def _get_minimiser(name: str) -> Minimiser:
    if name == "migrad":
        # iminuit is slow to import, so it is imported only when it is needed.
        from ..core.fitting import migrad

        return migrad.minimise
    return fisher_scoring.minimise
