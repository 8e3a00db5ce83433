"""The first guess of the refined light model, for a training from scratch.

The fit of the light model starts from this guess, and a weak Gaussian prior keeps the result near
the guess. All numbers here are rough, chosen values. X and ρ are the slant depth and the density
of the air at the shower maximum. `core.refined.shape` defines the properties and the features.
"""

from typing import NamedTuple

import numpy as np

from ..calibration.light_model_parameters import LightModelParameters
from ..core.refined import prior, shape


class InitialComponent(NamedTuple):
    """One Gaussian component of the region that emits the light, for a typical shower."""

    #: Position along the axis, above the shower maximum, in scale lengths X/ρ of the air.
    offset: float
    #: σ_L, the standard deviation along the axis, in metres.
    length: float
    #: σ_T, the standard deviation across the axis, in metres.
    width: float
    #: Relative to the other components.
    brightness: float


#: Four narrow components that follow the axis from early to late, and four wide ones, the halo.
INITIAL_COMPONENTS = (
    InitialComponent(offset=0.6, length=2500, width=4, brightness=0.3),
    InitialComponent(offset=0.25, length=1500, width=4, brightness=1.0),
    InitialComponent(offset=0.0, length=1200, width=5, brightness=1.3),
    InitialComponent(offset=-0.3, length=1100, width=8, brightness=1.3),
    InitialComponent(offset=0.3, length=2200, width=18, brightness=1.0),
    InitialComponent(offset=-0.05, length=1400, width=18, brightness=1.5),
    InitialComponent(offset=-0.35, length=1200, width=25, brightness=1.5),
    InitialComponent(offset=-0.1, length=2200, width=60, brightness=1.5),
)
#: From this σ_T, in metres, a component belongs to the halo.
_MIN_HALO_WIDTH = 15.0
#: Degrees of freedom of the Student-t tails of the charge likelihood. The training keeps this.
_TAIL_DEGREES_OF_FREEDOM = 20.0
#: The Cherenkov angle η at the maximum of a typical shower, in radians.
_CHERENKOV_ANGLE = 0.014
#: Relative change of a shower's length or width, for one standard deviation of its fluctuations.
_SHOWER_FLUCTUATION = 0.15
#: Extinction of the light, in ln, for each 1000 g/cm² of air below the maximum.
_EXTINCTION = 0.3
#: The angular distribution of the light rises with this power of the angle, up to η.
_ANGULAR_RISE = 0.3
#: Beyond η the power is lower by this much for the narrow components ...
_NARROW_ANGULAR_FALL = 2.5
#: ... and by this much for the halo.
_HALO_ANGULAR_FALL = 1.3
#: The exponential cut-off of the angular distribution, per η.
_ANGULAR_CUTOFF = 0.2


def initial_light_model(
    components: tuple[tuple[float, ...], ...] = INITIAL_COMPONENTS,
) -> LightModelParameters:
    """Return a light model that scales with the air as an ideal cascade would.

    Parameters
    ----------
    components
        For each Gaussian component, the four numbers of `InitialComponent`.

    Returns
    -------
    LightModelParameters
        Its ``prior`` on a shower's depth, length and width is empty. That tells the training to
        fit this prior, the arrival times and the geomagnetic terms too.
    """
    # The paper's normalisation has 1/2π from the line-of-sight integral, and 1/9πη² from the
    # angular distribution. The components share the light.
    normalisation = len(components) * 18 * np.pi**2 * _CHERENKOV_ANGLE**2
    log_light = shape.TYPICAL_SIZE - np.log(normalisation)
    coefficients = [_coefficients_of(InitialComponent(*row), log_light) for row in components]
    empty_prior = np.zeros((0, len(prior.PRIOR_COLUMNS)))
    return LightModelParameters(np.array(coefficients), _TAIL_DEGREES_OF_FREEDOM, empty_prior)


def _coefficients_of(component: InitialComponent, log_light: float) -> np.ndarray:
    """Return how each property of a component depends linearly on each feature of the shower."""
    table = np.zeros((len(shape.PROPERTIES), shape.N_FEATURES))

    table[shape.OFFSET, shape.ONE] = component.offset
    table[shape.OFFSET, shape.LENGTH] = _SHOWER_FLUCTUATION * component.offset

    # σ_L is proportional to √X / ρ.
    table[shape.LOG_SIGMA_L, shape.ONE] = np.log(component.length)
    table[shape.LOG_SIGMA_L, shape.DENSITY] = -1
    table[shape.LOG_SIGMA_L, shape.DEPTH] = 0.5
    table[shape.LOG_SIGMA_L, shape.LENGTH] = _SHOWER_FLUCTUATION

    # σ_T is proportional to the Molière radius, and so to 1 / ρ.
    table[shape.LOG_SIGMA_T, shape.ONE] = np.log(component.width)
    table[shape.LOG_SIGMA_T, shape.DENSITY] = -1
    table[shape.LOG_SIGMA_T, shape.WIDTH] = _SHOWER_FLUCTUATION

    # The light is proportional to exp(LOG_SIZE), the shower's number of photons.
    table[shape.LOG_LIGHT, shape.ONE] = log_light + np.log(component.brightness)
    table[shape.LOG_LIGHT, shape.SIZE] = 1
    table[shape.LOG_LIGHT, shape.AIR_BELOW] = -_EXTINCTION

    # The Cherenkov angle is proportional to √ρ, and ρ falls by a factor e in each scale length.
    table[shape.LOG_ANGLE, shape.ONE] = np.log(_CHERENKOV_ANGLE) - component.offset / 2
    table[shape.LOG_ANGLE, shape.DENSITY] = 0.5

    is_halo = component.width >= _MIN_HALO_WIDTH
    table[shape.RISE, shape.ONE] = _ANGULAR_RISE
    table[shape.FALL, shape.ONE] = _HALO_ANGULAR_FALL if is_halo else _NARROW_ANGULAR_FALL
    table[shape.TAIL, shape.ONE] = np.log(_ANGULAR_CUTOFF)
    return table
