"""Mini-batch gradient descent with the Adam optimiser.

Adam keeps running means of each weight's gradient and of its square. It moves the weight by the
first mean over the square root of the second, so that all weights change at a similar speed.
Here the learning rate rises over a short warm-up and then falls linearly towards zero.
"""

from collections.abc import Callable, Sequence

import numpy as np

#: Weight of the newest gradient in the running mean: 1 - β₁, with the usual β₁ = 0.9.
_MEAN_UPDATE_RATE = 0.1
#: Weight of the newest squared gradient in its running mean: 1 - β₂. A chosen value.
_SQUARE_UPDATE_RATE = 0.01
#: Adam's usual ε, which prevents a division by zero where a gradient vanishes.
_EPSILON = 1e-8
#: Steps over which the learning rate rises from zero, while the running means are still rough.
_WARM_UP_STEPS = 50


def minimise_with_adam(
    layers: Sequence[np.ndarray],
    weight_decays: Sequence[np.ndarray | float],
    compute_gradients: Callable[[int], Sequence[np.ndarray]],
    n_steps: int,
    learning_rate: float,
) -> None:
    """Minimise a loss plus an L2 penalty on the weights, changing the weights in place.

    Parameters
    ----------
    layers
        The weight matrices, in single precision.
    weight_decays
        For each layer, the λ of the penalty λ w² / 2. An array gives one λ for each column.
    compute_gradients
        Takes the number of the step, from 0. Returns the gradient of the loss for each layer,
        on that step's mini-batch and at the present weights.
    n_steps
        Number of steps.
    learning_rate
        The learning rate before warm-up and decay are applied.
    """
    mean_gradients = [np.zeros(layer.shape, np.float32) for layer in layers]
    mean_squares = [np.zeros(layer.shape, np.float32) for layer in layers]
    for step in range(1, n_steps + 1):
        warm_up = min(step / _WARM_UP_STEPS, 1)
        remaining_fraction = 1 - step / (n_steps + 1)
        step_size = learning_rate * warm_up * remaining_fraction
        # At first this gives the plain mean of all squares so far, which needs no bias correction.
        square_update_rate = max(_SQUARE_UPDATE_RATE, 1 / step)

        gradients = compute_gradients(step - 1)
        for layer, gradient, weight_decay, mean_gradient, mean_square in zip(
            layers, gradients, weight_decays, mean_gradients, mean_squares, strict=True
        ):
            gradient += weight_decay * layer
            mean_gradient += _MEAN_UPDATE_RATE * (gradient - mean_gradient)
            mean_square += square_update_rate * (gradient * gradient - mean_square)
            layer -= step_size * mean_gradient / (np.sqrt(mean_square) + _EPSILON)


def draw_weighted_rows(weights: np.ndarray, n_draws: int, rng: np.random.Generator) -> np.ndarray:
    """Draw events for the mini-batches, each in proportion to its weight.

    This is systematic resampling: the draws are evenly spaced on the cumulative weight, so only
    their order is random. That adds less noise than independent draws would.

    Parameters
    ----------
    weights
        Non-negative weight of each event, shape (n_events,).
    n_draws
        Number of rows to draw.
    rng
        Shuffles the rows.

    Returns
    -------
    np.ndarray
        Row numbers, shape (n_draws,).
    """
    positions = np.linspace(0, weights.sum(), n_draws + 2)[1:-1]
    rows = np.searchsorted(np.cumsum(weights), positions)
    # Rounding could put a position beyond the last event.
    return np.minimum(rng.permutation(rows), len(weights) - 1)
