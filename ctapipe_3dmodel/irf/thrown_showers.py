"""How many showers a simulation has thrown at each energy, whether they triggered or not.

The run header gives a power law. A small simulation differs from that by chance, so the histogram
of the thrown showers is used where the file has one.
"""

from dataclasses import dataclass
from pathlib import Path

import astropy.units as u
import numpy as np
import tables
from astropy.table import Table
from ctapipe.core import ToolConfigurationError
from ctapipe.io import read_table
from pyirf.simulations import SimulatedEventsInfo

from ..io.rules.files import explain_read_errors
from ..io.simulated_events import SimulatedSample

#: One row for each run, with a histogram of the throws in energy and core distance.
_HISTOGRAM_TABLE = "/simulation/service/shower_distribution"
#: The settings that all runs of a sample must share, as in ctapipe's own IRF tools.
_SHARED_SETTINGS = (
    "spectral_index",
    "energy_range_min",
    "energy_range_max",
    "max_scatter_range",
    "min_viewcone_radius",
    "max_viewcone_radius",
)
#: A histogram is used only if its bins hold its stated number of throws within this fraction. It
#: may have lost some beyond its edges. A chosen value.
_HISTOGRAM_TOLERANCE = 0.005


@dataclass(frozen=True)
class ThrownShowers:
    """What the runs of one sample have simulated."""

    #: The power law, the core radius and the view cone. Its ``n_showers`` counts the throws.
    info: SimulatedEventsInfo
    #: The number of different showers in each run, by ``obs_id``.
    showers_per_run: dict[int, float]
    #: How often each run has thrown each of its showers, by ``obs_id``.
    reuse_of_run: dict[int, int]
    #: Edges in TeV, and the number of throws below each; None without a usable histogram.
    cumulative_histogram: tuple[np.ndarray, np.ndarray] | None

    @property
    def n_showers(self) -> int:
        """The number of different showers."""
        return round(sum(self.showers_per_run.values()))

    @property
    def disc_area(self) -> u.Quantity:
        """The area over which the cores were thrown, perpendicular to the shower axis."""
        return np.pi * self.info.max_impact.to(u.m) ** 2

    def count_throws(self, energy_edges: u.Quantity) -> np.ndarray:
        """Return the number of throws in each bin of true energy."""
        if self.cumulative_histogram is None:
            return np.asarray(self.info.calculate_n_showers_per_energy(energy_edges))
        edges, n_below = self.cumulative_histogram
        return np.diff(np.interp(np.log(energy_edges.to_value(u.TeV)), np.log(edges), n_below))


def read_thrown_showers(sample: SimulatedSample) -> ThrownShowers:
    """Read the run headers and the histograms of a simulation.

    Parameters
    ----------
    sample
        The Monte Carlo truth of the file.

    Returns
    -------
    ThrownShowers

    Raises
    ------
    ctapipe.core.ToolConfigurationError
        If the runs do not share one power law, core radius and view cone, or if the file holds
        more events than it says were thrown.
    """
    runs = sample.runs
    _check_run_headers(sample)
    throws_per_run = np.asarray(runs["n_showers"], float) * np.asarray(runs["shower_reuse"], float)
    histograms = _read_histograms(sample.path)
    for histogram in histograms:
        # A job that stopped early has thrown fewer showers than its header announces.
        if histogram["n_entries"] > 0:
            throws_per_run[runs["obs_id"] == histogram["obs_id"]] = histogram["n_entries"]

    info = SimulatedEventsInfo(
        n_showers=int(throws_per_run.sum()),
        energy_min=runs["energy_range_min"].quantity[0].astype(float),
        energy_max=runs["energy_range_max"].quantity[0].astype(float),
        max_impact=runs["max_scatter_range"].quantity[0].astype(float),
        spectral_index=float(runs["spectral_index"][0]),
        viewcone_min=runs["min_viewcone_radius"].quantity[0].astype(float),
        viewcone_max=runs["max_viewcone_radius"].quantity[0].astype(float),
    )
    if len(sample.showers) > info.n_showers:
        raise ToolConfigurationError(
            f"{sample.path} holds {len(sample.showers)} events, but says that only "
            f"{info.n_showers} showers were thrown. Correct n_showers and shower_reuse in its run "
            f"headers, and its table {_HISTOGRAM_TABLE}."
        )
    showers_per_run = throws_per_run / np.asarray(runs["shower_reuse"])
    return ThrownShowers(
        info=info,
        showers_per_run=dict(zip(runs["obs_id"].tolist(), showers_per_run.tolist(), strict=True)),
        reuse_of_run=dict(zip(runs["obs_id"].tolist(), runs["shower_reuse"].tolist(), strict=True)),
        cumulative_histogram=_sum_histograms(histograms, runs, info),
    )


def _check_run_headers(sample: SimulatedSample) -> None:
    runs = sample.runs
    obs_ids = runs["obs_id"].tolist() if len(runs) else []
    if not set(sample.obs_id.tolist()) <= set(obs_ids) or len(set(obs_ids)) < len(obs_ids):
        raise ToolConfigurationError(
            f"{sample.path} does not have exactly one simulation header for each obs_id, so the "
            "thrown showers cannot be counted. Merge whole runs, each with an obs_id of its own."
        )
    for name in (*_SHARED_SETTINGS, "n_showers", "shower_reuse"):
        if not np.isfinite(np.asarray(runs[name], float)).all():
            raise ToolConfigurationError(
                f"The simulation headers of {sample.path} do not give {name}, so the thrown "
                "showers cannot be counted. Fill in ctapipe's SimulationConfigContainer."
            )
    fault = _find_header_fault(runs)
    if fault is not None:
        raise ToolConfigurationError(
            f"{sample.path} is no sample of one power law: {fault}. Give runs that share their "
            "energy range, index, core radius and cone."
        )


def _find_header_fault(runs: Table) -> str | None:
    for name in _SHARED_SETTINGS:
        if not np.allclose(runs[name], runs[name][0], rtol=1e-6):
            return f"its runs differ in {name}"
    first_run = runs[0]
    if not 0 < first_run["energy_range_min"] < first_run["energy_range_max"]:
        return "its showers have a fixed energy"
    if not first_run["spectral_index"] < -1:
        return "pyirf needs a spectral_index below -1"
    if not first_run["max_scatter_range"] > 0 or np.any(runs["min_scatter_range"] > 0):
        return "its cores were not thrown over a full disc"
    if np.any(runs["n_showers"] < 1) or np.any(runs["shower_reuse"] < 1):
        return "a run has no showers"
    return None


def _read_histograms(path: Path) -> Table:
    with explain_read_errors(path), tables.open_file(path) as h5file:
        return read_table(h5file, _HISTOGRAM_TABLE) if _HISTOGRAM_TABLE in h5file else Table()


def _sum_histograms(
    histograms: Table, runs: Table, info: SimulatedEventsInfo
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return `ThrownShowers.cumulative_histogram`. Every run must have a complete histogram."""
    if len(histograms) == 0 or sorted(histograms["obs_id"]) != sorted(runs["obs_id"]):
        return None
    all_edges = histograms["bins_energy"].quantity.to_value(u.TeV)
    # The axes are the run, the energy and the core distance.
    counts = np.asarray(histograms["histogram"], float).sum(axis=(0, 2))
    has_common_bins = np.allclose(all_edges, all_edges[0]) and len(counts) == all_edges.shape[1] - 1
    is_complete = abs(counts.sum() / info.n_showers - 1) < _HISTOGRAM_TOLERANCE
    if not (has_common_bins and is_complete):
        return None

    # The outermost filled bins reach beyond the simulated range, but their throws do not.
    energy_min = info.energy_min.to_value(u.TeV)
    energy_max = info.energy_max.to_value(u.TeV)
    n_below = np.append(0, np.cumsum(counts))
    is_inside = (energy_min < all_edges[0]) & (all_edges[0] < energy_max)
    edges = np.concatenate([[energy_min], all_edges[0][is_inside], [energy_max]])
    return edges, np.concatenate([[0], n_below[is_inside], n_below[-1:]])
