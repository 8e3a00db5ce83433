"""Effective area, energy dispersion and point-spread function, by pyirf."""

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import QTable
from ctapipe.core import ToolConfigurationError
from pyirf import io, irf

from .simulated_sample import (
    BINS_PER_DECADE,
    IrfSample,
    centres,
    count_showers,
    energy_grid,
    merged_bins,
    more_showers,
    over_offsets,
)

#: Bins of reconstructed over true energy, 4 % wide, and of the angle to the true direction.
_MIGRATION = np.geomspace(0.2, 5, 81)
_RADII = np.append(np.linspace(0, 0.07, 8), np.geomspace(0.08, 1.5, 20)) * u.deg
#: A bin holds at least so many selected showers. With the second, its area is good to a tenth.
_LEAST_SHOWERS, _GOOD_SHOWERS = 8, 100
#: The offset is binned with so many showers a bin, in at most so many bins.
_SHOWERS_A_RING, _MOST_RINGS = 200, 8
#: The area of a point source is written out to this offset, so that maps can be made.
_FLAT_OUT_TO = 2.5 * u.deg


def offset_grid(limit: u.Quantity) -> u.Quantity:
    """Return the offset bins that are written. gammapy needs more than one."""
    return np.linspace(0, limit.to_value(u.deg), 11) * u.deg


def _true_energy_bins(gammas: IrfSample, events: QTable, n_rings: int) -> u.Quantity:
    """Return bins without holes, from the lowest energy at which a shower was selected."""
    edges = energy_grid(gammas.info.energy_min, gammas.info.energy_max)
    counts = count_showers(events, "true_energy", edges)
    first = min(int(np.argmax(counts > 0)), len(counts) - 2)
    merged = merged_bins(
        edges[first:], counts[first:], min(_LEAST_SHOWERS * n_rings, counts.sum() / 3)
    )
    return merged if len(merged) > 2 else edges[[first, (first + len(counts)) // 2, -1]]


def _in_rings(
    gammas: IrfSample, events: QTable, energies: u.Quantity, rings: u.Quantity
) -> list[u.Quantity]:
    """Return area, dispersion and PSF, with energy as their first axis and offset as the last."""
    if gammas.info.viewcone_max > 0:
        area = irf.effective_area_per_energy_and_fov(events, gammas.info, energies, rings)
    else:
        area = irf.effective_area_per_energy(events, gammas.info, energies)[:, None]
    out = [area]
    for make in (
        lambda bins: irf.energy_dispersion(events, energies, bins, _MIGRATION) * u.one,
        lambda bins: irf.psf_table(events, energies, _RADII, bins).swapaxes(1, 2),
    ):
        own = make(rings)  # a ring without events takes the shape of all rings
        out.append(np.where(own.sum(axis=1, keepdims=True) > 0, own, make(rings[[0, -1]])))
    return out


def _refined(
    area: u.Quantity, edges: u.Quantity, gammas: IrfSample
) -> tuple[u.Quantity, u.Quantity, np.ndarray]:
    """Return the finest energy bins, the area in them, and the wide bin that each lies in.

    The area runs smoothly, and still gives each wide bin the events that were counted in it.
    gammapy's own interpolation between wide bins would not.
    """
    fine = energy_grid(gammas.info.energy_min, gammas.info.energy_max)
    fine = fine[fine >= edges[0]]
    wide = np.searchsorted(edges, fine[:-1], "right") - 1
    thrown = gammas.info.calculate_n_showers_per_energy(fine)
    mean = (wide == np.arange(len(area))[:, None]) * np.asarray(thrown)
    mean /= mean.sum(axis=1, keepdims=True)
    smooth = np.transpose(
        [np.interp(centres(fine), mean @ centres(fine), row) for row in np.eye(len(area))]
    )
    nodes = area.copy()
    for _ in range(10):
        nodes *= np.nan_to_num(area / (mean @ smooth @ nodes + 1e-9 * u.m**2))
    return fine, smooth @ nodes, wide


def _doubts(gammas: IrfSample, events: QTable, safe: u.Quantity, n_rings: int) -> list[str]:
    """Say where the sample is too small, in bins of a fifth of a decade."""
    edges = energy_grid(*safe)[:: BINS_PER_DECADE // 5]
    counts = count_showers(events, "true_energy", edges) / n_rings
    if not (thin := np.flatnonzero(counts < _GOOD_SHOWERS)).size:
        return []
    low, high = edges[[thin[0], thin[-1] + 1]].value
    worst = max(np.quantile(counts, 0.2), 1 / n_rings)
    return [
        f"The effective area is noisy between {low:.2g} and {high:.2g} TeV: a fifth of a decade "
        f"holds {counts[thin].min():.0f} to {counts[thin].max():.0f} selected showers, so it was "
        "averaged over wider bins. To know most of it to 10 % takes "
        f"{more_showers(gammas, max(_GOOD_SHOWERS / worst, 1.2))}."
    ]


def response_of(
    gammas: IrfSample, cut_range: u.Quantity
) -> tuple[list[fits.BinTableHDU], list[str]]:
    """Return the three full-enclosure IRFs, and warnings."""
    # What lies beyond the PSF's table is background to any analysis.
    events = gammas.events[gammas.events["selected"] & (gammas.events["theta"] < _RADII[-1])]
    if (n_showers := len(np.unique(events["shower"]))) < _LEAST_SHOWERS:
        raise ToolConfigurationError(
            f"Only {n_showers} gamma-ray showers pass the cuts, and IRFs need {_LEAST_SHOWERS} at "
            "the very least. Give more simulations, and check that their energies are valid."
        )
    info, offsets, doubts, cards = gammas.info, events["true_source_fov_offset"].to(u.deg), [], {}
    if info.viewcone_max > 0:
        n_rings, reach = (
            int(np.clip(n_showers // _SHOWERS_A_RING, 2, _MOST_RINGS)),
            info.viewcone_max,
        )
        rings = np.quantile(offsets, np.linspace(0, 1, n_rings + 1))
        rings[[0, -1]] = u.Quantity([info.viewcone_min, reach])
    elif np.ptp(offsets) > 0.1 * u.deg:
        raise ToolConfigurationError(
            "The gamma rays come from point sources at several offsets. Make IRFs for each by "
            "itself, or give diffuse gamma rays."
        )
    else:
        n_rings, reach = 1, max(_FLAT_OUT_TO, offsets[0] + 1 * u.deg)
        rings, cards = u.Quantity([0 * u.deg, reach]), {"SRC_OFFS": round(offsets[0].value, 3)}
        doubts.append(
            f"The gamma rays come from a point {offsets[0].value:.2f}° off axis. The IRFs are "
            "written flat over the field, but hold only near that offset. For sources elsewhere, "
            "give diffuse gamma rays."
        )
    energies, grid = _true_energy_bins(gammas, events, n_rings), offset_grid(reach)
    area, dispersion, psf = (
        over_offsets(v, rings, grid) for v in _in_rings(gammas, events, energies, rings)
    )
    energies, area, wide = _refined(area, energies, gammas)
    dispersion, psf = dispersion[wide], psf[wide]
    low = max(cut_range[0], energies[np.argmax(area[:, 0] > 0.1 * area[:, 0].max())])
    high = min(cut_range[1], energies[-1], events["true_energy"].max())
    safe = u.Quantity([low, max(high, 2 * low)], u.TeV)
    cards |= {"LO_THRES": safe[0].value, "HI_THRES": safe[1].value}
    hdus = [
        io.create_aeff2d_hdu(area, energies, grid, point_like=False, **cards),
        io.create_energy_dispersion_hdu(
            dispersion.value, energies, _MIGRATION, grid, False, "ENERGY DISPERSION"
        ),
        io.create_psf_table_hdu(psf.swapaxes(1, 2), energies, _RADII, grid),
    ]
    return hdus, doubts + _doubts(gammas, events, safe, n_rings)
