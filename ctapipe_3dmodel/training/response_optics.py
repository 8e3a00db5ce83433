"""The fit of each telescope type's optical efficiency and PSF, and of the geomagnetic terms.

All of these change the expected charges, so they are fitted together, by Gauss-Newton steps with
a Gaussian prior around zero. As in `shape_fit`, a Schur complement eliminates the nuisance
parameters of the showers.

The vector of parameters has three entries for each type: ln of the efficiency, the added variance
of the PSF on axis, and its growth off axis. The geomagnetic terms follow.
"""

import numpy as np

from ..core.camera.pixel_blocks import PixelBlocks
from ..core.fitting.objective import evaluate_workspaces
from ..core.refined.geomagnetism import GEOMAGNETIC_TERMS, apply_geomagnetic_stretch
from ..core.refined.model import RefinedModel
from .shower_parameters import NUISANCE_PARAMETERS, ShowerFits, sum_by_event
from .telescope_response import RAD2_PER_MRAD2, TelescopeResponses

# The numbers below are chosen values.

#: Standard deviations of the prior on a type's three parameters: without unit, in mrad², and in
#: mrad² per deg².
_OPTICS_PRIOR_WIDTHS = (0.5, 0.1, 0.1)
#: Standard deviation of the prior on each geomagnetic term.
_GEOMAGNETIC_PRIOR_WIDTH = 0.1
#: Step of the finite differences, in the unit of each parameter.
_FINITE_DIFFERENCE = 0.02
#: The largest change of a parameter in one step.
_MAX_STEP = 0.3


def improve_optics(
    responses: TelescopeResponses, model: RefinedModel, fits: ShowerFits, from_scratch: bool
) -> RefinedModel:
    """Take one Gauss-Newton step.

    Parameters
    ----------
    responses
        Its efficiencies and PSF terms are updated, but not yet its pixels.
    model
        The present light model.
    fits
        The showers, fitted with the present model and response.
    from_scratch
        Whether the light model is being trained from scratch. Only then are the geomagnetic
        terms fitted.

    Returns
    -------
    RefinedModel
        The model with the new geomagnetic terms.
    """
    values = responses.values
    optics = np.c_[np.log(values["light_yield"]), values["extra_blur2"], values["extra_growth2"]]
    parameters = np.append(optics, model.geomagnetism)
    prior_widths = np.append(
        np.tile(_OPTICS_PRIOR_WIDTHS, responses.n_types),
        np.full(len(GEOMAGNETIC_TERMS), _GEOMAGNETIC_PRIOR_WIDTH),
    )
    precision = prior_widths**-2.0

    is_free = np.ones(len(parameters), bool)
    if from_scratch:
        # A brighter or wider light model looks like a more efficient or more blurred telescope.
        # So the first type keeps its efficiency and its PSF on axis, and defines both.
        is_free[:2] = False
    else:
        is_free[optics.size :] = False

    gradient, information = _build_normal_equations(responses, model, fits, len(parameters))
    gradient += precision * parameters
    information += np.diag(precision)
    step = -np.linalg.solve(information[is_free][:, is_free], gradient[is_free])
    parameters[is_free] += np.clip(step, -_MAX_STEP, _MAX_STEP)

    new_optics = parameters[: optics.size].reshape(optics.shape)
    log_efficiency, values["extra_blur2"], values["extra_growth2"] = new_optics.T
    values["light_yield"] = np.exp(log_efficiency)
    return model._replace(geomagnetism=parameters[optics.size :].copy())


def _build_normal_equations(
    responses: TelescopeResponses, model: RefinedModel, fits: ShowerFits, n_shared: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradient and the information of the ``n_shared`` parameters, without the prior."""
    gradient = np.zeros(n_shared)
    information = np.zeros((n_shared, n_shared))
    for rows, pixels in responses.sample.iterate_groups():
        fit_frames = responses.sample.fit_frames[rows]
        workspaces = evaluate_workspaces(model, fit_frames, pixels, fits.parameters[rows])
        by_shared = _differentiate_light(responses, model, fits, rows, pixels, workspaces["light"])
        by_nuisance = workspaces["jacobian"][:, NUISANCE_PARAMETERS]
        jacobian = np.concatenate([by_shared, by_nuisance], axis=1)

        # "slope" is the derivative of -ln L by the light; "curvature" approximates the second one.
        gradient += np.einsum("bkp,bp->k", jacobian[:, :n_shared], workspaces["slope"])
        weighted_jacobian = jacobian * workspaces["curvature"][:, None]
        joint = sum_by_event(weighted_jacobian @ jacobian.transpose(0, 2, 1), pixels)

        nuisance_response = joint[:, :n_shared, n_shared:] @ np.linalg.inv(fits.information[rows])
        gradient -= np.einsum("enk,ek->n", nuisance_response, fits.gradient[rows])
        absorbed = nuisance_response @ joint[:, n_shared:, :n_shared]
        information += (joint[:, :n_shared, :n_shared] - absorbed).sum(axis=0)
    return gradient, information


def _differentiate_light(
    responses: TelescopeResponses,
    model: RefinedModel,
    fits: ShowerFits,
    rows: slice,
    pixels: PixelBlocks,
    light: np.ndarray,
) -> np.ndarray:
    """Return the derivatives of the expected light, for the events in ``rows``.

    The result has the shape (n_blocks, n_parameters, pixels_per_block).
    """
    sample = responses.sample
    fit_frames = sample.fit_frames[rows]
    parameters = fits.parameters[rows]
    first_block = sample.pixels.first_block[rows.start]
    blocks = slice(first_block, first_block + len(pixels.blocks))

    def finite_difference(extra_blur2: float, geomagnetic_terms: np.ndarray) -> np.ndarray:
        changed = PixelBlocks(pixels.blocks.copy(), pixels.first_block)
        changed.blocks["blur2"] += RAD2_PER_MRAD2 * extra_blur2
        apply_geomagnetic_stretch(geomagnetic_terms, model.air, fit_frames, parameters, changed)
        changed_light = evaluate_workspaces(model, fit_frames, changed, parameters)["light"]
        return (changed_light - light) / _FINITE_DIFFERENCE

    by_log_efficiency = light
    by_blur2 = finite_difference(_FINITE_DIFFERENCE, np.zeros(len(GEOMAGNETIC_TERMS)))
    by_growth2 = by_blur2 * sample.off_axis_angle2[blocks]
    derivatives = []
    for telescope_type in range(responses.n_types):
        is_of_type = responses.pixel_types[blocks] == telescope_type
        for derivative in (by_log_efficiency, by_blur2, by_growth2):
            derivatives.append(np.where(is_of_type, derivative, 0))
    for unit_vector in np.eye(len(GEOMAGNETIC_TERMS)):
        derivatives.append(finite_difference(0, _FINITE_DIFFERENCE * unit_vector))
    return np.where(pixels.in_use(), np.array(derivatives), 0).transpose(1, 0, 2)
