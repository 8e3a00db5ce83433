"""Weights that turn the simulated spectra into stated ones."""

from collections import defaultdict
from collections.abc import Mapping

import astropy.units as u
import numpy as np
from astropy.table import Table
from pyirf.simulations import SimulatedEventsInfo
from pyirf.spectral import POINT_SOURCE_FLUX_UNIT, PowerLaw

#: pyirf's normalisation divides by zero at an index of exactly -1.
_NUDGE = 1e-6


def _thrown(run: Table.Row) -> PowerLaw | None:
    """Return the flux that a run stands for, whatever its cone; None at a fixed energy."""
    columns = run.table.columns
    low, high, radius = (
        run[name] * columns[name].unit
        for name in ("energy_range_min", "energy_range_max", "max_scatter_range")
    )
    n_showers = int(run["n_showers"]) * int(run["shower_reuse"])
    if not (high > 1.001 * low and n_showers > 0 and radius > 0):
        return None
    info = SimulatedEventsInfo(
        n_showers, low, high, radius, run["spectral_index"] + _NUDGE, 0 * u.deg, 0 * u.deg
    )
    return PowerLaw.from_simulation(info, 1 * u.s)


def spectral_weights(
    events: Mapping[str, np.ndarray], runs: Table, index: np.ndarray
) -> np.ndarray:
    """Return weights for the spectra E^-index; NaN for runs that have no spectrum.

    Runs of one particle at one zenith add up, also where their energy ranges differ.
    """
    energy, weights = events["true_energy"], np.full(len(index), np.nan)
    groups = defaultdict(list)
    for run in runs:
        own = (events["file"] == run["file"]) & (events["obs_id"] == run["obs_id"])
        if own.any() and (flux := _thrown(run)) is not None:
            groups[events["is_gamma"][own][0], events["zenith"][own][0]].append((run, flux, own))
    for members in groups.values():
        chosen = np.any([own for _, _, own in members], axis=0)
        thrown = np.zeros(chosen.sum())
        for run, flux, own in members:
            low, high = (
                run[name] * runs[name].unit.to(u.TeV)
                for name in ("energy_range_min", "energy_range_max")
            )
            covers = ((low <= energy) & (energy <= high) | own)[chosen]
            thrown += covers * flux(energy[chosen] * u.TeV).to_value(POINT_SOURCE_FLUX_UNIT)
        weights[chosen] = energy[chosen] ** -index[chosen] / thrown
    return weights
