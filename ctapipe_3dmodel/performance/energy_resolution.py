"""The sections on the energy: number of Cherenkov photons, energy bias and energy resolution.

The paper estimates the energy from the fitted number of Cherenkov photons N_c, which is nearly
proportional to it. The error of a reconstructed energy is measured as ln(E_reco / E_true).
"""

import astropy.units as u
import numpy as np
from astropy.table import QTable
from pyirf.benchmarks import energy_bias_resolution

from .binning import (
    ALL_ENERGIES,
    BINNING_AXES,
    MULTIPLICITY_LABELS,
    group_by_multiplicity,
    group_by_zenith,
)
from .curves import (
    COMPARED_COLUMN,
    Curve,
    PlottedQuantity,
    compare_reconstructors,
    make_curve_section,
)
from .event_sample import EventSample
from .section import InsufficientDataError, ReportInputs, Section, require_enough_events
from .statistics import half_central_68

#: The line style of each multiplicity. No event of one telescope passes the paper's cuts.
_MULTIPLICITY_LINE_STYLES = {
    MULTIPLICITY_LABELS[2]: ":",
    MULTIPLICITY_LABELS[3]: "--",
    MULTIPLICITY_LABELS[4]: "-",
}


def energy_bias_and_resolution(events: EventSample, column: str) -> tuple[float, float]:
    """Compute the bias and the resolution of a reconstructed energy.

    Parameters
    ----------
    events
        Events with the column ``true_energy``, in TeV. They are not weighted.
    column
        The name of the column that holds the reconstructed energy, in TeV.

    Returns
    -------
    bias : float
        The median of ln(E_reco / E_true).
    resolution : float
        Half the central 68 % interval of ln(E_reco / E_true).
    """
    pyirf_events = QTable(
        {"true_energy": events["true_energy"] * u.TeV, "reco_energy": events[column] * u.TeV},
        copy=False,
    )
    # pyirf passes E_reco / E_true - 1 to these functions, and log1p turns it into the log ratio.
    table = energy_bias_resolution(
        pyirf_events,
        ALL_ENERGIES,
        bias_function=lambda error: np.median(np.log1p(error)),
        resolution_function=lambda error: half_central_68(np.log1p(np.asarray(error))),
    )
    return float(table["bias"][0]), float(table["resolution"][0])


def make_photon_section(inputs: ReportInputs) -> Section:
    """Show ln N_c against the true energy, and the true impact distance to the array centre."""
    gamma_like = inputs.gammas.where(inputs.gammas["is_gamma_like"])
    require_enough_events(gamma_like, "selected gamma rays")
    sample = gamma_like.only(*BINNING_AXES, "n_cherenkov", "multiplicity")

    curves = []
    for colour, zenith_group in enumerate(group_by_zenith(sample)):
        for group in group_by_multiplicity(zenith_group.sample):
            style = {"color": f"C{colour}", "linestyle": _MULTIPLICITY_LINE_STYLES[group.label]}
            curves.append(Curve(f"{zenith_group.label}, {group.label}", group.sample, style))
    return make_curve_section(
        table_prefix="photons",
        caption=(
            "N_c is the fitted number of Cherenkov photons. The points are medians of the gamma "
            "rays that pass the paper's cuts, unweighted, by zenith angle and multiplicity."
        ),
        curves_by_axis={"true_energy": curves, "true_impact": curves},
        statistic=_median_log_photons,
        quantities=[
            PlottedQuantity("log_photons", r"$\ln N_c$"),
            PlottedQuantity(
                "log_photons_per_tev", r"$\ln N_c - \ln(E_\mathrm{true}/\mathrm{TeV})$"
            ),
        ],
        n_draws=inputs.n_draws,
    )


def make_energy_resolution_section(inputs: ReportInputs) -> Section:
    """Show the energy bias and resolution against energy, zenith angle and offset."""
    columns = inputs.gammas.reconstructor_columns("energy")
    if not columns:
        raise InsufficientDataError(
            "no event has a valid energy; make a calibration for this instrument"
        )
    selected = inputs.gammas.where(inputs.gammas["selected"])
    require_enough_events(selected, "selected gamma rays")
    sample = selected.where_finite(columns)
    require_enough_events(sample, "selected gamma rays with an energy")
    return make_curve_section(
        table_prefix="energy",
        caption=(
            f"The {len(sample)} gamma rays that pass the paper's cuts, or have one image, and "
            "have an energy from every reconstructor, unweighted. The bias is the median of "
            "ln(E_reco / E_true), and the resolution is half its central 68 % interval. Near the "
            "threshold the trigger selects upward fluctuations."
        ),
        curves_by_axis=compare_reconstructors(sample, columns),
        statistic=lambda events: energy_bias_and_resolution(events, COMPARED_COLUMN),
        quantities=[
            PlottedQuantity("bias", "energy bias"),
            PlottedQuantity("resolution", "energy resolution"),
        ],
        n_draws=inputs.n_draws,
    )


def _median_log_photons(events: EventSample) -> list[float]:
    """Return the medians of ln N_c and of ln(N_c / E), with the true energy E in TeV."""
    log_photons = np.log(events["n_cherenkov"])
    log_photons_per_tev = log_photons - np.log(events["true_energy"])
    return [np.median(log_photons), np.median(log_photons_per_tev)]
