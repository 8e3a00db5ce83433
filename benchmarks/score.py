"""Score a DL2 file against the truth and against ctapipe's own reconstructors.

"Reference" events are those that HillasReconstructor reconstructs (for a single telescope,
the disp forest), as listed in the peers table. One that we leave invalid counts as infinitely
wrong, so dropping hard events never improves a figure. Events are not weighted.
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

GEOMETRY = "ShowerModel3DReconstructor_"
ENERGY = "ShowerModel3DEnergy_"
GAMMANESS = "ShowerModel3DGammaness_prediction"
Figures = dict[str, float]
BANDS_TEV = {"all": (0, np.inf), "low": (0, 0.3), "mid": (0.3, 1.5), "high": (1.5, np.inf)}
ENERGY_FROM_TEV = 0.3  # below it the trigger selects upward fluctuations
GAMMA_EFFICIENCY = 0.8


def read(path: Path, peers: Path | None) -> Table:
    """Return a file's events beside the peers' results, if there are any."""
    with warnings.catch_warnings(action="ignore"), TableLoader(path) as loader:
        events = loader.read_subarray_events()
    events.meta.clear()
    if peers is None:
        events["reference"] = False
        return events
    events = join(events, Table.read(peers, mask_invalid=False), ["obs_id", "event_id"], "left")
    events["reference"] = np.ma.filled(events["hillas_valid"], False)
    if not events["reference"].any():
        events["reference"] = np.isfinite(values(events, "disp_theta"))
    return events


def values(events: Table, name: str, otherwise: float = np.nan) -> np.ndarray:
    """Return a column, with a stand-in where it has no finite value."""
    column = np.asarray(np.ma.filled(events[name], np.nan), float)
    return np.where(np.isfinite(column), column, otherwise)


def q68(x: np.ndarray) -> float:
    """Return the 68 % quantile."""
    return np.quantile(x, 0.68, method="higher") if len(x) else np.nan


def spread(x: np.ndarray) -> float:
    """Return half the width of the central 68 %."""
    return np.ptp(np.quantile(x, [0.16, 0.84], method="higher")) / 2 if len(x) else np.nan


def score_gammas(events: Table) -> Figures:
    """Return the figures of direction, core, energy and ω."""
    valid, reference = np.array(events[GEOMETRY + "is_valid"]), np.array(events["reference"])
    selected = valid & np.array(events[GEOMETRY + "is_gamma_like"])
    true_energy = values(events, "true_energy")
    angles = (
        events[name].quantity for name in ("true_az", "true_alt", GEOMETRY + "az", GEOMETRY + "alt")
    )
    theta = np.where(
        valid, np.nan_to_num(angular_separation(*angles).to_value("deg"), nan=180), 180
    )
    core = np.hypot(
        *(
            values(events, GEOMETRY + c, 1e9) - values(events, "true_" + c)
            for c in ("core_x", "core_y")
        )
    )
    omega = (
        1e3 * values(events, GEOMETRY + "omega")[valid & np.array(events[GEOMETRY + "is_physical"])]
    )
    out = {
        "n_events": len(events),
        "valid_fraction": valid.mean(),
        "shape_efficiency": selected.sum() / valid.sum(),
        "omega_median_1e3": np.median(omega),
        "omega_spread_1e3": spread(omega),
        "r68_4tel_deg": q68(theta[events["tels_with_trigger"].sum(axis=1) >= 4]),
        "direction_coverage": np.mean(
            theta[valid] < values(events, GEOMETRY + "ang_distance_uncert")[valid]
        ),
    }
    if reference.any():
        out["r68_deg"] = q68(theta[reference])
        for band, (low, high) in BANDS_TEV.items():
            chosen = reference & (true_energy >= low) & (true_energy < high)
            out[f"r68_over_hillas_{band}"] = q68(theta[chosen]) / q68(
                values(events, "hillas_theta")[chosen]
            )
            out[f"r68_over_disp_{band}"] = q68(theta[chosen]) / q68(
                values(events, "disp_theta", 180)[chosen]
            )
        out["core68_over_hillas"] = q68(core[reference]) / q68(
            values(events, "hillas_core_error")[reference]
        )
    if ENERGY + "energy" in events.colnames:
        energy = np.where(events[ENERGY + "is_valid"], values(events, ENERGY + "energy", 1e9), 1e9)
        error, above = np.log(energy / true_energy), true_energy >= ENERGY_FROM_TEV
        as_in_paper = above & selected & (theta < 0.1)
        out["energy_resolution_paper_cuts"] = spread(error[as_in_paper])
        out["energy_bias_paper_cuts"] = np.median(error[as_in_paper])
        if reference.any():
            forest = np.log(values(events, "forest_energy", 1e9) / true_energy)
            out["energy_resolution"] = spread(error[above & reference])
            out["energy_bias"] = np.median(error[above & reference])
            out["energy_resolution_over_forest"] = out["energy_resolution"] / spread(
                forest[above & reference]
            )
    return out


def score_protons(protons: Table, gammas: Table) -> Figures:
    """Return the figures of the separation."""

    def survival(name: str) -> float:
        signal, background = (values(t[t["reference"]], name, -1) for t in (gammas, protons))
        return np.mean(background >= np.quantile(signal, 1 - GAMMA_EFFICIENCY))

    def one_minus_auc(name: str) -> float:
        """Return the share of pairs in which the proton outranks the gamma ray."""
        signal, background = (values(t[t["reference"]], name, -1) for t in (gammas, protons))
        return mannwhitneyu(background, signal).statistic / (len(signal) * len(background))

    selected = np.array(protons[GEOMETRY + "is_valid"] & protons[GEOMETRY + "is_gamma_like"])
    multiplicity = protons["tels_with_trigger"].sum(axis=1)
    out = {
        f"shape_rejection_{n}tel_or_more": 1 / selected[multiplicity >= n].mean() for n in (2, 3, 4)
    }
    if GAMMANESS in protons.colnames and protons["reference"].any():
        out["proton_survival"] = survival(GAMMANESS)
        out["proton_survival_over_forest"] = survival(GAMMANESS) / survival("forest_gammaness")
        out["one_minus_auc"] = one_minus_auc(GAMMANESS)
        out["one_minus_auc_over_forest"] = one_minus_auc(GAMMANESS) / one_minus_auc(
            "forest_gammaness"
        )
    return out


def score_change(gammas: Path, protons: Path, dark_gammas: Path, dark_protons: Path) -> Figures:
    """Set the DL2 files of other conditions against those of the same showers on a dark night.

    The compared events have a valid energy on the dark night, with over 100 p.e. an image. One
    gammaness cut serves both: the one that keeps 80 % of those gamma rays on the dark night.
    """

    def compared(path: Path, dark_path: Path) -> tuple[Table, Table]:
        other, dark = (read(p, None) for p in (path, dark_path))
        chosen = np.array(dark[ENERGY + "is_valid"]) & (
            values(dark, GEOMETRY + "average_intensity") > 100
        )
        return other[chosen], dark[chosen]

    def r68(events: Table) -> float:
        angles = (
            events[name].quantity
            for name in ("true_az", "true_alt", GEOMETRY + "az", GEOMETRY + "alt")
        )
        return q68(np.nan_to_num(angular_separation(*angles).to_value("deg"), nan=180))

    (other, dark), (other_protons, dark_protons) = (
        compared(gammas, dark_gammas),
        compared(protons, dark_protons),
    )
    cut = np.quantile(values(dark, GAMMANESS, -1), 1 - GAMMA_EFFICIENCY)
    angles = (
        other[name].quantity for name in ("true_az", "true_alt", GEOMETRY + "az", GEOMETRY + "alt")
    )
    out = {
        "r68_growth": r68(other) / r68(dark),
        "energy_shift": np.nanmedian(
            np.log(values(other, ENERGY + "energy") / values(dark, ENERGY + "energy"))
        ),
        "energy_valid": np.mean(other[ENERGY + "is_valid"]),
        "direction_coverage": np.mean(
            angular_separation(*angles).to_value("deg")
            < values(other, GEOMETRY + "ang_distance_uncert")
        ),
        "gammas_kept": np.mean(values(other, GAMMANESS, -1) >= cut),
        "protons_kept": np.mean(values(other_protons, GAMMANESS, -1) >= cut),
        "protons_kept_dark": np.mean(values(dark_protons, GAMMANESS, -1) >= cut),
        "omega_ratio": np.nanmedian(values(other, GEOMETRY + "omega"))
        / np.nanmedian(values(dark, GEOMETRY + "omega")),
    }
    return {name: round(float(value), 4) for name, value in out.items()}


def score(gamma_path: Path, proton_path: Path | None = None, peers: Path | None = None) -> Figures:
    """Return all figures that the files allow."""
    gammas = read(gamma_path, peers)
    with warnings.catch_warnings(action="ignore"):  # a figure that the sample cannot give is NaN
        out = score_gammas(gammas)
        if proton_path:
            out |= score_protons(read(proton_path, peers), gammas)
    return {name: round(float(value), 4) for name, value in out.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("gammas", help="DL2 file of simulated gamma rays")
    parser.add_argument("protons", nargs="?", help="DL2 file of simulated protons")
    parser.add_argument("--peers", help="results of ctapipe's reconstructors")
    parser.add_argument(
        "--dark",
        nargs=2,
        help="score other conditions against these DL2 files of gamma rays and protons",
    )
    args = parser.parse_args()
    figures = (
        score_change(args.gammas, args.protons, *args.dark)
        if args.dark
        else score(args.gammas, args.protons, args.peers)
    )
    print(json.dumps(figures, indent=1))
