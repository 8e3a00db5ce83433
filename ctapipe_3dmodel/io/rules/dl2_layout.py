"""Where our results are stored, and what an event without a reconstruction holds."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from ctapipe.containers import ParticleClassificationContainer, ReconstructedEnergyContainer
from ctapipe.core import Container

from ...engine.containers import (
    ENERGY_PREFIX,
    GAMMANESS_PREFIX,
    GEOMETRY_PREFIX,
    PARTICLE_TYPE,
    ShowerModel3DContainer,
)
from ...engine.engine import Engine

#: The attribute of the geometry table that records the fit's settings, as JSON.
SETTINGS_KEY = "SHOWERMODEL3D_SETTINGS"


class Layout(NamedTuple):
    """Where one of our array-level results is stored."""

    group: str
    prefix: str
    container: type[Container]


#: In the order of Tables.of_events.
TABLES = (
    Layout("geometry", GEOMETRY_PREFIX, ShowerModel3DContainer),
    Layout("energy", ENERGY_PREFIX, ReconstructedEnergyContainer),
    Layout(PARTICLE_TYPE, GAMMANESS_PREFIX, ParticleClassificationContainer),
)


def containers_with(
    engine: Engine, statuses: tuple[int, int], fields: Sequence[dict[str, Any]] = ({}, {}, {})
) -> list[Container]:
    """Return an event's containers in the order of TABLES. One without fields is invalid."""
    own = [given or {"telescopes": []} for given in fields]
    status = {"status": np.int8(statuses[0]), "paper_status": np.int8(statuses[1])}
    own[0] = own[0] | status | engine.provenance._asdict()
    containers = [
        t.container(prefix=t.prefix, **given) for t, given in zip(TABLES, own, strict=True)
    ]
    containers[0].meta[SETTINGS_KEY] = engine.instrument.settings_json
    return containers
