"""The manual's tables that compare with the paper. Each function makes one table.

The symbols are those of Lemoine-Goumard, Degrange and Tluczykont (2006): ω is the reduced width of
the shower, on which the paper cuts, and σ₁ is the width of the narrow Gaussian in the point-spread
function. The paper's third table is in `validation_paper_cuts`.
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
    omega_median,
    valid_fraction,
    with_multiplicity,
)
from validation_samples import GAMMAS, PROTONS, Reconstructions

from ctapipe_3dmodel import ShowerModel3DReconstructor, Status
from ctapipe_3dmodel.core.pipeline import fit_batch
from ctapipe_3dmodel.io.tables.dl1_file import open_dl1
from ctapipe_3dmodel.performance.event_sample import EventSample
from ctapipe_3dmodel.performance.file_columns import THETA
from ctapipe_3dmodel.performance.statistics import fit_double_gaussian
from ctapipe_3dmodel.reconstructor import get_reader_context


class PublishedOmega(NamedTuple):
    """The distribution of ω × 10³ for gamma rays of one energy and zenith angle."""

    label: str
    mean: float
    standard_deviation: float


#: The paper's first two tables, by the name of the corresponding test sample.
PUBLISHED_OMEGA = {
    "test_gamma_200GeV_z00": PublishedOmega("200 GeV, 0°", 1.516, 0.301),
    "test_gamma_500GeV_z00": PublishedOmega("500 GeV, 0°", 1.529, 0.254),
    "test_gamma_1TeV_z00": PublishedOmega("1 TeV, 0°", 1.55, 0.206),
    "test_gamma_5TeV_z00": PublishedOmega("5 TeV, 0°", 1.65, 0.188),
    "test_gamma_1TeV_z46": PublishedOmega("1 TeV, 46°", 1.57, 0.205),
    "test_gamma_1TeV_z60": PublishedOmega("1 TeV, 60°", 1.54, 0.212),
}
#: The vertical gamma rays for which the paper gives the angular resolution.
VERTICAL_GAMMAS = "test_gamma_1TeV_z00"
#: Half the side of the paper's central square on the ground, in metres.
CENTRAL_HALF_SIDE_M = 125
#: The ring that stands for the paper's core distance of 300 m, in metres.
RING_INNER_RADIUS_M = 275
RING_OUTER_RADIUS_M = 325
#: A spread, which is half the central 68 % interval, is given only for more events than this.
MIN_EVENTS_FOR_SPREAD = 30
#: The double Gaussian is fitted to the point-spread function below this angle, in degrees.
PSF_FIT_LIMIT_DEG = 0.5
#: Fisher scoring reaches MIGRAD's minimum if it ends less than this above it, in -ln L.
SAME_MINIMUM = 0.1
#: The number of chunks of the test file on which the minimisers are compared. MIGRAD is slow.
N_COMPARED_CHUNKS = {"paper": 3, "refined": 1}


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
                cell(omega_median, gammas),
                published.standard_deviation,
                _omega_spread_cell(gammas),
                _omega_spread_cell(with_multiplicity(gammas, 4)),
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


class CoreRegion(NamedTuple):
    """A region on the ground."""

    label: str
    #: The paper's share of gamma rays within 0.1° of their true direction.
    published: str
    #: Whether each event has its true core in the region.
    contains: np.ndarray


def _core_regions(gammas: EventSample) -> list[CoreRegion]:
    x, y = gammas["core_x"], gammas["core_y"]
    is_central = np.maximum(np.abs(x), np.abs(y)) < CENTRAL_HALF_SIDE_M
    is_inside_ring = np.hypot(x, y) < RING_INNER_RADIUS_M
    is_beyond_ring = np.hypot(x, y) >= RING_OUTER_RADIUS_M
    return [
        CoreRegion(f"Central square of {2 * CENTRAL_HALF_SIDE_M} m", "about 0.8", is_central),
        CoreRegion(
            f"From there to {RING_INNER_RADIUS_M} m", NO_VALUE, is_inside_ring & ~is_central
        ),
        CoreRegion(
            f"{RING_INNER_RADIUS_M} to {RING_OUTER_RADIUS_M} m",
            "about 0.4",
            ~is_inside_ring & ~is_beyond_ring,
        ),
        CoreRegion(f"Beyond {RING_OUTER_RADIUS_M} m", NO_VALUE, is_beyond_ring),
    ]


def _well_reconstructed_fractions(gammas: EventSample) -> list[float]:
    """Return the share of events within 0.1°, and the share that also passes the shape cuts."""
    is_near_source = gammas[THETA] < PAPER_THETA_CUT_DEG
    return [is_near_source.mean(), np.mean(is_near_source & gammas["is_gamma_like"])]


def core_positions(results: Reconstructions) -> ManualTable:
    """Compare the angular resolution with the paper's, at equal core position."""
    all_gammas = results.ideal(VERTICAL_GAMMAS, "paper")
    rows = []
    for region in _core_regions(all_gammas):
        gammas = all_gammas.where(region.contains)
        rows.append(
            [
                region.label,
                f"{region.contains.mean():.2f}",
                region.published,
                *cells(_well_reconstructed_fractions, gammas),
                cell(angular_resolution, gammas),
            ]
        )
    header = [
        "True core",
        "Share of the events",
        "Within 0.1°: paper",
        "Ours",
        "… and passing the shape cuts",
        "Angular resolution / deg",
    ]
    return ManualTable(header, rows)


def _unphysical_fraction(protons: EventSample) -> float:
    return 1 - np.average(protons["is_physical"], weights=protons["weight"])


def _psf_core_width(gammas: EventSample) -> float:
    core_width, _, _ = fit_double_gaussian(gammas[THETA], PSF_FIT_LIMIT_DEG)
    return core_width


def ranges(results: Reconstructions) -> ManualTable:
    """Check the figures in the paper's abstract and text."""
    gammas = results.ideal(GAMMAS, "paper")
    protons = results.ideal(PROTONS, "paper")
    pulse_protons = results.recorded(PROTONS, "dark", "hess1pulse", "paper")
    vertical = results.ideal(VERTICAL_GAMMAS, "paper")
    vertical = vertical.where(vertical["is_gamma_like"])
    passes_all_cuts = gammas["is_gamma_like"] & (gammas[THETA] < PAPER_THETA_CUT_DEG)
    near_source = gammas.where(passes_all_cuts & is_above_threshold(gammas))
    rows = [
        ["Gamma rays that the fit reconstructs", "about 0.9", cell(valid_fraction, gammas)],
        [
            "Hadrons that fail the fit or the depth condition",
            "0.7",
            cell(_unphysical_fraction, protons),
        ],
        [
            "… in the realistic camera, with the pulse-height trigger",
            "0.7",
            cell(_unphysical_fraction, pulse_protons),
        ],
        ["σ₁ at 1 TeV and 0° / deg", "below 0.06", cell(_psf_core_width, vertical)],
        [
            "Angular resolution there, 4 telescopes / deg",
            "0.04 to 0.1",
            cell(angular_resolution, with_multiplicity(vertical, 4)),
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
