"""Read the events of a DL2 file, simulated or observed, and apply the event selection."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.table import QTable, Table, vstack
from ctapipe.core import ToolConfigurationError
from ctapipe.instrument import SubarrayDescription
from ctapipe.io import TableLoader

from ..core.status import Status
from ..engine.containers import ENERGY_PREFIX, GAMMANESS_PREFIX, GEOMETRY_PREFIX
from ..io.rules.files import explain_read_errors
from .event_selection import EventSelection
from .provenance import SampleProvenance

#: The number of events that are read at a time. Of each chunk, only a few columns are kept.
_CHUNK_SIZE = 50_000
#: The columns that are kept: their names in a DL2 table, and those that pyirf uses.
_PYIRF_NAMES = {
    "obs_id": "obs_id",
    "event_id": "event_id",
    f"{ENERGY_PREFIX}_energy": "reco_energy",
    f"{GEOMETRY_PREFIX}_alt": "reco_alt",
    f"{GEOMETRY_PREFIX}_az": "reco_az",
    f"{GAMMANESS_PREFIX}_prediction": "gh_score",
    "subarray_pointing_lat": "pointing_alt",
    "subarray_pointing_lon": "pointing_az",
}


class SelectedEvents(NamedTuple):
    """All events of a file, selected or not."""

    #: One row for each row of the trigger table. Besides pyirf's columns, it has:
    #:
    #: - ``telescopes``: which telescopes of the subarray were used for the direction;
    #: - ``multiplicity``: the number of telescopes, as ctapipe's cuts count them;
    #: - ``has_pointing``: whether the reconstruction knew the pointing;
    #: - ``is_good``: whether the event has a direction and an energy, and meets the quality
    #:   criteria;
    #: - ``selected``: whether it also passes the cuts.
    events: QTable
    provenance: SampleProvenance
    subarray: SubarrayDescription


def read_selected_events(
    path: Path, selection: EventSelection, obs_id: int | None = None
) -> SelectedEvents:
    """Read a DL2 file.

    Parameters
    ----------
    path
        A file with the results of the 3D model.
    selection
        The cuts.
    obs_id
        The run whose events are read. By default all runs are read.

    Returns
    -------
    SelectedEvents

    Raises
    ------
    ctapipe.core.ToolConfigurationError
        If the file has no results of the 3D model, or mixes those of several configurations.
    """
    parts = []
    provenances = []
    with explain_read_errors(path), TableLoader(path) as loader:
        subarray = loader.subarray
        chunks = loader.read_subarray_events_chunked(
            _CHUNK_SIZE, simulated=False, observation_info=True
        )
        for _start, _stop, chunk in chunks:
            if f"{GEOMETRY_PREFIX}_settings_id" not in chunk.colnames:
                break
            if obs_id is not None:
                chunk = chunk[chunk["obs_id"] == obs_id]
            if len(chunk):
                parts.append(_select_events(chunk, selection))
                provenances.append(SampleProvenance.from_events(chunk, subarray.tel_ids))
    if not parts:
        raise ToolConfigurationError(
            f"{path} holds no events with results of the 3D model. Give the output of "
            "ctapipe-3dmodel-apply."
        )
    events = vstack(parts, metadata_conflicts="silent")
    return SelectedEvents(events, SampleProvenance.join(provenances, str(path)), subarray)


def _select_events(dl2_table: Table, selection: EventSelection) -> QTable:
    events = QTable(dl2_table[list(_PYIRF_NAMES)], names=list(_PYIRF_NAMES.values()))
    # The mask of a subarray with one telescope may be stored without its second axis.
    masks = {
        prefix: np.asarray(dl2_table[f"{prefix}_telescopes"]).reshape(len(events), -1)
        for prefix in (GEOMETRY_PREFIX, ENERGY_PREFIX, GAMMANESS_PREFIX)
    }
    events["telescopes"] = masks[GEOMETRY_PREFIX]
    multiplicities = [mask.sum(axis=1) for mask in masks.values()]
    events["multiplicity"] = np.min(multiplicities, axis=0).astype(np.int16)
    events["has_pointing"] = dl2_table[f"{GEOMETRY_PREFIX}_status"] != Status.NO_POINTING.value

    is_reconstructed = np.isfinite(events["reco_energy"]) & np.isfinite(events["reco_alt"])
    events["is_good"] = is_reconstructed & selection.passes_quality_criteria(dl2_table)
    passes_cuts = selection.passes_binned_cuts(events, events["reco_energy"])
    events["selected"] = events["is_good"] & passes_cuts
    return events
