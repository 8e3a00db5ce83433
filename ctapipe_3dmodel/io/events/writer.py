"""Results as ctapipe's containers, and their place in an event."""

from functools import cache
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


@cache
def _forms(container: type[Container]) -> dict[str, Any]:
    """Return for each field its unit, or the type of its default if that is numpy's."""
    return {
        name: field.unit or (type(field.default) if isinstance(field.default, np.generic) else None)
        for name, field in container.fields.items()
    }


def _fill(container: Container, columns: Columns, row: int) -> None:
    forms = _forms(type(container))
    for name, column in columns.items():
        value, form = column.item(row), forms[name]
        if isinstance(form, u.UnitBase):
            # A fifth of the constructor's time, which would be a tenth of the whole event's.
            value = np.array(value).view(u.Quantity)
            value._set_unit(form)
        elif form is not None:
            value = form(value)
        setattr(container, name, value)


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
            containers[0][name] = results.geometry[name][0]
        for row, container in enumerate(telescopes):
            _fill(container, results.telescope, row)

    for table, container in zip(TABLES, containers, strict=True):
        event.dl2.stereo[table.group][table.prefix] = container
    for tel_id, container in zip(tel_ids.tolist(), telescopes, strict=True):
        event.dl2.tel[tel_id].impact[GEOMETRY_PREFIX] = container
    return results
