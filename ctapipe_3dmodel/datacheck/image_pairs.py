"""Pairs of images of the same shower, with which two telescopes are compared."""

from typing import NamedTuple

import numpy as np

#: A telescope that is in fewer pairs is not compared with the others. Chosen: a lower value gives
#: results for shorter runs, with less reliable errors.
MIN_PAIRS = 100
#: Each image is paired with at most this many of the images that follow it in its event. Chosen:
#: this gives all pairs of four telescopes, and limits the work for large arrays.
_MAX_PARTNERS = 3
#: Lower limit on the length of a baseline, in m, which avoids a division by zero.
_TINY_BASELINE = 1e-9


class ImagePairs(NamedTuple):
    """Two arrays of ``SAMPLE_IMAGE_DTYPE``. Each row of the two is one pair."""

    first: np.ndarray
    second: np.ndarray

    @property
    def n_pairs(self) -> int:
        """The number of pairs."""
        return len(self.first)

    def select(self, keep_pair: np.ndarray) -> "ImagePairs":
        """Return the pairs of a boolean mask."""
        return ImagePairs(self.first[keep_pair], self.second[keep_pair])

    def count_by_telescope(self, n_telescopes: int) -> np.ndarray:
        """Return the number of pairs that each telescope is part of."""
        telescopes = np.concatenate([self.first["telescope"], self.second["telescope"]])
        return np.bincount(telescopes, minlength=n_telescopes)

    def have_enough_statistics(self, n_telescopes: int) -> np.ndarray:
        """Tell for each pair whether both of its telescopes are in at least `MIN_PAIRS` pairs."""
        has_enough = self.count_by_telescope(n_telescopes) >= MIN_PAIRS
        return has_enough[self.first["telescope"]] & has_enough[self.second["telescope"]]

    def parallax_direction(self) -> np.ndarray:
        """Return the direction in which parallax displaces the second image from the first.

        It is the baseline between the two telescopes, projected along the line of sight to the
        shower. The result is a complex number of modulus 1 for each pair, in the fit frame.
        """
        x, y, z = (self.first["position"] - self.second["position"]).T
        baseline = x + 1j * y - z * (self.first["centroid"] + self.second["centroid"]) / 2
        return baseline / np.maximum(np.abs(baseline), _TINY_BASELINE)


def pair_images(images: np.ndarray) -> ImagePairs:
    """Pair the images that belong to the same event.

    Parameters
    ----------
    images
        Of ``SAMPLE_IMAGE_DTYPE``, sorted by event.

    Returns
    -------
    ImagePairs
        An image may be part of several pairs. In an event with more than four images, not all
        possible pairs are made.
    """
    events = images["event"]
    first_rows = []
    second_rows = []
    for offset in range(1, _MAX_PARTNERS + 1):
        rows = np.flatnonzero(events[offset:] == events[:-offset])
        first_rows.append(rows)
        second_rows.append(rows + offset)
    return ImagePairs(images[np.concatenate(first_rows)], images[np.concatenate(second_rows)])
