"""Measure how much wider the optical point spread function (PSF) is than in the calibration.

A wider PSF moves light from each pixel to its neighbours, and so makes the images smoother. The
roughness of each image (`image_roughness`) is compared with the roughness that the calibration's
protons predict for a similar image. The mean residual of this regression gives the *blur*: the
additional fraction of a pixel's light that goes to its neighbours.
"""

import numpy as np

from ..calibration.simulated_faults import MRAD2_PER_SR, STEP_VARIANCE_PER_PIXEL_AREA
from .cosmic_ray_reference import CosmicRayReference
from .findings import Finding
from .image_roughness import measure_roughness
from .image_sample import ImageSample, median_by_telescope

#: ln(roughness) falls by this much per unit of blur. With this value the check recovers the blur
#: that benchmarks/misalign.py injects.
_LOG_ROUGHNESS_PER_BLUR = 1.1
#: The systematic error of ln(roughness): an allowance for how far real cosmic rays may differ from
#: the protons of the calibration.
_LOG_ROUGHNESS_SYSTEMATIC_ERROR = 0.045
#: The blur is flagged above this chosen value,
_MAX_BLUR = 0.1
#: and above this many standard errors: fewer than usual, because the error is mostly systematic.
_MIN_BLUR_SIGNIFICANCE = 2.5
#: The minimum number of images in all telescopes of one type. Chosen.
_MIN_IMAGES = 60
#: A telescope gets a value of its own if its mean is more than this many standard errors from the
#: mean of its type. Chosen.
_MIN_INDIVIDUAL_SIGNIFICANCE = 3
#: The largest |ln| of the pedestal width, and of the time spread, relative to the calibration.
#: Chosen: a larger tolerance measures more runs, and may mistake NSB or the extractor for blur.
_CONDITIONS_TOLERANCE = 0.2


def check_optical_psf(
    sample: ImageSample,
    pixel_sizes: np.ndarray,
    efficiencies: np.ndarray,
    telescope_types: np.ndarray,
    reference: CosmicRayReference,
) -> list[Finding]:
    """Measure each telescope's blur.

    Telescopes of the same type share one value, unless one of them differs significantly.

    Parameters
    ----------
    sample
        Images of cosmic rays, with their pixels.
    pixel_sizes
        For each telescope, the square root of a pixel's solid angle, in radians.
    efficiencies
        Each telescope's relative optical efficiency.
    telescope_types
        The index of each telescope's type.
    reference
        The cosmic rays of the calibration.

    Returns
    -------
    list of Finding
        A ``blur`` for each telescope. It is NaN if the NSB or the extractor differs from the
        calibration, because these change the roughness too. It is also NaN with too few bright
        images, without a reference, or if the pedestal width is unknown (zero suppression).
    """
    roughness = measure_roughness(sample, pixel_sizes, efficiencies)
    coefficients = reference.roughness_coefficients[roughness.telescope]
    nominal_log_roughness = np.sum(roughness.predictors * coefficients, axis=1)
    image_blurs = (nominal_log_roughness - roughness.log_roughness) / _LOG_ROUGHNESS_PER_BLUR
    is_comparable = _is_comparable_with_reference(sample.images, reference)

    findings = []
    for telescope, telescope_type in enumerate(telescope_types):
        is_peer = (telescope_types == telescope_type) & is_comparable
        blurs_of_type = image_blurs[is_peer[roughness.telescope]]
        blurs_of_telescope = image_blurs[roughness.telescope == telescope]
        has_enough_images = len(blurs_of_telescope) > 1 and len(blurs_of_type) >= _MIN_IMAGES
        if not (is_comparable[telescope] and has_enough_images):
            findings.append(Finding(telescope, "blur", np.nan, np.nan, False))
            continue
        blur, error = _average_blur(blurs_of_telescope, blurs_of_type)
        flagged = bool(blur > max(_MAX_BLUR, _MIN_BLUR_SIGNIFICANCE * error))
        findings.append(Finding(telescope, "blur", blur, error, flagged))
    return findings


def blur_to_psf_width(blur: float, pixel_solid_angle: float) -> float:
    """Convert a blur to the Gaussian PSF that spreads the light with the same variance.

    Parameters
    ----------
    blur
        The fraction of a pixel's light that goes to its neighbours.
    pixel_solid_angle
        In steradians.

    Returns
    -------
    float
        The standard deviation along one axis, in mrad.
    """
    pixel_area = MRAD2_PER_SR * pixel_solid_angle
    return np.sqrt(STEP_VARIANCE_PER_PIXEL_AREA * blur * pixel_area)


def _is_comparable_with_reference(images: np.ndarray, reference: CosmicRayReference) -> np.ndarray:
    """Tell for each telescope whether its NSB and its extractor are those of the reference."""
    n_telescopes = len(reference.pedestal_width)
    pedestal_width = median_by_telescope(images, "pedestal_width", n_telescopes)
    time_spread = median_by_telescope(images, "time_spread", n_telescopes)
    pedestal_change = np.abs(np.log(pedestal_width / reference.pedestal_width))
    time_spread_change = np.abs(np.log(time_spread / reference.time_spread))
    # An unknown pedestal width prevents the comparison. An unknown time spread does not.
    has_same_nsb = pedestal_change < _CONDITIONS_TOLERANCE
    has_other_extractor = time_spread_change > _CONDITIONS_TOLERANCE
    return has_same_nsb & ~has_other_extractor & reference.has_roughness()


def _average_blur(blurs_of_telescope: np.ndarray, blurs_of_type: np.ndarray) -> tuple[float, float]:
    """Return the mean blur and its error: of the type, or of the telescope if that differs."""
    scatter = blurs_of_type.std()
    difference = abs(blurs_of_telescope.mean() - blurs_of_type.mean())
    differs = difference > _MIN_INDIVIDUAL_SIGNIFICANCE * scatter / np.sqrt(len(blurs_of_telescope))
    blurs = blurs_of_telescope if differs else blurs_of_type
    statistical_error = scatter / np.sqrt(len(blurs))
    systematic_error = _LOG_ROUGHNESS_SYSTEMATIC_ERROR / _LOG_ROUGHNESS_PER_BLUR
    return blurs.mean(), np.hypot(statistical_error, systematic_error)
