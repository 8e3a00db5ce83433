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


def _fields(container: type[Container], rows: np.ndarray, row: int) -> dict[str, Any]:
    """Return one row as a container's fields."""
    quantities, typed = _plan(container, rows.dtype)
    fields = dict(zip(rows.dtype.names or (), rows.item(row), strict=True))
    memory, start = bytearray(rows.tobytes()), row * rows.itemsize
    # The checks of ``value * unit`` would take a third of an event's time.
    for name, unit, offset in quantities:
        fields[name] = quantity = _NEW(u.Quantity, (), _FLOAT, memory, start + offset)
        quantity._unit = unit
    for name, kind in typed:
        fields[name] = kind(fields[name])
    return fields


def reconstruct_into(event: ArrayEventContainer, engine: Engine, batch: Batch) -> Results | None:
    """Fit a batch of one and store the results in its event, unless it came with a status."""
    status, results = batch.events["status"].item(), None
    tel_ids = engine.tel_ids[batch.images["telescope"]]
    statuses, fields = (status, status), [dict[str, Any]() for _ in TABLES]
    if status == Status.OK:
        results = engine.reconstruct(batch)
        statuses = results.geometry["status"].item(), results.geometry["paper_status"].item()
        used = tel_ids[results.used].tolist()
        fields = [
            _fields(table.container, rows, 0) | {"telescopes": list(used)}
            if rows["is_valid"][0]
            else {}
            for table, rows in zip(TABLES, results.tables(), strict=True)
        ]

    for table, container in zip(TABLES, containers_with(engine, statuses, fields), strict=True):
        getattr(event.dl2.stereo, table.group)[table.prefix] = container
    kind = ShowerModel3DTelescopeContainer
    for row, tel_id in enumerate(tel_ids.tolist()):
        own = {} if results is None else _fields(kind, results.telescope, row)
        event.dl2.tel[tel_id].impact[GEOMETRY_PREFIX] = kind(prefix=IMPACT_PREFIX, **own)
    return results
