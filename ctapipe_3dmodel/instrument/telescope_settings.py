"""The settings that may differ from one telescope to the next."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TelescopeSettings:
    """What may differ from one telescope to the next."""

    picture_threshold: float
    boundary_threshold: float
    fixed_thresholds: bool  # whether the user set either
    stray_distance: float
    saturation_level: float
    charge_width: float
    pedestal_level: float  # NaN if it is to be measured
    pedestal_width: float  # likewise
    single_pe_width: float
    blur: float
    blur_growth: float
    efficiency: float
    stated_efficiency: bool
    broken_pixels: tuple[int, ...]
