"""The refined model's learned constants that describe the shower and the air."""

from dataclasses import dataclass, field

import numpy as np

from ..core.geometry.atmosphere_table import EARTH_RADIUS, AtmosphereTable
from ..core.refined.arrival_times import TimingParameters
from ..core.refined.geomagnetism import GEOMAGNETIC_TERMS
from ..core.refined.model import RefinedModel


@dataclass(frozen=True)
class LightModelParameters:
    """They hold for any instrument."""

    shape: np.ndarray
    tail: float
    prior: np.ndarray
    delay: TimingParameters = field(default_factory=TimingParameters)
    geomagnetism: np.ndarray = field(default_factory=lambda: np.zeros(len(GEOMAGNETIC_TERMS)))

    def model(self, air: AtmosphereTable) -> RefinedModel:
        """Return the second stage for an atmosphere."""
        air = air._replace(curvature=1 / EARTH_RADIUS, refracts=True)
        return RefinedModel(self.shape, self.tail, self.prior, air, self.delay, self.geomagnetism)
