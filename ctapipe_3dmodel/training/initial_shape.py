"""The shape from which training starts, and to which it is loosely tied."""

import numpy as np

from ..calibration.light_model_parameters import LightModelParameters
from ..core.refined import shape as s
from ..core.refined.prior import COLUMNS

#: Four narrow components that trace the core from early to late, and four of halo:
#: offset in scale lengths, σ_L and σ_T in metres, relative brightness.
INITIAL_COMPONENTS = (
    (0.6, 2500, 4, 0.3),
    (0.25, 1500, 4, 1.0),
    (0.0, 1200, 5, 1.3),
    (-0.3, 1100, 8, 1.3),
    (0.3, 2200, 18, 1.0),
    (-0.05, 1400, 18, 1.5),
    (-0.35, 1200, 25, 1.5),
    (-0.1, 2200, 60, 1.5),
)
#: Degrees of freedom of the likelihood's tails.
_TAIL = 20.0
_ETA, _HALO = 0.014, 15.0


def initial_light_model(
    components: tuple[tuple[float, ...], ...] = INITIAL_COMPONENTS,
) -> LightModelParameters:
    """Return a light model that scales with the air as an ideal cascade would."""
    shape = np.zeros((len(components), len(s.PROPERTIES), s.N_FEATURES))
    # The paper's normalisation: 1/2π from the integral, 1/9πη² from the angular law.
    light = s.TYPICAL_SIZE - np.log(len(components) * 18 * np.pi**2 * _ETA**2)
    for row, (offset, length, width, brightness) in zip(shape, components, strict=True):
        row[s.OFFSET, [s.ONE, s.LENGTH]] = offset, 0.15 * offset
        row[s.LOG_SIGMA_L, [s.ONE, s.DENSITY, s.DEPTH, s.LENGTH]] = np.log(length), -1, 0.5, 0.15
        row[s.LOG_SIGMA_T, [s.ONE, s.DENSITY, s.WIDTH]] = np.log(width), -1, 0.15
        row[s.LOG_LIGHT, [s.ONE, s.SIZE, s.AIR_BELOW]] = light + np.log(brightness), 1, -0.3
        row[s.LOG_ANGLE, [s.ONE, s.DENSITY]] = np.log(_ETA) - offset / 2, 0.5
        law = 0.3, 2.5 if width < _HALO else 1.3, np.log(0.2)
        row[[s.RISE, s.FALL, s.TAIL], s.ONE] = law
    return LightModelParameters(shape, _TAIL, np.zeros((0, len(COLUMNS))))
