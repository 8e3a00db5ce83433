"""A reconstructor's traits as plain, typed values: metres, radians, photoelectrons, g/cm²."""

from dataclasses import dataclass
from pathlib import Path

from .core.paper.selection import Cuts


@dataclass(frozen=True)
class TelescopeSettings:
    """What may differ from one telescope to the next."""

    picture_threshold: float
    boundary_threshold: float
    stray_distance: float
    saturation_level: float
    charge_width: float
    pedestal_width: float
    single_pe_width: float
    blur: float
    blur_growth: float
    efficiency: float
    broken_pixels: tuple[int, ...]


@dataclass(frozen=True)
class Settings:
    """All that the user has chosen."""

    model: str
    minimizer: str
    calibration_file: Path | None
    atmosphere_file: Path | None
    start_from: str | None
    use_event_mask: bool
    quality_criteria: tuple[str, ...]
    cherenkov_angle: float
    cuts: Cuts
    max_pixels: int
    max_iterations: int
    telescopes: tuple[TelescopeSettings, ...]  # in the order of the subarray's ids
