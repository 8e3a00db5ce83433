"""Results as ctapipe's containers, and their place in an event."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import astropy.units as u
import numpy as np
from ctapipe.containers import ArrayEventContainer
from ctapipe.core import Container

from ...containers import GEOMETRY_PREFIX, IMPACT_PREFIX, ShowerModel3DTelescopeContainer
from ...core.camera.images import Batch
from ...core.status import Status
from ...engine import Engine
from ...results import Columns, Results
from ..rules.layout import TABLES, invalid_containers

_BLANK = partial(np.ndarray.__new__, u.Quantity, ())


def _quantity(value: float, unit: u.UnitBase) -> u.Quantity:
    """Return ``value * unit``, whose checks would take a fifth of an event's time."""
    quantity = _BLANK()
    np.ndarray.fill(quantity, value)
    quantity._unit = unit
    return quantity


@cache
def _makers(container: Any) -> dict[str, Callable[[Any], Any] | None]:
    """Return what gives each field's value its unit, or the type of its default if numpy's."""
    makers: dict[str, Callable[[Any], Any] | None] = {}
    for name, field in container.fields.items():
        own_type = type(field.default) if isinstance(field.default, np.generic) else None
        makers[name] = partial(_quantity, unit=field.unit) if field.unit else own_type
    return makers


def _fill(container: Container, columns: Columns, row: int) -> None:
    makers = _makers(container.__class__)
    for name, column in columns.items():
        value, make = column.item(row), makers[name]
        setattr(container, name, value if make is None else make(value))


def reconstruct_into(event: ArrayEventContainer, engine: Engine, batch: Batch) -> Results | None:
    """Fit a batch of one and store the results in its event, unless it came with a status."""
    status, results = batch.events["status"].item(), None
    tel_ids = engine.tel_ids[batch.images["telescope"]]
    containers = invalid_containers(engine, status)
    telescopes = [ShowerModel3DTelescopeContainer(prefix=IMPACT_PREFIX) for _ in tel_ids]

    if status == Status.OK:
        results = engine.reconstruct(batch)
        used = tel_ids[results.used].tolist()
        for container, columns in zip(containers, results.tables(), strict=True):
            if columns["is_valid"][0]:
                _fill(container, columns, 0)
                container.telescopes = list(used)
        for name in ("status", "paper_status"):
            setattr(containers[0], name, results.geometry[name][0])
        for row, container in enumerate(telescopes):
            _fill(container, results.telescope, row)

    for table, container in zip(TABLES, containers, strict=True):
        event.dl2.stereo[table.group][table.prefix] = container
    for tel_id, container in zip(tel_ids.tolist(), telescopes, strict=True):
        event.dl2.tel[tel_id].impact[GEOMETRY_PREFIX] = container
    return results
