"""Starts, the objective and the minimisers, for any light model."""
