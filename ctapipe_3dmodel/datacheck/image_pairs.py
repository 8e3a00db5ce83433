"""Pairs of images of one shower, and whether their telescopes see the same thing at all."""

from typing import NamedTuple

import numpy as np

from .findings import Finding
from .image_sample import Images

#: With fewer pairs of images, nothing is said of a telescope.
ENOUGH_PAIRS = 100
#: Each image is set against so many of those that follow it in its event.
_PARTNERS = 3
#: A telescope is out of step below this agreement, or below this share of the others'.
_LEAST_AGREEMENT, _LEAST_SHARE = 0.3, 0.55
_SURE_PARALLAX = 0.97
#: Beside so large a share of the bright pixels' neighbours that are dark, images are torn.
_TORN, _TORN_ALONE, _ENOUGH_PIXELS = 0.16, 0.3, 500
#: The quantities for which a telescope is beyond repair.
BEYOND_REPAIR = ("scrambled", "mirrored", "turned", "misplaced", "wrong_events")


class Pairs(NamedTuple):
    """Two images of each row, as the sample's IMAGE."""

    first: np.ndarray
    second: np.ndarray

    def where(self, chosen: np.ndarray) -> "Pairs":
        """Return some of the pairs."""
        return Pairs(self.first[chosen], self.second[chosen])

    def baseline(self) -> np.ndarray:
        """Return the direction in which parallax moves the second image from the first."""
        x, y, z = (self.first["position"] - self.second["position"]).T
        line = x + 1j * y - z * (self.first["centroid"] + self.second["centroid"]) / 2
        return line / np.maximum(np.abs(line), 1e-9)


def partners(events: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the places of the two images of each pair."""
    found = [np.flatnonzero(events[k:] == events[:-k]) for k in range(1, _PARTNERS + 1)]
    first = np.concatenate(found)
    return first, first + np.repeat(np.arange(1, _PARTNERS + 1), list(map(len, found)))


def pairs_of(images: np.ndarray) -> Pairs:
    """Return the pairs among some images."""
    return Pairs(*(images[own] for own in partners(images["event"])))


def _likeness(pairs: Pairs) -> np.ndarray:
    """Return, for each pair, the terms of three coefficients whose means are 1 at best.

    They are the correlation of the centroids, that with one of them mirrored, and the cosine
    between the parallax and the baseline.
    """
    kind = np.unique(
        (pairs.first["telescope"] << 20) + pairs.second["telescope"], return_inverse=True
    )[1]

    def mean(values: np.ndarray) -> np.ndarray:
        """Return for each pair the mean over those of the same two telescopes."""
        return (np.bincount(kind, values) / np.bincount(kind))[kind]

    places = []
    for own in pairs:
        place = own["centroid"] - own["pointing"]
        place -= mean(place.real) + 1j * mean(place.imag)
        places.append(place / np.sqrt(mean(np.abs(place) ** 2) + 1e-20))
    parallax = (pairs.second["centroid"] - pairs.first["centroid"]) * pairs.baseline().conj()
    return np.array(
        [places[0] * places[1].conj(), places[0] * places[1], np.cos(np.angle(parallax))]
    )


def _coefficients(pairs: Pairs, terms: np.ndarray, n_telescopes: int) -> np.ndarray:
    """Return the means of `_likeness` as (coefficient, telescope), and the number of pairs."""
    sums = np.zeros((n_telescopes, 4), complex)
    terms = np.vstack([terms, np.ones(terms.shape[1])])
    np.add.at(sums, pairs.first["telescope"], terms.T)
    terms[0] = terms[0].conj()
    np.add.at(sums, pairs.second["telescope"], terms.T)
    count = sums[:, 3].real
    return np.vstack([sums.T[:3] / np.where(count < ENOUGH_PAIRS, np.nan, count), count])


def torn_share(sample: Images, n_telescopes: int) -> np.ndarray:
    """Return for each telescope the share of its bright pixels' neighbours that are dark."""
    pixels = sample.pixels[(sample.pixels["height"] > 15) & (sample.pixels["charge"] > 20)]
    telescope = sample.images["telescope"][pixels["image"]]
    dark, beside = (np.bincount(telescope, pixels[k], n_telescopes) for k in ("n_dark", "n_beside"))
    return dark / np.where(beside < _ENOUGH_PIXELS, np.nan, beside)


def _cause(direct: complex, mirrored: complex, torn: float) -> str:
    if torn > _TORN:
        return "scrambled"
    if abs(mirrored) > max(_LEAST_AGREEMENT, abs(direct)):
        return "mirrored"
    if abs(direct) < 2 * _LEAST_AGREEMENT:
        return "wrong_events"
    return "turned" if abs(np.angle(direct)) > 0.3 else "misplaced"


def check_agreement(sample: Images, n_telescopes: int) -> list[Finding]:
    """Return each telescope's agreement with the others, and why any is beyond repair."""
    pairs, torn = pairs_of(sample.images), torn_share(sample, n_telescopes)
    terms = _likeness(pairs) if len(pairs.first) else np.zeros((3, 0))
    found: dict[int, list[Finding]] = {}
    while True:
        direct, mirrored, parallax, count = _coefficients(pairs, terms, n_telescopes)
        agreement, errors = np.minimum(direct.real, parallax.real), (2 * count.real + 1) ** -0.5
        # Showers that all land in one place have the right parallax, and no correlation.
        agreement = np.where(parallax.real > _SURE_PARALLAX, parallax.real, agreement)
        known = np.flatnonzero(np.isfinite(agreement)).tolist()
        if not known:
            break
        worst = min(known, key=lambda k: (not torn[k] > _TORN_ALONE, agreement[k]))
        rest = (pairs.first["telescope"] != worst) & (pairs.second["telescope"] != worst)
        others = terms[::2, rest].real.mean(axis=1).min() if rest.sum() > ENOUGH_PAIRS else 0.0
        limit = max(_LEAST_AGREEMENT, _LEAST_SHARE * others)
        if agreement[worst] + 2 * errors[worst] > limit:
            break
        # Of the last two, either may be at fault.
        last = len(known) == 2 and not torn[worst] > _TORN
        for k in known if last else [worst]:
            names = "agreement", _cause(direct[k], mirrored[k], torn[k])
            found[k] = [Finding(k, name, agreement[k], errors[k], True) for name in names]
        pairs, terms = pairs.where(rest), terms[:, rest]

    out = []
    for k in range(n_telescopes):
        error = errors[k] if np.isfinite(agreement[k]) else np.nan
        out += found.get(k, [Finding(k, "agreement", agreement[k], error, False)])
        if k not in found and torn[k] > _TORN_ALONE:
            out.append(Finding(k, "scrambled", torn[k], np.nan, True))
    return out
