"""Results as ctapipe's containers, and their place in an event."""

from typing import Any

import astropy.units as u
from ctapipe.containers import (
    ArrayEventContainer,
)
from ctapipe.core import Container

from ...containers import (
    GEOMETRY_PREFIX,
)
from ...core.camera.images import Batch
from ...core.status import Status
from ...engine import Engine
from ...results import Columns
from ..rules.layout import TABLES, invalid_containers, invalid_impact
from .reader import triggered_telescopes


def _fill(container: Container, columns: Columns, row: int) -> None:
    fields: dict[str, Any] = container.fields
    for name, column in columns.items():
        value, unit = column.item(row), fields[name].unit
        setattr(container, name, value if unit is None else u.Quantity(value, unit))


def reconstruct_into(event: ArrayEventContainer, engine: Engine, batch: Batch) -> None:
    """Fit a batch of one, and store the results in its event."""
    status = batch.events["status"].item()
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
