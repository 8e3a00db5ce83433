"""The one event selection that both simulated and observed events go through."""

import io
import operator
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import QTable, Table
from ctapipe.core import QualityQuery, ToolConfigurationError
from ctapipe.core.expression_engine import ExpressionError
from ctapipe.irf import OptimizationResult
from pyirf.cuts import compare_irf_cuts, evaluate_binned_cut

from ..engine.containers import GAMMANESS_PREFIX

#: The extensions that every cuts file has. ctapipe 0.28 expects them in this order.
_REQUIRED_EXTENSIONS = ("QUALITY_CUTS_EXPR", "GH_CUTS", "VALID_ENERGY", "VALID_OFFSET")
#: An optional extension, which ctapipe 0.28 does not know.
_MULTIPLICITY_EXTENSION = "MULTIPLICITY_CUTS"
#: The columns that define a cut in bins of energy.
_CUT_COLUMNS = ["low", "high", "cut"]


class EventSelection:
    """The cuts of ``ctapipe-optimize-event-selection``, except the cut on the direction.

    Parameters
    ----------
    path
        The output of that tool, or an IRF file, which holds a copy of it.

    Attributes
    ----------
    hdus : list of astropy.io.fits.BinTableHDU
        The extensions that hold the cuts.
    energy_range : astropy.units.Quantity
        The lowest and the highest reconstructed energy of a selected event.

    Raises
    ------
    ctapipe.core.ToolConfigurationError
        If the file holds no cuts, or cuts on the gammaness of another reconstructor.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        #: The tables of the cuts, by the column that each one applies to.
        self._minimum_values: dict[str, QTable] = {}
        try:
            with fits.open(path) as hdus:
                self.hdus = [hdus[name].copy() for name in _REQUIRED_EXTENSIONS]
                cuts = _parse_cuts(self.hdus)
                self._minimum_values["gh_score"] = cuts.gh_cuts
                if _MULTIPLICITY_EXTENSION in hdus:
                    self.hdus.append(hdus[_MULTIPLICITY_EXTENSION].copy())
                    self._minimum_values["multiplicity"] = QTable.read(self.hdus[-1])
        except (OSError, EOFError, KeyError, ValueError, TypeError) as error:
            raise ToolConfigurationError(
                f"{path} holds no cuts ({error}). Give the output of "
                "ctapipe-optimize-event-selection with --cuts."
            ) from None
        if cuts.clf_prefix != GAMMANESS_PREFIX:
            raise ToolConfigurationError(
                f"The cuts in {path} are on {cuts.clf_prefix}, not on {GAMMANESS_PREFIX}. "
                "Make them with the workflow's irf.yaml."
            )
        # ctapipe stores an empty list of criteria as one blank criterion.
        criteria = [entry for entry in cuts.quality_query.quality_criteria if entry[1].strip()]
        self._quality_query = QualityQuery(quality_criteria=criteria)
        self.energy_range = u.Quantity([cuts.gh_cuts["low"][0], cuts.gh_cuts["high"][-1]], u.TeV)

    def is_same_as(self, other: "EventSelection") -> bool:
        """Tell whether two selections keep the same events."""
        if self._quality_query.expressions != other._quality_query.expressions:
            return False
        if self._minimum_values.keys() != other._minimum_values.keys():
            return False
        for column, table in self._minimum_values.items():
            pair = [table[_CUT_COLUMNS], other._minimum_values[column][_CUT_COLUMNS]]
            if len(pair[0]) != len(pair[1]) or not compare_irf_cuts(pair):
                return False
        return True

    def passes_quality_criteria(self, events: Table) -> np.ndarray:
        """Apply the quality criteria to a table with ctapipe's DL2 columns."""
        try:
            return np.asarray(self._quality_query.get_table_mask(events))
        except ExpressionError as error:
            raise ToolConfigurationError(
                f"The quality criteria of {self.path} do not fit the DL2 file: {error}. "
                "Reconstruct all files alike."
            ) from None

    def passes_binned_cuts(self, events: QTable, energy: u.Quantity) -> np.ndarray:
        """Apply the cuts on the gammaness and on the multiplicity.

        Parameters
        ----------
        events
            A table with the columns ``gh_score`` and ``multiplicity``.
        energy
            For each event, the energy at which the cuts are looked up. An event outside
            `energy_range` fails.
        """
        passes = np.ones(len(events), bool)
        for column, table in self._minimum_values.items():
            passes &= evaluate_binned_cut(np.asarray(events[column]), energy, table, operator.ge)
        return passes


def _parse_cuts(hdus: list[fits.BinTableHDU]) -> OptimizationResult:
    """Let ctapipe read the cuts, from a file in memory that has only their extensions."""
    cuts_file = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(cuts_file)
    cuts_file.seek(0)
    return OptimizationResult.read(cuts_file)
