"""The charge that the refined photosphere leaves in a pixel, as a sum over its components.

Each component k is a Gaussian on the shower axis, with an angular distribution I_k of its own. Its
integral along a line of sight is therefore the paper's (see ``paper/photosphere.py``), with C = 1:

    μ = S Δω cos θ Σ_k A_k I_k(ε) / (σ_u,k σ̃_T,k) exp(-R_k / 2),

    H_k = H + δ_k X/ρ,        σ̃_T,k² = σ_T,k² + β² H_k².

S Δω cos θ is the pixel's acceptance: mirror area, solid angle, and angle to the optical axis. The
"blur" β² is the angular variance that the optical PSF and the extent of the pixel add. `shape`
defines the properties of a component (A_k, δ_k, σ_L,k, σ_T,k, η_k, r_k, f_k and t_k), the features
on which they depend, and X/ρ. In the code, ``var_l``, ``var_t`` and ``var_u`` are σ_L,k², σ̃_T,k²
and σ_u,k².

This is the innermost loop of the refined fit. The NumPy twin of `predict_charges` is
``photon_density`` in `equations`.
"""

import math
from typing import NamedTuple

import numpy as np

from ..camera.pixel_blocks import slot_indices
from ..geometry.parameters import LOG_DISTANCE, LOG_LENGTH, LOG_SIZE, LOG_WIDTH
from ..numerics.compiled import Record, inlined, subroutine
from ..numerics.vector_math import exp, log
from ..paper.photosphere import barycentre_miss
from .shape import (
    AIR_BELOW,
    DENSITY,
    DEPTH,
    FALL,
    LENGTH,
    LOG_ANGLE,
    LOG_LIGHT,
    LOG_SIGMA_L,
    LOG_SIGMA_T,
    N_FEATURES,
    OFFSET,
    ONE,
    RISE,
    SIZE,
    TAIL,
    WIDTH,
    component_property,
    depth_scale_length,
)

#: Added to sin² ε, in rad². A power law has no meaning closer to the axis than about 3 mrad.
_ANGLE_FLOOR2 = 0.003**2
#: The square of the range in ln ε over which the break of the power law is rounded, about a pixel.
#: A sharper break describes the images a little better, but leaves local minima in -ln L.
BREAK_WIDTH2 = 0.05**2
#: A component counts as zero where ln(I_k exp(-R_k / 2)) is below this. That is far less than one
#: photoelectron, and keeps products of its charge from becoming subnormal numbers, which are slow.
_NEGLIGIBLE_EXPONENT = -22.0
#: The upper limit of ln A_k. It keeps all sums finite, and no shower reaches it.
_MAX_LOG_BRIGHTNESS = 35

# The rows of the workspace's scratch. The first N_FEATURES rows are sums over the components, and
# the row with the index of a feature holds dμ / d feature, in p.e.
#: dμ / d ln ε, in p.e. It takes the row of the constant feature, whose derivative is not needed.
_ROW_SUM_DLOG_ANGLE = ONE
#: The angle to the axis, √(sin² ε + _ANGLE_FLOOR2), in rad. I_k takes it in place of ε.
ROW_ANGLE = N_FEATURES
#: The logarithm of that angle.
ROW_LOG_ANGLE = N_FEATURES + 1
# The remaining rows describe the component that was added last.
#: Its charge μ_k, in p.e. Until the exponential is taken, the row holds ln(I_k exp(-R_k / 2)).
ROW_CHARGE = N_FEATURES + 2
#: 1 / (σ_u,k σ̃_T,k)², in 1/m⁴.
_ROW_INVERSE_AREA2 = N_FEATURES + 3
#: R_k.
_ROW_R = N_FEATURES + 4
#: dμ_k / dH_k, in p.e. per m.
ROW_DOFFSET = N_FEATURES + 5
#: dμ_k / d ln σ_L,k, in p.e.
ROW_DLOG_LENGTH = N_FEATURES + 6
#: dμ_k / d ln σ_T,k, in p.e.
ROW_DLOG_WIDTH = N_FEATURES + 7
#: dμ_k / d ln ε, in p.e. Before `_add_charge_and_derivatives`, the row holds d ln I_k / d ln ε.
ROW_DLOG_ANGLE = N_FEATURES + 8


class _Component(NamedTuple):
    """The properties of one component in one shower."""

    #: σ_L,k², in m².
    var_l: float
    #: σ_T,k² without the blur, in m².
    unblurred_var_t: float
    #: A_k, in p.e. per sr.
    brightness: float
    #: δ_k X/ρ, in m.
    offset: float
    #: ln η_k.
    log_eta: float
    #: r_k, the index of the power law below η_k.
    rise: float
    #: f_k, by how much that index falls above η_k.
    fall: float
    #: t_k / η_k, in 1/rad. I_k has the cut-off exp(-t_k ε / η_k).
    cutoff_rate: float


class _ComponentChange(NamedTuple):
    """One number for each of the five ways in which a feature changes a component."""

    #: Along the axis, in m.
    offset: float
    log_length: float
    log_width: float
    log_brightness: float
    #: In ln(ε / η_k), so a larger η_k counts as negative.
    log_angle: float


@inlined
def _log_broken_power_law(y: float, rise: float, fall: float) -> tuple[float, float]:
    """Return ln I_k without its exponential cut-off, and the derivative by y = ln(ε / η_k).

    At the Cherenkov angle η_k, the power law ε^rise turns into ε^(rise - fall).
    """
    rounded_abs_y = math.sqrt(y * y + BREAK_WIDTH2)
    value = rise * y - 0.5 * fall * (y + rounded_abs_y)
    slope = rise - 0.5 * fall * (1 + y / rounded_abs_y)
    return value, slope


@subroutine
def _fill_component_charge(component: _Component, block: Record, workspace: Record) -> None:
    """Compute μ_k of each pixel, and the intermediate results that its derivatives need."""
    var_l, unblurred_var_t, brightness, offset, log_eta, rise, fall, cutoff_rate = component
    rows = workspace.scratch
    for i in slot_indices(block.count):
        u = workspace.u[i]
        sin2 = workspace.sin2[i]
        h = workspace.h[i] + offset
        var_t = unblurred_var_t + block.blur2[i] * h * h
        inverse_area2 = 1 / (var_t * (var_t * u * u + var_l * sin2))
        q1 = barycentre_miss(u, sin2, workspace.a[i], workspace.d2[i], h)
        r_numerator = q1 * var_t + workspace.q2[i] * var_l
        log_law, log_slope = _log_broken_power_law(rows[ROW_LOG_ANGLE, i] - log_eta, rise, fall)
        rows[_ROW_INVERSE_AREA2, i] = inverse_area2
        rows[_ROW_R, i] = r_numerator * inverse_area2
        rows[ROW_CHARGE, i] = log_law - cutoff_rate * rows[ROW_ANGLE, i] - 0.5 * rows[_ROW_R, i]
        rows[ROW_DLOG_ANGLE, i] = log_slope - cutoff_rate * rows[ROW_ANGLE, i]

    for i in slot_indices(block.count):
        exponent = rows[ROW_CHARGE, i]
        profile = exp(exponent) if exponent > _NEGLIGIBLE_EXPONENT else 0.0
        rows[ROW_CHARGE, i] = (
            profile * brightness * block.acceptance[i] * math.sqrt(rows[_ROW_INVERSE_AREA2, i])
        )


@subroutine
def _add_charge_and_derivatives(component: _Component, block: Record, workspace: Record) -> None:
    """Add μ_k and its derivatives by the coordinates to the sums, and find those by its shape."""
    var_l = component.var_l
    unblurred_var_t = component.unblurred_var_t
    rows = workspace.scratch
    for i in slot_indices(block.count):
        u = workspace.u[i]
        a = workspace.a[i]
        d2 = workspace.d2[i]
        h = workspace.h[i] + component.offset
        sin2 = workspace.sin2[i]
        charge = rows[ROW_CHARGE, i]
        inverse_area2 = rows[_ROW_INVERSE_AREA2, i]

        # These products give 1 / σ̃_T² and μ_k / σ_u² without a further division.
        var_t = unblurred_var_t + block.blur2[i] * h * h
        inverse_var_t = (var_t * u * u + var_l * sin2) * inverse_area2
        charge_per_var_u = charge * var_t * inverse_area2
        var_ratio = var_l * inverse_var_t

        # var_u_slope and var_t_slope are twice the derivatives of μ_k by σ_u² and by σ̃_T².
        var_u_slope = (rows[_ROW_R, i] - 1) * charge_per_var_u
        axis_term = var_ratio * charge_per_var_u * workspace.q2[i]
        var_t_slope = var_u_slope * u * u + (axis_term - charge) * inverse_var_t
        dcharge_dh = charge_per_var_u * (u * a - sin2 * h) + var_t_slope * block.blur2[i] * h
        dcharge_dlog_angle = charge * rows[ROW_DLOG_ANGLE, i]

        workspace.light[i] += charge
        rows[_ROW_SUM_DLOG_ANGLE, i] += dcharge_dlog_angle
        workspace.dlight_du[i] += var_u_slope * u * (var_t - var_l) - charge_per_var_u * (
            u * (d2 - h * h - var_ratio * d2) - h * a
        )
        workspace.dlight_da[i] += charge_per_var_u * (u * h + var_ratio * a)
        workspace.dlight_dd2[i] -= 0.5 * charge_per_var_u * (u * u + var_ratio * sin2)
        workspace.dlight_dh[i] += dcharge_dh
        rows[ROW_DOFFSET, i] = dcharge_dh
        rows[ROW_DLOG_ANGLE, i] = dcharge_dlog_angle
        rows[ROW_DLOG_LENGTH, i] = var_l * var_u_slope * sin2 - axis_term
        rows[ROW_DLOG_WIDTH, i] = unblurred_var_t * var_t_slope


@subroutine
def _change_by_feature(
    coefficients: np.ndarray, feature: int, scale_length: float, offset: float
) -> _ComponentChange:
    """Return the derivatives of a component by one feature."""
    # The offset in m is δ_k X/ρ, so depth and density also move it through the scale length.
    dlog_scale_length = 0.0
    if feature == DEPTH:
        dlog_scale_length = 1.0
    elif feature == DENSITY:
        dlog_scale_length = -1.0
    doffset = scale_length * coefficients[OFFSET, feature] + offset * dlog_scale_length
    return _ComponentChange(
        offset=doffset,
        log_length=coefficients[LOG_SIGMA_L, feature],
        log_width=coefficients[LOG_SIGMA_T, feature],
        log_brightness=coefficients[LOG_LIGHT, feature],
        log_angle=-coefficients[LOG_ANGLE, feature],
    )


@inlined
def _chain_rule(change: _ComponentChange, dcharge: _ComponentChange) -> float:
    """Return dμ_k / d feature, from the feature's changes and the derivatives of μ_k by them."""
    return (
        change.offset * dcharge.offset
        + change.log_length * dcharge.log_length
        + change.log_width * dcharge.log_width
        + change.log_brightness * dcharge.log_brightness
        + change.log_angle * dcharge.log_angle
    )


@subroutine
def _add_feature_derivatives(
    coefficients: np.ndarray, scale_length: float, offset: float, block: Record, workspace: Record
) -> None:
    """Add dμ_k / d feature to the sum of each feature."""
    rows = workspace.scratch
    # The features are written out, so that a single vectorised loop serves all six.
    by_density = _change_by_feature(coefficients, DENSITY, scale_length, offset)
    by_depth = _change_by_feature(coefficients, DEPTH, scale_length, offset)
    by_air_below = _change_by_feature(coefficients, AIR_BELOW, scale_length, offset)
    by_size = _change_by_feature(coefficients, SIZE, scale_length, offset)
    by_length = _change_by_feature(coefficients, LENGTH, scale_length, offset)
    by_width = _change_by_feature(coefficients, WIDTH, scale_length, offset)
    for i in slot_indices(block.count):
        dcharge = _ComponentChange(
            offset=rows[ROW_DOFFSET, i],
            log_length=rows[ROW_DLOG_LENGTH, i],
            log_width=rows[ROW_DLOG_WIDTH, i],
            log_brightness=rows[ROW_CHARGE, i],
            log_angle=rows[ROW_DLOG_ANGLE, i],
        )
        rows[DENSITY, i] += _chain_rule(by_density, dcharge)
        rows[DEPTH, i] += _chain_rule(by_depth, dcharge)
        rows[AIR_BELOW, i] += _chain_rule(by_air_below, dcharge)
        rows[SIZE, i] += _chain_rule(by_size, dcharge)
        rows[LENGTH, i] += _chain_rule(by_length, dcharge)
        rows[WIDTH, i] += _chain_rule(by_width, dcharge)


@subroutine
def start_component_sums(block: Record, workspace: Record) -> None:
    """Compute each pixel's angle to the axis, and set the sums over components to zero.

    Parameters
    ----------
    block
        One block of pixels.
    workspace
        Holds the coordinates of the lines of sight.
    """
    rows = workspace.scratch
    for i in slot_indices(block.count):
        angle2 = workspace.sin2[i] + _ANGLE_FLOOR2
        rows[ROW_ANGLE, i] = math.sqrt(angle2)
        rows[ROW_LOG_ANGLE, i] = 0.5 * log(angle2)
        workspace.dlight_du[i] = 0.0
        workspace.dlight_da[i] = 0.0
        workspace.dlight_dd2[i] = 0.0
        workspace.dlight_dh[i] = 0.0
        workspace.light[i] = 0.0
        for row in range(N_FEATURES):
            rows[row, i] = 0.0


@subroutine
def add_component(
    coefficients: np.ndarray, scale_length: float, block: Record, workspace: Record
) -> None:
    """Add one component's charge and its derivatives to the sums over components.

    Parameters
    ----------
    coefficients
        The component's part of the model's shape, (n_properties, n_features).
    scale_length
        X/ρ at the shower maximum, in m.
    block
        One block of pixels.
    workspace
        Holds the shower's features, and has been prepared by `start_component_sums`. Afterwards
        the ``ROW_*`` rows of its scratch describe this component.
    """
    features = workspace.features
    offset = scale_length * component_property(coefficients, OFFSET, features)
    log_var_l = 2 * component_property(coefficients, LOG_SIGMA_L, features)
    log_var_t = 2 * component_property(coefficients, LOG_SIGMA_T, features)
    log_brightness = min(component_property(coefficients, LOG_LIGHT, features), _MAX_LOG_BRIGHTNESS)
    log_eta = component_property(coefficients, LOG_ANGLE, features)
    component = _Component(
        var_l=math.exp(log_var_l),
        unblurred_var_t=math.exp(log_var_t),
        brightness=math.exp(log_brightness),
        offset=offset,
        log_eta=log_eta,
        rise=coefficients[RISE, ONE],
        fall=coefficients[FALL, ONE],
        cutoff_rate=math.exp(coefficients[TAIL, ONE] - log_eta),
    )
    _fill_component_charge(component, block, workspace)
    _add_charge_and_derivatives(component, block, workspace)
    _add_feature_derivatives(coefficients, scale_length, offset, block, workspace)


@subroutine
def predict_charges(shape: np.ndarray, block: Record, workspace: Record) -> None:
    """Compute the expected charge μ of each pixel in a block, and its derivatives.

    Parameters
    ----------
    shape
        The model's coefficients, shape (n_components, n_properties, n_features).
    block
        One block of pixels. Its ``acceptance`` is S Δω cos θ in m² sr, and its ``blur2`` is β².
    workspace
        Holds the shower's features and the coordinates of the lines of sight. It receives μ in
        ``light``, in p.e., the derivatives by the coordinates, and in its scratch those by the
        features.
    """
    rows = workspace.scratch
    scale_length = depth_scale_length(workspace.features)
    start_component_sums(block, workspace)
    for k in range(len(shape)):
        add_component(shape[k], scale_length, block, workspace)

    # The angular distributions depend on u as well: d ln ε / du = -u / (sin² ε + _ANGLE_FLOOR2).
    for i in slot_indices(block.count):
        workspace.dlight_du[i] -= (
            rows[_ROW_SUM_DLOG_ANGLE, i] * workspace.u[i] / (workspace.sin2[i] + _ANGLE_FLOOR2)
        )


@subroutine
def add_feature_jacobian(n_pixels: int, workspace: Record) -> None:
    """Complete the Jacobian with the effect that the parameters have through the features.

    Parameters
    ----------
    n_pixels
        The ``count`` of the block.
    workspace
        Has been filled by `predict_charges`, and then by ``fill_geometry_jacobian``.
    """
    rows = workspace.scratch
    jacobian = workspace.jacobian
    features = workspace.features
    # The five parameters of axis and barycentre change the air at the maximum.
    for k in range(LOG_DISTANCE + 1):
        ddensity = features[DENSITY, k]
        ddepth = features[DEPTH, k]
        dair_below = features[AIR_BELOW, k]
        for i in slot_indices(n_pixels):
            jacobian[k, i] += (
                ddensity * rows[DENSITY, i]
                + ddepth * rows[DEPTH, i]
                + dair_below * rows[AIR_BELOW, i]
            )

    # The other three parameters are features themselves, apart from a constant in the size.
    for i in slot_indices(n_pixels):
        jacobian[LOG_LENGTH, i] = rows[LENGTH, i]
        jacobian[LOG_WIDTH, i] = rows[WIDTH, i]
        jacobian[LOG_SIZE, i] = rows[SIZE, i]
