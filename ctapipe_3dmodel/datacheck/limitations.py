"""What a check cannot tell: by its nature, or of these runs."""

import numpy as np

from ..engine.engine import Engine
from .cosmic_ray_reference import reference_for
from .full_check import Measured

#: For each quantity that may be unknown: its name, and what it needs.
_NEEDS = {
    "pointing_altitude": ("pointing and rotation", "some hundred stereo events with it"),
    "light_yield": (
        "light yield",
        "some hundred stereo events with a telescope of its type, or a calibration that knows both",
    ),
    "time_scale": ("time scale", "some hundred stereo events, with a peak time for each pixel"),
    "delay_rms": ("pixel delays", "peak times, and some bright images in every pixel"),
    "gain_rms": ("pixel gains", "some bright images in every pixel"),
    "blur": (
        "spot size",
        "some hundred events, recorded with the NSB and the extractor of the calibration's protons",
    ),
}
#: With larger errors, a fault that matters may go unflagged.
_COARSE = {"pointing_altitude": 0.02, "pointing_azimuth": 0.02, "light_yield": 0.06}


def limits_of(measured: Measured, engine: Engine) -> tuple[list[str], bool]:
    """Return the limits in words, and whether all that can be known of an array was measured."""
    lost = [bool(own.excluded) for own in measured.corrections.telescopes]
    findings = [own for own in measured.findings if not lost[own.telescope]]
    needs, n_left = dict(_NEEDS), lost.count(False)
    out = [
        "Cosmic rays only compare telescopes. A pointing error or a loss of light that all share "
        "takes stars or a known source, and muon rings.",
        "Telescopes that all point a little towards the array's centre, or away from it, only "
        "change the showers' apparent height. That is not measured.",
    ]
    if n_left < 2:
        out = [
            "Of a lone telescope, pointing, rotation, light yield and time scale cannot be known."
        ]
        needs = {name: needs[name] for name in ("delay_rms", "gain_rms", "blur")}
    elif n_left == 2:
        out[1] = (
            "Of two telescopes, only the pointing across their baseline can be compared, and "
            "either may be the faulty one. The correction is shared between them."
        )
    if np.isnan(reference_for(engine)["roughness_0"]).all():
        del needs["blur"]
        out.append(
            f"{engine.estimator.calibration.name} holds no cosmic rays of this array, so the spot "
            "size is not checked. ctapipe-3dmodel-calibrate stores them if it is given protons."
        )
    n_always = len(out)
    for quantity, (name, need) in needs.items():
        unknown = (own for own in findings if own.quantity == quantity and np.isnan(own.value))
        if ids := ", ".join(str(engine.tel_ids[own.telescope]) for own in unknown):
            out.append(f"Not measured: the {name} of telescope {ids}. That takes {need}.")
    coarse = [own.error / _COARSE[own.quantity] for own in findings if own.quantity in _COARSE]
    if n_left > 2 and (worst := np.nanmax([0, *coarse])) > 1:
        out.append(
            "The runs are too short to be sure of pointing and light yield. That takes about "
            f"{np.ceil(worst**2):.0f} times as many events."
        )
    return out, len(out) == n_always and n_left > 1
