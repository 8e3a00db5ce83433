"""Rotations between the ground (x north, y west, z up) and frames that follow a pointing."""

import math

import numpy as np

from ..numerics.compiled import subroutine
from .parameters import Vector

Rotation = tuple[Vector, Vector, Vector]


@subroutine
def tilted_axes(altitude: float, azimuth: float) -> Rotation:
    """Return the axes of ctapipe's ``TiltedGroundFrame`` in ground coordinates.

    x points towards lower altitude, y towards lower azimuth, z along the pointing.
    """
    sin_alt, cos_alt = math.sin(altitude), math.cos(altitude)
    sin_az, cos_az = math.sin(azimuth), math.cos(azimuth)
    return (
        (sin_alt * cos_az, -sin_alt * sin_az, -cos_alt),
        (sin_az, cos_az, 0.0),
        (cos_alt * cos_az, -cos_alt * sin_az, sin_alt),
    )


@subroutine
def altitude_azimuth(direction: Vector) -> tuple[float, float]:
    """Return the altitude and the azimuth (0 to 2π, north towards east) of a vector."""
    x, y, z = direction
    azimuth = math.atan2(-y, x)
    return math.atan2(z, math.hypot(x, y)), azimuth + (2 * math.pi if azimuth < 0 else 0.0)


@subroutine
def as_vector(array: np.ndarray) -> Vector:
    """Return three numbers of an array as a tuple, which needs no memory."""
    return array[0], array[1], array[2]


@subroutine
def dot(a: Vector, b: Vector) -> float:
    """Return a·b."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@subroutine
def cross(a: Vector, b: Vector) -> Vector:
    """Return a × b."""
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@subroutine
def add_scaled(a: Vector, factor: float, b: Vector) -> Vector:
    """Return a + factor b."""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@subroutine
def to_frame(axes: Rotation, v: Vector) -> Vector:
    """Return the components along ``axes`` of a vector."""
    return dot(axes[0], v), dot(axes[1], v), dot(axes[2], v)


@subroutine
def from_frame(axes: Rotation, v: Vector) -> Vector:
    """Return the vector whose components along ``axes`` are given."""
    return add_scaled(
        add_scaled(add_scaled((0.0, 0.0, 0.0), v[0], axes[0]), v[1], axes[1]), v[2], axes[2]
    )


@subroutine
def normalise(v: Vector) -> Vector:
    """Return a vector's direction."""
    return add_scaled((0.0, 0.0, 0.0), 1 / math.sqrt(dot(v, v)), v)
