"""The performance report. It imports the rest of the package; only its tool imports it."""
