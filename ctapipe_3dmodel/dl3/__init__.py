"""Observed runs as a data store in the gamma-astro data formats (GADF)."""
