"""The manual's tables that compare with the paper. Each function makes one table.

The symbols are those of Lemoine-Goumard, Degrange and Tluczykont (2006): ε is a gamma efficiency,
R a hadron rejection factor and Q = ε √R. The index s stands for the shape cuts alone, and g for
the shape cuts together with the cut on the direction. ω is the reduced width of the shower, on
which the paper cuts, and σ₁ is the width of the narrow Gaussian in the point-spread function.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import NO_VALUE, ManualTable
from score import PAPER_THETA_CUT_DEG
from validation_figures import (
    angular_resolution,
    cell,
    cells,
    energy_bias,
    energy_resolution,
    half_width_68,
    is_above_threshold,
)
from validation_samples import GAMMAS, PROTONS, Reconstructions

from ctapipe_3dmodel import ShowerModel3DReconstructor, Status
from ctapipe_3dmodel.core.pipeline import fit_batch
from ctapipe_3dmodel.io.tables.dl1_file import open_dl1
from ctapipe_3dmodel.performance.event_sample import EventSample
from ctapipe_3dmodel.performance.file_columns import THETA
from ctapipe_3dmodel.performance.gamma_hadron_separation import compute_cut_performance
from ctapipe_3dmodel.performance.statistics import fit_double_gaussian
from ctapipe_3dmodel.reconstructor import get_reader_context


class PublishedOmega(NamedTuple):
    """The distribution of ω × 10³ for gamma rays of one energy and zenith angle."""

    label: str
    mean: float
    standard_deviation: float


class PublishedFactors(NamedTuple):
    """The selection factors at a zenith angle of 18°."""

    shape_efficiency: float  # ε_s
    global_efficiency: float  # ε_g
    shape_rejection: float  # R_s
    global_rejection: float  # R_g
    quality_factor: float  # Q_g


#: The paper's first two tables, by the name of the corresponding test sample.
PUBLISHED_OMEGA = {
    "test_gamma_200GeV_z00": PublishedOmega("200 GeV, 0°", 1.516, 0.301),
    "test_gamma_500GeV_z00": PublishedOmega("500 GeV, 0°", 1.529, 0.254),
    "test_gamma_1TeV_z00": PublishedOmega("1 TeV, 0°", 1.55, 0.206),
    "test_gamma_5TeV_z00": PublishedOmega("5 TeV, 0°", 1.65, 0.188),
    "test_gamma_1TeV_z46": PublishedOmega("1 TeV, 46°", 1.57, 0.205),
    "test_gamma_1TeV_z60": PublishedOmega("1 TeV, 60°", 1.54, 0.212),
}
#: The paper's third table, by the minimum number of triggered telescopes.
PUBLISHED_FACTORS = {
    2: PublishedFactors(0.86, 0.51, 8.9, 5000, 36),
    3: PublishedFactors(0.90, 0.67, 16.1, 6870, 56),
    4: PublishedFactors(0.90, 0.77, 22.4, 7670, 67),
}
#: A spread, which is half the central 68 % interval, is given only for more events than this.
MIN_EVENTS_FOR_SPREAD = 30
#: The double Gaussian is fitted to the point-spread function below this angle, in degrees.
PSF_FIT_LIMIT_DEG = 0.5
#: Fisher scoring reaches MIGRAD's minimum if it ends less than this above it, in -ln L.
SAME_MINIMUM = 0.1
#: The number of chunks of the test file on which the minimisers are compared. MIGRAD is slow.
N_COMPARED_CHUNKS = {"paper": 3, "refined": 1}


def _with_multiplicity(sample: EventSample, minimum: int) -> EventSample:
    return sample.where(sample["multiplicity"] >= minimum)


def _omega_median(gammas: EventSample) -> float:
    return 1e3 * np.median(gammas["omega"])


def _omega_spread(gammas: EventSample) -> float:
    return 1e3 * half_width_68(gammas["omega"])


def _omega_spread_cell(gammas: EventSample) -> str:
    return cell(_omega_spread, gammas) if len(gammas) > MIN_EVENTS_FOR_SPREAD else NO_VALUE


def omega(results: Reconstructions) -> ManualTable:
    """Compare ω × 10³ with the paper's first two tables, and show what widens it."""
    rows = []
    for sample, published in PUBLISHED_OMEGA.items():
        gammas = results.ideal(sample, "paper")
        gammas = gammas.where(gammas["is_physical"])
        noiseless_file = results.redrawn_ideal_file(sample, optical_efficiency=1.0, noise=False)
        noiseless = results.of_file(noiseless_file, "paper")
        rows.append(
            [
                published.label,
                published.mean,
                cell(_omega_median, gammas),
                published.standard_deviation,
                _omega_spread_cell(gammas),
                _omega_spread_cell(_with_multiplicity(gammas, 4)),
                _omega_spread_cell(gammas.where(gammas["intensity"] > 200)),
                _omega_spread_cell(noiseless.where(noiseless["is_physical"])),
            ]
        )
    header = [
        "Sample",
        "Paper's mean",
        "Our median",
        "Paper's σ",
        "Our spread",
        "… 4 telescopes",
        "… over 200 p.e.",
        "… without noise",
    ]
    return ManualTable(header, rows)


def factors(results: Reconstructions) -> ManualTable:
    """Give the selection factors at 20°, with those of the paper at 18° in brackets."""
    rows = []
    for min_multiplicity, published in PUBLISHED_FACTORS.items():
        gammas = _with_multiplicity(results.ideal(GAMMAS, "paper"), min_multiplicity)
        protons = _with_multiplicity(results.ideal(PROTONS, "paper"), min_multiplicity)
        measured = cells(compute_cut_performance, gammas, protons)
        both = [f"{text} ({value})" for text, value in zip(measured, published, strict=True)]
        rows.append([f"≥ {min_multiplicity}", *both])
    return ManualTable(["Telescopes", "ε_s", "ε_g", "R_s", "R_g", "Q_g"], rows)


def _shape_efficiency(sample: EventSample) -> float:
    return np.average(sample["is_gamma_like"], weights=sample["weight"])


def _shape_rejection(hadrons: EventSample) -> float:
    return 1 / _shape_efficiency(hadrons)


def _preselections(sample: EventSample) -> dict[str, EventSample]:
    """Return the events that pass each of the preselections that the paper may have applied."""
    is_cleaned = sample["status"] != Status.TOO_FEW_IMAGES
    is_near = sample["true_impact"] < 250
    # The intensity of an invalid event is NaN, so only valid events pass a cut on it.
    intensity = sample["intensity"]
    return {
        "Weighted to E^-2.4 and E^-2.7": sample,
        "… with two cleaned images": sample.where(is_cleaned),
        "… and within 250 m": sample.where(is_cleaned & is_near),
        "… or valid, and over 50 p.e. an image": sample.where(intensity > 50),
        "… or valid, and over 100 p.e. an image": sample.where(intensity > 100),
        "… and within 250 m too": sample.where((intensity > 100) & is_near),
    }


def _unweighted(sample: EventSample) -> EventSample:
    return EventSample(sample.columns | {"weight": np.ones(len(sample))})


def causes(results: Reconstructions) -> ManualTable:
    """Show how the weighting and a preselection change the efficiency and the rejection."""
    all_gammas = results.ideal(GAMMAS, "paper")
    all_protons = results.ideal(PROTONS, "paper")
    rows = [
        [
            "All triggered events, unweighted",
            "1.00",
            cell(_shape_efficiency, _unweighted(all_gammas)),
            cell(_shape_rejection, _unweighted(all_protons)),
        ]
    ]
    preselected_protons = _preselections(all_protons)
    for label, gammas in _preselections(all_gammas).items():
        share = gammas["weight"].sum() / all_gammas["weight"].sum()
        rows.append(
            [
                label,
                f"{share:.2f}",
                cell(_shape_efficiency, gammas),
                cell(_shape_rejection, preselected_protons[label]),
            ]
        )
    return ManualTable(["Events", "Share of gamma rays", "ε_s", "R_s"], rows)


def _rejection_of_mixture(protons: EventSample, helium: EventSample) -> list[float]:
    """Return R_s for protons, for helium and for both, and helium's share of the triggers."""
    triggered_protons = protons["weight"].sum()
    triggered_helium = helium["weight"].sum()
    selected_protons = protons["weight"] @ protons["is_gamma_like"]
    selected_helium = helium["weight"] @ helium["is_gamma_like"]
    triggered = triggered_protons + triggered_helium
    return [
        triggered_protons / selected_protons,
        triggered_helium / selected_helium,
        triggered / (selected_protons + selected_helium),
        triggered_helium / triggered,
    ]


def rejection(results: Reconstructions) -> ManualTable:
    """Give R_s for protons, for helium, and for equal fluxes of both."""
    all_protons = results.recorded(PROTONS, model="paper")
    all_helium = results.recorded("test_helium_z20", model="paper")
    rows = []
    for min_multiplicity, published in PUBLISHED_FACTORS.items():
        protons = _with_multiplicity(all_protons, min_multiplicity)
        helium = _with_multiplicity(all_helium, min_multiplicity)
        measured = cells(_rejection_of_mixture, protons, helium)
        rows.append([f"≥ {min_multiplicity}", *measured, published.shape_rejection])
    header = ["Telescopes", "Protons", "Helium", "Both", "Helium's share of the triggers", "Paper"]
    return ManualTable(header, rows)


def _valid_fraction(gammas: EventSample) -> float:
    return np.isfinite(gammas[THETA]).mean()


def _unphysical_fraction(protons: EventSample) -> float:
    return 1 - np.average(protons["is_physical"], weights=protons["weight"])


def _psf_core_width(gammas: EventSample) -> float:
    core_width, _, _ = fit_double_gaussian(gammas[THETA], PSF_FIT_LIMIT_DEG)
    return core_width


def ranges(results: Reconstructions) -> ManualTable:
    """Check the figures in the paper's abstract and text."""
    gammas = results.ideal(GAMMAS, "paper")
    protons = results.ideal(PROTONS, "paper")
    vertical = results.ideal("test_gamma_1TeV_z00", "paper")
    vertical = vertical.where(vertical["is_gamma_like"])
    passes_all_cuts = gammas["is_gamma_like"] & (gammas[THETA] < PAPER_THETA_CUT_DEG)
    near_source = gammas.where(passes_all_cuts & is_above_threshold(gammas))
    rows = [
        ["Gamma rays that the fit reconstructs", "about 0.9", cell(_valid_fraction, gammas)],
        [
            "Hadrons that fail the fit or the depth condition",
            "0.7",
            cell(_unphysical_fraction, protons),
        ],
        ["σ₁ at 1 TeV and 0° / deg", "below 0.06", cell(_psf_core_width, vertical)],
        [
            "Angular resolution there, 4 telescopes / deg",
            "0.04 to 0.1",
            cell(angular_resolution, _with_multiplicity(vertical, 4)),
        ],
        [
            "Angular resolution there, all selected / deg",
            "0.04 to 0.1",
            cell(angular_resolution, vertical),
        ],
        [
            "Energy resolution, selected and within 0.1°",
            "0.15 to 0.20",
            cell(energy_resolution, near_source),
        ],
        ["Energy bias there", "within 0.05", cell(energy_bias, near_source)],
    ]
    return ManualTable(["Figure", "Paper", "Ours"], rows)


def _fit_first_chunks(path: Path, model: str, minimizer: str) -> np.ndarray:
    """Return the raw fit records, which hold the value of -ln L at each minimum."""
    reconstructor = ShowerModel3DReconstructor.from_file(path, model=model, minimizer=minimizer)
    context = get_reader_context(reconstructor)
    with open_dl1(path, context) as dl1:
        chunks = list(dl1.chunks())[: N_COMPARED_CHUNKS[model]]
        fits = [fit_batch(context.engine.setup, chunk.complete()).final.fits for chunk in chunks]
    return np.concatenate(fits)


def minimisers(results: Reconstructions) -> ManualTable:
    """Count how often Fisher scoring finds a minimum as low as that of the paper's MIGRAD."""
    path = results.data.stored_file(f"hess/{GAMMAS}")
    rows = []
    for model in N_COMPARED_CHUNKS:
        scoring = _fit_first_chunks(path, model, "scoring")
        migrad = _fit_first_chunks(path, model, "migrad")
        scoring_minimum = np.where(scoring["status"] == Status.OK, scoring["value"], np.inf)
        excess = (scoring_minimum - migrad["value"])[migrad["status"] == Status.OK]
        rows.append(
            [
                model,
                len(excess),
                f"{np.mean(excess < SAME_MINIMUM):.3f}",
                f"{np.mean(excess < -SAME_MINIMUM):.3f}",
            ]
        )
    header = [
        "Model",
        "Events that MIGRAD fits",
        "Scoring reaches its minimum",
        "… or beats it by 0.1",
    ]
    return ManualTable(header, rows)
