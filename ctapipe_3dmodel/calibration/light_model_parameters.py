"""The trained parameters of the refined light model."""

from dataclasses import dataclass, field

import numpy as np

from ..core.geometry.atmosphere_table import EARTH_RADIUS, AtmosphereTable
from ..core.refined.arrival_times import TimingParameters
from ..core.refined.geomagnetism import GEOMAGNETIC_TERMS
from ..core.refined.model import RefinedModel


def _no_geomagnetic_stretch() -> np.ndarray:
    return np.zeros(len(GEOMAGNETIC_TERMS))


@dataclass(frozen=True)
class LightModelParameters:
    """Light-model parameters that do not depend on the instrument.

    Attributes
    ----------
    shape
        Coefficients that give the properties of each Gaussian component of the cloud that emits
        the light, shape (n_components, n_properties, n_features). See `core.refined.shape`.
    tail
        Degrees of freedom ν of the Student-t tails in the likelihood of the charges. A smaller
        value gives heavier tails.
    prior
        Gaussian priors on the depth, length and width of a gamma-ray shower, one row each.
        See `core.refined.prior`.
    delay
        Parameters of the model of the arrival times. See `core.refined.arrival_times`.
    geomagnetism
        How the geomagnetic field stretches a shower: one coefficient for each of
        ``GEOMAGNETIC_TERMS``. See `core.refined.geomagnetism`.
    """

    shape: np.ndarray
    tail: float
    prior: np.ndarray
    delay: TimingParameters = field(default_factory=TimingParameters)
    geomagnetism: np.ndarray = field(default_factory=_no_geomagnetic_stretch)

    def model(self, air: AtmosphereTable) -> RefinedModel:
        """Build the refined model for an atmosphere.

        Parameters
        ----------
        air
            The atmosphere of the site. Unlike the paper's model, the refined model adds the
            curvature of the Earth and refraction to it.
        """
        curved_air = air._replace(curvature=1 / EARTH_RADIUS, refracts=True)
        return RefinedModel(
            shape=self.shape,
            tail=self.tail,
            prior=self.prior,
            air=curved_air,
            delay=self.delay,
            geomagnetism=self.geomagnetism,
        )
