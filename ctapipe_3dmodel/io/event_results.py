"""Results as ctapipe's containers, and their place in an event."""

from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from ctapipe.containers import (
    ArrayEventContainer,
    ParticleClassificationContainer,
    ReconstructedEnergyContainer,
    TelescopeImpactParameterContainer,
)
from ctapipe.core import Container

from ..containers import (
    ENERGY_PREFIX,
    GAMMANESS_PREFIX,
    GEOMETRY_PREFIX,
    IMPACT_PREFIX,
    PARTICLE_TYPE,
    ShowerModel3DContainer,
)
from ..core.images import Batch
from ..core.scene import MIN_IMAGES
from ..core.status import Status
from ..engine import Engine
from ..results import Columns
from .events import triggered_telescopes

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


def _fill(container: Container, columns: Columns, row: int) -> None:
    fields: dict[str, Any] = container.fields
    for name, column in columns.items():
        value, unit = column.item(row), fields[name].unit
        setattr(container, name, value if unit is None else u.Quantity(value, unit))


def reconstruct_into(event: ArrayEventContainer, engine: Engine, batch: Batch) -> None:
    """Fit a batch of one, and store the results in its event."""
    status = batch.events["status"].item() or (
        Status.TOO_FEW_IMAGES if len(batch.images) < MIN_IMAGES else Status.OK
    )
    tel_ids = engine.subarray.tel_ids[batch.images["telescope"]]
    containers, impacts = invalid_containers(engine, status), [invalid_impact() for _ in tel_ids]

    if status == Status.OK:
        results = engine.reconstruct(batch)
        for container, columns in zip(containers, results.tables(), strict=True):
            if columns["is_valid"][0]:
                _fill(container, columns, 0)
                container.telescopes = tel_ids[results.used].tolist()
        containers[0].status = results.geometry["status"][0]
        for row, impact in enumerate(impacts):
            _fill(impact, results.impact, row)

    for table, container in zip(TABLES, containers, strict=True):
        event.dl2.stereo[table.group][table.prefix] = container
    triggered = triggered_telescopes(event)
    for tel_id, impact in zip(tel_ids.tolist(), impacts, strict=True):
        if tel_id in triggered:
            event.dl2.tel[tel_id].impact[GEOMETRY_PREFIX] = impact
