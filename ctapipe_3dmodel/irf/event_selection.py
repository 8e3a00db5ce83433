"""The one selection that simulated and observed events go through."""

import operator
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import QTable, Table, vstack
from ctapipe.core import QualityQuery, ToolConfigurationError
from ctapipe.core.expression_engine import ExpressionError
from ctapipe.io import TableLoader
from pyirf.cuts import evaluate_binned_cut

from ..core.status import Status
from ..engine.containers import ENERGY_PREFIX, GAMMANESS_PREFIX, GEOMETRY_PREFIX
from ..io.rules.files import explain_read_errors
from .provenance import SampleProvenance

#: The extensions of ctapipe's cuts file that say which events are kept.
_EXTENSIONS = "QUALITY_CUTS_EXPR", "GH_CUTS", "MULTIPLICITY_CUTS", "VALID_ENERGY", "VALID_OFFSET"
_PREFIXES = GEOMETRY_PREFIX, ENERGY_PREFIX, GAMMANESS_PREFIX
_RENAMED = {
    f"{ENERGY_PREFIX}_energy": "reco_energy",
    f"{GEOMETRY_PREFIX}_alt": "reco_alt",
    f"{GEOMETRY_PREFIX}_az": "reco_az",
    f"{GAMMANESS_PREFIX}_prediction": "gh_score",
    "subarray_pointing_lat": "pointing_alt",
    "subarray_pointing_lon": "pointing_az",
}
_KEPT = "obs_id", "event_id", "time"
_CHUNK = 50_000


class EventSelection:
    """The cuts of ``ctapipe-optimize-event-selection``, but for that on the direction."""

    def __init__(self, path: Path) -> None:
        self.path = path
        # By name: ctapipe 0.28 reads them by their place, and knows no multiplicity cuts.
        try:
            with fits.open(path) as hdus:
                self.hdus = [hdus[name].copy() for name in _EXTENSIONS if name in hdus]
            tables = {hdu.name: QTable.read(hdu) for hdu in self.hdus}
            criteria = [tuple(map(str, row)) for row in tables["QUALITY_CUTS_EXPR"].iterrows()]
            self._gammaness, self._multiplicity = tables["GH_CUTS"], tables.get("MULTIPLICITY_CUTS")
            classifier = self._gammaness.meta["CLFNAME"]
        except (OSError, KeyError, ValueError, TypeError) as error:
            raise ToolConfigurationError(
                f"{path} holds no cuts ({error}). Give the output of "
                "ctapipe-optimize-event-selection with --cuts."
            ) from None
        if classifier != GAMMANESS_PREFIX:
            raise ToolConfigurationError(
                f"The cuts in {path} are on {classifier}, not on {GAMMANESS_PREFIX}. "
                "Make them with the workflow's irf.yaml."
            )
        self._quality = QualityQuery(quality_criteria=[own for own in criteria if own[1].strip()])
        #: The reconstructed energies outside which nothing is kept.
        self.energies = u.Quantity([self._gammaness["low"][0], self._gammaness["high"][-1]])

    def same_as(self, other: "EventSelection") -> bool:
        """Tell whether both keep the same events."""
        return len(self.hdus) == len(other.hdus) and all(
            fits.TableDataDiff(ours.data, theirs.data).identical
            for ours, theirs in zip(self.hdus, other.hdus, strict=True)
        )

    def __call__(self, events: Table) -> QTable:
        """Return a DL2 table under pyirf's names, with the column ``selected``."""
        out = QTable(events[[*(name for name in _KEPT if name in events.colnames), *_RENAMED]])
        out.rename_columns(list(_RENAMED), list(_RENAMED.values()))
        counts = [np.count_nonzero(events[f"{prefix}_telescopes"], axis=1) for prefix in _PREFIXES]
        out["multiplicity"] = np.min(counts, axis=0).astype(np.int16)
        out["has_pointing"] = events[f"{GEOMETRY_PREFIX}_status"] != Status.NO_POINTING.value
        try:
            chosen = self._quality.get_table_mask(events)
        except ExpressionError as error:
            raise ToolConfigurationError(
                f"The quality criteria of {self.path} do not fit the DL2 file: {error}. "
                "Reconstruct all files alike."
            ) from None
        out["selected"] = chosen & np.isfinite(out["reco_energy"] * out["reco_alt"])
        for name, table in (("gh_score", self._gammaness), ("multiplicity", self._multiplicity)):
            if table is not None:
                out["selected"] &= evaluate_binned_cut(
                    np.asarray(out[name]), out["reco_energy"], table, operator.ge
                )
        return out


def read_dl2(path: Path, selection: EventSelection) -> tuple[QTable, SampleProvenance]:
    """Return all events of a file with their selection, and what made them."""
    parts, origin = [], None
    with explain_read_errors(path), TableLoader(path) as loader:
        chunks = loader.read_subarray_events_chunked(_CHUNK, simulated=False, observation_info=True)
        for _, _, events in chunks:
            if f"{GEOMETRY_PREFIX}_settings_id" not in events.colnames:
                break
            own = SampleProvenance.of(events, loader.subarray.tel_ids, path)
            origin = own if origin is None else origin.joined(own, path)
            parts.append(selection(events))
    if origin is None:
        raise ToolConfigurationError(
            f"{path} holds no events with results of the 3D model. Give the output of "
            "ctapipe-3dmodel-apply."
        )
    return vstack(parts, metadata_conflicts="silent"), origin
