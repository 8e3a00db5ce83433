"""The manual's tables on the paper's cuts, and on their dependence on trigger and cleaning.

The symbols are those of Lemoine-Goumard, Degrange and Tluczykont (2006): ε is a gamma efficiency,
R a hadron rejection factor and Q = ε √R. The index s stands for the shape cuts alone, and g for
the shape cuts together with the cut on the direction.

The cuts have no trained parameters, so the training protons are added to the test protons.
"""

from typing import NamedTuple

import numpy as np
from common import NO_VALUE, ManualTable
from validation_figures import bootstrap, cell, cells, omega_median, with_multiplicity
from validation_samples import (
    GAMMAS,
    HELIUM,
    PROTONS,
    TRAINING_PROTONS,
    Reconstructions,
    concatenate_samples,
    pool_samples,
)

from ctapipe_3dmodel.core.paper.gamma_cuts import GammaCuts
from ctapipe_3dmodel.io.html_page import format_with_error
from ctapipe_3dmodel.performance.event_sample import EventSample
from ctapipe_3dmodel.performance.gamma_hadron_separation import (
    CutPerformance,
    compute_cut_performance,
)

#: The paper's third table at a zenith angle of 18°, by the minimum number of triggered telescopes.
PUBLISHED_FACTORS = {
    2: CutPerformance(0.86, 0.51, 8.9, 5000, 36),
    3: CutPerformance(0.90, 0.67, 16.1, 6870, 56),
    4: CutPerformance(0.90, 0.77, 22.4, 7670, 67),
}
#: H.E.S.S. I with each trigger: its array in `simulations.ARRAYS`, and its name in the manual.
TRIGGER_LABELS = {"hess1": "Soft trigger", "hess1pulse": "Pulse-height trigger"}
#: The paper's cleaning thresholds, applied to the extracted charges without a conversion.
UNCONVERTED_CLEANING = {"picture_threshold_pe": 7, "boundary_threshold_pe": 5}


class Particles(NamedTuple):
    """The samples of one trigger. Protons and helium have equal fluxes at equal energy."""

    gammas: EventSample
    protons: EventSample
    helium: EventSample


def _hess1_particles(results: Reconstructions, array: str) -> Particles:
    def reconstruct(sample: str) -> EventSample:
        return results.recorded(sample, "dark", array, "paper")

    protons = pool_samples(reconstruct(PROTONS), reconstruct(TRAINING_PROTONS))
    return Particles(reconstruct(GAMMAS), protons, reconstruct(HELIUM))


def _veritas_protons(results: Reconstructions) -> EventSample:
    return pool_samples(
        results.veritas_paper_model(PROTONS), results.veritas_paper_model(TRAINING_PROTONS)
    )


def _compared_samples(results: Reconstructions) -> dict[str, list[EventSample]]:
    """Return the gamma rays and then the kinds of hadrons, by the label of their rows."""
    samples = {}
    for array, label in TRIGGER_LABELS.items():
        gammas, protons, helium = _hess1_particles(results, array)
        samples[f"{label}, protons"] = [gammas, protons]
        samples[f"{label}, protons and helium"] = [gammas, protons, helium]
    samples["VERITAS, protons"] = [results.veritas_paper_model(GAMMAS), _veritas_protons(results)]
    return samples


def _cut_performance(gammas: EventSample, *hadrons: EventSample) -> CutPerformance:
    return compute_cut_performance(gammas, concatenate_samples(*hadrons))


def _factor_cells(gammas: EventSample, *hadrons: EventSample) -> list[str]:
    """Return the five factors. One whose error exceeds half of its value is left out."""
    values, errors = bootstrap(_cut_performance, gammas, *hadrons)
    return [
        format_with_error(value, error) if error <= value / 2 else NO_VALUE
        for value, error in zip(values, errors, strict=True)
    ]


def factors(results: Reconstructions) -> ManualTable:
    """Give the paper's third table at 18°, and the same factors of our samples at 20°."""
    compared_samples = _compared_samples(results)
    rows = []
    for min_multiplicity, published in PUBLISHED_FACTORS.items():
        telescopes = f"≥ {min_multiplicity}"
        published_cells = [f"**{value}**" for value in published]
        rows.append([telescopes, "**The paper**", *published_cells, NO_VALUE])
        for label, samples in compared_samples.items():
            gammas, *hadrons = (with_multiplicity(sample, min_multiplicity) for sample in samples)
            n_passing = sum(sample.where(sample["is_gamma_like"]).n_showers for sample in hadrons)
            rows.append([telescopes, label, *_factor_cells(gammas, *hadrons), n_passing])
    header = ["Telescopes", "Sample", "ε_s", "ε_g", "R_s", "R_g", "Q_g", "Hadron showers that pass"]
    return ManualTable(header, rows)


def _shape_efficiency(sample: EventSample) -> float:
    return np.average(sample["is_gamma_like"], weights=sample["weight"])


def _kept_rate(sample: EventSample) -> float:
    return np.average(sample["is_kept"], weights=sample["weight"])


def _is_among(sample: EventSample, others: EventSample) -> np.ndarray:
    """Tell which events of a sample are also in another one."""
    other_ids = set(zip(others["obs_id"], others["event_id"], strict=True))
    ids = zip(sample["obs_id"], sample["event_id"], strict=True)
    return np.array([event in other_ids for event in ids])


def _helium_share(protons: EventSample, helium: EventSample) -> float:
    return helium["weight"].sum() / (protons["weight"].sum() + helium["weight"].sum())


def trigger(results: Reconstructions) -> ManualTable:
    """Show which events the pulse-height trigger removes."""
    soft = _hess1_particles(results, "hess1")
    pulse = _hess1_particles(results, "hess1pulse")
    labels = ("Gamma rays", "Protons", "Helium")
    rows = []
    for label, all_events, kept_events in zip(labels, soft, pulse, strict=True):
        is_kept = _is_among(all_events, kept_events)
        rows.append(
            [
                label,
                f"{len(kept_events)} of {len(all_events)}",
                cell(_kept_rate, EventSample(all_events.columns | {"is_kept": is_kept})),
                cell(_shape_efficiency, kept_events),
                cell(_shape_efficiency, all_events.where(~is_kept)),
            ]
        )
    header = [
        "Particle",
        "Events that the pulse-height trigger keeps",
        "Share of the rate",
        "Efficiency of the shape cuts: kept events",
        "… removed events",
    ]
    helium_share = cell(_helium_share, pulse.protons, pulse.helium)
    note = f"With the pulse-height trigger, helium's share of the hadron rate is {helium_share}."
    return ManualTable(header, rows, note)


def _gamma_losses(gammas: EventSample) -> list[float]:
    """Return the shares that fail the fit or the depth condition, and that are too wide."""
    is_too_wide = gammas["is_physical"] & (gammas["omega"] >= GammaCuts().omega_max)
    return [
        np.average(~gammas["is_physical"], weights=gammas["weight"]),
        np.average(is_too_wide, weights=gammas["weight"]),
    ]


def _shape_rejection(hadrons: EventSample) -> float:
    return 1 / _shape_efficiency(hadrons)


def losses(results: Reconstructions) -> ManualTable:
    """Show which cut removes the gamma rays, and how the cleaning changes that."""

    def reconstruct_unconverted(sample: str) -> EventSample:
        path = results.data.recorded_file(sample, "dark", "hess1pulse")
        return results.of_file(path, "paper", **UNCONVERTED_CLEANING)

    default = _hess1_particles(results, "hess1pulse")
    samples = {
        "Pulse-height trigger": (default.gammas, default.protons),
        "… cleaned at 7 and 5 extracted p.e.": (
            reconstruct_unconverted(GAMMAS),
            pool_samples(
                reconstruct_unconverted(PROTONS), reconstruct_unconverted(TRAINING_PROTONS)
            ),
        ),
        "VERITAS": (results.veritas_paper_model(GAMMAS), _veritas_protons(results)),
    }
    rows = []
    for min_multiplicity in (2, 3):
        for label, (all_gammas, all_protons) in samples.items():
            gammas = with_multiplicity(all_gammas, min_multiplicity)
            protons = with_multiplicity(all_protons, min_multiplicity)
            rows.append(
                [
                    f"≥ {min_multiplicity}",
                    label,
                    cell(omega_median, gammas),
                    *cells(_gamma_losses, gammas),
                    cell(_shape_efficiency, gammas),
                    cell(_shape_rejection, protons),
                ]
            )
    header = [
        "Telescopes",
        "Sample",
        "Median ω × 10³, unweighted",
        "Lost to the fit or the depth condition",
        "Lost to the upper limit on ω",
        "ε_s",
        "R_s, protons",
    ]
    return ManualTable(header, rows)
