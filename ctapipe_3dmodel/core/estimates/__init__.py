"""What a calibration's networks read of a fit, and what they return."""
