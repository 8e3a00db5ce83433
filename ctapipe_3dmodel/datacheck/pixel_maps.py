"""Each pixel's delay and gain, by least squares with a prior that the run itself sets.

The prior is Gaussian. Part of it is shared between neighbours, as in a module of the camera.
Its size is the one that makes the data most likely, so a sound camera's values shrink to nothing.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.spatial.distance import cdist

#: The prior's share that neighbours have in common is the likeliest of these.
_SHARED = (0.3, 0.9)
#: They have it in common over about so many pixels.
_REACH = 2.2
#: A larger camera is solved in parts, since the work grows with the cube of the pixels.
_MOST_PIXELS = 1100
#: With fewer measurements for each pixel, on average, nothing is said.
_ENOUGH = 2.0
#: Pixels of one shower fluctuate together. So each time, and each charge over its neighbours',
#: counts as this share of a measurement.
_INDEPENDENT, _INDEPENDENT_CHARGE = 0.45, 0.75
#: Noise and the light of its neighbours dilute a pixel's own fault by up to this share.
_DILUTION = 0.15


class CameraMap(NamedTuple):
    """A quantity for each pixel of a camera; NaN where the run cannot tell."""

    values: np.ndarray
    errors: np.ndarray
    rms: float  # of the true values
    rms_error: float

    @classmethod
    def unknown(cls, n_pixels: int) -> "CameraMap":
        """Return the map of a camera with too few images."""
        return cls(np.full(n_pixels, np.nan), np.full(n_pixels, np.nan), np.nan, np.nan)


def _shrunk_part(normal: np.ndarray, right: np.ndarray, near: np.ndarray) -> CameraMap:
    sizes, found = np.append(0, np.geomspace(1e-3, 30, 300)), []
    for shared in _SHARED:
        root = linalg.cholesky(shared * near + (1 - shared) * np.eye(len(near)), lower=True)
        root = np.where(np.abs(root) < 1e-7, 0, root).astype(np.float32)  # which is twice as fast
        strength, modes = linalg.eigh(root.T @ normal @ root, driver="evd")
        modes, strength = root @ modes, np.maximum(strength, 0)
        pulls, gain = right @ modes, 1 + sizes[:, None] ** 2 * strength
        chi2 = np.sum(np.log(gain) - (sizes[:, None] * pulls) ** 2 / gain, axis=1)
        allowed = sizes[chi2 < chi2.min() + 1]
        size, error = sizes[chi2.argmin()], max(np.ptp(allowed) / 2, 1e-3)
        variance = max(size, error) ** 2 / (1 + max(size, error) ** 2 * strength)
        values = modes @ (pulls * size**2 / gain[chi2.argmin()])
        found.append((chi2.min(), CameraMap(values, np.sqrt(modes**2 @ variance), size, error)))
    return min(found, key=lambda pair: pair[0])[1]


def _shrunk(
    normal: sparse.csr_array, right: np.ndarray, camera: np.ndarray, start: np.ndarray
) -> CameraMap:
    """Return the posterior of normal equations, given a camera's CAMERA_PIXELs and a guess."""
    places = camera["direction"][:, :2] / np.sqrt(camera["solid_angle"].mean())
    sectors = np.argsort(np.arctan2(*places.T), kind="stable")
    values, errors, sizes = start.copy(), np.zeros(len(camera)), []
    for part in np.array_split(sectors, 1 + len(camera) // _MOST_PIXELS):
        near = np.exp(-0.5 * cdist(places[part], places[part], "sqeuclidean") / _REACH**2)
        near[near < 1e-6] = 0  # subnormal numbers are slow
        values[part] = 0
        block, rest = (
            normal[part][:, part].toarray().astype(np.float32),
            (right - normal @ values)[part],
        )
        values[part], errors[part], *size = _shrunk_part(block, rest, near)
        sizes.append(size)
    rms, error = np.mean(sizes, axis=0)
    errors, error = np.hypot(errors, _DILUTION * values), error / np.sqrt(len(sizes))
    return CameraMap(values, errors, rms, np.hypot(error, _DILUTION * rms))


def _student_weights(residual: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return weights that tame outliers, for variances that are known up to a factor."""
    variance = variance * (1.3 * np.median(np.abs(residual) / np.sqrt(variance)) + 1e-3) ** 2
    return 3 / (4 * variance + residual**2)


def delays(pixels: np.ndarray, camera: np.ndarray, applied: np.ndarray) -> CameraMap:
    """Return the delays in ns, from a camera's PIXELs that were corrected by ``applied``.

    Each image's times are a line along its axis, which is fitted away, plus the delays.
    """
    pixels = pixels[(pixels["height"] > 4) & np.isfinite(pixels["late"])]
    pixels = pixels[np.bincount(pixels["image"])[pixels["image"]] >= 5]
    if len(pixels) < _ENOUGH * len(camera):
        return CameraMap.unknown(len(camera))
    place, image = pixels["pixel"], np.unique(pixels["image"], return_inverse=True)[1]
    late, along = pixels["late"] + applied[place], pixels["along"].astype(float)
    variance = 1 + (8 / pixels["height"].astype(float)) ** 2
    weight, values = 1 / variance, applied
    for round_ in range(4 if applied.any() else 8):
        along -= (np.bincount(image, weight * along) / np.bincount(image, weight))[image]
        # Offset and slope of each image, as orthonormal columns.
        terms = [
            t / np.sqrt(np.bincount(image, weight * t * t) + 1e-30)[image]
            for t in (np.ones(len(along)), along)
        ]
        residual = late - values[place]
        for term in terms:
            residual -= term * np.bincount(image, weight * term * residual)[image]
        if round_ % 4 < 3:
            # The times of a hadron's image scatter more than those of a gamma ray's.
            pulls = np.minimum(residual**2 / variance, 25)
            scatter = (np.bincount(image, pulls) + 5 * pulls.mean()) / (np.bincount(image) + 3)
            weight = _student_weights(residual, variance * scatter[image])
            continue
        normal = sparse.diags_array(np.bincount(place, weight, len(camera))).tocsr()
        for term in terms:
            lines = sparse.csr_array(
                (weight * term, (place, image)), (len(camera), image.max() + 1)
            )
            normal -= lines @ lines.T
        right = np.bincount(place, weight * residual, len(camera)) + normal @ values
        values = (
            found := _shrunk(_INDEPENDENT * normal, _INDEPENDENT * right, camera, values)
        ).values
    return found


def gains(pixels: np.ndarray, camera: np.ndarray, applied: np.ndarray) -> CameraMap:
    """Return ln of the gains, from a camera's PIXELs that were corrected by ``applied``.

    On average a pixel has as much light as its neighbours. A gain that changes slowly across
    the camera leaves no trace in that.
    """
    beside = camera["neighbours"][pixels["pixel"]]
    whole = (pixels["n_beside"] == (beside >= 0).sum(axis=1)) & ~camera["at_edge"][pixels["pixel"]]
    level = (pixels["charge"] + pixels["around"]) / 2
    chosen = whole & (pixels["around"] > 0) & (pixels["height"] * level > 8 * pixels["charge"])
    chosen &= (level > 0) & (pixels["charge"] > 0)
    pixels, beside, level = pixels[chosen], beside[chosen], level[chosen]
    if len(pixels) < _ENOUGH * len(camera):
        return CameraMap.unknown(len(camera))
    rows, columns = np.nonzero(beside >= 0)
    shape, every = (len(pixels), len(camera)), np.arange(len(pixels))
    design = sparse.csr_array((np.ones(len(pixels)), (every, pixels["pixel"])), shape)
    design -= sparse.csr_array((1 / pixels["n_beside"][rows], (rows, beside[rows, columns])), shape)
    excess = np.log(pixels["charge"] / pixels["around"])
    excess = excess - np.median(excess)
    weight = _student_weights(excess, 1 + 15 / level)
    # Tamed outliers make the mean follow a gain by only this share, and scatter less.
    scores = weight * excess
    follows = 1 - 2 / 3 * (scores @ scores) / weight.sum()
    share = _INDEPENDENT_CHARGE * follows * weight.sum() / (scores @ scores)
    normal = (share * follows * design.T @ (design * weight[:, None])).tocsr()
    return _shrunk(normal, share * design.T @ scores + normal @ applied, camera, applied)
