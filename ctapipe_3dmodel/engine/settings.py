"""A reconstructor's traits, converted to plain values in the units of the subpackage ``core``.

Those units are metres, radians, photoelectrons, g/cm² and µT. The engine reads these values and
not the traits, so it needs neither astropy's units nor ctapipe's per-telescope patterns.
"""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import astropy.units as u
from ctapipe.core.traits import TraitError
from ctapipe.reco import Reconstructor

from ..core.paper.gamma_cuts import GammaCuts
from ..instrument.site import GeomagneticField
from ..instrument.telescope_settings import TelescopeSettings
from .containers import DEPTH_UNIT
from .traits import PerTelescope, UnsetDefault


@dataclass(frozen=True)
class Settings:
    """The user's choices that affect the results.

    A field without a comment holds the trait of the same name, whose help text explains it.
    """

    model: str
    minimizer: str
    calibration_file: Path | None
    atmosphere_file: Path | None
    corrections_file: Path | None
    simulated_faults_file: Path | None
    #: The altitude of the ground frame's z = 0 above sea level, in metres; None if it is not set.
    ground_altitude: float | None
    #: The trait ``geomagnetic_field_ut``: north, west and up, in µT; None if it is not set.
    geomagnetic_field: GeomagneticField | None
    start_from: str | None
    use_event_mask: bool
    use_times: bool
    min_images: int
    #: The expressions of the quality query, which an image must pass to enter the fit.
    quality_criteria: tuple[str, ...]
    #: The paper's Cherenkov angle η of a vertical shower, in radians.
    cherenkov_angle: float
    #: The paper's gamma/hadron separation, from the traits ``omega_*`` and ``depth_*``.
    cuts: GammaCuts
    max_pixels: int
    max_iterations: int
    #: The per-telescope traits by telescope id, in ascending order of the id.
    telescopes: dict[int, TelescopeSettings]

    @property
    def has_fixed_thresholds(self) -> bool:
        """Whether the user has set a cleaning threshold for any telescope."""
        return any(telescope.fixed_thresholds for telescope in self.telescopes.values())


def read_settings(reconstructor: Reconstructor) -> Settings:
    """Convert the traits of a reconstructor to plain values.

    Each trait has checked its own value already. The conditions between traits are checked here.

    Parameters
    ----------
    reconstructor
        A `~ctapipe_3dmodel.ShowerModel3DReconstructor`.

    Returns
    -------
    Settings
        The present values of its traits, for the telescopes of its present subarray.

    Raises
    ------
    traitlets.TraitError
        If the limits on omega, or a telescope's charge thresholds, are in the wrong order, or if
        both ``corrections_file`` and ``simulated_faults_file`` are set.
    """
    if None not in (reconstructor.corrections_file, reconstructor.simulated_faults_file):
        raise TraitError(
            "corrections_file and simulated_faults_file are both set. Keep the first for an "
            "observed run, and the second for the simulations from which its IRFs are made."
        )
    cuts = _read_gamma_cuts(reconstructor)
    telescopes = _read_telescope_settings(reconstructor)
    ground_altitude = None
    if reconstructor.ground_altitude is not None:
        ground_altitude = float(reconstructor.ground_altitude.to_value(u.m))
    return Settings(
        model=reconstructor.model,
        minimizer=reconstructor.minimizer,
        calibration_file=reconstructor.calibration_file,
        atmosphere_file=reconstructor.atmosphere_file,
        corrections_file=reconstructor.corrections_file,
        simulated_faults_file=reconstructor.simulated_faults_file,
        ground_altitude=ground_altitude,
        geomagnetic_field=reconstructor.geomagnetic_field_ut,
        start_from=reconstructor.start_from,
        use_event_mask=reconstructor.use_event_mask,
        use_times=reconstructor.use_times,
        min_images=reconstructor.min_images,
        quality_criteria=tuple(reconstructor.quality_query.expressions),
        cherenkov_angle=float(reconstructor.cherenkov_angle.to_value(u.rad)),
        cuts=cuts,
        max_pixels=reconstructor.max_pixels,
        max_iterations=reconstructor.max_iterations,
        telescopes=telescopes,
    )


def _read_gamma_cuts(reconstructor: Reconstructor) -> GammaCuts:
    if reconstructor.omega_min >= reconstructor.omega_max:
        raise TraitError(
            f"omega_min ({reconstructor.omega_min:g}) must be less than omega_max "
            f"({reconstructor.omega_max:g})."
        )
    return GammaCuts(
        depth_slope=reconstructor.depth_slope.to_value(DEPTH_UNIT),
        shallow_log_photons=reconstructor.depth_shallow_log_photons,
        deep_log_photons=reconstructor.depth_deep_log_photons,
        deep_margin=reconstructor.depth_deep_margin.to_value(DEPTH_UNIT),
        zenith_shift=reconstructor.depth_zenith_shift,
        omega_min=reconstructor.omega_min,
        omega_max=reconstructor.omega_max,
    )


def _read_telescope_settings(reconstructor: Reconstructor) -> dict[int, TelescopeSettings]:
    """Resolve the patterns of the per-telescope traits, for each telescope of the subarray."""
    subarray = reconstructor.subarray
    traits = {
        name: trait
        for name, trait in reconstructor.traits().items()
        if isinstance(trait, PerTelescope)
    }
    # The patterns of a trait are resolved against the subarray that is attached to them.
    for name in traits:
        getattr(reconstructor, name).attach_subarray(subarray)

    settings = {}
    for tel_id in sorted(subarray.tel_ids.tolist()):
        values = {
            name: trait.get_telescope_value(reconstructor, tel_id) for name, trait in traits.items()
        }
        settings[tel_id] = _convert_telescope_traits(tel_id, values)
    return settings


def _convert_telescope_traits(tel_id: int, values: dict[str, Any]) -> TelescopeSettings:
    """Convert one telescope's values, which are given by the name of their trait."""
    picture_threshold = values["picture_threshold_pe"]
    boundary_threshold = values["boundary_threshold_pe"]
    saturation_level = values["saturation_level_pe"]
    if not boundary_threshold <= picture_threshold < saturation_level:
        raise TraitError(
            f"Telescope {tel_id} needs boundary_threshold_pe ({boundary_threshold:g}) <= "
            f"picture_threshold_pe ({picture_threshold:g}) < saturation_level_pe "
            f"({saturation_level:g}). Correct one of them."
        )
    return TelescopeSettings(
        picture_threshold=picture_threshold,
        boundary_threshold=boundary_threshold,
        fixed_thresholds=_is_set(picture_threshold) or _is_set(boundary_threshold),
        stray_distance=values["stray_pair_distance"].to_value(u.rad),
        saturation_level=saturation_level,
        charge_width=values["charge_width_pe"],
        pedestal_level=_nan_unless_set(values["pedestal_level_pe"]),
        pedestal_width=_nan_unless_set(values["pedestal_width_pe"]),
        single_pe_width=values["single_pe_width_pe"],
        blur=values["optical_blur"].to_value(u.rad),
        blur_growth=values["optical_blur_growth"],
        efficiency=values["optical_efficiency"],
        efficiency_is_set=_is_set(values["optical_efficiency"]),
        broken_pixels=values["broken_pixels"],
    )


def _is_set(value: float) -> bool:
    """Tell whether a trait's value was given by the user, even if it equals the default."""
    return not isinstance(value, UnsetDefault)


def _nan_unless_set(value: float) -> float:
    return value if _is_set(value) else math.nan
