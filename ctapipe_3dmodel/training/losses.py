"""Loss functions for the neural networks: robust regression, quantile regression, classification.

Gradient descent never needs the value of a loss. So each loss is represented by a function that
returns its derivatives by the outputs of the network.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..core.numerics.neural_network import STUDENT_T_DEGREES
from ..core.shower.quantities import CONTAINMENT

#: Takes a network's outputs for a mini-batch, shape (n_outputs, n_rows), and the row numbers of
#: those events. Returns the derivatives of each event's loss by the outputs, in the same shape.
Loss = Callable[[np.ndarray, np.ndarray], np.ndarray]

#: Lower limit on ln of a fitted scale, in the target's units. Without it, a target that hardly
#: varies would drive its scale to zero. A chosen value.
_MIN_LOG_SCALE = -4
#: Below that limit the loss falls at least this steeply with ln of the scale, so that the output
#: returns to the limit. A chosen value.
_RESTORING_SLOPE = 0.1
#: Factor on the quantile loss, which sets its strength against the weight decay. A chosen value.
_QUANTILE_LOSS_FACTOR = 3
#: Width over which the kink of the containment loss is smoothed, in ln of the error. Chosen:
#: more smoothing makes the gradient less noisy, but biases the quantile.
_CONTAINMENT_SMOOTHING = 0.03
#: Added to the absolute value of an error, so that an error of exactly zero has a logarithm.
_TINY_ERROR = 1e-12


class StudentGradient(NamedTuple):
    """Derivatives of the negative log-likelihood of a Student-t distribution."""

    by_residual: np.ndarray
    by_log_scale: np.ndarray


def student_t_gradient(residual: np.ndarray, log_scale: np.ndarray | float) -> StudentGradient:
    """Differentiate -ln L = (ν + 1) / 2 · ln(1 + z² / ν) + ln s, where z = residual / s.

    ν is the number of degrees of freedom, ``STUDENT_T_DEGREES``. The derivative by z is that of
    least squares times the Student-t weight (ν + 1) / (ν + z²). This weight falls for large
    residuals, so outliers have little influence on a fit.

    Parameters
    ----------
    residual
        Prediction minus target. The residuals in `event_labels` have the opposite sign.
    log_scale
        ln s, where the scale s has the unit of the residual.
    """
    inverse_scale = np.exp(-log_scale)
    z = residual * inverse_scale
    by_z = (STUDENT_T_DEGREES + 1) * z / (STUDENT_T_DEGREES + z * z)
    return StudentGradient(by_residual=by_z * inverse_scale, by_log_scale=1 - by_z * z)


def location_loss(target: np.ndarray, scale: np.ndarray | float) -> Loss:
    """Return the Student-t loss for a robust regression with one output.

    Parameters
    ----------
    target
        The value to predict, shape (n_events,).
    scale
        Expected scatter of the target around the prediction: one value, or one for each event.
    """
    log_scale = np.broadcast_to(np.log(scale), len(target))

    def gradient(outputs: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return student_t_gradient(outputs - target[rows], log_scale[rows]).by_residual

    return gradient


def location_scale_loss(targets: np.ndarray, is_known: np.ndarray) -> Loss:
    """Return the Student-t loss for predicting both the centre and the scatter of some targets.

    The network has 2 n_targets outputs: all locations, followed by ln of all scales.

    Parameters
    ----------
    targets
        Shape (n_targets, n_events).
    is_known
        Same shape. Where it is false, the target is missing and adds nothing to the loss.
    """
    n_targets = len(targets)

    def gradient(outputs: np.ndarray, rows: np.ndarray) -> np.ndarray:
        location = outputs[:n_targets]
        log_scale = np.maximum(outputs[n_targets:], _MIN_LOG_SCALE)
        by_location, by_log_scale = student_t_gradient(location - targets[:, rows], log_scale)
        restoring = np.minimum(by_log_scale, -_RESTORING_SLOPE)
        by_log_scale = np.where(log_scale > _MIN_LOG_SCALE, by_log_scale, restoring)

        known = is_known[:, rows]
        return np.concatenate([np.where(known, by_location, 0), np.where(known, by_log_scale, 0)])

    return gradient


def quantile_loss(target: np.ndarray, quantile: float, smoothing: float) -> Loss:
    """Return a smoothed pinball loss, for a quantile regression with one output.

    The mean gradient vanishes where the fraction ``quantile`` of the targets lies below the
    output.

    Parameters
    ----------
    target
        Shape (n_events,).
    quantile
        Between 0 and 1.
    smoothing
        Width of the logistic step that replaces the pinball's kink, in the target's unit.
    """

    def gradient(outputs: np.ndarray, rows: np.ndarray) -> np.ndarray:
        target_is_below = expit((outputs - target[rows]) / smoothing)
        return _QUANTILE_LOSS_FACTOR * (target_is_below - quantile)

    return gradient


def containment_loss(errors: np.ndarray, extra_containment: float = 0.0) -> Loss:
    """Return the loss for predicting ln of the 68 % quantile of some absolute errors.

    Parameters
    ----------
    errors
        Real or complex, shape (n_events,). Only their absolute values matter.
    extra_containment
        Added to the 0.68.
    """
    log_errors = np.log(np.abs(errors) + _TINY_ERROR)
    return quantile_loss(log_errors, CONTAINMENT + extra_containment, _CONTAINMENT_SMOOTHING)


def logistic_loss(is_signal: np.ndarray) -> Loss:
    """Return the binary cross-entropy, for one output that is the log odds of signal.

    Parameters
    ----------
    is_signal
        The true class of each event, shape (n_events,).
    """
    labels = is_signal.astype(np.float32)

    def gradient(outputs: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return expit(outputs) - labels[rows]

    return gradient


def correction_loss(baseline: np.ndarray, loss: Loss) -> Loss:
    """Return the loss for a network whose outputs will be added to fixed predictions.

    Parameters
    ----------
    baseline
        The fixed predictions, shape (n_outputs, n_events).
    loss
        The loss of the sum.
    """

    def gradient(outputs: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return loss(outputs + baseline[:, rows], rows)

    return gradient
