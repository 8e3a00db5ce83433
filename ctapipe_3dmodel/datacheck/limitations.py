"""List what the full check has not measured: by its nature, or for lack of data in these runs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..engine.engine import Engine
from .cosmic_ray_reference import load_cosmic_ray_reference
from .findings import Finding
from .full_check import CheckMeasurements


class _Requirement(NamedTuple):
    #: What a user calls the quantity.
    label: str
    #: The data that the measurement needs.
    needs: str


#: The requirement of each quantity that may stay unmeasured. The quantity ``pointing_altitude``
#: stands for the whole alignment, which is one fit.
_REQUIREMENTS = {
    "pointing_altitude": _Requirement(
        "mispointing and camera rotation", "a few hundred stereo events with that telescope"
    ),
    "light_yield": _Requirement(
        "optical efficiency",
        "a few hundred stereo events with a telescope of the same type, or a calibration that "
        "was made for both types",
    ),
    "time_scale": _Requirement(
        "time scale", "a few hundred stereo events, with a peak time for each pixel"
    ),
    "delay_rms": _Requirement("pixel delays", "peak times, and a few bright images in every pixel"),
    "gain_rms": _Requirement("pixel gains", "a few bright images in every pixel"),
    "blur": _Requirement(
        "optical PSF",
        "a few hundred events with the same NSB and charge extractor as the calibration's protons",
    ),
}
#: The quantities that can be measured without a second telescope.
_SINGLE_TELESCOPE_QUANTITIES = ("delay_rms", "gain_rms", "blur")
#: With a larger error, a fault that matters may not be flagged. These are chosen values, in
#: degrees for the mispointing, and about two thirds of the smallest fault that is flagged.
_MAX_ERRORS = {"pointing_altitude": 0.02, "pointing_azimuth": 0.02, "light_yield": 0.06}

_SINGLE_TELESCOPE_LIMIT = (
    "With a single telescope, the mispointing, the camera rotation, the optical efficiency and "
    "the time scale cannot be measured."
)
_COMMON_FAULTS_LIMIT = (
    "Cosmic rays only compare the telescopes with each other. A mispointing of all telescopes "
    "must be measured with stars or a known source, and a common loss of optical efficiency with "
    "muon rings."
)
_TWO_TELESCOPES_LIMIT = (
    "With two telescopes, only the mispointing across their baseline is measured, and either "
    "telescope may be the faulty one. The correction is shared between them."
)
_CONVERGENT_POINTING_LIMIT = (
    "If all telescopes point slightly towards the centre of the array, or away from it, only the "
    "apparent height of the showers changes. Such a mispointing is not measured."
)


class Limitations(NamedTuple):
    """What a check has not measured."""

    #: One or two sentences for each limitation.
    messages: list[str]
    #: Whether the runs were sufficient for all that the array and its calibration allow. It is
    #: never true if fewer than two telescopes are left after the exclusions.
    complete: bool


def list_limitations(measurements: CheckMeasurements, engine: Engine) -> Limitations:
    """List the limitations of a check.

    Parameters
    ----------
    measurements
        The result of the check. Its excluded telescopes are ignored.
    engine
        The engine with which the runs were fitted.

    Returns
    -------
    Limitations
        First those of the method and the calibration, then those of these runs.
    """
    is_excluded = [bool(telescope.excluded) for telescope in measurements.corrections.telescopes]
    findings = [finding for finding in measurements.findings if not is_excluded[finding.telescope]]
    n_telescopes = is_excluded.count(False)

    measurable = list(_REQUIREMENTS)
    if n_telescopes < 2:
        method_limits = [_SINGLE_TELESCOPE_LIMIT]
        measurable = list(_SINGLE_TELESCOPE_QUANTITIES)
    elif n_telescopes == 2:
        method_limits = [_COMMON_FAULTS_LIMIT, _TWO_TELESCOPES_LIMIT]
    else:
        method_limits = [_COMMON_FAULTS_LIMIT, _CONVERGENT_POINTING_LIMIT]
    if not load_cosmic_ray_reference(engine).has_roughness().any():
        measurable.remove("blur")
        method_limits.append(
            f"{engine.estimator.calibration.name} holds no cosmic-ray reference for this array, so "
            "the optical PSF is not checked. ctapipe-3dmodel-calibrate stores a reference if it "
            "is given protons."
        )

    run_limits = _describe_unmeasured(findings, measurable, engine.tel_ids)
    # With two telescopes, the pointing along the baseline has a large error in any run.
    if n_telescopes > 2:
        run_limits += _describe_low_statistics(findings)
    return Limitations(method_limits + run_limits, complete=n_telescopes > 1 and not run_limits)


def _describe_unmeasured(
    findings: Sequence[Finding], quantities: Sequence[str], tel_ids: np.ndarray
) -> list[str]:
    """Return a message for each of the quantities that is NaN for some telescope."""
    messages = []
    for quantity in quantities:
        unmeasured_ids = [
            str(tel_ids[finding.telescope])
            for finding in findings
            if finding.quantity == quantity and np.isnan(finding.value)
        ]
        if unmeasured_ids:
            requirement = _REQUIREMENTS[quantity]
            noun = "telescope" if len(unmeasured_ids) == 1 else "telescopes"
            messages.append(
                f"Not measured: the {requirement.label} of {noun} {', '.join(unmeasured_ids)}. "
                f"The measurement needs {requirement.needs}."
            )
    return messages


def _describe_low_statistics(findings: Sequence[Finding]) -> list[str]:
    """Return a message if any error exceeds its entry in `_MAX_ERRORS`."""
    error_ratios = [
        finding.error / _MAX_ERRORS[finding.quantity]
        for finding in findings
        if finding.quantity in _MAX_ERRORS
    ]
    worst_ratio = np.nanmax([0, *error_ratios])
    if worst_ratio <= 1:
        return []
    # A statistical error falls with the square root of the number of events.
    event_factor = np.ceil(worst_ratio**2)
    return [
        "The runs are too short to rule out a mispointing or a wrong optical efficiency. That "
        f"needs about {event_factor:.0f} times as many events."
    ]
