"""Fitting a network to simulated events."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from ..core.numerics.network import STUDENT_TAIL, Features, Network
from ..core.outcome.shower import CONTAINMENT

#: Takes the outputs as (output, event); returns the summed loss and its gradient.
Loss = Callable[[np.ndarray], tuple[float, np.ndarray]]

#: Simulations come at a few zeniths only, so these inputs are held to bend gently.
_SPARSE_INPUTS, _SPARSE_DECAY = ("log_cos_zenith", "log_cos_pointing"), 10.0
_ITERATIONS = 400


def student(
    residual: np.ndarray, log_scale: np.ndarray | float
) -> tuple[float, np.ndarray, np.ndarray]:
    """Return -ln L of residuals, and its derivatives by them and by ln of their scale."""
    pull = residual * np.exp(-log_scale)
    stretch = 1 + pull * pull / STUDENT_TAIL
    slope = (STUDENT_TAIL + 1) / STUDENT_TAIL * pull / stretch
    value = float(np.sum(0.5 * (STUDENT_TAIL + 1) * np.log(stretch) + log_scale))
    return value, slope * np.exp(-log_scale), 1 - slope * pull


def location_loss(target: np.ndarray, scale: np.ndarray | float) -> Loss:
    """Return the loss for one output that follows a target."""

    def loss(out: np.ndarray) -> tuple[float, np.ndarray]:
        return student(out - target, np.log(scale))[:2]

    return loss


def location_scale_loss(targets: np.ndarray) -> Loss:
    """Return the loss for the targets' locations, followed by ln of their scales."""

    def loss(out: np.ndarray) -> tuple[float, np.ndarray]:
        value, *slopes = student(out[: len(targets)] - targets, out[len(targets) :])
        return value, np.concatenate(slopes)

    return loss


def containment_loss(errors: np.ndarray) -> Loss:
    """Return the loss for ln of the size that 68 % of some errors stay below."""
    target, rounding = np.log(np.abs(errors) + 1e-12), 0.03

    def loss(out: np.ndarray) -> tuple[float, np.ndarray]:
        above = (out - target) / rounding
        value = rounding * np.sum(np.logaddexp(0, above) - CONTAINMENT * above)
        return 3 * float(value), 3 * (expit(above) - CONTAINMENT)

    return loss


def logistic_loss(is_signal: np.ndarray) -> Loss:
    """Return the loss for the log odds of signal, with both classes weighted alike."""
    weight = 0.5 / np.where(is_signal, is_signal.mean(), 1 - is_signal.mean())

    def loss(out: np.ndarray) -> tuple[float, np.ndarray]:
        value = np.sum(weight * (np.logaddexp(0, out) - is_signal * out))
        return float(value), weight * (expit(out) - is_signal)

    return loss


def train_network(
    layout: tuple[tuple[str, ...], int], features: Features, loss: Loss, n_units: int, decay: float
) -> Network:
    """Fit a network, with a Gaussian prior of precision ``decay`` on its units' weights."""
    inputs, n_outputs = layout
    values = np.array([features[name] for name in inputs])
    lower, upper = np.quantile(values, [0.001, 0.999], axis=1)
    flat = upper - lower < 1e-4 * (1 + np.abs(upper))
    lower, upper = lower - flat, upper + flat
    scaled = np.clip((2 * values.T - lower - upper) / (upper - lower), -1, 1)
    mean, spread = scaled.mean(axis=0), np.where(flat, np.inf, scaled.std(axis=0))
    x = np.vstack([np.ones(len(scaled)), ((scaled - mean) / spread).T])

    n_linear, split = len(x), n_units * len(x)
    by_input = [0.1, *(_SPARSE_DECAY if name in _SPARSE_INPUTS else 1.0 for name in inputs)]
    by_term = [0.0, *[0.1] * len(inputs), *[1.0] * n_units]
    precision = decay * np.concatenate([np.tile(by_input, n_units), np.tile(by_term, n_outputs)])

    def unpack(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return weights[:split].reshape(n_units, n_linear), weights[split:].reshape(n_outputs, -1)

    def objective(weights: np.ndarray) -> tuple[float, np.ndarray]:
        hidden, output = unpack(weights)
        units = np.tanh(hidden @ x)
        terms = np.vstack([x, units])
        value, slope = loss(output @ terms)
        back = (output[:, n_linear:].T @ slope) * (1 - units * units)
        gradient = np.concatenate([(back @ x.T).ravel(), (slope @ terms.T).ravel()])
        return value + 0.5 * precision @ weights**2, gradient + precision * weights

    start = np.random.default_rng(0).normal(size=len(precision)) / np.sqrt(n_linear)
    start[split:] *= 0.1
    options = {"maxiter": _ITERATIONS, "maxcor": 30}
    hidden, output = unpack(
        minimize(objective, start, jac=True, method="L-BFGS-B", options=options).x
    )
    for weights in (hidden, output):  # from standardised inputs back to those between ±1
        weights[:, 1:n_linear] /= spread
        weights[:, 0] -= weights[:, 1:n_linear] @ mean
    return Network(inputs, lower, upper, hidden.copy(), output.copy())
