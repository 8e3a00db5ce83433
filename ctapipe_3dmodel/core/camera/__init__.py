"""From the charges in the cameras to the pixels that the fit compares with a light model.

The modules, in the order in which the data pass them:

- `inputs`: the arrays that describe the telescopes and a batch of events.
- `image_corrections`: applies the pixel gains and delays that the data check has measured.
- `altered_images`: undoes two changes that other software may have made to the charges.
- `image_conditions`: measures each image's pedestal and identifies its charge extractor. It uses
  `bad_pixels`, `pedestal` and `pedestal_patches`. `extractor_bias` models the extractor's bias.
- `stars`: masks stars.
- `cleaning`: tail-cuts cleaning, and the rings of pixels around the cleaned image.
- `fit_frame`: selects the usable images and defines each event's coordinate frame.
  `image_moments` computes the Hillas parameters in that frame.
- `fit_pixels`: collects the pixels of the fit, in the memory layout of `pixel_blocks`.

The *pedestal* is the distribution of the charge in pixels without shower light. Its *level* is
the mean and its *width* the standard deviation, both in photoelectrons (p.e.). The width comes
from the night-sky background (NSB) and from electronic noise. A pixel's *significance* is its
charge minus the level, divided by the width. The pedestal's *skew* is its third cumulant divided by
its variance, in p.e.; this is not the dimensionless skewness.

*Zero suppression* stores the pixels far from the shower as exactly 0. A *ring* is one layer of
neighbouring pixels around an image. An ``altitude`` in this subpackage is the angle above the
horizon. "The refined likelihood" and its symbols are defined in ``refined.likelihood``.
"""
