"""Score DL2 files against the Monte Carlo truth and against ctapipe's own reconstructors.

The results of ctapipe's reconstructors, the "peers", come from a table with one row for each
event. The reference events are those that HillasReconstructor reconstructs, or, for a single
telescope, the disp random forest. A reference event that the 3D model leaves invalid counts as
infinitely wrong, so dropping hard events never improves a comparison with the peers. The coverage,
the shape efficiency and the figures of ω or with the paper's cuts count only valid events. Events
are not weighted.

ω is the paper's reduced width, and the shape cuts are the paper's selection of gamma rays. In the
names of the figures, r68 is the angular resolution (68 % containment radius).
"""

import argparse
import json
import warnings
from pathlib import Path

import numpy as np
from astropy.coordinates import angular_separation
from astropy.table import Table, join
from ctapipe.io import TableLoader
from scipy.stats import mannwhitneyu

Figures = dict[str, float]

GEOMETRY = "ShowerModel3DReconstructor"
ENERGY = "ShowerModel3DEnergy"
GAMMANESS = "ShowerModel3DGammaness_prediction"

#: The ranges of true energy in which the angular resolution is compared.
ENERGY_BANDS_TEV = {"all": (0, np.inf), "low": (0, 0.3), "mid": (0.3, 1.5), "high": (1.5, np.inf)}
#: The energy is scored above this. Below it, the trigger selects upward fluctuations.
MIN_ENERGY_TEV = 0.3
#: The share of gamma rays that passes the cut on the gammaness.
GAMMA_EFFICIENCY = 0.8
#: The paper's cut on the angle from the source, in degrees.
PAPER_THETA_CUT_DEG = 0.1
#: `score_change` compares events above this mean image intensity, in p.e.
MIN_COMPARED_INTENSITY_PE = 100

# The values that stand in for an invalid result. Each is worse than any valid one.
INVALID_THETA_DEG = 180
INVALID_CORE_M = 1e9
INVALID_ENERGY_TEV = 1e9
INVALID_GAMMANESS = -1


def read_events(path: Path, peers_path: Path | None = None) -> Table:
    """Return a file's events with the peers' results and the boolean column ``reference``."""
    with warnings.catch_warnings(action="ignore"), TableLoader(path) as loader:
        events = loader.read_subarray_events()
    events.meta.clear()
    if peers_path is None:
        events["reference"] = False
        return events

    peers = Table.read(peers_path, mask_invalid=False)
    events = join(events, peers, keys=["obs_id", "event_id"], join_type="left")
    events["reference"] = np.ma.filled(events["hillas_valid"], False)
    if not events["reference"].any():
        events["reference"] = np.isfinite(column_values(events, "disp_theta"))
    return events


def column_values(events: Table, name: str, invalid: float = np.nan) -> np.ndarray:
    """Return a column as floats, with ``invalid`` in place of missing and non-finite values."""
    values = np.asarray(np.ma.filled(events[name], np.nan), float)
    return np.where(np.isfinite(values), values, invalid)


def containment_68(values: np.ndarray) -> float:
    """Return the 68 % quantile, or NaN if there are no values."""
    if len(values) == 0:
        return np.nan
    return np.quantile(values, 0.68, method="higher")


def half_width_68(values: np.ndarray) -> float:
    """Return half the width of the central 68 % interval, or NaN if there are no values."""
    if len(values) == 0:
        return np.nan
    lower, upper = np.quantile(values, [0.16, 0.84], method="higher")
    return (upper - lower) / 2


def _is_valid(events: Table) -> np.ndarray:
    return np.array(events[f"{GEOMETRY}_is_valid"])


def _passes_shape_cuts(events: Table) -> np.ndarray:
    return _is_valid(events) & np.array(events[f"{GEOMETRY}_is_gamma_like"])


def _multiplicity(events: Table) -> np.ndarray:
    return events["tels_with_trigger"].sum(axis=1)


def _theta_deg(events: Table) -> np.ndarray:
    """Return the angle between the reconstructed and the true direction; 180° if invalid."""
    separation = angular_separation(
        events["true_az"].quantity,
        events["true_alt"].quantity,
        events[f"{GEOMETRY}_az"].quantity,
        events[f"{GEOMETRY}_alt"].quantity,
    )
    theta = np.nan_to_num(separation.to_value("deg"), nan=INVALID_THETA_DEG)
    return np.where(_is_valid(events), theta, INVALID_THETA_DEG)


def _is_within_uncertainty(events: Table) -> np.ndarray:
    return _theta_deg(events) < column_values(events, f"{GEOMETRY}_ang_distance_uncert")


def _core_error_m(events: Table) -> np.ndarray:
    core_x = column_values(events, f"{GEOMETRY}_core_x", INVALID_CORE_M)
    core_y = column_values(events, f"{GEOMETRY}_core_y", INVALID_CORE_M)
    error_x = core_x - column_values(events, "true_core_x")
    error_y = core_y - column_values(events, "true_core_y")
    return np.hypot(error_x, error_y)


def _score_geometry(gammas: Table) -> Figures:
    """Return the figures of direction and ω that need no peers."""
    is_valid = _is_valid(gammas)
    is_physical = is_valid & np.array(gammas[f"{GEOMETRY}_is_physical"])
    omega_1e3 = 1e3 * column_values(gammas, f"{GEOMETRY}_omega")[is_physical]
    return {
        "n_events": len(gammas),
        "valid_fraction": is_valid.mean(),
        "shape_efficiency": _passes_shape_cuts(gammas).sum() / is_valid.sum(),
        "omega_median_1e3": np.median(omega_1e3),
        "omega_spread_1e3": half_width_68(omega_1e3),
        "r68_4tel_deg": containment_68(_theta_deg(gammas)[_multiplicity(gammas) >= 4]),
        "direction_coverage": _is_within_uncertainty(gammas)[is_valid].mean(),
    }


def _score_geometry_against_peers(reference: Table) -> Figures:
    """Return the angular and core resolution of the reference events, relative to the peers'."""
    theta = _theta_deg(reference)
    hillas_theta = column_values(reference, "hillas_theta")
    disp_theta = column_values(reference, "disp_theta", INVALID_THETA_DEG)
    true_energy = column_values(reference, "true_energy")

    figures = {"r68_deg": containment_68(theta)}
    for band, (lowest, highest) in ENERGY_BANDS_TEV.items():
        in_band = (true_energy >= lowest) & (true_energy < highest)
        resolution = containment_68(theta[in_band])
        figures[f"r68_over_hillas_{band}"] = resolution / containment_68(hillas_theta[in_band])
        figures[f"r68_over_disp_{band}"] = resolution / containment_68(disp_theta[in_band])
    hillas_core_resolution = containment_68(column_values(reference, "hillas_core_error"))
    figures["core68_over_hillas"] = (
        containment_68(_core_error_m(reference)) / hillas_core_resolution
    )
    return figures


def _score_energy(gammas: Table) -> Figures:
    """Return the resolution and the bias of ln(E / E_true)."""
    true_energy = column_values(gammas, "true_energy")
    energy = column_values(gammas, f"{ENERGY}_energy", INVALID_ENERGY_TEV)
    energy = np.where(gammas[f"{ENERGY}_is_valid"], energy, INVALID_ENERGY_TEV)
    error = np.log(energy / true_energy)
    above_threshold = true_energy >= MIN_ENERGY_TEV

    near_source = _theta_deg(gammas) < PAPER_THETA_CUT_DEG
    passes_paper_cuts = above_threshold & _passes_shape_cuts(gammas) & near_source
    figures = {
        "energy_resolution_paper_cuts": half_width_68(error[passes_paper_cuts]),
        "energy_bias_paper_cuts": np.median(error[passes_paper_cuts]),
    }
    if gammas["reference"].any():
        compared = above_threshold & np.array(gammas["reference"])
        forest_energy = column_values(gammas, "forest_energy", INVALID_ENERGY_TEV)
        forest_resolution = half_width_68(np.log(forest_energy / true_energy)[compared])
        resolution = half_width_68(error[compared])
        figures["energy_resolution"] = resolution
        figures["energy_bias"] = np.median(error[compared])
        figures["energy_resolution_over_forest"] = resolution / forest_resolution
    return figures


def _gammaness(events: Table, column: str = GAMMANESS) -> np.ndarray:
    return column_values(events, column, INVALID_GAMMANESS)


def _gammaness_cut(gammas: Table, column: str = GAMMANESS) -> float:
    return np.quantile(_gammaness(gammas, column), 1 - GAMMA_EFFICIENCY)


def _proton_efficiency(gammas: Table, protons: Table, column: str) -> float:
    return np.mean(_gammaness(protons, column) >= _gammaness_cut(gammas, column))


def _one_minus_auc(gammas: Table, protons: Table, column: str) -> float:
    """Return the share of pairs in which the proton has a higher gammaness than the gamma ray."""
    n_wrong_pairs = mannwhitneyu(_gammaness(protons, column), _gammaness(gammas, column)).statistic
    return n_wrong_pairs / (len(gammas) * len(protons))


def _score_separation(gammas: Table, protons: Table) -> Figures:
    """Return the figures of the gamma/hadron separation."""
    figures = {}
    for min_multiplicity in (2, 3, 4):
        passes = _passes_shape_cuts(protons)[_multiplicity(protons) >= min_multiplicity]
        figures[f"shape_rejection_{min_multiplicity}tel_or_more"] = 1 / passes.mean()
    if GAMMANESS not in protons.colnames or not protons["reference"].any():
        return figures

    gammas = gammas[gammas["reference"]]
    protons = protons[protons["reference"]]
    statistics = {"proton_survival": _proton_efficiency, "one_minus_auc": _one_minus_auc}
    for name, statistic in statistics.items():
        value = statistic(gammas, protons, GAMMANESS)
        figures[name] = value
        figures[f"{name}_over_forest"] = value / statistic(gammas, protons, "forest_gammaness")
    return figures


def _rounded(figures: Figures) -> Figures:
    return {name: round(float(value), 4) for name, value in figures.items()}


def score(gamma_path: Path, proton_path: Path | None = None, peers: Path | None = None) -> Figures:
    """Return all figures that the files allow.

    Parameters
    ----------
    gamma_path, proton_path
        DL2 files of simulated gamma rays and protons.
    peers
        The table with the results of ctapipe's reconstructors for these events.
    """
    gammas = read_events(gamma_path, peers)
    # A figure for which the sample has no events is NaN, which needs no warning.
    with warnings.catch_warnings(action="ignore"):
        figures = _score_geometry(gammas)
        if gammas["reference"].any():
            figures |= _score_geometry_against_peers(gammas[gammas["reference"]])
        if f"{ENERGY}_energy" in gammas.colnames:
            figures |= _score_energy(gammas)
        if proton_path:
            figures |= _score_separation(gammas, read_events(proton_path, peers))
    return _rounded(figures)


def _read_compared_events(changed_path: Path, nominal_path: Path) -> tuple[Table, Table]:
    changed = read_events(changed_path)
    nominal = read_events(nominal_path)
    is_bright = column_values(nominal, f"{GEOMETRY}_average_intensity") > MIN_COMPARED_INTENSITY_PE
    is_compared = is_bright & np.array(nominal[f"{ENERGY}_is_valid"])
    return changed[is_compared], nominal[is_compared]


def score_change(
    gamma_path: Path, proton_path: Path, nominal_gamma_path: Path, nominal_proton_path: Path
) -> Figures:
    """Measure how other observing conditions or instrument faults change the results.

    The compared events have a valid energy and over 100 p.e. per image in the nominal files. One
    cut on the gammaness serves both: the one with a gamma efficiency of 80 % in the nominal files.

    Parameters
    ----------
    gamma_path, proton_path
        DL2 files under the changed conditions.
    nominal_gamma_path, nominal_proton_path
        DL2 files of the same events, in the same order, on a dark night and without faults.
    """
    gammas, nominal_gammas = _read_compared_events(gamma_path, nominal_gamma_path)
    protons, nominal_protons = _read_compared_events(proton_path, nominal_proton_path)
    cut = _gammaness_cut(nominal_gammas)

    resolution = containment_68(_theta_deg(gammas))
    nominal_resolution = containment_68(_theta_deg(nominal_gammas))
    energy = column_values(gammas, f"{ENERGY}_energy")
    nominal_energy = column_values(nominal_gammas, f"{ENERGY}_energy")
    median_omega = np.nanmedian(column_values(gammas, f"{GEOMETRY}_omega"))
    nominal_median_omega = np.nanmedian(column_values(nominal_gammas, f"{GEOMETRY}_omega"))
    figures = {
        "r68_growth": resolution / nominal_resolution,
        "energy_shift": np.nanmedian(np.log(energy / nominal_energy)),
        "energy_valid": np.mean(gammas[f"{ENERGY}_is_valid"]),
        "direction_coverage": np.mean(_is_within_uncertainty(gammas)),
        "gammas_kept": np.mean(_gammaness(gammas) >= cut),
        "protons_kept": np.mean(_gammaness(protons) >= cut),
        "protons_kept_dark": np.mean(_gammaness(nominal_protons) >= cut),
        "omega_ratio": median_omega / nominal_median_omega,
    }
    return _rounded(figures)


def main() -> None:
    """Print the figures as JSON."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("gammas", type=Path, help="DL2 file of simulated gamma rays")
    parser.add_argument("protons", type=Path, nargs="?", help="DL2 file of simulated protons")
    parser.add_argument("--peers", type=Path, help="results of ctapipe's reconstructors")
    parser.add_argument(
        "--dark",
        type=Path,
        nargs=2,
        metavar=("GAMMAS", "PROTONS"),
        help="compare both files with these, of the same events under nominal conditions",
    )
    args = parser.parse_args()
    if args.dark:
        figures = score_change(args.gammas, args.protons, *args.dark)
    else:
        figures = score(args.gammas, args.protons, args.peers)
    print(json.dumps(figures, indent=1))


if __name__ == "__main__":
    main()
