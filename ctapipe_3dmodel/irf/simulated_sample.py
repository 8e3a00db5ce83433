"""A simulated sample at one pointing, and bins that suit its size."""

from dataclasses import dataclass
from pathlib import Path

import astropy.units as u
import numpy as np
import tables
from astropy.table import QTable
from ctapipe.core import ToolConfigurationError
from ctapipe.io import TableLoader
from ctapipe.io.dl2_tables_preprocessing import DL2EventLoader
from ctapipe.irf import Spectra
from pyirf.simulations import SimulatedEventsInfo
from pyirf.spectral import calculate_event_weights
from pyirf.utils import calculate_source_fov_offset, calculate_theta

from ..io.simulated_events import read_simulated_sample
from .event_selection import EventSelection, read_dl2
from .provenance import SampleProvenance

#: The weights are those of an observation this long.
TIME = 1 * u.s
BINS_PER_DECADE = 10


@dataclass(frozen=True)
class IrfSample:
    """The events of one kind of particle that have a direction and an energy."""

    events: QTable
    provenance: SampleProvenance
    info: SimulatedEventsInfo
    n_showers: int  # that were simulated, each counted once
    pointing: tuple[float, float]  # zenith angle and azimuth, in degrees


def read_irf_sample(
    path: Path, selection: EventSelection, spectrum: Spectra | None = None
) -> IrfSample:
    """Read a DL2 file. With a ``spectrum``, its events get their weights for that."""
    events, origin = read_dl2(path, selection)
    sample = read_simulated_sample(path)
    sample.add_truth(events)
    shower_ids = [sample.obs_id, sample.shower_number]
    events["shower"] = np.unique(shower_ids, axis=1, return_inverse=True)[1].ravel()
    if np.ptp(events["pointing_alt"]) + np.ptp(events["pointing_az"]) > 1 * u.deg:
        raise ToolConfigurationError(
            f"{path} holds several pointings. Make IRFs for each by itself, as the workflow does."
        )
    pointing = (
        90 - events["pointing_alt"][0].to_value(u.deg),
        events["pointing_az"][0].to_value(u.deg),
    )
    events = events[np.isfinite(events["reco_energy"] * events["reco_alt"])]
    reader = DL2EventLoader(file=path, target_spectrum=spectrum or Spectra.CRAB_HEGRA)
    try:
        with TableLoader(path) as loader, np.errstate(all="raise"):
            info, thrown = reader.get_simulation_information(loader, TIME)
    except (
        NotImplementedError,
        AssertionError,
        ArithmeticError,
        ValueError,
        tables.NodeError,
    ) as error:
        raise ToolConfigurationError(
            f"{path} is no sample of one power law ({error}). Give runs that share their energy "
            "range, index, core radius and cone."
        ) from None
    if spectrum is not None:
        if not info.viewcone_max > 0:
            raise ToolConfigurationError(f"{path} holds a point source, not diffuse particles.")
        events["weight"] = calculate_event_weights(
            events["true_energy"], reader.target_spectrum, thrown
        )
    events["theta"] = calculate_theta(events, events["true_az"], events["true_alt"])
    for prefix in ("true", "reco"):
        events[f"{prefix}_source_fov_offset"] = calculate_source_fov_offset(events, prefix)
    n_showers = int(sample.runs["n_showers"].sum())
    return IrfSample(events, origin, info, n_showers, pointing)


def energy_grid(low: u.Quantity, high: u.Quantity) -> u.Quantity:
    """Return the finest bins."""
    n_bins = max(round(BINS_PER_DECADE * np.log10((high / low).to_value(u.one))), 2)
    return np.geomspace(low.to_value(u.TeV), high.to_value(u.TeV), n_bins + 1) * u.TeV


def count_showers(events: QTable, column: str, edges: u.Quantity) -> np.ndarray:
    """Return the different showers in each bin. One shower's events fluctuate together."""
    first = np.unique(events["shower"], return_index=True)[1]
    return np.histogram(events[column][first], edges)[0]


def merged_bins(edges: u.Quantity, counts: np.ndarray, least: float) -> u.Quantity:
    """Return some of the edges, so that no bin has too few counts, unless all together have."""
    kept, total = [0], 0
    for place, count in enumerate(counts, start=1):
        total += count
        if total >= least and counts[place:].sum() >= least:
            kept.append(place)
            total = 0
    return edges[[*kept, len(counts)]]


def centres(edges: u.Quantity) -> np.ndarray:
    """Return ln of the centres of energy bins, in TeV."""
    logs = np.log(edges.to_value(u.TeV))
    return (logs[1:] + logs[:-1]) / 2


def over_offsets(values: u.Quantity, measured: u.Quantity, wanted: u.Quantity) -> u.Quantity:
    """Interpolate the last axis from one set of offset bins to another, in the offset's square."""
    old, new = ((own[1:] ** 2 + own[:-1] ** 2).to_value(u.deg**2) for own in (measured, wanted))
    return values @ np.array([np.interp(new, old, row) for row in np.eye(len(old))])


def more_showers(sample: IrfSample, factor: float) -> str:
    """Return the advice for a sample that should be so many times as large."""
    more = int(float(f"{(factor - 1) * sample.n_showers:.2g}"))
    return f"about {more} more showers than the {sample.n_showers} that were simulated"
