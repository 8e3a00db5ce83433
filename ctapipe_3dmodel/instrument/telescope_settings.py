"""The settings that may differ from one telescope to the next, as plain values."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TelescopeSettings:
    """The values of the reconstructor's per-telescope traits, for one telescope."""

    #: The upper threshold of the cleaning, in photoelectrons (p.e.).
    picture_threshold: float
    #: The lower threshold of the cleaning, in p.e.
    boundary_threshold: float
    #: Whether the user has set either threshold. If not, both follow the noise of each image, and
    #: the two values above are only the lower limits of the paper's cleaning.
    fixed_thresholds: bool
    #: The cleaning drops an island of a few pixels that is farther than this from all larger ones,
    #: in radians. The refined model uses half of this angle.
    stray_distance: float
    #: The charge from which on a pixel is saturated, in p.e.
    saturation_level: float
    #: Paper's model: the standard deviation of a measured charge around the true one, in p.e.
    charge_width: float
    #: The mean charge of a pixel without signal, in p.e.; NaN if it is measured in each image.
    #: Pedestals from the monitoring data take precedence over this value and the next.
    pedestal_level: float
    #: The standard deviation of that charge, in p.e.; NaN if it is measured in each image.
    pedestal_width: float
    #: Refined model: the standard deviation of the single-photoelectron peak, in p.e.
    single_pe_width: float
    #: Refined model: the standard deviation of the optical PSF on axis, in radians.
    blur: float
    #: Refined model: the fraction of the angle off axis that is added to ``blur`` in quadrature.
    blur_growth: float
    #: The optical efficiency, relative to the telescopes of the calibration.
    efficiency: float
    #: Whether the user has set the efficiency. The refined model needs that for an energy if the
    #: calibration has no similar telescope.
    efficiency_is_set: bool
    #: The indices of the pixels that are left out of every event.
    broken_pixels: tuple[int, ...]
