"""Stochastic descent by Adam's method."""

from collections.abc import Callable, Sequence

import numpy as np


def descend(
    layers: Sequence[np.ndarray],
    ties: Sequence[np.ndarray | float],
    gradients: Callable[[int], Sequence[np.ndarray]],
    n_steps: int,
    rate: float,
) -> None:
    """Fit weights in place, given each step's gradients and the precisions that tie them to 0."""
    moments = [np.zeros((2, *layer.shape), np.float32) for layer in layers]
    for step in range(1, n_steps + 1):
        pace = rate * min(step / 50, 1) * (1 - step / (n_steps + 1))
        for layer, gradient, tie, (mean, square) in zip(
            layers, gradients(step - 1), ties, moments, strict=True
        ):
            gradient += tie * layer
            mean += 0.1 * (gradient - mean)
            square += max(0.01, 1 / step) * (gradient * gradient - square)
            layer -= pace * mean / (np.sqrt(square) + 1e-8)


def draws(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return so many rows in random order, each as often as its weight asks."""
    rows = np.searchsorted(np.cumsum(weights), np.linspace(0, weights.sum(), count + 2)[1:-1])
    return np.minimum(rng.permutation(rows), len(weights) - 1)
