"""Coordinate frames, the atmosphere, and the parameters that describe a shower.

- `parameters`: the eight fitted parameters, and the fit frame in which they are defined.
- `vectors`: algebra of 3-vectors, and rotations between the ground frame and tilted frames.
- `atmosphere_table`: density and depth of the air, the Earth's curvature, and refraction.
"""
