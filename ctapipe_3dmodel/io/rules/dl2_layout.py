"""The three array-level DL2 results of the 3D model: where they are stored, and in what."""

from collections.abc import Mapping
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

#: The attribute of the geometry table that records the settings of the fit, as JSON.
SETTINGS_KEY = "SHOWERMODEL3D_SETTINGS"
#: The attribute of the geometry table that records ``max_events``, if that was set. A simulation
#: that it has cut short would give too small an effective area.
MAX_EVENTS_KEY = "SHOWERMODEL3D_MAX_EVENTS"

#: The values of a container's fields, by name.
FieldValues = dict[str, Any]


class ResultLayout(NamedTuple):
    """Where one array-level result is stored.

    In an event it is ``event.dl2.stereo.<group>[<prefix>]``, and in a file it is the table
    ``/dl2/event/subarray/<group>/<prefix>``.
    """

    group: str
    prefix: str
    container: type[Container]


#: Geometry, energy and particle type, in the order of ``DL2Rows.array_level_tables``.
ARRAY_RESULT_LAYOUTS = (
    ResultLayout("geometry", GEOMETRY_PREFIX, ShowerModel3DContainer),
    ResultLayout("energy", ENERGY_PREFIX, ReconstructedEnergyContainer),
    ResultLayout(PARTICLE_TYPE, GAMMANESS_PREFIX, ParticleClassificationContainer),
)


def make_array_containers(
    engine: Engine,
    valid_results: Mapping[str, FieldValues],
    status: int,
    paper_status: int,
) -> dict[str, Container]:
    """Make the three array-level containers of one event.

    ctapipe's writer needs every container in every event, so invalid results get one too. The
    geometry always holds the status codes and the provenance columns, which name the light model,
    the calibration and so on (see ``ReconstructionProvenance``).

    Parameters
    ----------
    engine
        The source of the provenance columns and of the settings.
    valid_results
        The fields of each valid result, by prefix. The other results get their default values and
        an empty list of telescopes.
    status
        The ``Status`` of the event.
    paper_status
        The ``Status`` of the fit of the paper's model, which precedes that of the refined model.

    Returns
    -------
    dict
        The containers by prefix.
    """
    containers = {}
    for layout in ARRAY_RESULT_LAYOUTS:
        # With its default of None, ctapipe's writer would drop the column "telescopes".
        fields = valid_results.get(layout.prefix, {"telescopes": []})
        if layout.prefix == GEOMETRY_PREFIX:
            status_fields = {"status": np.int8(status), "paper_status": np.int8(paper_status)}
            fields = fields | status_fields | engine.provenance._asdict()
        containers[layout.prefix] = layout.container(prefix=layout.prefix, **fields)
    containers[GEOMETRY_PREFIX].meta[SETTINGS_KEY] = engine.instrument.settings_json
    if engine.max_events:
        containers[GEOMETRY_PREFIX].meta[MAX_EVENTS_KEY] = int(engine.max_events)
    return containers
