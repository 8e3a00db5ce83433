"""Measure the roughness of bright images, which a wider optical PSF reduces.

The *local charge* of a pixel is the mean charge of the pixel and its neighbours. Its *contrast* is
its charge minus the mean charge of its neighbours, divided by the local charge. The *roughness* of
an image is the mean squared contrast, minus the part that photon statistics explain.

The roughness also depends on the width, the length and the brightness of the image, and on its
number of pixels. A linear regression on these properties predicts ln(roughness) for a nominal
telescope; this module gives the predictors of that regression.
"""

from typing import NamedTuple

import numpy as np

from .image_sample import ImageSample

#: The number of predictors in `ImageRoughness`. A calibration file stores a coefficient for each.
N_ROUGHNESS_PREDICTORS = 8

# The values below are chosen. The stored coefficients depend on them, so a change needs new
# calibrations.
#: Pixels are used above this local charge, in p.e. at nominal efficiency. Fainter ones are noisy.
_MIN_LOCAL_CHARGE = 10
#: Pixels are used below this local charge, in the same unit, which keeps clear of saturation.
_MAX_LOCAL_CHARGE = 300
#: A pixel's squared contrast is capped at this value, which limits the influence of outliers.
_MAX_SQUARED_CONTRAST = 2
#: Photon statistics add this value, divided by the local charge in p.e., to the squared contrast.
#: Pure Poisson noise would give 1 + 1/6 for a pixel with six neighbours.
_PHOTON_NOISE_FACTOR = 1.4
#: The minimum number of used pixels in an image.
_MIN_PIXELS = 5
#: The maximum fraction of an image's intensity in the outermost pixels of the camera.
_MAX_EDGE_FRACTION = 0.15
#: Added to the roughness, so that the logarithm is finite for a perfectly smooth image.
_ROUGHNESS_OFFSET = 0.03


class ImageRoughness(NamedTuple):
    """The roughness of the images that are bright enough, with one row for each image."""

    #: Index into ``TelescopeArray.telescopes``.
    telescope: np.ndarray
    log_roughness: np.ndarray
    #: The design matrix of the regression, of shape (n_images, `N_ROUGHNESS_PREDICTORS`).
    predictors: np.ndarray


def measure_roughness(
    sample: ImageSample, pixel_sizes: np.ndarray, efficiencies: np.ndarray
) -> ImageRoughness:
    """Measure the roughness of the bright, contained images of a sample.

    Parameters
    ----------
    sample
        Images with their pixels.
    pixel_sizes
        For each telescope, the square root of a pixel's solid angle, in radians.
    efficiencies
        Each telescope's relative optical efficiency. The charges are divided by it to select the
        pixels, so that the same parts of the showers are used in every telescope.

    Returns
    -------
    ImageRoughness
    """
    pixels = sample.pixels
    telescope = sample.telescope_of_pixels()
    summed_charge = pixels["charge"] + pixels["n_neighbours"] * pixels["neighbour_charge"]
    local_charge = summed_charge / (1.0 + pixels["n_neighbours"])
    nominal_charge = local_charge / efficiencies[telescope]

    # Pixels at the edge of the camera or beside a bad pixel lack a neighbour, and are not used.
    max_neighbours = np.zeros(len(pixel_sizes), int)
    np.maximum.at(max_neighbours, telescope, pixels["n_neighbours"])
    is_used = (
        (pixels["n_neighbours"] == max_neighbours[telescope])
        & (nominal_charge > _MIN_LOCAL_CHARGE)
        & (nominal_charge < _MAX_LOCAL_CHARGE)
    )
    pixels = pixels[is_used]
    local_charge = local_charge[is_used]

    contrast = (pixels["charge"] - pixels["neighbour_charge"]) / local_charge
    photon_noise = _PHOTON_NOISE_FACTOR / local_charge
    pixel_roughness = np.minimum(contrast**2, _MAX_SQUARED_CONTRAST) - photon_noise

    n_pixels = np.bincount(pixels["image"], minlength=len(sample.images))
    keep_image = (n_pixels >= _MIN_PIXELS) & (sample.images["edge_fraction"] < _MAX_EDGE_FRACTION)
    images = sample.images[keep_image]

    def mean_by_image(values: np.ndarray) -> np.ndarray:
        sums = np.bincount(pixels["image"], values, len(sample.images))
        return sums[keep_image] / n_pixels[keep_image]

    roughness = np.maximum(mean_by_image(pixel_roughness), 0) + _ROUGHNESS_OFFSET
    mean_log_charge = mean_by_image(np.log(nominal_charge[is_used]))
    predictors = _build_predictors(images, pixel_sizes, n_pixels[keep_image], mean_log_charge)
    return ImageRoughness(images["telescope"], np.log(roughness), predictors)


def _build_predictors(
    images: np.ndarray, pixel_sizes: np.ndarray, n_pixels: np.ndarray, mean_log_charge: np.ndarray
) -> np.ndarray:
    """Return the design matrix. Its columns are in the order of the stored coefficients."""
    pixel_size = pixel_sizes[images["telescope"]]
    log_width = np.log(images["width"] / pixel_size)
    log_length = np.log(images["length"] / pixel_size)
    log_n_pixels = np.log(n_pixels)
    columns = [
        np.ones(len(images)),
        log_width,
        log_length,
        log_n_pixels,
        mean_log_charge,
        log_width**2,
        log_n_pixels**2,
        log_width * log_n_pixels,
    ]
    return np.transpose(columns)
