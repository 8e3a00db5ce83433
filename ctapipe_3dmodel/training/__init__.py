"""Making a calibration from simulations."""
