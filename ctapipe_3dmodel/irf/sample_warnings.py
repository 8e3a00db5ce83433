"""Say in which ways a simulated sample is too small or too narrow for its IRFs."""

from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import QTable
from ctapipe.irf import SPECTRA, Spectra

from .binning import log_centres, merge_bins
from .effective_area import EffectiveAreaFit
from .simulated_sample import IrfSample
from .view_cone import PointSource

#: The error of a flux is computed for a source with this spectrum,
_REFERENCE_SPECTRUM = SPECTRA[Spectra.CRAB_HEGRA]
#: at this offset in degrees if the sample covers it. It is a usual wobble offset.
_REFERENCE_OFFSET = 0.5
#: The error is given above the safe threshold, and above this many times that energy.
_HIGH_ENERGY_FACTOR = 10
#: The number of bootstrap draws. They give an error to a tenth of itself.
_N_BOOTSTRAP_DRAWS = 50
#: A larger relative error of the flux gives a warning. A chosen value.
_MAX_FLUX_ERROR = 0.03
#: With this many showers that pass the cuts, the norm of a background is good to 7 %.
_MIN_PASSING_SHOWERS = 200
#: The background counts as measured up to the energy above which this many showers pass. Chosen.
_MIN_SHOWERS_ABOVE = 10
#: A simulation starts too high if a larger fraction of its events has the lowest energies. Chosen.
_MAX_LOWEST_FRACTION = 0.05
#: The lowest energies are those within this factor of the simulation's lower limit. Chosen.
_LOWEST_ENERGY_FACTOR = 1.25
#: The central 68 % of a distribution lie between these quantiles.
_CENTRAL_QUANTILES = (0.16, 0.84)

#: The outer ring of the thrown disc begins at this fraction of its radius.
_OUTER_RING_RADIUS = 0.9
#: The disc is too small at an energy if its outer ring holds this fraction of the selected events.
#: About as many are then lost beyond the edge. A chosen value.
_MAX_OUTER_FRACTION = 0.02
#: That fraction is measured in energy bins of at least this many events. A chosen value.
_MIN_EVENTS_FOR_OUTER_FRACTION = 100
#: The outer ring must hold at least this many events of such a bin. A chosen value.
_MIN_OUTER_EVENTS = 4


class FluxError(NamedTuple):
    """The statistical error that the effective area gives to an integral flux."""

    min_energy: u.Quantity
    relative_error: float


def estimate_flux_errors(
    fit: EffectiveAreaFit, gammas: IrfSample, safe_range: u.Quantity
) -> list[FluxError]:
    """Bootstrap the effective area by shower, and fold it with the spectrum of the Crab Nebula.

    Parameters
    ----------
    fit
        The effective area.
    gammas
        The sample that it was fitted to.
    safe_range
        The energies between which the IRFs may be used.

    Returns
    -------
    list of FluxError
        One above the safe threshold and, if the range allows it, one above a higher energy.
    """
    ring = find_reference_ring(fit, gammas)
    rng = np.random.default_rng(0)
    areas = u.Quantity([fit.resample(rng)[:, ring] for _ in range(_N_BOOTSTRAP_DRAWS)]).value
    energies = np.exp(log_centres(fit.energy_edges)) * u.TeV
    fluxes = (_REFERENCE_SPECTRUM(energies) * np.diff(fit.energy_edges)).value

    errors = []
    for min_energy in (safe_range[0], _HIGH_ENERGY_FACTOR * safe_range[0]):
        is_counted = (min_energy <= energies) & (energies <= safe_range[1])
        if is_counted.any():
            rates = areas[:, is_counted] @ fluxes[is_counted]
            errors.append(FluxError(min_energy, float(rates.std() / rates.mean())))
    return errors


def find_reference_ring(fit: EffectiveAreaFit, gammas: IrfSample) -> int:
    """Return the bin of the area's offsets that holds the reference offset."""
    inner_edges = fit.offset_edges[1:-1].to_value(u.deg)
    return int(np.searchsorted(inner_edges, _find_reference_offset(gammas)))


def _find_reference_offset(gammas: IrfSample) -> float:
    """Return the offset in degrees for which the threshold and the flux error are stated."""
    if isinstance(gammas.directions, PointSource):
        return gammas.directions.offset
    return float(np.clip(_REFERENCE_OFFSET, *gammas.directions.offset_range))


def describe_flux_errors(errors: list[FluxError], gammas: IrfSample) -> list[str]:
    """Return a warning if the sample of gamma rays is too small."""
    largest_error = max((error.relative_error for error in errors), default=0)
    if largest_error <= _MAX_FLUX_ERROR:
        return []
    sizes = " and ".join(
        f"{error.relative_error:.1%} above {error.min_energy.to_value(u.TeV):.2g} TeV"
        for error in errors
    )
    advice = _describe_needed_showers(gammas, (largest_error / _MAX_FLUX_ERROR) ** 2)
    return [
        "The effective area rests on few showers. That gives the flux of a Crab-like source "
        f"{_find_reference_offset(gammas):.1f}° off axis a statistical error of {sizes}, which "
        f"gammapy's errors do not include. To get below {_MAX_FLUX_ERROR:.0%} takes "
        f"{advice}."
    ]


def describe_offset_coverage(gammas: IrfSample) -> list[str]:
    """Return a warning if the gamma rays do not cover the centre of the field of view."""
    if isinstance(gammas.directions, PointSource):
        return [
            f"The gamma rays come from a point {gammas.directions.offset:.2f}° off axis. The IRFs "
            "are written flat over the field, but hold only near that offset. For sources "
            "elsewhere, give diffuse gamma rays."
        ]
    smallest_offset, largest_offset = gammas.directions.offset_range
    if smallest_offset == 0:
        return []
    return [
        f"The gamma rays were thrown only between {smallest_offset:.2f}° and {largest_offset:.2f}° "
        "off axis. Nearer to the axis, the IRFs are extrapolated."
    ]


def describe_cut_off_cores(
    gammas: IrfSample, events: QTable, energy_edges: u.Quantity
) -> list[str]:
    """Return a warning if selected events reach the edge of the disc of thrown cores.

    Parameters
    ----------
    gammas
        The sample.
    events
        Its selected events. Those without a true core position are ignored.
    energy_edges
        The bins of the effective area.
    """
    radius = gammas.thrown.info.max_impact
    distances = _compute_core_distances(events)
    energies = events["true_energy"][np.isfinite(distances)]
    is_outer = distances[np.isfinite(distances)] > _OUTER_RING_RADIUS * radius
    counts, _ = np.histogram(energies, energy_edges)
    edges = energy_edges[merge_bins(counts, _MIN_EVENTS_FOR_OUTER_FRACTION)]
    n_events, _ = np.histogram(energies, edges)
    n_outer, _ = np.histogram(energies[is_outer], edges)
    is_cut_off = (n_outer > _MAX_OUTER_FRACTION * n_events) & (n_outer >= _MIN_OUTER_EVENTS)
    if not is_cut_off.any():
        return []

    first_bin = np.argmax(is_cut_off)
    outer_fraction = n_outer[first_bin:].sum() / n_events[first_bin:].sum()
    return [
        f"The core radius of {radius.to_value(u.m):.0f} m cuts off gamma rays that would be "
        f"selected. Above {edges[first_bin].to_value(u.TeV):.2g} TeV, {outer_fraction:.0%} of the "
        "selected ones lie in the outer tenth of that radius. The effective area is too small "
        "there, so an observed flux is too high and its spectrum too hard. Simulate a larger "
        "radius, or add a quality criterion on the reconstructed core."
    ]


def describe_missing_cosmic_rays(sample: IrfSample, n_reconstructed: int) -> str:
    """Return the warning for a kind of cosmic ray that is left out of the background."""
    advice = _describe_needed_showers(sample, _MIN_PASSING_SHOWERS / max(n_reconstructed, 1))
    return (
        f"Only {n_reconstructed} {sample.particle} showers are reconstructed, too few for a "
        f"background. A good one takes at least {advice}."
    )


def describe_few_cosmic_rays(sample: IrfSample, n_passing: int) -> list[str]:
    """Return a warning if few showers of a kind of cosmic ray pass the cuts."""
    if n_passing >= _MIN_PASSING_SHOWERS:
        return []
    if n_passing == 0:
        basis = (
            f"No {sample.particle} passes the cuts. Their background is not measured: it is "
            "written as if one shower had passed."
        )
    else:
        basis = (
            f"The background rests on few {sample.particle} showers that pass the cuts: "
            f"{n_passing}."
        )
    advice = _describe_needed_showers(sample, _MIN_PASSING_SHOWERS / max(n_passing, 1))
    return [
        f"{basis} Fit its norm and tilt to your data, and trust no sensitivity from it. A good one "
        f"takes {advice}."
    ]


def describe_background_range(sample: IrfSample, safe_range: u.Quantity) -> list[str]:
    """Return a warning if a kind of cosmic ray does not cover the safe energy range."""
    events = sample.events
    passing = events[events["selected"]]
    _, first_event_of_shower = np.unique(passing["shower"], return_index=True)
    if len(first_event_of_shower) < _MIN_SHOWERS_ABOVE:
        return []
    info = sample.thrown.info
    migration = (passing["reco_energy"] / passing["true_energy"]).to_value(u.one)
    low_migration, high_migration = np.quantile(migration, _CENTRAL_QUANTILES)
    last_measured = np.sort(passing["reco_energy"][first_event_of_shower])[-_MIN_SHOWERS_ABOVE]
    highest = min(last_measured, low_migration * info.energy_max, safe_range[1])

    lowest = safe_range[0]
    is_near_limit = events["true_energy"] < _LOWEST_ENERGY_FACTOR * info.energy_min
    if is_near_limit.mean() > _MAX_LOWEST_FRACTION:
        lowest = max(lowest, high_migration * info.energy_min)
    if lowest == safe_range[0] and highest == safe_range[1]:
        return []
    return [
        f"The {sample.particle} background is measured only from {lowest.to_value(u.TeV):.2g} to "
        f"{highest.to_value(u.TeV):.2g} TeV. Beyond that it is extrapolated from few showers, or "
        "lacks the showers outside the simulated energy range."
    ]


def _describe_needed_showers(sample: IrfSample, factor: float) -> str:
    """Return the advice for a sample that should be some factor larger."""
    n_simulated = sample.thrown.n_showers
    n_more = float(f"{(factor - 1) * n_simulated:.2g}")
    return f"about {n_more:.0f} more showers than the {n_simulated} that were simulated"


def _compute_core_distances(events: QTable) -> u.Quantity:
    """Return the distance of each true shower axis from the centre of the array."""
    x = events["true_core_x"]
    y = events["true_core_y"]
    # In ctapipe's ground frame, x points north and y points west.
    towards_source = x * np.cos(events["true_az"]) - y * np.sin(events["true_az"])
    along_axis = towards_source * np.cos(events["true_alt"])
    return np.sqrt(x**2 + y**2 - along_axis**2)
