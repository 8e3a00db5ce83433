"""The text with which ``ctapipe-3dmodel-calibrate`` describes the calibration that it has made."""

from typing import Any

import numpy as np

from ..calibration.contents import Calibration
from ..calibration.match import telescope_type_indices
from ..calibration.scope import Instrument
from ..io.html_page import format_with_error
from .omega_limits import PAPER_GAMMA_EFFICIENCY

#: The label of each figure of merit, in the order in which they are printed.
_FIGURE_LABELS = {
    "r68_deg": "angular resolution (68 % containment) / deg",
    "direction_coverage": "coverage of the 68 % direction uncertainty",
    "energy_resolution": "energy resolution",
    "energy_bias": "energy bias",
    "energy_coverage": "coverage of the 68 % energy uncertainty",
    "one_minus_auc": "gamma/hadron separation (1 - AUC)",
}
#: Characters in the column of the labels.
_LABEL_WIDTH = 2 + max(map(len, _FIGURE_LABELS.values()))
#: A calibration's range of zenith angles is narrow below this width, in degrees. That is a chosen
#: span of 5° in the simulations, plus the margin of 3° that the range has on either side.
_NARROW_ZENITH_RANGE_DEG = 11.0
#: Converts a squared angle from rad² to mrad².
_MRAD2_PER_RAD2 = 1e6


def format_report(calibration: Calibration) -> str:
    """Describe a calibration's performance, its telescopes and its range of zenith angles.

    Parameters
    ----------
    calibration
        A calibration with a report.

    Returns
    -------
    str
        Several lines of plain text. The report's warnings are not among them.
    """
    lines = _describe_performance(calibration.report)
    if calibration.light is not None:
        lines += _describe_telescope_types(calibration.instrument)
    if limits := calibration.report.get("omega_limits"):
        lines.append(_describe_omega_limits(limits))

    lowest, highest = calibration.range.zenith_deg
    validity = f"The calibration is valid for zenith angles from {lowest:.0f}° to {highest:.0f}°."
    if highest - lowest < _NARROW_ZENITH_RANGE_DEG:
        validity += " For other zenith angles, add simulations there."
    return "\n".join([*lines, validity])


def _describe_performance(report: dict[str, Any]) -> list[str]:
    figures = report.get("held_out")
    if not figures:
        return ["Too few showers could be held out to measure the performance of this calibration."]

    lines = [
        f"Performance on {figures['showers']} held-out gamma-ray showers, with bootstrap errors "
        f"(energy resolution and bias above {figures['energies_from_tev']:.2g} TeV):"
    ]
    pretrained_figures = report.get("held_out_at_start", {})
    for name, label in _FIGURE_LABELS.items():
        if name not in figures:
            continue
        line = f"  {label:<{_LABEL_WIDTH}}{format_with_error(*figures[name])}"
        if name in pretrained_figures:
            line += f"  (before fine-tuning: {format_with_error(*pretrained_figures[name])})"
        lines.append(line)
    return lines


def _describe_telescope_types(instrument: Instrument) -> list[str]:
    telescope_types = telescope_type_indices(instrument)
    _, first_of_type, counts = np.unique(telescope_types, return_index=True, return_counts=True)
    lines = []
    for first, count in zip(first_of_type, counts, strict=True):
        telescope = instrument.telescopes[first]
        response = telescope.response
        configured_variance = _MRAD2_PER_RAD2 * telescope.settings["optical_blur"] ** 2
        psf_width = max(configured_variance + response["extra_blur2"], 0) ** 0.5
        threshold = response["trigger_level"]
        trigger = f"{threshold:.0f} p.e." if threshold else "not determined"
        noun = "telescope" if count == 1 else "telescopes"
        lines.append(
            f"{count} {noun} of {telescope.mirror_area_m2:.0f} m² and {telescope.n_pixels} pixels: "
            f"relative optical efficiency {response['light_yield']:.2f}, "
            f"optical PSF {psf_width:.2f} mrad, "
            f"pedestal width {response['typical_width']:.2f} p.e., "
            f"time resolution {response['time_floor']:.2f} ns, "
            f"trigger threshold {trigger}"
        )
    return lines


def _describe_omega_limits(limits: dict[str, float]) -> str:
    return (
        f"The gamma efficiency is {limits['share_kept_now']:.0%} with the configured limits on ω, "
        f"and {limits['share_physical']:.0%} with the depth condition alone. With "
        f"omega_min: {limits['omega_min']} and omega_max: {limits['omega_max']} it is "
        f"{limits['share_kept']:.0%}; the paper has {PAPER_GAMMA_EFFICIENCY:.0%}."
    )
