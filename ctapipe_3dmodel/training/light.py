"""Learning the refined model's shape, noise and prior from images at their true axis.

Each shower keeps four parameters of its own. Its depth and size are loosely tied to
the true X_max and energy, which gives them their meaning; its length and width are
standard normal, which sets their scale. These are integrated out in Laplace's
approximation while Gauss-Newton steps move the shared constants.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ..calibration.file import Light
from ..core.camera.pixels import LOG_CEILING, Pixels
from ..core.fitting.objective import evaluate_events, inspect_blocks
from ..core.fitting.sightlines import POINT, SHEET
from ..core.geometry.air import ALTITUDES, Air
from ..core.geometry.parameters import (
    LOG_DISTANCE,
    LOG_LENGTH,
    LOG_SIZE,
    LOG_WIDTH,
    N_PARAMETERS,
    STRIDE,
)
from ..core.refined import prior
from ..core.refined import shape as s
from ..core.refined.likelihood import Noise
from ..core.refined.model import RefinedModel
from ..core.refined.shape_slopes import property_slopes
from .first_shape import FIRST_NOISE
from .light_sample import Sample

_OWN = slice(LOG_DISTANCE, None)
#: The features that tie a shower to its truth, and how tightly.
_TIED, _SLACK = [s.DEPTH, s.SIZE, s.LENGTH, s.WIDTH], np.array([0.12, 0.25, 1.0, 1.0])
#: The two hidden features, and their places among a shower's own parameters.
_HIDDEN, _HIDDEN_OWN = (
    slice(s.LENGTH, s.WIDTH + 1),
    slice(LOG_LENGTH - LOG_DISTANCE, LOG_WIDTH - LOG_DISTANCE + 1),
)
#: Events whose derivatives are held in memory together.
_AT_ONCE = 100
#: The noise is learned from pixels that expect this much, where the pedestal matters little.
_BRIGHT = 2.0
_NOISE_EVERY = 8


class _State(NamedTuple):
    """Every shower's own parameters, with -ln L and its derivatives there."""

    parameters: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    information: np.ndarray
    features: np.ndarray


def _evaluate(
    model: RefinedModel, sample: Sample, tables: np.ndarray, parameters: np.ndarray
) -> _State:
    points = np.zeros(len(parameters), POINT)
    points["parameters"] = parameters
    features, sheets = (
        np.empty((len(points), s.N_FEATURES, N_PARAMETERS + 1)),
        np.empty(_AT_ONCE, SHEET),
    )
    for events, pixels in _pieces(sample):
        first = sample.pixels.first_block[events.start]
        evaluate_events(
            model, sample.scenes[events], pixels, tables[first:], sheets, points[events]
        )
        features[events] = sheets["features"][: len(points[events]), : s.N_FEATURES]
    truth = np.c_[
        np.log(sample.depth / s.TYPICAL_DEPTH), sample.log_energy, np.zeros((len(points), 2))
    ]
    pull = (features[:, _TIED, -1] - truth) / _SLACK
    slopes = features[:, _TIED, LOG_DISTANCE:-1] / _SLACK[:, None]
    return _State(
        parameters,
        points["value"] + 0.5 * (pull * pull).sum(axis=1),
        points["gradient"][:, _OWN] + np.einsum("nf,nfk->nk", pull, slopes),
        points["information"][:, _OWN, _OWN] + slopes.transpose(0, 2, 1) @ slopes,
        features[:, :, -1],
    )


def _pieces(sample: Sample) -> Iterator[tuple[slice, Pixels]]:
    for start in range(0, len(sample.scenes), _AT_ONCE):
        yield slice(start, start + _AT_ONCE), sample.pixels.of_events(start, start + _AT_ONCE)


def _settle(model: RefinedModel, sample: Sample, parameters: np.ndarray, n_steps: int) -> _State:
    """Improve every shower's own parameters."""
    tables = model.tabulate(sample.pixels.blocks)
    state, trust = _evaluate(model, sample, tables, parameters.copy()), np.ones(len(parameters))
    for _ in range(n_steps):
        step = -np.linalg.solve(state.information, state.gradient[..., None])[..., 0]
        moved = state.parameters.copy()
        moved[:, _OWN] += (
            step * (trust / np.maximum(1, np.abs(step / STRIDE[_OWN]).max(axis=1)))[:, None]
        )
        trial = _evaluate(model, sample, tables, moved)
        better = trial.value < state.value
        trust = np.where(better, 1.0, trust / 3)
        for kept, new in zip(state, trial, strict=True):
            kept[better] = new[better]
    return state


def _normal_equations(model: RefinedModel, sample: Sample, state: _State) -> tuple[np.ndarray, ...]:
    """Return gradient and information for the shape, with the showers' parameters eliminated.

    Then follow the gradient's share that comes from the uncertainty of the hidden
    features, and how each shower's parameters follow a change in a property.
    """
    n = model.shape[..., 0].size
    covariance = np.linalg.inv(state.information)
    gradient, information = np.zeros((n, s.N_FEATURES)), np.zeros((n * n, s.N_FEATURES**2))
    follows = np.empty((len(covariance), n, covariance.shape[1]))
    for events, pixels in _pieces(sample):
        scenes, parameters, features = (
            sample.scenes[events],
            state.parameters[events],
            state.features[events],
        )
        sheets = inspect_blocks(model, scenes, pixels, parameters)
        slopes = property_slopes(model, scenes, pixels, parameters, sheets["log_expected"])
        slopes = np.concatenate(
            [slopes.reshape(len(sheets), n, -1), sheets["jacobian"][:, _OWN]], axis=1
        )
        pull = np.add.reduceat(
            (slopes[:, :n] @ sheets["slope"][..., None])[..., 0], pixels.first_block[:-1]
        )
        slopes *= np.sqrt(sheets["curvature"])[:, None]
        products = slopes @ slopes.transpose(0, 2, 1)
        joint = np.array(
            [part.sum(axis=0) for part in np.split(products, pixels.first_block[1:-1])]
        )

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


def _fit_noise(model: RefinedModel, sample: Sample, state: _State) -> Noise:
    """Fit c and v to the scatter about the model, by the saddle-point likelihood."""
    light = np.concatenate(
        [
            np.exp(
                inspect_blocks(model, sample.scenes[events], pixels, state.parameters[events])[
                    "log_expected"
                ]
            )
            for events, pixels in _pieces(sample)
        ]
    )
    blocks = sample.pixels.blocks
    chosen = sample.pixels.in_use() & (light > _BRIGHT) & (blocks["log_ceiling"] == LOG_CEILING)
    expected, charge = light[chosen], blocks["charge"][chosen]
    gain, pedestal, tail = (
        blocks["single_pe_width"][chosen] ** 2,
        blocks["pedestal_width"][chosen] ** 2,
        model.noise.tail,
    )

    def cost(logs: np.ndarray) -> float:
        fano = 1 + gain + np.exp(logs[0])
        k, mean = fano / np.exp(logs[1]), expected + pedestal / fano
        count = np.maximum(charge + pedestal / fano, 0.3)
        deviance = (
            2
            * (count * np.log(count / mean) - (count + k) * np.log((count + k) / (mean + k)))
            / fano
        )
        return float(
            np.mean((tail + 1) * np.log1p(deviance / tail) + np.log(fano * (1 + count / k) * count))
        )

    best = minimize(cost, np.log(model.noise[:2]), bounds=[(-5, 3), (-8, 0)], tol=1e-7).x
    return Noise(float(np.exp(best[0])), float(np.exp(best[1])), tail)


def _fit_prior(state: _State) -> np.ndarray:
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


def _first_parameters(sample: Sample, air: Air) -> np.ndarray:
    cos_zenith = np.sin(sample.scenes["altitude"])
    altitude = np.interp(-np.log(sample.depth * cos_zenith), -air.log_depth, ALTITUDES)
    parameters = np.zeros((len(cos_zenith), N_PARAMETERS))
    parameters[:, LOG_DISTANCE] = np.log(np.maximum(altitude - air.ground, 1000) / cos_zenith)
    parameters[:, LOG_SIZE] = s.TYPICAL_SIZE + sample.log_energy
    return parameters


def train_light(
    sample: Sample,
    air: Air,
    first: np.ndarray,
    n_rounds: int,
    frozen: np.ndarray | None = None,
    noise: Noise | None = None,
    report: Callable[[float], object] = lambda value: None,
) -> Light:
    """Learn the light model, starting from the shape ``first``.

    Coefficients marked in ``frozen`` stay as they are, and so does a given ``noise``.
    ``report`` is told the mean -ln L after each round.
    """
    free = np.ones(first.shape, bool) if frozen is None else ~frozen
    free[:, s.N_VARYING :, s.ONE + 1 :] = False
    free = free.ravel()
    # The precision with which each coefficient is tied to its first value.
    tie = np.full(first.shape, 100.0)
    tie[..., s.ONE], tie[..., s.SIZE :] = 10.0, 1000.0
    tie[:, s.OFFSET] *= 4
    tie = tie.ravel()

    def cost(model: RefinedModel, state: _State) -> float:
        return float(state.value.sum() + 0.5 * tie @ (model.shape - first).ravel() ** 2)

    model = RefinedModel(first.copy(), noise or FIRST_NOISE, np.zeros((0, len(prior.COLUMNS))), air)
    state, damping = _settle(model, sample, _first_parameters(sample, air), 6), 1e-2
    for round_ in range(1, n_rounds + 1):
        gradient, information, unsure, follows = _normal_equations(model, sample, state)
        gradient += tie * (model.shape - first).ravel()
        information = (information + np.diag(tie))[free][:, free]
        for _ in range(5):
            step = np.zeros(first.size)
            damped = information + damping * np.diag(np.diag(information) + 1e3)
            step[free] = -np.linalg.solve(damped, gradient[free])
            trial = model._replace(shape=model.shape + step.reshape(first.shape))
            change = state.features @ step.reshape(-1, s.N_FEATURES).T
            parameters = state.parameters.copy()
            parameters[:, _OWN] -= np.clip(np.einsum("npk,np->nk", follows, change), -0.3, 0.3)
            settled = _settle(trial, sample, parameters, 2)
            if cost(trial, settled) + unsure @ step < cost(model, state):
                model, state, damping = trial, settled, damping / 3
                break
            damping = min(5 * damping, 10.0)
        if noise is None and round_ % _NOISE_EVERY == 0:
            model = model._replace(noise=_fit_noise(model, sample, state))
            state = _settle(model, sample, state.parameters, 2)
        report(float(state.value.mean()))
    return Light(model.shape, model.noise, _fit_prior(state))
