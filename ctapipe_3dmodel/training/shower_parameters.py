"""The fit of each training shower's four free parameters, for a fixed light model.

In the fit of the light model these are nuisance parameters. Gaussian constraints give them their
meaning. The depth of the maximum and the size (``LOG_SIZE``, not the Hillas size) are loosely
constrained to the true X_max and energy. The length and the width are latent variables with a
standard normal distribution, which sets their scale. The method is Gauss-Newton with a limit on
the length of a step.
"""

from typing import NamedTuple

import numpy as np

from ..core.camera.pixel_blocks import PixelBlocks
from ..core.fitting.line_of_sight import POINT_DTYPE, WORKSPACE_DTYPE
from ..core.fitting.objective import evaluate_events
from ..core.geometry.parameters import LOG_DISTANCE, N_PARAMETERS, PARAMETER_STEP_SCALES
from ..core.refined import shape
from ..core.refined.model import RefinedModel
from .light_sample import EVENTS_PER_GROUP, LightSample

#: The parameters that the true axis leaves free: distance, length, width and size.
NUISANCE_PARAMETERS = slice(LOG_DISTANCE, N_PARAMETERS)

#: The constrained features of the light model; see `core.refined.shape`.
_CONSTRAINED_FEATURES = [shape.DEPTH, shape.SIZE, shape.LENGTH, shape.WIDTH]
#: The standard deviations of their constraints. Those of ln X_max and ln E are chosen values.
_CONSTRAINT_WIDTHS = np.array([0.12, 0.25, 1.0, 1.0])
#: After a step that has not lowered the cost, the next one is shorter by this chosen factor.
_STEP_REDUCTION = 3


class ShowerFits(NamedTuple):
    """The present state of the fit of every shower in a sample."""

    #: Shape (n_events, N_PARAMETERS).
    parameters: np.ndarray
    #: -ln L with the constraints, shape (n_events,).
    cost: np.ndarray
    #: Its derivatives by the nuisance parameters, shape (n_events, 4).
    gradient: np.ndarray
    #: The Gauss-Newton approximation of its second derivatives, shape (n_events, 4, 4).
    information: np.ndarray
    #: The features on which the light model depends, shape (n_events, N_FEATURES).
    features: np.ndarray


def fit_showers(
    model: RefinedModel, sample: LightSample, parameters: np.ndarray, n_steps: int
) -> ShowerFits:
    """Improve the nuisance parameters of all showers. No shower's cost ever rises.

    Parameters
    ----------
    model
        The light model, without a prior.
    sample
        The showers.
    parameters
        Where the fits start, shape (n_events, N_PARAMETERS). The array is not changed.
    n_steps
        Number of Gauss-Newton steps.
    """
    fits = _evaluate_showers(model, sample, parameters.copy())
    step_fraction = np.ones(len(parameters))
    for _ in range(n_steps):
        step = -np.linalg.solve(fits.information, fits.gradient[..., None])[..., 0]
        relative_length = np.abs(step / PARAMETER_STEP_SCALES[NUISANCE_PARAMETERS]).max(axis=1)
        step_factor = step_fraction / np.maximum(1, relative_length)
        trial_parameters = fits.parameters.copy()
        trial_parameters[:, NUISANCE_PARAMETERS] += step * step_factor[:, None]

        trial = _evaluate_showers(model, sample, trial_parameters)
        is_better = trial.cost < fits.cost
        step_fraction = np.where(is_better, 1.0, step_fraction / _STEP_REDUCTION)
        for values, trial_values in zip(fits, trial, strict=True):
            values[is_better] = trial_values[is_better]
    return fits


def sum_by_event(values: np.ndarray, pixels: PixelBlocks) -> np.ndarray:
    """Sum values of shape (n_blocks, ...) over each event's blocks, giving (n_events, ...)."""
    of_each_event = np.split(values, pixels.first_block[1:-1])
    return np.array([blocks.sum(axis=0) for blocks in of_each_event], float)


def _evaluate_showers(
    model: RefinedModel, sample: LightSample, parameters: np.ndarray
) -> ShowerFits:
    """Return the cost of each shower at some parameters, with its derivatives."""
    n_events = len(parameters)
    points = np.zeros(n_events, POINT_DTYPE)
    points["parameters"] = parameters
    # For each feature, a workspace holds the derivatives by all parameters, and then the value.
    feature_tables = np.empty((n_events, shape.N_FEATURES, N_PARAMETERS + 1))
    workspaces = np.empty(EVENTS_PER_GROUP, WORKSPACE_DTYPE)
    for rows, pixels in sample.iterate_groups():
        tables = model.tabulate(pixels.blocks)
        evaluate_events(model, sample.fit_frames[rows], pixels, tables, workspaces, points[rows])
        feature_tables[rows] = workspaces["features"][: len(points[rows]), : shape.N_FEATURES]

    true_depth_feature = np.log(sample.true_depth / shape.TYPICAL_DEPTH)
    mean_length_and_width = np.zeros((n_events, 2))
    centres = np.c_[true_depth_feature, sample.true_log_energy, mean_length_and_width]
    pulls = (feature_tables[:, _CONSTRAINED_FEATURES, N_PARAMETERS] - centres) / _CONSTRAINT_WIDTHS
    feature_jacobian = feature_tables[:, _CONSTRAINED_FEATURES, NUISANCE_PARAMETERS]
    pull_jacobian = feature_jacobian / _CONSTRAINT_WIDTHS[:, None]

    image_gradient = points["gradient"][:, NUISANCE_PARAMETERS]
    image_information = points["information"][:, NUISANCE_PARAMETERS, NUISANCE_PARAMETERS]
    return ShowerFits(
        parameters=parameters,
        cost=points["value"] + 0.5 * (pulls * pulls).sum(axis=1),
        gradient=image_gradient + np.einsum("ef,efp->ep", pulls, pull_jacobian),
        information=image_information + pull_jacobian.transpose(0, 2, 1) @ pull_jacobian,
        features=feature_tables[:, :, N_PARAMETERS],
    )
