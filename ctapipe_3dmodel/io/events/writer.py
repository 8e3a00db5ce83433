"""Results as ctapipe's containers, and their place in an event."""

from functools import cache
from typing import Any

import astropy.units as u
import numpy as np
from ctapipe.containers import ArrayEventContainer

from ...containers import GEOMETRY_PREFIX, IMPACT_PREFIX, ShowerModel3DTelescopeContainer
from ...core.camera.images import Batch
from ...core.status import Status
from ...engine import Engine
from ...results import Results
from ..rules.layout import TABLES, containers_with

_NEW, _FLOAT = np.ndarray.__new__, np.dtype(float)


@cache
def _plan(container: Any, rows: np.dtype) -> tuple[list[Any], list[Any]]:
    """Return the fields that have a unit, with their offset; and those of one of numpy's types."""
    fields = [
        (name, container.fields[name], at) for name, (_, at, *_) in (rows.fields or {}).items()
    ]
    return (
        [(name, field.unit, offset) for name, field, offset in fields if field.unit],
        [(name, type(f.default)) for name, f, _ in fields if isinstance(f.default, np.generic)],
    )


def _fields(container: Any, rows: np.ndarray) -> list[dict[str, Any]]:
    """Return each row as a container's fields."""
    (quantities, typed), names = _plan(container, rows.dtype), rows.dtype.names or ()
    out, memory = (
        [dict(zip(names, row, strict=True)) for row in rows.tolist()],
        bytearray(rows.tobytes()),
    )
    for start, fields in zip(range(0, len(memory), rows.itemsize), out, strict=True):
        # The checks of ``value * unit`` would take a third of an event's time.
        for name, unit, offset in quantities:
            fields[name] = quantity = _NEW(u.Quantity, (), _FLOAT, memory, start + offset)
            quantity._unit = unit
        for name, kind in typed:
            fields[name] = kind(fields[name])
    return out


def reconstruct_into(event: ArrayEventContainer, engine: Engine, batch: Batch) -> Results | None:
    """Fit a batch of one and store the results in its event, unless it came with a status."""
    status, results = batch.events["status"].item(), None
    tel_ids = engine.tel_ids[batch.images["telescope"]]
    statuses, fields = (status, status), [dict[str, Any]()] * len(TABLES)
    telescopes = fields[:1] * len(tel_ids)
    if status == Status.OK.value:
        results = engine.reconstruct(batch)
        used = tel_ids[results.rows.used].tolist()
        fields = [
            _fields(table.container, rows)[0] | {"telescopes": list(used)}
            for table, rows in zip(TABLES, results.rows.of_events(), strict=True)
        ]
        statuses = fields[0]["status"], fields[0]["paper_status"]
        fields = [own if own["is_valid"] else {} for own in fields]
        telescopes = _fields(ShowerModel3DTelescopeContainer, results.rows.telescope)

    for table, container in zip(TABLES, containers_with(engine, statuses, fields), strict=True):
        getattr(event.dl2.stereo, table.group)[table.prefix] = container
    for tel_id, own in zip(tel_ids.tolist(), telescopes, strict=True):
        container = ShowerModel3DTelescopeContainer(prefix=IMPACT_PREFIX, **own)
        event.dl2.tel[tel_id].impact[GEOMETRY_PREFIX] = container
    return results
