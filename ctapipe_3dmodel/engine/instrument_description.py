"""The instrument of a reconstructor, in the form that is compared with a calibration's."""

import astropy.units as u
from ctapipe.instrument import SubarrayDescription

from ..calibration.scope import Instrument, Telescope
from ..core.camera.inputs import TelescopeArray
from .settings import Settings

#: Per-telescope settings that change what a fit returns, by model, and their traits.
#: Efficiency, pedestals, saturation and broken pixels describe the observation, not the fit.
_SHARED = {
    "picture_threshold": "picture_threshold_pe",
    "boundary_threshold": "boundary_threshold_pe",
    "stray_distance": "stray_pair_distance",
    "charge_width": "charge_width_pe",
}


_PER_TELESCOPE = {
    "paper": _SHARED,
    "refined": _SHARED
    | {
        "single_pe_width": "single_pe_width_pe",
        "blur": "optical_blur",
        "blur_growth": "optical_blur_growth",
    },
}


def _rounded(value: float) -> float:
    return float(f"{value:.6g}")


def describe_instrument(
    subarray: SubarrayDescription, settings: Settings, array: TelescopeArray, ground: float
) -> Instrument:
    """Return the instrument of a reconstructor."""
    names = _PER_TELESCOPE[settings.model]
    telescopes = [
        Telescope(
            position_m=[_rounded(x) for x in row["position"]],
            mirror_area_m2=_rounded(subarray.tel[tel_id].optics.mirror_area.to_value(u.m**2)),
            n_pixels=int(row["n_pixels"]),
            pixel_solid_angle_sr=_rounded(row["solid_angle"]),
            settings={trait: _rounded(row[name]) for name, trait in names.items()},
            response={},
        )
        for tel_id, row in zip(settings.telescopes, array.telescopes, strict=True)
    ]
    shared = {
        "use_event_mask": settings.use_event_mask,
        "cherenkov_angle": _rounded(settings.cherenkov_angle),
        "quality_criteria": sorted(settings.quality_criteria),
    }
    return Instrument(subarray.name, settings.model, ground, telescopes, shared)
