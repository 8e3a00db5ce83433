"""The DL2 containers, and the names under which they are stored."""

import astropy.units as u
import numpy as np
from ctapipe.containers import (
    ReconstructedContainer,
    ReconstructedGeometryContainer,
    TelescopeImpactParameterContainer,
)
from ctapipe.core import Field

from ..core.status import Status

GEOMETRY_PREFIX = "ShowerModel3DReconstructor"
ENERGY_PREFIX = "ShowerModel3DEnergy"
GAMMANESS_PREFIX = "ShowerModel3DGammaness"
IMPACT_PREFIX = f"{GEOMETRY_PREFIX}_tel_impact"
#: What the installed ctapipe calls the particle type, in events and in files.
PARTICLE_TYPE = (
    "particle_type" if "particle_type" in ReconstructedContainer.fields else "classification"
)

#: Characters in the columns that name a calibration, an atmosphere or the efficiencies.
TEXT_LENGTH = 48
_UNMEASURED = np.float32(np.nan)
_DEPTH = u.g / u.cm**2
_STATUSES = ", ".join(f"{status.value} {status.name}" for status in Status)


class ShowerModel3DContainer(ReconstructedGeometryContainer):
    """ctapipe's shower geometry, and the quantities of the paper's model.

    With the refined model the standard fields come from its second stage, while the
    fields from ``omega`` to ``is_gamma_like`` keep the paper's definition.
    """

    default_prefix = GEOMETRY_PREFIX

    omega = Field(np.nan, "Reduced 3D-width: sigma_t times the air's density, over slant_depth")
    omega_uncert = Field(np.nan, "Uncertainty of omega")
    sigma_t = Field(np.nan * u.m, "Transverse standard deviation of the photosphere", unit=u.m)
    sigma_t_uncert = Field(np.nan * u.m, "Uncertainty of sigma_t", unit=u.m)
    sigma_l = Field(np.nan * u.m, "Longitudinal standard deviation of the photosphere", unit=u.m)
    sigma_l_uncert = Field(np.nan * u.m, "Uncertainty of sigma_l", unit=u.m)
    n_cherenkov = Field(np.nan, "Cherenkov photons of the shower, in photoelectron equivalents")
    n_cherenkov_uncert = Field(np.nan, "Uncertainty of n_cherenkov")
    slant_depth = Field(np.nan * _DEPTH, "Air along the axis above the barycentre", unit=_DEPTH)
    slant_depth_uncert = Field(np.nan * _DEPTH, "Uncertainty of slant_depth", unit=_DEPTH)
    is_physical = Field(False, "Whether slant_depth suits a gamma ray with n_cherenkov")
    is_gamma_like = Field(False, "Whether is_physical holds and omega is that of a gamma ray")
    status = Field(np.int8(Status.TOO_FEW_IMAGES), f"Why the event is invalid: {_STATUSES}")
    model = Field("paper", "The light model that wrote this row: paper or refined", max_length=16)
    settings_id = Field(np.uint32(0), "Checksum of the settings that a calibration depends on")
    paper_status = Field(
        np.int8(Status.TOO_FEW_IMAGES), "The status of the paper's fit, which needs two images"
    )
    head_probability = Field(
        np.nan, "Chance that the source lies at the chosen end of a single image; 1 for several"
    )
    calibration = Field("", "Name and checksum of the calibration", max_length=TEXT_LENGTH)
    atmosphere = Field("", "Source and checksum of the atmosphere", max_length=TEXT_LENGTH)
    optical_efficiency = Field("", "That trait: one value, or id:value", max_length=TEXT_LENGTH)
    first_look = Field(False, "Whether the calibration is another array's, and the energy rough")
    corrections = Field("", "Name and checksum of the corrections_file", max_length=TEXT_LENGTH)
    uncertainty_widened = Field(
        False, "Whether the event is unlike the calibration's, and its uncertainties are a guess"
    )


class ShowerModel3DTelescopeContainer(TelescopeImpactParameterContainer):
    """ctapipe's impact distance, and what was measured of the image."""

    default_prefix = IMPACT_PREFIX

    pedestal_level = Field(_UNMEASURED, "Mean charge of the pixels outside the shower, in p.e.")
    pedestal_width = Field(_UNMEASURED, "Their standard deviation, in p.e.")
    picture_threshold = Field(_UNMEASURED, "Upper threshold of the cleaning, in p.e.")
    boundary_threshold = Field(_UNMEASURED, "Lower threshold of the cleaning, in p.e.")
    peak_finding = Field(_UNMEASURED, "1 if the charges seem summed around a peak, 0 if not")
