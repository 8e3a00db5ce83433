"""A reconstructor's traits as plain, typed values: metres, radians, photoelectrons, g/cm²."""

from dataclasses import dataclass
from pathlib import Path

from ..core.paper.gamma_cuts import GammaCuts
from ..instrument.telescope_settings import TelescopeSettings


@dataclass(frozen=True)
class Settings:
    """All that the user has chosen."""

    model: str
    minimizer: str
    calibration_file: Path | None
    atmosphere_file: Path | None
    corrections_file: Path | None
    ground_altitude: float | None
    geomagnetic_field: tuple[float, ...] | None  # north, west and up, in µT
    start_from: str | None
    use_event_mask: bool
    use_times: bool
    min_images: int
    quality_criteria: tuple[str, ...]
    cherenkov_angle: float
    cuts: GammaCuts
    max_pixels: int
    max_iterations: int
    telescopes: dict[int, TelescopeSettings]  # by id
