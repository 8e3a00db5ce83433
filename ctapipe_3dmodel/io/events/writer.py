"""Results as ctapipe's containers, and their place in an event."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import astropy.units as u
import numpy as np
from ctapipe.containers import ArrayEventContainer

from ...core.camera.inputs import Batch
from ...core.status import Status
from ...engine.containers import GEOMETRY_PREFIX, IMPACT_PREFIX, ShowerModel3DTelescopeContainer
from ...engine.engine import Engine
from ...engine.results import Results
from ..rules.dl2_layout import TABLES, containers_with


@cache
def _converters(container: Any, names: tuple[str, ...]) -> list[tuple[str, Callable[[Any], Any]]]:
    """Return the fields that have a unit or one of numpy's types, with what gives them that."""
    fields = {name: container.fields[name] for name in names}
    return [
        (name, partial(u.Quantity, unit=field.unit) if field.unit else type(field.default))
        for name, field in fields.items()
        if field.unit or isinstance(field.default, np.generic)
    ]


def _fields(container: Any, rows: np.ndarray) -> list[dict[str, Any]]:
    """Return each row as a container's fields."""
    names = rows.dtype.names or ()
    out = [dict(zip(names, row, strict=True)) for row in rows.tolist()]
    for fields in out:
        for name, convert in _converters(container, names):
            fields[name] = convert(fields[name])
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
