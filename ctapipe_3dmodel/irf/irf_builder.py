"""Make all IRFs of one pointing, as FITS extensions in the gamma-astro data formats (GADF)."""

from collections.abc import Sequence
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import QTable
from ctapipe.core import ToolConfigurationError
from pyirf import io as pyirf_io

from .array_state import compare_array_states
from .background import MIN_RECONSTRUCTED_SHOWERS, compute_background, select_in_energy_range
from .effective_area import EffectiveAreaFit
from .event_selection import EventSelection
from .irf_file import ZENITH_TOLERANCE, IrfSet, zenith_distance
from .provenance import MIN_EVENTS_TO_COMPARE, SampleProvenance, describe_differences
from .resolution import (
    MIGRATION_EDGES,
    PSF_RADIUS_EDGES,
    compute_energy_dispersion,
    compute_psf,
    truncate_dispersion,
)
from .sample_warnings import (
    describe_background_range,
    describe_cut_off_cores,
    describe_few_cosmic_rays,
    describe_flux_errors,
    describe_missing_cosmic_rays,
    describe_offset_coverage,
    estimate_flux_errors,
    find_reference_ring,
)
from .simulated_sample import IrfSample, count_showers
from .view_cone import PointSource

#: IRFs need at least this many selected showers of gamma rays. A chosen value, which refuses only
#: samples that are far too small.
_MIN_SELECTED_SHOWERS = 8
#: The safe energy range begins where the effective area reaches this fraction of its maximum.
_SAFE_AREA_FRACTION = 0.1
#: Hardly a gamma ray is reconstructed at more than this factor above its energy. A chosen value.
_MIGRATION_MARGIN = 1.5
#: An energy just below the end of the cuts' range, as a fraction of that end.
_JUST_BELOW = 0.999
#: The header keyword for the number of showers of each cosmic ray that pass the cuts.
_PASSING_KEYWORDS = {"proton": "N_PROTON", "electron": "N_ELECTR"}


def build_irfs(
    path: Path, gammas: IrfSample, cosmic_rays: Sequence[IrfSample], selection: EventSelection
) -> IrfSet:
    """Make the IRFs.

    Parameters
    ----------
    path
        The file to which they will be written.
    gammas
        The gamma rays.
    cosmic_rays
        Protons and electrons, in this order. Either may be missing.
    selection
        The cuts with which the samples were read.

    Returns
    -------
    IrfSet
        It has a background only if there are enough protons.

    Raises
    ------
    ctapipe.core.ToolConfigurationError
        If the samples do not belong together, or if hardly any gamma rays pass the cuts.
    """
    warnings = []
    for sample in cosmic_rays:
        warnings += _compare_with_gammas(sample, gammas)
    hdus, signal_warnings = _build_signal_hdus(gammas, selection)
    safe_range = [hdus["aeff"].header[keyword] for keyword in ("LO_THRES", "HI_THRES")] * u.TeV
    background, background_warnings = _build_background_hdu(
        cosmic_rays, selection.energy_range, safe_range
    )
    if background is not None:
        hdus["bkg"] = background
    return IrfSet(
        path=path,
        hdus=hdus,
        selection=selection,
        provenance=gammas.provenance,
        telescopes=gammas.telescopes,
        zenith=gammas.zenith,
        azimuth=gammas.azimuth,
        warnings=warnings + signal_warnings + background_warnings,
    )


def _compare_with_gammas(sample: IrfSample, gammas: IrfSample) -> list[str]:
    """Refuse cosmic rays that do not belong to the gamma rays, or return lesser differences."""
    name = f"the {sample.particle}s"
    SampleProvenance.join([gammas.provenance, sample.provenance], f"the gamma rays and {name}")
    if zenith_distance(sample.zenith, gammas.zenith) > ZENITH_TOLERANCE:
        raise ToolConfigurationError(
            f"The {sample.particle}s are at a zenith angle of {sample.zenith:.0f}°, and the gamma "
            f"rays at {gammas.zenith:.0f}°. Give samples of one pointing."
        )
    warnings = describe_differences(sample.provenance, gammas.provenance, (name, "the gamma rays"))
    has_enough_events = sample.provenance.n_valid >= MIN_EVENTS_TO_COMPARE
    has_other_ids = sample.telescopes.keys() != gammas.telescopes.keys()
    has_other_state = bool(compare_array_states(sample.telescopes, gammas.telescopes))
    if has_enough_events and (has_other_ids or has_other_state):
        warnings.append(
            f"The {sample.particle}s were recorded by other telescopes than the gamma rays, or "
            "with another divergent pointing, so the background is wrong. Give samples of one "
            "array."
        )
    return warnings


def _select_gamma_rays(gammas: IrfSample, selection: EventSelection) -> QTable:
    """Return the selected gamma rays, and those that only exceed the cuts' highest energy.

    That limit would be a cliff in the effective area, where the events are too few to resolve one.
    So it is applied afterwards, through the energy dispersion.
    """
    events = gammas.events
    capped_energy = np.minimum(events["reco_energy"], _JUST_BELOW * selection.energy_range[1])
    passes_cuts = events["is_good"] & selection.passes_binned_cuts(events, capped_energy)
    # An event beyond the tables of the PSF or of the dispersion is background to any analysis.
    migration = (events["reco_energy"] / events["true_energy"]).to_value(u.one)
    is_in_tables = (MIGRATION_EDGES[0] < migration) & (migration < MIGRATION_EDGES[-1])
    is_in_tables &= events["theta"] < PSF_RADIUS_EDGES[-1]
    events = events[passes_cuts & is_in_tables]

    n_showers = count_showers(events[events["selected"]])
    if n_showers < _MIN_SELECTED_SHOWERS:
        raise ToolConfigurationError(
            f"Only {n_showers} gamma-ray showers pass the cuts, and IRFs need at least "
            f"{_MIN_SELECTED_SHOWERS}. Give more simulations, and check that their energies are "
            "valid."
        )
    return events


def _build_signal_hdus(
    gammas: IrfSample, selection: EventSelection
) -> tuple[dict[str, fits.BinTableHDU], list[str]]:
    """Return the effective area, the energy dispersion and the PSF, and warnings."""
    events = _select_gamma_rays(gammas, selection)
    fit = EffectiveAreaFit(gammas, events)
    energy_edges = fit.energy_edges
    offset_edges = fit.offset_edges
    is_diffuse = not isinstance(gammas.directions, PointSource)
    psf = compute_psf(events, energy_edges, offset_edges, is_diffuse)
    dispersion = compute_energy_dispersion(events, energy_edges, offset_edges, is_diffuse)
    dispersion, kept_fraction = truncate_dispersion(
        dispersion, energy_edges, selection.energy_range[1]
    )
    area = fit.area * kept_fraction

    safe_range, range_warnings = _find_safe_range(fit, gammas, events, selection.energy_range)
    flux_errors = estimate_flux_errors(fit, gammas, safe_range)
    cards = {"LO_THRES": safe_range[0].value, "HI_THRES": safe_range[1].value}
    if flux_errors:
        cards["FLUX_ERR"] = round(flux_errors[0].relative_error, 4)
    if isinstance(gammas.directions, PointSource):
        cards["SRC_OFFS"] = round(gammas.directions.offset, 3)
    else:
        cards["MIN_OFFS"] = round(gammas.directions.offset_range[0], 3)

    hdus = {
        "aeff": pyirf_io.create_aeff2d_hdu(
            area, energy_edges, offset_edges, point_like=False, **cards
        ),
        "edisp": pyirf_io.create_energy_dispersion_hdu(
            dispersion,
            energy_edges,
            MIGRATION_EDGES,
            offset_edges,
            point_like=False,
            extname="ENERGY DISPERSION",
        ),
        "psf": pyirf_io.create_psf_table_hdu(psf, energy_edges, PSF_RADIUS_EDGES, offset_edges),
    }
    warnings = [
        *describe_offset_coverage(gammas),
        *range_warnings,
        *describe_flux_errors(flux_errors, gammas),
        *describe_cut_off_cores(gammas, events, energy_edges),
    ]
    return hdus, warnings


def _find_safe_range(
    fit: EffectiveAreaFit, gammas: IrfSample, events: QTable, cut_range: u.Quantity
) -> tuple[u.Quantity, list[str]]:
    """Return the energies in TeV between which the IRFs may be used, and warnings."""
    area = fit.area[:, find_reference_ring(fit, gammas)]
    threshold = fit.energy_edges[np.argmax(area > _SAFE_AREA_FRACTION * area.max())]
    lowest = max(cut_range[0], threshold)
    highest = max(min(cut_range[1], events["true_energy"].max()), lowest)

    warnings = []
    energy_min = gammas.thrown.info.energy_min
    if u.isclose(threshold, energy_min) and lowest < _MIGRATION_MARGIN * energy_min:
        lowest = min(_MIGRATION_MARGIN * energy_min, highest)
        warnings.append(
            f"The simulation starts at {energy_min.to_value(u.TeV):.2g} TeV, above the threshold "
            "of the array. Gamma rays of lower energies are missing from the IRFs, so use them "
            f"only above {lowest.to_value(u.TeV):.2g} TeV (LO_THRES), or simulate lower energies."
        )
    return u.Quantity([lowest, highest], u.TeV, dtype=float), warnings


def _build_background_hdu(
    cosmic_rays: Sequence[IrfSample], energy_range: u.Quantity, safe_range: u.Quantity
) -> tuple[fits.BinTableHDU | None, list[str]]:
    """Return the background, or None without enough protons, and warnings."""
    warnings = []
    usable_samples = []
    for sample in cosmic_rays:
        n_reconstructed = count_showers(select_in_energy_range(sample, energy_range))
        if n_reconstructed >= MIN_RECONSTRUCTED_SHOWERS:
            usable_samples.append(sample)
        else:
            warnings.append(describe_missing_cosmic_rays(sample, n_reconstructed))
    if not usable_samples or usable_samples[0].particle != "proton":
        warnings.append(
            "The IRFs hold no background, since too few protons were given. Take it from OFF "
            "regions."
        )
        return None, warnings

    background = compute_background(usable_samples, energy_range)
    cards: dict[str, object] = {"MEASURED": all(background.n_passing_showers.values())}
    for sample in usable_samples:
        n_passing = background.n_passing_showers[sample.particle]
        cards[_PASSING_KEYWORDS[sample.particle]] = n_passing
        warnings += describe_few_cosmic_rays(sample, n_passing)
        warnings += describe_background_range(sample, safe_range)
    hdu = pyirf_io.create_background_2d_hdu(
        background.rate, background.energy_edges, background.offset_edges, **cards
    )
    return hdu, warnings
