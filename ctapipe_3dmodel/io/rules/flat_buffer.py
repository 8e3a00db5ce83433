"""Collect the pixel values of many images in one flat array, as a ``Batch`` stores them."""

import numpy as np

#: In ``Batch.images``, the fields ``first_charge`` and ``first_pedestal`` are positions in the flat
#: arrays. They have this value for an image without charges or without pedestals.
NO_VALUES = -1


class FlatBuffer:
    """A one-dimensional array that grows by appending, and tells where each part starts."""

    def __init__(self, dtype: type) -> None:
        self._dtype = dtype
        self._parts: list[np.ndarray] = []
        self._length = 0

    def append(self, values: np.ndarray) -> int:
        """Append a one-dimensional array, and return the position of its first value."""
        position = self._length
        self._parts.append(values)
        self._length += len(values)
        return position

    def to_array(self) -> np.ndarray:
        """Return all values in one new array."""
        if not self._parts:
            return np.empty(0, self._dtype)
        return np.concatenate(self._parts, dtype=self._dtype)
