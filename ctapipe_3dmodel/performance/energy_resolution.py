"""The number of photons, and the energy."""

import astropy.units as u
import numpy as np
from astropy.table import QTable
from pyirf.benchmarks import energy_bias_resolution

from .event_sample import EventSample
from .section import (
    AXES,
    ReportInputs,
    Section,
    Series,
    UnsupportedError,
    compared,
    curves,
    multiplicities,
    need,
    zeniths,
)
from .statistics import half_central_68


def _selected(inputs: ReportInputs, column: str) -> EventSample:
    return need(inputs.gammas.where(inputs.gammas[column]), "selected gamma rays")


def photons(inputs: ReportInputs) -> Section:
    """Photons against energy and impact distance."""
    sample = _selected(inputs, "is_gamma_like").only(*AXES, "n_cherenkov", "multiplicity")

    def statistic(part: EventSample) -> list[float]:
        log_photons = np.log(part["n_cherenkov"])
        return [np.median(log_photons), np.median(log_photons - np.log(part["true_energy"]))]

    series = [
        Series(
            f"{zenith}, {label}",
            part,
            statistic,
            {"color": f"C{colour}", "linestyle": {"2": ":", "3": "--", "4": "-"}[label[0]]},
        )
        for colour, (zenith, group) in enumerate(zeniths(sample))
        for label, part in multiplicities(group)
    ]
    shown = {
        "log_photons": (r"$\ln N_c$", None),
        "log_photons_per_tev": (r"$\ln N_c - \ln(E/\mathrm{TeV})$", None),
    }
    section = curves(
        "photons", dict.fromkeys(("true_energy", "true_impact"), series), shown, inputs.n_draws
    )
    section.caption = "Medians of the gamma rays that pass the paper's cuts, unweighted."
    return section


def bias_and_resolution(sample: EventSample, column: str = "value") -> list[float]:
    """Return the median of ln(E_r / E_0), and half its central 68 %."""
    events = QTable(
        {"true_energy": sample["true_energy"] * u.TeV, "reco_energy": sample[column] * u.TeV},
        copy=False,
    )
    row = energy_bias_resolution(
        events,
        [0, np.inf] * u.TeV,
        bias_function=lambda error: np.median(np.log1p(error)),
        resolution_function=lambda error: half_central_68(np.log1p(np.asarray(error))),
    )[0]
    return [float(row["bias"]), float(row["resolution"])]


def resolution(inputs: ReportInputs) -> Section:
    """Energy bias and resolution."""
    columns = inputs.gammas.reconstructors("energy")
    if not columns:
        raise UnsupportedError(
            "no event has a valid energy; make a calibration for this instrument"
        )
    sample = need(
        _selected(inputs, "selected").common(columns), "selected gamma rays with an energy"
    )
    by_axis = {
        axis: compared(sample, columns, bias_and_resolution, axis == "true_energy")
        for axis in ("true_energy", "zenith", "true_offset")
    }
    shown = {
        "bias": (r"median $\ln(E_r/E_0)$", None),
        "resolution": (r"half the central 68 % of $\ln(E_r/E_0)$", None),
    }
    section = curves("energy", by_axis, shown, inputs.n_draws)
    section.caption = (
        f"The {len(sample)} gamma rays that pass the paper's cuts, or have one image, and have an "
        "energy from every reconstructor, unweighted. Near the threshold the trigger selects "
        "upward fluctuations."
    )
    return section
