"""The background rate, from few simulated cosmic rays.

Few of them pass the gammaness cut. So the rate is a product: the spectrum and the radial profile
of all reconstructed events, which are many, times the share that passes, in wide bins.
"""

from collections.abc import Mapping

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import QTable
from pyirf import io, irf

from .response import offset_grid
from .simulated_sample import (
    TIME,
    IrfSample,
    centres,
    count_showers,
    energy_grid,
    merged_bins,
    more_showers,
    over_offsets,
)

#: A bin holds at least so many showers.
_LEAST_SHOWERS = 15
#: With so many that pass, the rate is good to a fifth in eight bins.
_GOOD_SHOWERS = 200
#: Beyond the simulated energies the spectrum falls with this index.
_INDEX = 2.7


def _bins(events: QTable, grid: u.Quantity, least: int = _LEAST_SHOWERS) -> u.Quantity:
    return merged_bins(grid, count_showers(events, "reco_energy", grid), least)


def _spectrum(events: QTable, grid: u.Quantity, field: u.Quantity) -> u.Quantity:
    """Return the rate on the grid, averaged over the field."""
    edges, flattened = _bins(events, grid), events.copy()
    # Times a power of the energy, the rate changes little within a wide bin.
    flattened["weight"] *= events["reco_energy"].to_value(u.TeV) ** (_INDEX - 1)
    rate = irf.background_2d(flattened, edges, field, TIME)[:, 0]
    rate *= np.diff(edges.value) / np.diff(np.log(edges.value))
    logs = np.interp(centres(grid), centres(edges), np.log(rate.value))
    return np.exp(logs - _INDEX * centres(grid)) * rate.unit


def _profile(events: QTable, grid: u.Quantity, offsets: u.Quantity) -> np.ndarray:
    """Return the rate at each offset, over its mean in the field."""
    n_rings = int(np.clip(len(np.unique(events["shower"])) // (5 * _LEAST_SHOWERS), 1, 8))
    rings = np.quantile(events["reco_source_fov_offset"].to(u.deg), np.linspace(0, 1, n_rings + 1))
    rings[[0, -1]] = offsets[[0, -1]]
    own, mean = (
        irf.background_2d(events, grid[[0, -1]], r, TIME)[0] for r in (rings, rings[[0, -1]])
    )
    return over_offsets(own / mean, rings, offsets).to_value(u.one)


def _survival(events: QTable, grid: u.Quantity) -> np.ndarray:
    """Return the share that passes the cuts; if none does, the share of one shower."""
    if not len(passed := events[events["selected"]]):
        return np.full(len(grid) - 1, 1 / len(np.unique(events["shower"])))
    edges = _bins(passed, grid, _LEAST_SHOWERS // 2)
    kept, total = (
        np.histogram(e["reco_energy"], edges, weights=np.asarray(e["weight"]))[0]
        for e in (passed, events)
    )
    return np.exp(np.interp(centres(grid), centres(edges), np.log(kept / total)))


def background_of(
    samples: Mapping[str, IrfSample], cut_range: u.Quantity
) -> tuple[list[fits.BinTableHDU], list[str]]:
    """Return the background of some kinds of particle, if they allow one, and warnings."""
    grid, rates, doubts, cards = energy_grid(*cut_range), [], [], {}
    offsets = offset_grid(
        min((own.info.viewcone_max for own in samples.values()), default=0 * u.deg)
    )
    for name, sample in samples.items():
        energy, offset = sample.events["reco_energy"], sample.events["reco_source_fov_offset"]
        events = sample.events[(grid[0] < energy) & (energy < grid[-1]) & (offset < offsets[-1])]
        n_all, n_passed = (
            len(np.unique(e["shower"])) for e in (events, events[events["selected"]])
        )
        advice = f"A good one takes {more_showers(sample, _GOOD_SHOWERS / max(n_passed, 1))}."
        if n_all < _LEAST_SHOWERS:
            doubts.append(
                f"Only {n_all} {name} showers are reconstructed, too few for a background. "
                + advice
            )
            continue
        spectrum = _spectrum(events, grid, offsets[[0, -1]]) * _survival(events, grid)
        rates.append(spectrum[:, None] * _profile(events, grid, offsets))
        cards[f"N_{name[:6].upper()}"] = n_passed
        if n_passed < _GOOD_SHOWERS:
            basis = (
                f"The background rests on few {name} showers that pass the cuts: {n_passed}."
                if n_passed
                else f"No {name} passes the cuts. Their background is not measured: it is written "
                "as if one shower had passed."
            )
            doubts.append(
                f"{basis} Fit its norm and tilt to your data, and trust no sensitivity from it. "
                + advice
            )
    if "N_PROTON" not in cards:
        return [], [
            *doubts,
            "The IRFs hold no background, for want of protons. Take it from OFF regions.",
        ]
    cards["MEASURED"] = all(cards.values())
    return [
        io.create_background_2d_hdu(u.Quantity(rates).sum(axis=0), grid, offsets, **cards)
    ], doubts
