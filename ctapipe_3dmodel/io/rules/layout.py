"""Where our results are stored, and what an event without a reconstruction holds."""

from typing import NamedTuple

import numpy as np
from ctapipe.containers import (
    ParticleClassificationContainer,
    ReconstructedEnergyContainer,
    TelescopeImpactParameterContainer,
)
from ctapipe.core import Container

from ...containers import (
    ENERGY_PREFIX,
    GAMMANESS_PREFIX,
    GEOMETRY_PREFIX,
    IMPACT_PREFIX,
    PARTICLE_TYPE,
    ShowerModel3DContainer,
)
from ...engine import Engine

#: The attribute of the geometry table that records the fit's settings, as JSON.
SETTINGS_KEY = "SHOWERMODEL3D_SETTINGS"


class Layout(NamedTuple):
    """Where one of our array-level results is stored."""

    group: str
    prefix: str
    container: type[Container]


#: In the order of Results.tables.
TABLES = (
    Layout("geometry", GEOMETRY_PREFIX, ShowerModel3DContainer),
    Layout("energy", ENERGY_PREFIX, ReconstructedEnergyContainer),
    Layout(PARTICLE_TYPE, GAMMANESS_PREFIX, ParticleClassificationContainer),
)


def invalid_containers(engine: Engine, status: int) -> list[Container]:
    """Return the containers of an event without a reconstruction, in the order of TABLES."""
    containers = [table.container(prefix=table.prefix, telescopes=[]) for table in TABLES]
    geometry, instrument = containers[0], engine.instrument
    geometry.status, geometry.model = np.int8(status), instrument.model
    geometry.settings_id, geometry.meta[SETTINGS_KEY] = (
        instrument.settings_id,
        instrument.settings_json,
    )
    return containers


def invalid_impact() -> Container:
    """Return the impact distance of an event without a reconstruction."""
    return TelescopeImpactParameterContainer(prefix=IMPACT_PREFIX)
