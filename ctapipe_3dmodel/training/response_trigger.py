"""The fit of each telescope type's trigger efficiency, by logistic regression.

The probability that a telescope triggers is a logistic step in ln of the light that the model
expects from around the shower maximum. The step has a threshold and a width. A trial is one
telescope in one event that would also have been a stereo event without this telescope.
"""

import numpy as np
from scipy.optimize import minimize

from ..core.camera.pixel_blocks import ROLE_NON_TRIGGERED
from ..core.fitting.objective import evaluate_points
from ..core.refined.model import RefinedModel
from .shower_parameters import ShowerFits
from .telescope_response import TelescopeResponses

#: A type needs this many trials that have triggered, and as many that have not. Otherwise its
#: trigger stays unknown. A chosen value.
_MIN_TRIALS = 50
#: The fit starts from this ln of the step's width. A chosen value.
_INITIAL_LOG_WIDTH = -1


def fit_trigger(responses: TelescopeResponses, model: RefinedModel, fits: ShowerFits) -> None:
    """Fit ``trigger_level`` and ``trigger_softness`` of each type that has enough trials.

    Parameters
    ----------
    responses
        Its values are updated.
    model
        The final light model.
    fits
        The showers, fitted with that model.
    """
    sample = responses.sample
    values = responses.values
    trials = sample.triggers
    evaluate_points(model, sample.fit_frames, trials, fits.parameters)  # Fills in "expected".
    in_use = trials.in_use(ROLE_NON_TRIGGERED)
    telescope_types = responses.telescope_types[trials.blocks["telescope"][in_use]]
    triggered = sample.triggered[in_use]
    # These blocks hold ln of the light, and do not yet know the fitted optical efficiency.
    log_light = trials.blocks["expected"][in_use] + np.log(values["light_yield"][telescope_types])

    for telescope_type in np.unique(telescope_types):
        is_of_type = telescope_types == telescope_type
        outcomes = triggered[is_of_type]
        if min(np.sum(outcomes), np.sum(~outcomes)) < _MIN_TRIALS:
            continue
        start = [np.median(log_light[is_of_type]), _INITIAL_LOG_WIDTH]
        result = minimize(_cross_entropy, start, (log_light[is_of_type], outcomes), "Nelder-Mead")
        threshold, width = np.exp(result.x)
        values["trigger_level"][telescope_type] = threshold
        values["trigger_softness"][telescope_type] = width


def _cross_entropy(parameters: np.ndarray, log_light: np.ndarray, triggered: np.ndarray) -> float:
    log_threshold, log_width = parameters
    log_odds = (log_light - log_threshold) * np.exp(-log_width)
    return float(np.mean(np.logaddexp(0, log_odds) - np.where(triggered, log_odds, 0)))
