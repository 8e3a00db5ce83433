"""The manual's tables on observing conditions and camera faults. Each function makes one table."""

from functools import partial

import numpy as np
from astropy.coordinates import angular_separation
from astropy.table import Table
from common import CONFIGS, NO_VALUE, ManualTable
from simulations import CONDITIONS, EXTRACTORS
from telescopes import HESS1
from validation_figures import (
    BRIGHT_INTENSITY_PE,
    angular_resolution,
    cell,
    containment_68,
    direction_coverage,
    efficiency,
    energy_bias,
    gammaness,
    gammaness_cut,
    is_bright,
)
from validation_samples import ENERGY, GAMMAS, PROTONS, Reconstructions

from ctapipe_3dmodel import ShowerModel3DReconstructor
from ctapipe_3dmodel.engine.containers import ENERGY_PREFIX, GAMMANESS_PREFIX, GEOMETRY_PREFIX
from ctapipe_3dmodel.performance.event_sample import EventSample
from ctapipe_3dmodel.performance.file_columns import THETA

#: The simulated runs with one fault each, in data/awkward, and the fault-free version of each.
SPOILT_RUNS = {
    "raised_pedestal": "clean",
    "star": "clean",
    "zero_suppressed": "clean",
    "zero_suppressed_protons": "clean_protons",
}
#: The share of broken pixels in the robustness table.
BROKEN_FRACTION = 0.2
#: The reduced optical efficiency in that table, relative to the nominal one.
REDUCED_EFFICIENCY = 0.7


def _resolution_relative_to_dark(gammas: EventSample) -> float:
    return angular_resolution(gammas) / containment_68(gammas["dark theta"])


def _energy_shift(gammas: EventSample) -> float:
    return np.nanmedian(gammas["energy_error"] - gammas["dark energy_error"])


def conditions(results: Reconstructions) -> ManualTable:
    """Compare other observing conditions with the dark night, on the same showers."""
    dark_gammas = results.recorded(GAMMAS)
    dark_protons = results.recorded(PROTONS)
    compared_gammas = np.isfinite(dark_gammas[ENERGY]) & is_bright(dark_gammas)
    compared_protons = np.isfinite(dark_protons[ENERGY]) & is_bright(dark_protons)
    cut = gammaness_cut(gammaness(dark_gammas)[compared_gammas])
    dark_columns = {
        "dark theta": dark_gammas[THETA],
        "dark energy_error": dark_gammas["energy_error"],
    }

    rows = []
    for name in (*CONDITIONS, *EXTRACTORS):
        gammas = EventSample(results.recorded(GAMMAS, name).columns | dark_columns)
        gammas = gammas.where(compared_gammas)
        protons = results.recorded(PROTONS, name).where(compared_protons)
        rows.append(
            [
                name,
                cell(_resolution_relative_to_dark, gammas),
                cell(_energy_shift, gammas),
                cell(direction_coverage, gammas),
                cell(partial(efficiency, cut=cut), gammas),
                cell(partial(efficiency, cut=cut), protons),
            ]
        )
    header = [
        "Conditions",
        "Angular resolution, relative to the dark night",
        "Energy shift",
        "Direction coverage",
        "Gamma efficiency",
        "Proton efficiency",
    ]
    return ManualTable(header, rows)


def _reconstruct_run(results: Reconstructions, name: str) -> Table:
    """Return the results for a run of data/awkward, which has no truth. Angles are in radians."""
    path = results.data.stored_file(f"awkward/{name}")
    events = ShowerModel3DReconstructor.from_file(path, model="refined").reconstruct_file(path)
    return Table(
        {
            "az": np.radians(events[f"{GEOMETRY_PREFIX}_az"].value),
            "alt": np.radians(events[f"{GEOMETRY_PREFIX}_alt"].value),
            "is_bright": events[f"{GEOMETRY_PREFIX}_average_intensity"] > BRIGHT_INTENSITY_PE,
            "energy": events[f"{ENERGY_PREFIX}_energy"].value,
            "gammaness": events[f"{GAMMANESS_PREFIX}_prediction"].value,
        }
    )


def spoilt(results: Reconstructions) -> ManualTable:
    """Compare runs that have one fault each with the same showers without it."""
    clean_gammas = _reconstruct_run(results, "clean")
    cut = gammaness_cut(clean_gammas["gammaness"].value[clean_gammas["is_bright"]])

    def count_selected(events: Table) -> str:
        return f"{np.sum(events['gammaness'] >= cut)} of {len(events)}"

    rows = []
    for name, clean_name in SPOILT_RUNS.items():
        clean = _reconstruct_run(results, clean_name)
        faulty = _reconstruct_run(results, name)[clean["is_bright"]]
        clean = clean[clean["is_bright"]]
        moved = angular_separation(faulty["az"], faulty["alt"], clean["az"], clean["alt"])
        energy_ratio = np.nanmedian(faulty["energy"].value / clean["energy"].value)
        rows.append(
            [
                name.replace("_", " "),
                f"{containment_68(np.degrees(moved.value)):.3f}",
                f"{energy_ratio:.3f}",
                count_selected(faulty),
                count_selected(clean),
            ]
        )
    stray_light = count_selected(_reconstruct_run(results, "stray_light"))
    rows.append(["stray light, no showers", NO_VALUE, NO_VALUE, stray_light, NO_VALUE])
    header = [
        "Run",
        "Change of direction (68 %) / deg",
        "Energy, relative to the clean run",
        "Selected",
        "… in the clean run",
    ]
    return ManualTable(header, rows)


def robustness(results: Reconstructions) -> ManualTable:
    """Try broken pixels, and a reduced optical efficiency with and without declaring it.

    To declare it means to set the trait ``optical_efficiency``. The broken pixels are always
    declared.
    """
    rng = np.random.default_rng(0)
    n_broken = round(BROKEN_FRACTION * HESS1.n_pixels)
    broken_pixels = [
        ["id", tel_id, rng.choice(HESS1.n_pixels, n_broken, replace=False).tolist()]
        for tel_id in (1, 2, 3, 4)
    ]
    dim_file = results.redrawn_ideal_file(GAMMAS, REDUCED_EFFICIENCY, noise=True)

    rows = []
    for model in CONFIGS:
        nominal = results.ideal(GAMMAS, model).where_finite([THETA])
        broken = results.ideal(GAMMAS, model, broken_pixels=broken_pixels).where_finite([THETA])
        declared = results.of_file(dim_file, model, optical_efficiency=REDUCED_EFFICIENCY)
        undeclared = results.of_file(dim_file, model)
        rows.append(
            [
                model,
                f"{len(broken) / len(nominal):.3f}",
                f"{angular_resolution(broken) / angular_resolution(nominal):.2f}",
                cell(energy_bias, declared),
                cell(energy_bias, undeclared),
            ]
        )
    header = [
        "Model",
        "20 % broken: valid events, relative",
        "Angular resolution, relative",
        "70 % optical efficiency: energy bias, declared",
        "Not declared",
    ]
    return ManualTable(header, rows)
