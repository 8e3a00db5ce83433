"""The manual's tables of the refined model's performance. Each function makes one table.

The "peers" are ctapipe's own reconstructors; see `validation_samples`.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from common import NO_VALUE, ManualTable
from validation_figures import (
    angular_resolution,
    bootstrap,
    cell,
    containment_68,
    direction_coverage,
    efficiency,
    energy_bias,
    energy_resolution,
    gammaness_cut,
    half_width_68,
    is_bright,
    one_minus_auc,
    proton_efficiency,
)
from validation_samples import (
    ARRAY_LABELS,
    ENERGY,
    GAMMANESS,
    GAMMAS,
    PROTONS,
    GammasAndProtons,
    Reconstructions,
    peer_results,
)

from ctapipe_3dmodel.performance.event_sample import EventSample
from ctapipe_3dmodel.performance.file_columns import THETA

#: The VERITAS gamma rays at three times the NSB.
BRIGHT_SKY_GAMMAS = f"{GAMMAS}_bright"
#: The particles are compared above this mean image intensity, in photoelectrons.
PARTICLES_MIN_INTENSITY_PE = 60
#: The zenith angles are compared on events with |ln(E / TeV)| below this.
NEAR_1_TEV = 0.4


def _arrays_with_peers(results: Reconstructions) -> dict[str, GammasAndProtons]:
    arrays = {label: results.recorded_with_peers(array) for array, label in ARRAY_LABELS.items()}
    arrays["VERITAS"] = results.veritas_with_peers()
    arrays["VERITAS, first look"] = results.veritas_with_peers(first_look=True)
    return arrays


def _headline_cells(gammas: EventSample, protons: EventSample | None = None) -> list[str]:
    texts = [f"{angular_resolution(gammas):.3f}°", f"{100 * energy_resolution(gammas):.0f} %"]
    if protons is None:
        return [*texts, NO_VALUE]
    value, error = bootstrap(proton_efficiency, gammas, protons)
    return [*texts, f"{100 * value:.1f} ± {100 * error:.1f} %"]


def headline(results: Reconstructions) -> ManualTable:
    """Give each array's three main figures, with those of the peers in brackets."""
    rows = []
    for label, (gammas, protons) in _arrays_with_peers(results).items():
        model_cells = _headline_cells(gammas, protons)
        peer_cells = _headline_cells(peer_results(gammas), peer_results(protons))
        both = [f"{model} ({peer})" for model, peer in zip(model_cells, peer_cells, strict=True)]
        rows.append([label, *both])
    bright_sky_cells = _headline_cells(results.veritas(BRIGHT_SKY_GAMMAS))
    rows.append(["VERITAS, three times the NSB, all events", *bright_sky_cells])
    header = [
        "Array",
        "Angular resolution (68 % containment radius)",
        "Energy resolution above 0.3 TeV",
        "Proton efficiency at 80 % gamma efficiency",
    ]
    return ManualTable(header, rows)


def _low_energy_angular_resolution(gammas: EventSample) -> float:
    return containment_68(gammas[THETA][gammas["true_energy"] < 0.3])


def _high_energy_angular_resolution(gammas: EventSample) -> float:
    return containment_68(gammas[THETA][gammas["true_energy"] >= 1.5])


def _core_resolution(gammas: EventSample) -> float:
    return containment_68(gammas["core_error"])


def _ratio_to_peers(statistic: Callable[..., float], *samples: EventSample) -> str:
    """Return a figure divided by that of the peers, with its error from a paired bootstrap."""

    def ratio(*drawn: EventSample) -> float:
        return statistic(*drawn) / statistic(*map(peer_results, drawn))

    return cell(ratio, *samples)


def _gamma_ratio_to_peers(
    statistic: Callable[[EventSample], float], gammas: EventSample, protons: EventSample
) -> str:
    """Return `_ratio_to_peers` for a figure that needs only the gamma rays."""

    def of_gammas(drawn_gammas: EventSample, _drawn_protons: EventSample) -> float:
        return statistic(drawn_gammas)

    # The protons are drawn too, so that all cells of a row have the same bootstrap samples.
    return _ratio_to_peers(of_gammas, gammas, protons)


def against_peers(results: Reconstructions) -> ManualTable:
    """Give the 3D model's figures relative to those of ctapipe's reconstructors."""
    cases = _arrays_with_peers(results)
    cases["H.E.S.S. I, paper's model"] = results.recorded_with_peers("hess1", "paper")
    cases["Ideal camera, refined"] = results.ideal_with_peers("refined")
    cases["Ideal camera, paper"] = results.ideal_with_peers("paper")
    rows = []
    for label, (gammas, protons) in cases.items():
        peers_have_core = np.isfinite(gammas["peer core_error"]).any()
        gamma_ratio = partial(_gamma_ratio_to_peers, gammas=gammas, protons=protons)
        rows.append(
            [
                label,
                gamma_ratio(angular_resolution),
                gamma_ratio(_low_energy_angular_resolution),
                gamma_ratio(_high_energy_angular_resolution),
                gamma_ratio(_core_resolution) if peers_have_core else NO_VALUE,
                gamma_ratio(energy_resolution),
                _ratio_to_peers(one_minus_auc, gammas, protons),
            ]
        )
    header = [
        "",
        "Angular resolution",
        "… below 0.3 TeV",
        "… above 1.5 TeV",
        "Core error",
        "Energy resolution above 0.3 TeV",
        "1 − AUC",
    ]
    return ManualTable(header, rows)


def _efficiency_of_bright_events(sample: EventSample, cut: float) -> float:
    return efficiency(sample.where(is_bright(sample)), cut)


def veritas(results: Reconstructions) -> ManualTable:
    """Give the figures of an instrument that no shipped calibration was trained on."""
    rows = []
    for calibration_label, first_look in (("First look", True), ("Its own", False)):
        dark_sky = results.veritas_with_peers(first_look).gammas
        cut = gammaness_cut(dark_sky[GAMMANESS][is_bright(dark_sky)])
        for nsb_label, sample in (("130 MHz", GAMMAS), ("400 MHz", BRIGHT_SKY_GAMMAS)):
            gammas = results.veritas(sample, first_look)
            rows.append(
                [
                    calibration_label,
                    nsb_label,
                    cell(angular_resolution, gammas),
                    cell(energy_resolution, gammas),
                    cell(energy_bias, gammas),
                    cell(direction_coverage, gammas),
                    cell(partial(_efficiency_of_bright_events, cut=cut), gammas),
                ]
            )
    header = [
        "Calibration",
        "NSB",
        "Angular resolution / deg",
        "Energy resolution above 0.3 TeV",
        "Energy bias there",
        "Direction coverage",
        "Gamma efficiency",
    ]
    return ManualTable(header, rows)


def _energy_coverage(gammas: EventSample) -> float:
    relative_uncertainty = gammas["energy_uncert"] / gammas[ENERGY]
    return np.mean(np.abs(gammas["energy_error"]) < relative_uncertainty)


def uncertainties(results: Reconstructions) -> ManualTable:
    """Give the valid events, their energy bias, and the coverage of their uncertainties."""
    cases = {label: results.recorded(GAMMAS, array=array) for array, label in ARRAY_LABELS.items()}
    cases["H.E.S.S. I, paper's model"] = results.recorded(GAMMAS, model="paper")
    rows = []
    for label, gammas in cases.items():
        n_images = gammas["n_images"]
        groups = {"1": n_images == 1, "2": n_images == 2, "3 or more": n_images >= 3}
        for group_label, in_group in groups.items():
            if not in_group.any():
                continue
            with_direction = gammas.where(in_group).where_finite([THETA])
            with_energy = gammas.where(in_group).where_finite([ENERGY])
            rows.append(
                [
                    label,
                    group_label,
                    f"{100 * len(with_direction) / len(gammas):.1f} %",
                    cell(energy_bias, with_energy),
                    cell(direction_coverage, with_direction),
                    cell(_energy_coverage, with_energy),
                ]
            )
    header = [
        "Array",
        "Images",
        "Events",
        "Energy bias above 0.3 TeV",
        "Direction coverage",
        "Energy coverage",
    ]
    return ManualTable(header, rows)


def goodness(results: Reconstructions) -> ManualTable:
    """Give the refined goodness of fit against the image intensity."""

    def in_range(sample: EventSample, lowest: float, highest: float) -> EventSample:
        return sample.where((sample["intensity"] >= lowest) & (sample["intensity"] < highest))

    def median(sample: EventSample) -> float:
        return np.median(sample["goodness"])

    def spread(sample: EventSample) -> float:
        return half_width_68(sample["goodness"])

    rows = []
    for lowest, highest in ((0, 60), (60, 150), (150, 500), (500, 1500), (1500, np.inf)):
        gammas = in_range(results.recorded(GAMMAS), lowest, highest)
        protons = in_range(results.recorded(PROTONS), lowest, highest)
        label = f"{lowest} to {highest:g}"
        rows.append([label, cell(median, gammas), cell(spread, gammas), cell(median, protons)])
    header = ["Mean intensity / p.e.", "Gamma rays: median", "Spread", "Protons: median"]
    return ManualTable(header, rows)


def particles(results: Reconstructions) -> ManualTable:
    """Give the efficiency of the two gamma-ray selections for each particle."""
    samples = {}
    for particle in ("gamma", "electron", "proton", "helium"):
        sample = results.recorded(f"test_{particle}_z20")
        samples[particle] = sample.where(sample["intensity"] > PARTICLES_MIN_INTENSITY_PE)
    cut = gammaness_cut(samples["gamma"][GAMMANESS])

    def paper_efficiency(sample: EventSample) -> float:
        return sample["is_gamma_like"].mean()

    rows = [
        [
            particle,
            len(sample),
            cell(partial(efficiency, cut=cut), sample),
            cell(paper_efficiency, sample),
        ]
        for particle, sample in samples.items()
    ]
    header = ["Particle", "Events", "Efficiency of the gammaness cut", "Of the paper's cuts"]
    return ManualTable(header, rows)


def zeniths(results: Reconstructions) -> ManualTable:
    """Give the refined model's figures at 1 TeV, from the zenith down to 60°."""
    spectrum = results.ideal(GAMMAS, "refined")
    cut = gammaness_cut(spectrum[GAMMANESS][is_bright(spectrum)])
    data = results.data
    files = {
        "0°": data.stored_file("hess/test_gamma_1TeV_z00"),
        "20°": data.stored_file(f"hess/{GAMMAS}"),
        "45°, dark night": data.recorded_file("test_gamma_z45"),
        "46°": data.stored_file("hess/test_gamma_1TeV_z46"),
        "60°": data.stored_file("hess/test_gamma_1TeV_z60"),
    }

    def relative_to_paper(gammas: EventSample) -> float:
        return angular_resolution(gammas) / containment_68(gammas["paper theta"])

    def gamma_efficiency(gammas: EventSample) -> float:
        return np.mean(gammas[GAMMANESS] > cut)

    rows = []
    for label, path in files.items():
        paper_theta = results.of_file(path, "paper")[THETA]
        gammas = EventSample(
            results.of_file(path, "refined").columns | {"paper theta": paper_theta}
        )
        is_near_1_tev = np.abs(np.log(gammas["true_energy"])) < NEAR_1_TEV
        gammas = gammas.where(is_bright(gammas) & is_near_1_tev)
        rows.append(
            [
                label,
                cell(angular_resolution, gammas),
                cell(relative_to_paper, gammas),
                cell(energy_bias, gammas),
                cell(energy_resolution, gammas),
                cell(direction_coverage, gammas),
                cell(gamma_efficiency, gammas),
            ]
        )
    header = [
        "Zenith",
        "Angular resolution / deg",
        "Relative to the paper's model",
        "Energy bias",
        "Energy resolution",
        "Direction coverage",
        "Gamma efficiency",
    ]
    return ManualTable(header, rows)
