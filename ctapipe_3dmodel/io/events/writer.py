"""Fit a batch of one event, and store the results in the event as ctapipe containers."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import astropy.units as u
import numpy as np
from ctapipe.containers import ArrayEventContainer
from ctapipe.core import Container

from ...core.camera.inputs import Batch
from ...core.status import Status
from ...engine.containers import GEOMETRY_PREFIX, IMPACT_PREFIX, ShowerModel3DTelescopeContainer
from ...engine.engine import Engine
from ...engine.results import BatchResults
from ..rules.dl2_layout import ARRAY_RESULT_LAYOUTS, FieldValues, make_array_containers


def reconstruct_into(
    event: ArrayEventContainer, engine: Engine, batch: Batch
) -> BatchResults | None:
    """Fit an event, and fill its ``dl2``.

    The event always gets the three array-level containers, and an impact container for each
    triggered telescope of the reconstructor. The fields of an invalid result have their default
    values, with two exceptions. The geometry always holds the status codes and the provenance
    columns. And after a failed fit, the impact containers still hold the pedestals and the cleaning
    thresholds of the images.

    Parameters
    ----------
    event
        The event that receives the containers.
    engine
        Performs the fit.
    batch
        The same event, as converted by `EventReader`.

    Returns
    -------
    BatchResults or None
        The results of the fit. None if the reader has already given the event a status other
        than ``OK``, so that it is not fitted.
    """
    tel_ids = engine.tel_ids[batch.images["telescope"]]
    status = batch.events["status"].item()
    if status == Status.OK.value:
        results = engine.reconstruct(batch)
        array_containers = _convert_array_results(engine, results, tel_ids)
        impacts = _rows_to_fields(results.rows.telescope, ShowerModel3DTelescopeContainer)
    else:
        results = None
        array_containers = make_array_containers(engine, {}, status=status, paper_status=status)
        impacts = [{} for _ in tel_ids]

    for layout in ARRAY_RESULT_LAYOUTS:
        getattr(event.dl2.stereo, layout.group)[layout.prefix] = array_containers[layout.prefix]
    for tel_id, fields in zip(tel_ids.tolist(), impacts, strict=True):
        container = ShowerModel3DTelescopeContainer(prefix=IMPACT_PREFIX, **fields)
        event.dl2.tel[tel_id].impact[GEOMETRY_PREFIX] = container
    return results


def _convert_array_results(
    engine: Engine, results: BatchResults, tel_ids: np.ndarray
) -> dict[str, Container]:
    """Return the containers of geometry, energy and particle type, by prefix."""
    used_tel_ids = tel_ids[results.rows.used]
    all_results = {}
    for layout, rows in zip(ARRAY_RESULT_LAYOUTS, results.rows.array_level_tables(), strict=True):
        fields = _rows_to_fields(rows, layout.container)[0]
        fields["telescopes"] = used_tel_ids.tolist()
        all_results[layout.prefix] = fields

    valid_results = {prefix: fields for prefix, fields in all_results.items() if fields["is_valid"]}
    geometry = all_results[GEOMETRY_PREFIX]
    return make_array_containers(
        engine, valid_results, status=geometry["status"], paper_status=geometry["paper_status"]
    )


def _rows_to_fields(rows: np.ndarray, container: Any) -> list[FieldValues]:
    """Convert each row of a structured array to the field values of a container class."""
    names = rows.dtype.names or ()
    converters = _make_converters(container, names)
    converted_rows = []
    for row in rows.tolist():
        fields = dict(zip(names, row, strict=True))
        for name, convert in converters.items():
            fields[name] = convert(fields[name])
        converted_rows.append(fields)
    return converted_rows


@cache
def _make_converters(container: Any, names: tuple[str, ...]) -> dict[str, Callable[[Any], Any]]:
    """Return a conversion from a Python number for each field with a unit or a NumPy type.

    ctapipe's writer takes the types of a table's columns from the first event. So a value must
    have the same type as the default that an invalid event has in its place.
    """
    converters: dict[str, Callable[[Any], Any]] = {}
    for name in names:
        field = container.fields[name]
        if field.unit is not None:
            converters[name] = partial(u.Quantity, unit=field.unit)
        elif isinstance(field.default, np.generic):
            converters[name] = type(field.default)
    return converters
