"""The fit of the refined light model and of the telescopes' response to simulated gamma rays.

The method is maximum likelihood by block coordinate descent: groups of parameters are improved in
turn while the others are fixed. The groups are the light model's shape (its table of
coefficients), each telescope type's optics and noise, and the nuisance parameters of each shower.
The time resolution and the trigger do not affect those, and are fitted once at the end.

Only a training from scratch also fits the geomagnetic terms, the model of the arrival times, and
the prior that the reconstruction puts on a shower's depth, length and width.
"""

from collections.abc import Iterable

import numpy as np

from ..calibration.light_model_parameters import LightModelParameters
from ..core.geometry.atmosphere_table import AtmosphereTable
from .light_sample import LightSample
from .response_noise import fit_noise
from .response_optics import improve_optics
from .response_timing import fit_timing
from .response_trigger import fit_trigger
from .shape_fit import ShapeFitter, fit_feature_prior
from .shower_parameters import fit_showers
from .telescope_response import TelescopeResponses

# The numbers below are chosen values, which trade convergence for time.

#: Gauss-Newton steps for the showers, from their true X_max and energy.
_N_INITIAL_SHOWER_STEPS = 6
#: Gauss-Newton steps for the showers after each change of the telescopes' response.
_N_SHOWER_STEPS = 2
#: While the shape is fitted, the response is updated first in this round ...
_FIRST_RESPONSE_ROUND = 2
#: ... and then at intervals of this many rounds: in the rounds 2, 6, 10 and so on.
_RESPONSE_INTERVAL = 4
#: From this round on, an update of the response includes the noise. The optics have then been
#: improved at least once.
_FIRST_NOISE_ROUND = 3


def fit_light_model(
    sample: LightSample,
    telescope_types: np.ndarray,
    start: LightModelParameters,
    air: AtmosphereTable,
    rounds: Iterable[int],
    fit_shape: bool = True,
    frozen: np.ndarray | None = None,
    prior_strength: float = 1.0,
) -> tuple[LightModelParameters, TelescopeResponses]:
    """Fit the response of each telescope type and, optionally, the light model.

    Parameters
    ----------
    sample
        The gamma rays. Their pixels are changed, so a sample serves for only one fit.
    telescope_types
        The type of each telescope, counted from 0.
    start
        The light model to start from. If its ``prior`` is not empty, it was trained before. It
        then keeps that prior, its arrival times and its geomagnetic terms.
    air
        The atmosphere of the simulations.
    rounds
        The numbers of the rounds, from 1. This may be a progress bar. Each round takes one step
        in the shape.
    fit_shape
        If false, the light model stays as it is, and each round updates the response.
    frozen
        A mask like ``start.shape``, for coefficients that must not change.
    prior_strength
        Factor on the precision of the Gaussian prior that holds the shape near its start.

    Returns
    -------
    light : LightModelParameters
        The fitted light model.
    responses : TelescopeResponses
        The fitted response of each telescope type.
    """
    from_scratch = fit_shape and len(start.prior) == 0
    # The constraints of `shower_parameters` replace the priors of the reconstruction.
    model = start.model(air)._replace(prior=start.prior[:0], bounded_field=False)
    shape_fitter = ShapeFitter(start.shape, frozen, prior_strength)
    responses = TelescopeResponses(sample, telescope_types)
    responses.update_pixels(model, sample.initial_parameters)
    fits = fit_showers(model, sample, sample.initial_parameters, _N_INITIAL_SHOWER_STEPS)

    for round_number in rounds:
        if not fit_shape or round_number % _RESPONSE_INTERVAL == _FIRST_RESPONSE_ROUND:
            if round_number >= _FIRST_NOISE_ROUND:
                fit_noise(responses, model, fits)
            model = improve_optics(responses, model, fits, from_scratch)
            responses.update_pixels(model, fits.parameters)
            fits = fit_showers(model, sample, fits.parameters, _N_SHOWER_STEPS)
        if fit_shape:
            model, fits = shape_fitter.take_step(model, sample, fits)

    model = fit_timing(responses, model, fits, fit_delays=from_scratch)
    fit_trigger(responses, model, fits)
    if not fit_shape:
        return start, responses
    light = LightModelParameters(
        shape=model.shape,
        tail=start.tail,
        prior=fit_feature_prior(fits) if from_scratch else start.prior,
        delay=model.delay,
        geomagnetism=model.geomagnetism,
    )
    return light, responses
