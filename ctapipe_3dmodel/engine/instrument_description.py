"""Describe a reconstructor's array and fit settings, for the comparison with a calibration.

A calibration stores the same description of the instrument that it was trained on. The settings
in it are also written to the DL2 file, and their checksum is the column ``settings_id``. Their
names and their order must therefore stay as they are.
"""

import astropy.units as u
import numpy as np
from ctapipe.instrument import SubarrayDescription, TelescopeDescription

from ..calibration.scope import Instrument, Telescope
from ..core.camera.inputs import TelescopeArray
from .settings import Settings

#: The per-telescope traits that change the result of the paper's fit, each with its field in
#: ``TELESCOPE_DTYPE``. Optical efficiency, pedestal, saturation and broken pixels are not listed.
#: They describe the observation, and the fit allows for them without a new calibration.
_PAPER_FIT_TRAITS = {
    "picture_threshold_pe": "picture_threshold",
    "boundary_threshold_pe": "boundary_threshold",
    "stray_pair_distance": "stray_distance",
    "charge_width_pe": "charge_width",
}
#: The same for the refined model, which runs the paper's fit first.
_REFINED_FIT_TRAITS = {
    **_PAPER_FIT_TRAITS,
    "single_pe_width_pe": "single_pe_width",
    "optical_blur": "blur",
    "optical_blur_growth": "blur_growth",
}
#: These traits by the name of the light model.
_FIT_TRAITS = {"paper": _PAPER_FIT_TRAITS, "refined": _REFINED_FIT_TRAITS}
#: Numbers are rounded to this many significant digits, because settings are compared for equality
#: and a conversion of units changes their last digits.
_SIGNIFICANT_DIGITS = 6


def describe_instrument(
    subarray: SubarrayDescription,
    settings: Settings,
    array: TelescopeArray,
    ground_altitude: float,
) -> Instrument:
    """Describe the array, and the settings that a calibration depends on.

    Parameters
    ----------
    subarray
        ctapipe's description of the telescopes.
    settings
        The user's settings.
    array
        The same telescopes as plain arrays, in the order of ``settings.telescopes``.
    ground_altitude
        The altitude of the ground frame's z = 0 above sea level, in metres.

    Returns
    -------
    Instrument
        The description, with lengths in metres and angles in radians.
    """
    telescopes = [
        _describe_telescope(subarray.tel[tel_id], record, settings.model)
        for tel_id, record in zip(settings.telescopes, array.telescopes, strict=True)
    ]
    shared_settings = {
        "use_event_mask": settings.use_event_mask,
        "cherenkov_angle": _round_significant(settings.cherenkov_angle),
        "quality_criteria": sorted(settings.quality_criteria),
    }
    return Instrument(subarray.name, settings.model, ground_altitude, telescopes, shared_settings)


def _describe_telescope(telescope: TelescopeDescription, record: np.void, model: str) -> Telescope:
    fit_settings = {
        trait: _round_significant(record[field]) for trait, field in _FIT_TRAITS[model].items()
    }
    return Telescope(
        position_m=[_round_significant(coordinate) for coordinate in record["position"]],
        mirror_area_m2=_round_significant(telescope.optics.mirror_area.to_value(u.m**2)),
        n_pixels=int(record["n_pixels"]),
        pixel_solid_angle_sr=_round_significant(record["solid_angle"]),
        settings=fit_settings,
        response={},  # Only a calibration's telescopes have a measured response.
    )


def _round_significant(value: float) -> float:
    return float(f"{value:.{_SIGNIFICANT_DIGITS}g}")
