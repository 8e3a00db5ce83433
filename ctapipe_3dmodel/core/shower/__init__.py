"""The physical description of a shower, from the eight fitted parameters.

- `quantities` computes direction, core position, depth of the maximum and impact distances.
- `error_propagation` gives these quantities their uncertainties, from the fit's covariance.
- `plausibility` rejects fits that lie outside the atmosphere or the field of view.
- `expected_images` computes the camera images that the fitted shower predicts, for display.
"""
