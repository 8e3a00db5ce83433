"""Algebra of 3-vectors, and rotations between the ground frame and tilted frames.

The ground frame is ctapipe's: x points north, y west and z up. A tilted frame has its z axis
along a pointing direction. Vectors are tuples, so that compiled code allocates no memory.
In this module ``altitude`` is the angle above the horizon.
"""

import math

import numpy as np

from ..numerics.compiled import subroutine
from .parameters import Vector

#: The x, y and z axes of a frame, each as a unit vector in an outer frame.
Rotation = tuple[Vector, Vector, Vector]

#: The start of a sum of vectors.
ZERO_VECTOR = (0.0, 0.0, 0.0)


@subroutine
def tilted_axes(altitude: float, azimuth: float) -> Rotation:
    """Return the axes of ctapipe's ``TiltedGroundFrame`` in the ground frame.

    Parameters
    ----------
    altitude, azimuth
        The pointing direction, in radians.

    Returns
    -------
    Rotation
        x points towards lower altitude, y towards lower azimuth, and z along the pointing.
    """
    sin_alt = math.sin(altitude)
    cos_alt = math.cos(altitude)
    sin_az = math.sin(azimuth)
    cos_az = math.cos(azimuth)
    x_axis = (sin_alt * cos_az, -sin_alt * sin_az, -cos_alt)
    y_axis = (sin_az, cos_az, 0.0)
    z_axis = (cos_alt * cos_az, -cos_alt * sin_az, sin_alt)
    return x_axis, y_axis, z_axis


@subroutine
def altitude_azimuth(direction: Vector) -> tuple[float, float]:
    """Return the horizontal coordinates of a direction.

    Parameters
    ----------
    direction
        Vector of any length, in the ground frame.

    Returns
    -------
    altitude : float
        In radians.
    azimuth : float
        In radians, from 0 to 2π, counted from north towards east.
    """
    north, west, up = direction
    azimuth = math.atan2(-west, north)
    altitude = math.atan2(up, math.hypot(north, west))
    full_turn = 2 * math.pi if azimuth < 0 else 0.0
    return altitude, azimuth + full_turn


@subroutine
def as_vector(array: np.ndarray) -> Vector:
    """Return the first three elements of an array as a vector."""
    return array[0], array[1], array[2]


@subroutine
def store_vector(vector: Vector, out: np.ndarray) -> None:
    """Write a vector into the first three elements of an array."""
    out[0] = vector[0]
    out[1] = vector[1]
    out[2] = vector[2]


@subroutine
def dot(a: Vector, b: Vector) -> float:
    """Return the scalar product a · b."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@subroutine
def cross(a: Vector, b: Vector) -> Vector:
    """Return the vector product a × b."""
    return (
        a[1] * b[2] - a[2] * b[1],
        a[2] * b[0] - a[0] * b[2],
        a[0] * b[1] - a[1] * b[0],
    )


@subroutine
def add_scaled(a: Vector, factor: float, b: Vector) -> Vector:
    """Return the vector a + factor * b."""
    return (
        a[0] + factor * b[0],
        a[1] + factor * b[1],
        a[2] + factor * b[2],
    )


@subroutine
def to_frame(axes: Rotation, vector: Vector) -> Vector:
    """Rotate a vector from an outer frame into the frame with the given axes.

    Parameters
    ----------
    axes
        The axes of the inner frame, expressed in the outer frame, as from `tilted_axes`.
    vector
        Components in the outer frame, in any unit.

    Returns
    -------
    Vector
        Components in the inner frame.
    """
    return dot(axes[0], vector), dot(axes[1], vector), dot(axes[2], vector)


@subroutine
def from_frame(axes: Rotation, vector: Vector) -> Vector:
    """Rotate a vector out of the frame with the given axes. This inverts `to_frame`.

    Parameters
    ----------
    axes
        The axes of the inner frame, expressed in the outer frame, as from `tilted_axes`.
    vector
        Components in the inner frame, in any unit.

    Returns
    -------
    Vector
        Components in the outer frame.
    """
    rotated = add_scaled(ZERO_VECTOR, vector[0], axes[0])
    rotated = add_scaled(rotated, vector[1], axes[1])
    return add_scaled(rotated, vector[2], axes[2])


@subroutine
def normalise(vector: Vector) -> Vector:
    """Return the unit vector in the direction of a vector."""
    inverse_length = 1 / math.sqrt(dot(vector, vector))
    return add_scaled(ZERO_VECTOR, inverse_length, vector)
