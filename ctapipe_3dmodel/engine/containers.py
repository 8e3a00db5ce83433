"""The DL2 containers of the 3D model, and the prefixes under which the results are stored.

The field names and their descriptions are written to every DL2 file.
"""

import astropy.units as u
import numpy as np
from ctapipe.containers import (
    ReconstructedContainer,
    ReconstructedGeometryContainer,
    TelescopeImpactParameterContainer,
)
from ctapipe.core import Field

from ..core.status import Status

#: The prefix of the geometry's columns, and its key in ``event.dl2.stereo.geometry``. It is also
#: the reconstructor's class name, and so the name of its section in a configuration.
GEOMETRY_PREFIX = "ShowerModel3DReconstructor"
#: The prefix of the energy's columns, and its key in ``event.dl2.stereo.energy``.
ENERGY_PREFIX = "ShowerModel3DEnergy"
#: The prefix of the gammaness's columns, and its key among the event's particle types.
GAMMANESS_PREFIX = "ShowerModel3DGammaness"
#: The prefix of the columns that each telescope has.
IMPACT_PREFIX = f"{GEOMETRY_PREFIX}_tel_impact"
#: The name of the particle type in events and files, which depends on the version of ctapipe.
PARTICLE_TYPE = (
    "particle_type" if "particle_type" in ReconstructedContainer.fields else "classification"
)

#: The unit of atmospheric depth, in the containers, the traits and the subpackage ``core``.
DEPTH_UNIT = u.g / u.cm**2
#: The width of the text columns that name a calibration, an atmosphere, the corrections or the
#: optical efficiencies, in characters. It is a chosen value: every row pays for a wider column.
TEXT_LENGTH = 48
#: The default of a telescope's measured quantities. Its type makes them 32-bit columns.
_NOT_MEASURED = np.float32(np.nan)
#: The status codes with their names, for the description of the column.
_STATUS_CODES = ", ".join(f"{status.value} {status.name}" for status in Status)


class ShowerModel3DContainer(ReconstructedGeometryContainer):
    """ctapipe's shower geometry, extended by the quantities of the paper's model.

    The paper is Lemoine-Goumard, Degrange and Tluczykont (2006, astro-ph/0601373). It describes a
    shower by its photosphere: the Gaussian cloud of the points at which its Cherenkov photons are
    emitted. The barycentre is the centre of that cloud, and stands for the shower maximum.

    With the refined model, ctapipe's standard fields come from the refined fit. The fields from
    ``omega`` to ``is_gamma_like`` still come from the paper's fit, so the paper's cuts stay valid.
    That fit needs two images. For a single image, these fields are NaN or false.
    """

    default_prefix = GEOMETRY_PREFIX

    # The shape of the photosphere, and the paper's gamma/hadron separation.
    omega = Field(np.nan, "Reduced 3D-width: sigma_t times the air's density, over slant_depth")
    omega_uncert = Field(np.nan, "Uncertainty of omega")
    sigma_t = Field(np.nan * u.m, "Transverse standard deviation of the photosphere", unit=u.m)
    sigma_t_uncert = Field(np.nan * u.m, "Uncertainty of sigma_t", unit=u.m)
    sigma_l = Field(np.nan * u.m, "Longitudinal standard deviation of the photosphere", unit=u.m)
    sigma_l_uncert = Field(np.nan * u.m, "Uncertainty of sigma_l", unit=u.m)
    n_cherenkov = Field(np.nan, "Cherenkov photons of the shower, in photoelectron equivalents")
    n_cherenkov_uncert = Field(np.nan, "Uncertainty of n_cherenkov")
    slant_depth = Field(
        np.nan * DEPTH_UNIT, "Air along the axis above the barycentre", unit=DEPTH_UNIT
    )
    slant_depth_uncert = Field(np.nan * DEPTH_UNIT, "Uncertainty of slant_depth", unit=DEPTH_UNIT)
    is_physical = Field(False, "Whether slant_depth suits a gamma ray with n_cherenkov")
    is_gamma_like = Field(False, "Whether is_physical holds and omega is that of a gamma ray")

    # The outcome of the fit, and the provenance of the row. The order of the fields is the order
    # of the stored columns, so a new field goes at the end.
    status = Field(np.int8(Status.TOO_FEW_IMAGES), f"Why the event is invalid: {_STATUS_CODES}")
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
    scaled_thresholds = Field(
        False, "Whether the paper's cleaning thresholds were converted to the extractor's scale"
    )


class ShowerModel3DTelescopeContainer(TelescopeImpactParameterContainer):
    """ctapipe's impact distance, extended by the noise and the cleaning thresholds of the image."""

    default_prefix = IMPACT_PREFIX

    pedestal_level = Field(_NOT_MEASURED, "Mean charge of the pixels outside the shower, in p.e.")
    pedestal_width = Field(_NOT_MEASURED, "Their standard deviation, in p.e.")
    picture_threshold = Field(_NOT_MEASURED, "Upper threshold of the cleaning, in p.e.")
    boundary_threshold = Field(_NOT_MEASURED, "Lower threshold of the cleaning, in p.e.")
    # A charge extractor that sums around a peak also finds peaks in noise, which biases the charge.
    # The value lies between 0 and 1 if the image does not show clearly which extractor was used.
    peak_finding = Field(_NOT_MEASURED, "1 if the charges seem summed around a peak, 0 if not")
