"""A point source that dominates a sample is left out, if enough cosmic rays remain."""

import numpy as np
import pytest

from ctapipe_3dmodel.datacheck.image_sample import (
    SAMPLE_IMAGE_DTYPE,
    SAMPLE_PIXEL_DTYPE,
    ImageSample,
)
from ctapipe_3dmodel.datacheck.source_exclusion import exclude_bright_source


def draw_sample(n_cosmic_rays, n_gamma_rays):
    rng = np.random.default_rng(0)
    widths = np.repeat([1.5, 0.08], [n_cosmic_rays, n_gamma_rays])
    centres = np.repeat([0, 0.5], [n_cosmic_rays, n_gamma_rays])
    images = np.zeros(len(widths), SAMPLE_IMAGE_DTYPE)
    images["source"] = np.radians(rng.normal(centres, widths)) + 1j * np.radians(
        rng.normal(0, widths)
    )
    pixels = np.zeros(len(images), SAMPLE_PIXEL_DTYPE)
    pixels["image"] = np.arange(len(images))
    return ImageSample(images, pixels)


@pytest.mark.parametrize(
    ("n_cosmic_rays", "n_gamma_rays", "n_kept"),
    [(3000, 4000, 2920), (3000, 100, 3100), (500, 1000, 1500), (1500, 9000, 10_500)],
    ids=["bright source", "faint source", "few cosmic rays", "nearly all gamma rays"],
)
def test_only_a_dominant_source_is_excluded(n_cosmic_rays, n_gamma_rays, n_kept):
    kept = exclude_bright_source(draw_sample(n_cosmic_rays, n_gamma_rays))
    assert len(kept.images) == pytest.approx(n_kept, abs=40)
