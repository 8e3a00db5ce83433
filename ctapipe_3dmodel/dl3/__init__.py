"""From DL2 to instrument responses and a data store in the gamma-astro data formats (GADF)."""
