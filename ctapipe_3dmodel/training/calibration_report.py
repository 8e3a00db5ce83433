"""What a calibration says of itself: its figures on held-out showers, and its sample's limits."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..calibration.calibration_file import Calibration
from ..calibration.match import telescope_type_indices
from ..core.numerics.neural_network import Features
from ..core.paper.gamma_cuts import GammaCuts
from ..io.html_page import format_with_error
from ..performance.event_sample import EventSample
from ..performance.statistics import bootstrap, half_central_68, has_enough_events, one_minus_auc
from .training_events import count_showers

#: The paper's ε_s for two or more telescopes, from its third table.
PAPERS_SHARE = 0.86
#: With fewer showers the figures fall clearly short of a large sample's.
_FEW_GAMMAS, _FEW_PROTONS = 150, 250
#: A sample is narrow within these spans: a factor in energy, and degrees of offset and zenith.
_ENERGY_SPAN, _OFFSET_SPAN, _ZENITH_SPAN = 30.0, 0.5, 5.0
#: Energy figures leave out this share of the lowest energies, where the trigger selects.
_THRESHOLD = 0.4
_LABELS = {
    "r68_deg": "68 % radius / deg",
    "direction_coverage": "direction covered (0.68 is right)",
    "energy_resolution": "energy resolution",
    "energy_bias": "energy bias",
    "energy_coverage": "energy covered (0.68 is right)",
    "one_minus_auc": "1 - AUC",
}


def is_held_out(showers: np.ndarray) -> np.ndarray:
    """Tell which showers are in the quarter that the figures are measured on."""
    return (showers % 1_000_003 * 0.6180339887 % 1) < 0.25


def held_out_figures(gammas: Features, protons: Features | None) -> dict[str, Any]:
    """Return each figure with its error, from events as they were recorded."""
    names = "shower", "true_log_energy", "theta", "radius", "energy_miss", "energy_spread"
    sample = EventSample({name: gammas[name] for name in names})
    if not has_enough_events(sample):
        return {}
    least = np.quantile(sample["true_log_energy"], _THRESHOLD)

    def errors(own: EventSample) -> np.ndarray:
        return -own["energy_miss"][own["true_log_energy"] >= least]

    statistics: dict[str, Callable[[EventSample], Any]] = {
        "r68_deg": lambda s: np.degrees(np.quantile(s["theta"], 0.68)),
        "direction_coverage": lambda s: np.mean(s["theta"] < s["radius"]),
        "energy_resolution": lambda s: half_central_68(errors(s)),
        "energy_bias": lambda s: np.median(errors(s)),
        "energy_coverage": lambda s: np.mean(np.abs(s["energy_miss"]) < s["energy_spread"]),
    }
    found = {name: bootstrap(statistic, [sample], 100) for name, statistic in statistics.items()}
    if protons is not None and np.isfinite(protons["gammaness"]).sum() >= 20:
        pair = [
            EventSample({k: own[k] for k in ("shower", "gammaness")}) for own in (gammas, protons)
        ]
        found["one_minus_auc"] = bootstrap(
            lambda g, p: one_minus_auc(g["gammaness"], p["gammaness"]), pair, 100
        )
    return {
        "showers": len(np.unique(sample["shower"])),
        "energies_from_tev": float(np.exp(least)),
        **{name: np.nan_to_num(pair).tolist() for name, pair in found.items()},
    }


def omega_limits(gammas: Features, cuts: GammaCuts) -> dict[str, float]:
    """Return limits on ω, in the published ratio, that keep the paper's share of gamma rays."""
    published, omega = GammaCuts(), gammas["omega"][gammas["physical"]]

    def kept(low: Any, high: Any) -> Any:
        return ((low < omega[:, None]) & (omega[:, None] < high)).sum(0) / len(gammas["omega"])

    factors = np.geomspace(0.5, 3, 200)
    shares = kept(factors * published.omega_min, factors * published.omega_max)
    # Where that ratio is too narrow, the lower limit stays at its best and the upper one rises.
    low = factors[min(np.argmax(shares), np.argmax(np.append(shares, 1) >= PAPERS_SHARE))]
    highs = published.omega_max * np.geomspace(low, 2 * low, 200)
    low = (
        min(low, 1.0) * published.omega_min
        if shares.max() < PAPERS_SHARE
        else low * published.omega_min
    )
    shares = kept(low, highs)
    best = int(np.argmax(shares >= min(PAPERS_SHARE, shares.max() - 0.01)))
    return {
        "omega_min": float(f"{low:.3g}"),
        "omega_max": float(f"{highs[best]:.3g}"),
        "share_kept": float(shares[best]),
        "share_kept_now": float(kept(cuts.omega_min, cuts.omega_max)[0]),
        "share_physical": float(gammas["physical"].mean()),
    }


def statistics_warnings(gammas: Features, protons: Features | None, model: str) -> list[str]:
    """Return a warning for each way in which the sample is too small or too narrow."""
    n_gammas, out = count_showers(gammas), []
    if n_gammas < _FEW_GAMMAS:
        out.append(
            f"Only {n_gammas} gamma-ray showers were reconstructed, so the figures are rough and "
            f"the calibration stays near its start. Give {_FEW_GAMMAS - n_gammas} more at least."
        )
    n_protons = count_showers(protons)
    if model == "refined" and n_protons < _FEW_PROTONS:
        out.append(
            f"With {n_protons} proton showers, the gammaness rests mostly on the calibration that "
            f"this one started from. Give {_FEW_PROTONS - n_protons} more at least, with --proton."
        )
    low, high = np.exp(np.quantile(gammas["true_log_energy"], [0.005, 0.995]))
    if high < _ENERGY_SPAN * low:
        out.append(
            f"The gamma rays span only {low:.3g} to {high:.3g} TeV, and energies are drawn towards "
            "that range. Simulate a power law over two decades or more."
        )
    if np.degrees(np.ptp(gammas["true_offset"])) < _OFFSET_SPAN:
        out.append(
            "All gamma rays lie at one offset in the field of view, and the calibration may not "
            "hold for other sources. Simulate diffuse gamma rays."
        )
    return out


def _telescope_lines(calibration: Calibration) -> Sequence[str]:
    kinds, lines = telescope_type_indices(calibration.instrument), []
    for kind, first in enumerate(np.unique(kinds, return_index=True)[1]):
        telescope = calibration.instrument.telescopes[first]
        own, trigger = telescope.response, telescope.response["trigger_level"]
        blur = max(1e6 * telescope.settings["optical_blur"] ** 2 + own["extra_blur2"], 0) ** 0.5
        lines.append(
            f"{np.sum(kinds == kind)} telescopes of {telescope.mirror_area_m2:.0f} m² and "
            f"{telescope.n_pixels} pixels: light yield {own['light_yield']:.2f}, blur {blur:.2f} "
            f"mrad, pedestal width {own['typical_width']:.2f} p.e., time resolution "
            f"{own['time_floor']:.2f} ns, trigger "
            + (f"at {trigger:.0f} p.e." if trigger else "not learned")
        )
    return lines


def report_text(calibration: Calibration) -> str:
    """Return the lines that ``ctapipe-3dmodel-calibrate`` ends with, but for the warnings."""
    report = calibration.report
    own, start = report.get("held_out", {}), report.get("held_out_at_start", {})
    lines = ["Too few showers could be held out to measure this calibration."]
    if own:
        lines = [
            f"On {own['showers']} held-out gamma-ray showers (energies above "
            f"{own['energies_from_tev']:.2g} TeV), with errors by shower:"
        ]
    for name in (name for name in _LABELS if name in own):
        before = f"  (at the start: {format_with_error(*start[name])})" if name in start else ""
        lines.append(f"  {_LABELS[name]:<36}{format_with_error(*own[name])}{before}")
    if calibration.light is not None:
        lines += _telescope_lines(calibration)
    if limits := report.get("omega_limits"):
        lines.append(
            "The limits on ω keep {share_kept_now:.0%} of the reconstructed gamma rays, and the "
            "depth condition alone {share_physical:.0%}. omega_min: {omega_min} and omega_max: "
            "{omega_max} keep {share_kept:.0%}".format(**limits)
            + f", against the paper's {PAPERS_SHARE:.0%}."
        )
    low, high = calibration.range.zenith_deg
    narrow = " For others, add simulations there." * (high - low < 6 + _ZENITH_SPAN)
    lines.append(f"It holds for zenith angles from {low:.0f}° to {high:.0f}°.{narrow}")
    return "\n".join(lines)
