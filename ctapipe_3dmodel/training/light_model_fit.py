"""Learning the refined model's shape and prior from images at their true axis.

The showers' own parameters are integrated out in Laplace's approximation, while
Gauss-Newton steps move the shared constants.
"""

from collections.abc import Iterable

import numpy as np
from scipy.optimize import minimize

from ..calibration.light_model_parameters import LightModelParameters
from ..core.fitting.objective import evaluate_workspaces
from ..core.geometry.atmosphere_table import AtmosphereTable
from ..core.geometry.parameters import LOG_DISTANCE, LOG_LENGTH, LOG_WIDTH
from ..core.refined import prior
from ..core.refined import shape as s
from ..core.refined.model import RefinedModel
from ..core.refined.shape_derivatives import property_derivatives
from .light_sample import LightSample
from .shower_parameters import OWN, State, by_event, pieces, settle
from .telescope_response import Responses

#: The two hidden features, and their places among a shower's own parameters.
_HIDDEN = slice(s.LENGTH, s.WIDTH + 1)
_HIDDEN_OWN = slice(LOG_LENGTH - LOG_DISTANCE, LOG_WIDTH - LOG_DISTANCE + 1)
#: While the shape is learned, the telescopes follow in every so many rounds.
_TELESCOPES_EVERY = 4


def _normal_equations(
    model: RefinedModel, sample: LightSample, state: State
) -> tuple[np.ndarray, ...]:
    """Return gradient and information for the shape, with the showers' parameters eliminated.

    Then follow the gradient's share that comes from the uncertainty of the hidden
    features, and how each shower's parameters follow a change in a property.
    """
    n = model.shape[..., 0].size
    covariance = np.linalg.inv(state.information)
    gradient, information = np.zeros((n, s.N_FEATURES)), np.zeros((n * n, s.N_FEATURES**2))
    follows = np.empty((len(covariance), n, covariance.shape[1]))
    for events, pixels in pieces(sample):
        fit_frames, parameters, features = (
            sample.fit_frames[events],
            state.parameters[events],
            state.features[events],
        )
        workspaces = evaluate_workspaces(model, fit_frames, pixels, parameters)
        slopes = property_derivatives(model, fit_frames, pixels, parameters)
        slopes = np.concatenate(
            [slopes.reshape(len(workspaces), n, -1), workspaces["jacobian"][:, OWN]], axis=1
        )
        pull = by_event((slopes[:, :n] @ workspaces["slope"][..., None])[..., 0], pixels)
        slopes *= np.sqrt(workspaces["curvature"])[:, None]
        slopes[np.abs(slopes) < 1e-12] = 0  # their products would be denormal, and slow
        joint = by_event(slopes @ slopes.transpose(0, 2, 1), pixels)

        cross = joint[:, :n, n:]
        follows[events] = cross @ covariance[events]
        gradient += (
            pull - (follows[events] @ state.gradient[events, :, None])[..., 0]
        ).T @ features
        moments = features[:, :, None] * features[:, None]
        moments[:, _HIDDEN, _HIDDEN] += covariance[events, _HIDDEN_OWN, _HIDDEN_OWN]
        reduced = joint[:, :n, :n] - follows[events] @ cross.transpose(0, 2, 1)
        information += reduced.reshape(len(joint), -1).T @ moments.reshape(len(joint), -1)

    unsure = np.zeros_like(gradient)
    unsure[:, _HIDDEN] = follows[:, :, _HIDDEN_OWN].sum(axis=0)
    ordered = information.reshape(n, n, s.N_FEATURES, s.N_FEATURES).transpose(0, 2, 1, 3)
    return (
        (gradient + unsure).ravel(),
        ordered.reshape(gradient.size, -1),
        unsure.ravel(),
        follows,
    )


def _fit_prior(state: State) -> np.ndarray:
    """Fit the mean and the spread of each constrained feature against the size."""
    size, covariance = state.features[:, s.SIZE], np.linalg.inv(state.information)
    unsure = [0.0, *np.diagonal(covariance[:, _HIDDEN_OWN, _HIDDEN_OWN], axis1=1, axis2=2).T]

    def cost(row: np.ndarray, values: np.ndarray, variance: np.ndarray) -> float:
        log_spread = row[prior.LOG_SPREAD] + row[prior.SPREAD_SLOPE] * size
        square = (values - row[prior.MEAN] - row[prior.MEAN_SLOPE] * size) ** 2 + variance
        return float(np.mean(0.5 * square * np.exp(-2 * log_spread) + log_spread))

    columns = zip(state.features[:, prior.CONSTRAINED].T, unsure, strict=True)
    return np.array(
        [minimize(cost, np.zeros(len(prior.COLUMNS)), args=column).x for column in columns]
    )


class _Shaping:
    """Damped Gauss-Newton steps in the shape, which is loosely tied to its first value."""

    def __init__(self, first: np.ndarray, frozen: np.ndarray | None, stiffness: float) -> None:
        free = np.ones(first.shape, bool) if frozen is None else ~frozen
        free[:, s.N_VARYING :, s.ONE + 1 :] = False
        # The precision with which each coefficient is tied.
        tie = np.full(first.shape, 100.0)
        tie[..., s.ONE], tie[..., s.SIZE :] = 10.0, 1000.0
        tie[:, s.OFFSET] *= 4
        tie *= stiffness
        self._first, self._free, self._tie, self._damping = first, free.ravel(), tie.ravel(), 1e-2

    def _cost(self, model: RefinedModel, state: State) -> float:
        return float(state.value.sum() + 0.5 * self._tie @ (model.shape - self._first).ravel() ** 2)

    def step(
        self, model: RefinedModel, sample: LightSample, state: State
    ) -> tuple[RefinedModel, State]:
        """Return a better shape with its showers, or else the same."""
        gradient, information, unsure, follows = _normal_equations(model, sample, state)
        gradient += self._tie * (model.shape - self._first).ravel()
        information = (information + np.diag(self._tie))[self._free][:, self._free]
        for _ in range(5):
            step = np.zeros(model.shape.size)
            damped = information + self._damping * np.diag(np.diag(information) + 1e3)
            step[self._free] = -np.linalg.solve(damped, gradient[self._free])
            trial = model._replace(shape=model.shape + step.reshape(model.shape.shape))
            change = state.features @ step.reshape(-1, s.N_FEATURES).T
            parameters = state.parameters.copy()
            parameters[:, OWN] -= np.clip(np.einsum("npk,np->nk", follows, change), -0.3, 0.3)
            settled = settle(trial, sample, parameters, 2)
            if self._cost(trial, settled) + unsure @ step < self._cost(model, state):
                self._damping /= 3
                return trial, settled
            self._damping = min(5 * self._damping, 10.0)
        return model, state


def train_light(
    sample: LightSample,
    kinds: np.ndarray,
    start: LightModelParameters,
    air: AtmosphereTable,
    rounds: Iterable[int],
    whole: bool = True,
    frozen: np.ndarray | None = None,
    stiffness: float = 1.0,
) -> tuple[LightModelParameters, Responses]:
    """Learn the response of each kind of telescope and, if ``whole``, the light model.

    Coefficients of the shape that are marked in ``frozen`` stay as they are. The others
    are tied to their start by ``stiffness``. A start that has a prior keeps it, and its delays.
    """
    model = start.model(air)._replace(prior=start.prior[:0], bounded_field=False)
    shaping, responses = _Shaping(start.shape, frozen, stiffness), Responses(sample, kinds)
    responses.apply(model, sample.parameters)
    state = settle(model, sample, sample.parameters, 6)
    for round_ in rounds:
        if not whole or round_ % _TELESCOPES_EVERY == 2:
            if round_ > 2:
                responses.improve_noise(model, state)
            model = responses.improve_optics(model, state, whole and not len(start.prior))
            responses.apply(model, state.parameters)
            state = settle(model, sample, state.parameters, 2)
        if whole:
            model, state = shaping.step(model, sample, state)
    anew = whole and not len(start.prior)
    model = responses.learn_times(model, state, anew)
    responses.learn_triggers(model, state)
    if not whole:
        return start, responses
    return LightModelParameters(
        model.shape,
        start.tail,
        _fit_prior(state) if anew else start.prior,
        model.delay,
        model.geomagnetism,
    ), responses
