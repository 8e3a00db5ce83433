"""The refined model's learned constants that describe the shower and the air."""

from dataclasses import dataclass, field

import numpy as np

from ..core.camera.cleaning import N_RINGS, PUBLISHED
from ..core.camera.pixels import Region
from ..core.geometry.air import EARTH_RADIUS, Air
from ..core.refined.geomagnetism import TERMS
from ..core.refined.model import RefinedModel
from ..core.refined.times import Delay

#: The cleaning that a calibration of format 1 has learned from, with either model.
FIRST_CLEANING = PUBLISHED._replace(stray_size=2)


@dataclass(frozen=True)
class Light:
    """They hold for any instrument."""

    shape: np.ndarray
    tail: float
    prior: np.ndarray
    delay: Delay = field(default_factory=Delay)
    geomagnetism: np.ndarray = field(default_factory=lambda: np.zeros(len(TERMS)))

    def model(self, air: Air) -> RefinedModel:
        """Return the second stage for an atmosphere."""
        air = air._replace(curvature=1 / EARTH_RADIUS, refracts=True)
        return RefinedModel(self.shape, self.tail, self.prior, air, self.delay, self.geomagnetism)

    def first_model(self, air: Air) -> RefinedModel:
        """Return the second stage that the networks of a format 1 calibration have learned."""
        return RefinedModel(
            self.shape,
            self.tail,
            self.prior,
            air,
            bounded_field=False,
            thorough=True,
            region=Region(N_RINGS, cleared=False),
            cleaning=FIRST_CLEANING._replace(rings=N_RINGS),
        )
