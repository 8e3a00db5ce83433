"""Compilation, vector maths and linear algebra. Nothing here knows of showers."""
