"""Each telescope's pointing, camera rotation and plate scale, relative to the others.

Two telescopes see a shower's centroid displaced along their baseline, by its parallax. Across
the baseline they must agree, whatever the particle, its direction and its height.
"""

import numpy as np
from scipy import sparse

from .findings import Finding, Unknown, robust_system, single_out
from .image_pairs import ENOUGH_PAIRS, Pairs, pairs_of

#: In degrees, but for the last. Pointings are the stated less the true ones, on the sky.
QUANTITIES = ("pointing_altitude", "pointing_azimuth", "rotation", "plate_scale")
_DEGREE = np.pi / 180
_UNKNOWNS = (
    Unknown(2, 0.3 * _DEGREE, 0.005 * _DEGREE, 0.03 * _DEGREE),
    Unknown(1, 5 * _DEGREE, 0.1 * _DEGREE, 1.0 * _DEGREE),
    Unknown(1, 0.1, 0.005, 0.03),
)
#: The camera's edge moves the centroid of an image that has more of its light there.
_MOST_AT_EDGE = 0.15


def _scatter(images: np.ndarray, across: np.ndarray) -> np.ndarray:
    """Return the variance of centroids in one direction, up to a factor."""
    cos2 = np.cos(images["psi"] - np.angle(across)) ** 2
    extent2 = images["width"] ** 2 + cos2 * (images["length"] ** 2 - images["width"] ** 2)
    return extent2 * (1 + 150 / images["intensity"] + 20 * images["edge_fraction"])


def _rows(pairs: Pairs, radii: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """Return how each pair's mismatch follows from the faults, and that mismatch."""
    across = 1j * pairs.baseline()
    mismatch = ((pairs.first["centroid"] - pairs.second["centroid"]) / across).real
    # A smaller camera cuts images off towards its centre, which looks like another plate scale.
    alike = np.isclose(radii[pairs.first["telescope"]], radii[pairs.second["telescope"]], 0.12)
    entries, columns = [], []
    for sign, own in zip((1, -1), pairs, strict=True):
        # Taken halfway between the two, an image's place shares no error with the mismatch.
        place = own["centroid"] - own["pointing"] - sign * across * mismatch / 2
        moves = np.array([-own["turn"], -1j * own["turn"], 1j * place, alike * place])
        entries.append(sign * (moves / across).real)
        columns.append(len(QUANTITIES) * own["telescope"] + np.arange(len(QUANTITIES))[:, None])
    scale = np.sqrt(_scatter(pairs.first, across) + _scatter(pairs.second, across))
    places = np.tile(np.arange(len(scale)), 2 * len(QUANTITIES)), np.ravel(columns)
    shape = len(scale), len(QUANTITIES) * len(radii)
    return sparse.csr_array(((np.vstack(entries) / scale).ravel(), places), shape), mismatch / scale


def check_alignment(
    images: np.ndarray, radii: np.ndarray, applied: np.ndarray | None = None
) -> list[Finding]:
    """Return the QUANTITIES, given the cameras' radii.

    ``applied`` are those that the images were already corrected for.
    """
    n_telescopes = len(radii)
    pairs = pairs_of(images[images["edge_fraction"] < _MOST_AT_EDGE])
    ends = [own["telescope"] for own in pairs]
    enough = np.bincount(np.concatenate(ends), minlength=n_telescopes) >= ENOUGH_PAIRS
    pairs = pairs.where(enough[ends[0]] & enough[ends[1]])
    values, errors = np.full((2, n_telescopes, len(QUANTITIES)), np.nan)
    flags, units = np.zeros(values.shape, bool), np.array([_DEGREE] * 3 + [1.0])
    if len(pairs.first):
        prior = np.tile([u.prior for u in _UNKNOWNS for _ in range(u.size)], n_telescopes)
        system = robust_system(*_rows(pairs, radii), pairs.first["event"], prior)
        if applied is not None:
            before = ((applied - [0, 0, 0, 1]) * units).ravel()
            system = system._replace(right=system.right + system.normal @ before)
        values, errors, flags = single_out(system, _UNKNOWNS)
    values, errors = values / units + [0, 0, 0, 1], errors / units
    return [
        Finding(k, name, values[k, i], errors[k, i], bool(flags[k, i]))
        for k in range(n_telescopes)
        for i, name in enumerate(QUANTITIES)
    ]
