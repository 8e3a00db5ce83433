"""The fit of the light model's shape, and of the prior on a shower's features.

The shape is a table of coefficients. Each property of each Gaussian component, such as ln of its
width, is a linear function of the shower's features; see `core.refined.shape`. All showers share
the coefficients, and each shower has the four nuisance parameters of `shower_parameters`. A
shower's size is the fit parameter ``LOG_SIZE``, not the Hillas size.

The coefficients are fitted by maximum likelihood with Levenberg-Marquardt steps, which are damped
Gauss-Newton steps. The nuisance parameters are integrated out in the Laplace approximation: their
posterior is taken to be Gaussian. They then drop out of the normal equations by a Schur
complement, and the size of the linear system does not grow with the number of showers.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ..core.camera.pixel_blocks import PixelBlocks
from ..core.fitting.objective import evaluate_workspaces
from ..core.geometry.parameters import LOG_DISTANCE, LOG_LENGTH, LOG_WIDTH
from ..core.refined import prior, shape
from ..core.refined.model import RefinedModel
from ..core.refined.shape_derivatives import property_derivatives
from .light_sample import LightSample
from .shower_parameters import NUISANCE_PARAMETERS, ShowerFits, fit_showers, sum_by_event

#: Length and width are latent variables: they have no true value. These are their indices among
#: the features ...
_LATENT_FEATURES = slice(shape.LENGTH, shape.WIDTH + 1)
#: ... and among the nuisance parameters.
_LATENT_NUISANCES = slice(LOG_LENGTH - LOG_DISTANCE, LOG_WIDTH - LOG_DISTANCE + 1)
#: Smaller derivatives are set to zero. Their products would be denormal numbers, which are slow.
_NEGLIGIBLE_DERIVATIVE = 1e-12

# The numbers below are chosen values.

#: A Gaussian prior holds each coefficient near its initial value. This is its precision
#: (1 / variance) for the constant term of a property ...
_CONSTANT_PRECISION = 10.0
#: ... for the slopes with the density, the depth and the air below the maximum ...
_ATMOSPHERE_PRECISION = 100.0
#: ... and for the slopes with the shower's size, length and width.
_SHOWER_PRECISION = 1000.0
#: Factor on these precisions for a component's offset along the axis.
_OFFSET_PRECISION_FACTOR = 4

#: The damping of the first step, relative to the diagonal of the information matrix.
_INITIAL_DAMPING = 1e-2
#: The damping is divided by this after a successful step ...
_DAMPING_DECREASE = 3
#: ... and multiplied by this after a failed one ...
_DAMPING_INCREASE = 5
#: ... up to this limit.
_MAX_DAMPING = 10.0
#: Added to that diagonal, so that poorly constrained coefficients are damped too.
_DAMPING_OFFSET = 1e3
#: Trial steps, each more strongly damped, before the shape is left as it is.
_MAX_TRIALS = 5
#: Limit on the linear prediction of how a nuisance parameter follows a trial step.
_MAX_NUISANCE_CHANGE = 0.3
#: Gauss-Newton steps with which the showers are then fitted again.
_N_SHOWER_STEPS = 2


class _NormalEquations(NamedTuple):
    """The derivatives of the cost by the coefficients, with the nuisance parameters eliminated."""

    #: Shape (n_coefficients,).
    gradient: np.ndarray
    #: Shape (n_coefficients, n_coefficients).
    information: np.ndarray
    #: The part of the gradient that comes from the uncertainty of the latent variables.
    latent_gradient: np.ndarray
    #: Minus the change of each shower's best nuisance parameters for a unit change of each
    #: property, shape (n_events, n_properties, 4).
    nuisance_response: np.ndarray


class ShapeFitter:
    """Takes Levenberg-Marquardt steps in the shape, and remembers the damping between them.

    Parameters
    ----------
    initial_shape
        The centre of the Gaussian prior, shape (n_components, n_properties, N_FEATURES).
    frozen
        A mask of the same shape, for coefficients that must not change.
    prior_strength
        Factor on the precision of the prior.
    """

    def __init__(
        self, initial_shape: np.ndarray, frozen: np.ndarray | None, prior_strength: float
    ) -> None:
        is_free = np.ones(initial_shape.shape, bool) if frozen is None else ~frozen
        # The constants of the angular distribution do not depend on the features.
        is_free[:, shape.N_VARYING_PROPERTIES :, shape.ONE + 1 :] = False

        precision = np.full(initial_shape.shape, _ATMOSPHERE_PRECISION)
        precision[..., shape.ONE] = _CONSTANT_PRECISION
        precision[..., shape.SIZE :] = _SHOWER_PRECISION
        precision[:, shape.OFFSET] *= _OFFSET_PRECISION_FACTOR

        self._initial_shape = initial_shape
        self._is_free = is_free.ravel()
        self._precision = prior_strength * precision.ravel()
        self._damping = _INITIAL_DAMPING

    def take_step(
        self, model: RefinedModel, sample: LightSample, fits: ShowerFits
    ) -> tuple[RefinedModel, ShowerFits]:
        """Return a model with a better shape, and its showers; or else the given ones.

        Parameters
        ----------
        model
            The present light model.
        sample
            The showers.
        fits
            Their fits with the present model.
        """
        equations = _build_normal_equations(model, sample, fits)
        is_free = self._is_free
        gradient = (equations.gradient + self._precision * self._deviation(model))[is_free]
        information = (equations.information + np.diag(self._precision))[is_free][:, is_free]

        for _ in range(_MAX_TRIALS):
            damping = self._damping * np.diag(np.diag(information) + _DAMPING_OFFSET)
            step = np.zeros(model.shape.size)
            step[is_free] = -np.linalg.solve(information + damping, gradient)
            trial_model = model._replace(shape=model.shape + step.reshape(model.shape.shape))
            start = _predict_parameters(fits, step, equations.nuisance_response)
            trial_fits = fit_showers(trial_model, sample, start, _N_SHOWER_STEPS)

            # The cost is taken at each shower's best fit, so it lacks the term that the integral
            # over the latent variables adds. That term's change is included to first order.
            trial_cost = self._cost(trial_model, trial_fits) + equations.latent_gradient @ step
            if trial_cost < self._cost(model, fits):
                self._damping /= _DAMPING_DECREASE
                return trial_model, trial_fits
            self._damping = min(_DAMPING_INCREASE * self._damping, _MAX_DAMPING)
        return model, fits

    def _deviation(self, model: RefinedModel) -> np.ndarray:
        return (model.shape - self._initial_shape).ravel()

    def _cost(self, model: RefinedModel, fits: ShowerFits) -> float:
        penalty = (0.5 * self._precision) @ self._deviation(model) ** 2
        return float(fits.cost.sum() + penalty)


def _predict_parameters(
    fits: ShowerFits, step: np.ndarray, nuisance_response: np.ndarray
) -> np.ndarray:
    """Predict, to first order, each shower's best parameters after a step in the coefficients."""
    property_changes = fits.features @ step.reshape(-1, shape.N_FEATURES).T
    response = np.einsum("epk,ep->ek", nuisance_response, property_changes)
    response = np.clip(response, -_MAX_NUISANCE_CHANGE, _MAX_NUISANCE_CHANGE)
    parameters = fits.parameters.copy()
    parameters[:, NUISANCE_PARAMETERS] -= response
    return parameters


def _build_normal_equations(
    model: RefinedModel, sample: LightSample, fits: ShowerFits
) -> _NormalEquations:
    """Sum the gradient and the information of the coefficients over all showers.

    Let p be a shower's properties, n its nuisance parameters, g the gradient and I the
    information. Eliminating n gives the gradient g_p - R g_n and the information I_pp - R I_np,
    where R = I_pn I_nn⁻¹ is the nuisance response. A property is its coefficients times the
    features, so the chain rule multiplies these by the features, and by their products.
    """
    n_properties = model.shape[..., 0].size  # Of all components together.
    n_features = shape.N_FEATURES
    covariance = np.linalg.inv(fits.information)
    n_events, n_nuisances, _ = covariance.shape

    gradient = np.zeros((n_properties, n_features))
    information = np.zeros((n_properties**2, n_features**2))
    nuisance_response = np.empty((n_events, n_properties, n_nuisances))
    for rows, pixels in sample.iterate_groups():
        property_gradient, joint_information = _differentiate_by_properties(
            model, sample.fit_frames[rows], pixels, fits.parameters[rows]
        )
        property_information = joint_information[:, :n_properties, :n_properties]
        cross_information = joint_information[:, :n_properties, n_properties:]
        response = cross_information @ covariance[rows]
        nuisance_response[rows] = response
        reduced_gradient = property_gradient - (response @ fits.gradient[rows, :, None])[..., 0]
        reduced_information = property_information - response @ cross_information.transpose(0, 2, 1)

        features = fits.features[rows]
        # These are the products' expectation values, so the latent variables add their covariance.
        products = features[:, :, None] * features[:, None]
        latent_covariance = covariance[rows, _LATENT_NUISANCES, _LATENT_NUISANCES]
        products[:, _LATENT_FEATURES, _LATENT_FEATURES] += latent_covariance

        n_rows = len(features)
        gradient += reduced_gradient.T @ features
        information += reduced_information.reshape(n_rows, -1).T @ products.reshape(n_rows, -1)

    # A latent variable is also a feature, so its posterior scatter is correlated with that of the
    # properties' gradient. Their covariance is the nuisance response, and adds to the mean.
    latent_gradient = np.zeros_like(gradient)
    latent_gradient[:, _LATENT_FEATURES] = nuisance_response[:, :, _LATENT_NUISANCES].sum(axis=0)

    by_pairs = information.reshape(n_properties, n_properties, n_features, n_features)
    return _NormalEquations(
        gradient=(gradient + latent_gradient).ravel(),
        information=by_pairs.transpose(0, 2, 1, 3).reshape(gradient.size, gradient.size),
        latent_gradient=latent_gradient.ravel(),
        nuisance_response=nuisance_response,
    )


def _differentiate_by_properties(
    model: RefinedModel, fit_frames: np.ndarray, pixels: PixelBlocks, parameters: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each event's gradient by the properties, and its joint information.

    The information's rows and columns are the properties, followed by the nuisance parameters.
    """
    workspaces = evaluate_workspaces(model, fit_frames, pixels, parameters)
    n_properties = model.shape[..., 0].size
    by_property = property_derivatives(model, fit_frames, pixels, parameters)
    by_property = by_property.reshape(len(workspaces), n_properties, -1)
    by_nuisance = workspaces["jacobian"][:, NUISANCE_PARAMETERS]
    # The derivatives of the expected light, shape (n_blocks, n_properties + 4, pixels_per_block).
    jacobian = np.concatenate([by_property, by_nuisance], axis=1)

    # "slope" is the derivative of -ln L by the light; "curvature" approximates the second one.
    block_gradients = (jacobian[:, :n_properties] @ workspaces["slope"][..., None])[..., 0]
    jacobian *= np.sqrt(workspaces["curvature"])[:, None]
    jacobian[np.abs(jacobian) < _NEGLIGIBLE_DERIVATIVE] = 0
    block_information = jacobian @ jacobian.transpose(0, 2, 1)
    return sum_by_event(block_gradients, pixels), sum_by_event(block_information, pixels)


def fit_feature_prior(fits: ShowerFits) -> np.ndarray:
    """Fit the Gaussian prior that the reconstruction puts on a shower's depth, length and width.

    The mean and ln of the standard deviation are each linear in the shower's size, and are fitted
    by maximum likelihood. For the latent variables, each shower's posterior variance is added to
    its squared deviation, as in expectation-maximisation.

    Parameters
    ----------
    fits
        The showers, fitted with the final light model.

    Returns
    -------
    np.ndarray
        One row for each of ``CONSTRAINED_FEATURES``, with the columns ``PRIOR_COLUMNS``.
    """
    size = fits.features[:, shape.SIZE]
    covariance = np.linalg.inv(fits.information)
    latent_covariance = covariance[:, _LATENT_NUISANCES, _LATENT_NUISANCES]
    length_variance, width_variance = np.diagonal(latent_covariance, axis1=1, axis2=2).T
    variances = {shape.DEPTH: 0.0, shape.LENGTH: length_variance, shape.WIDTH: width_variance}

    def negative_log_likelihood(row: np.ndarray, feature: int) -> float:
        log_std = row[prior.LOG_SPREAD] + row[prior.SPREAD_SLOPE] * size
        deviation = fits.features[:, feature] - row[prior.MEAN] - row[prior.MEAN_SLOPE] * size
        mean_square = deviation**2 + variances[feature]
        return float(np.mean(0.5 * mean_square * np.exp(-2 * log_std) + log_std))

    start = np.zeros(len(prior.PRIOR_COLUMNS))
    rows = [
        minimize(negative_log_likelihood, start, (feature,)).x
        for feature in prior.CONSTRAINED_FEATURES
    ]
    return np.array(rows)
