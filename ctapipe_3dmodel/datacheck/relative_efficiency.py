"""Each telescope's light yield relative to the others, and the size of its spot."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from ..core.pipeline import FittedBatch
from .findings import Finding, System, Unknown, robust_system, single_out
from .image_pairs import ENOUGH_PAIRS, pairs_of
from .image_sample import Images
from .timing import median_by_telescope

#: What a calibration knows of the cosmic rays in each of its telescopes, by name.
Reference = Mapping[str, np.ndarray]

#: In ln of the yield.
_YIELD = Unknown(1, 0.5, 0.02, 0.1)
#: The terms in which a sound image's roughness is given.
N_TERMS = 8
#: ln of the roughness falls by so much for each unit of `blur`; and how far the roughness of
#: other cosmic rays may differ from that of the calibration's protons.
_SMOOTHING, _ROUGHNESS_SCATTER = 1.1, 0.045
_LEAST_BLUR, _ENOUGH_IMAGES = 0.1, 60


def surplus_of(fitted: FittedBatch) -> np.ndarray:
    """Return ln of measured over fitted light, for each image of a batch; NaN without a fit."""
    blocks, n_images = fitted.pixels.blocks, len(fitted.final.prepared.batch.images)
    used = fitted.pixels.in_use() & fitted.valid()[fitted.pixels.event_indices(), None]
    image, measured, expected = (blocks[name][used] for name in ("image", "measured", "expected"))
    # Far from the model, light is a hadron's sub-shower or noise.
    share = expected / (expected + 2) * (expected < blocks["ceiling"][used])
    sums = [np.bincount(image, share * light, n_images) for light in (measured, expected)]
    return np.log(np.where(np.minimum(*sums) > 10, sums[0], np.nan) / sums[1])


def yield_system(images: np.ndarray, kinds: np.ndarray, usual: np.ndarray) -> System | None:
    """Return the equations for the telescopes' mean surplus.

    The model misses a hadron's light differently in each kind of telescope. So different
    ``kinds`` are only compared if their ``usual`` surplus is known.
    """
    pairs = pairs_of(images[np.isfinite(images["surplus"])])
    one, other = (own["telescope"] for own in pairs)
    enough = np.bincount(np.append(one, other), minlength=len(kinds)) >= ENOUGH_PAIRS
    alike = (kinds[one] == kinds[other]) | np.isfinite(usual[one] + usual[other])
    pairs = pairs.where(alike & enough[one] & enough[other])
    if not (n_pairs := len(pairs.first)):
        return None
    one, other = (own["telescope"] for own in pairs)
    scale = np.sqrt(sum(1 + 150 / own["intensity"] + 10 * own["edge_fraction"] for own in pairs))
    places = np.tile(np.arange(n_pairs), 2), np.append(one, other)
    design = sparse.csr_array((np.append(1 / scale, -1 / scale), places), (n_pairs, len(kinds)))
    measured = pairs.first["surplus"] - pairs.second["surplus"]
    measured -= np.nan_to_num(usual[one] - usual[other])
    prior = np.full(len(kinds), _YIELD.prior)
    return robust_system(design, measured / scale, pairs.first["event"], prior)


def mean_surplus(system: System) -> np.ndarray:
    """Return each telescope's surplus over the mean of all."""
    n_telescopes = len(system.right)
    return system.solve(np.ones(n_telescopes, bool), np.full(n_telescopes, _YIELD.prior))[0]


def check_yield(system: System | None, response: float, applied: np.ndarray) -> list[Finding]:
    """Return the light yields, if the images were fitted with the ``applied`` ones.

    The fit hides part of a wrong yield by moving the core. ``response`` is the share that shows.
    """
    values, errors = np.full((2, len(applied), 1), np.nan)
    flags = np.zeros(values.shape, bool)
    if system is not None:
        normal = response**2 * system.normal
        right = response * system.right + normal @ np.log(applied)
        scaled = System(normal, right, response**2 * system.covariance)
        values, errors, flags = single_out(scaled, [_YIELD])
    rows = zip(np.exp(values[:, 0]), errors[:, 0], flags[:, 0].tolist(), strict=True)
    return [
        Finding(k, "light_yield", y, y * error, flag) for k, (y, error, flag) in enumerate(rows)
    ]


def roughness(
    sample: Images, pixel_sizes: np.ndarray, yields: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return telescope, ln roughness and the N_TERMS that it is compared by, of bright images.

    The roughness is the variance of a pixel about its neighbours, beyond its photons' own.
    """
    pixels, images = sample.pixels, sample.images
    level = (pixels["charge"] + pixels["n_beside"] * pixels["around"]) / (1.0 + pixels["n_beside"])
    usual = np.zeros(len(pixel_sizes), int)
    np.maximum.at(usual, images["telescope"][pixels["image"]], pixels["n_beside"])
    inner = pixels["n_beside"] == usual[images["telescope"][pixels["image"]]]
    photons = level / yields[images["telescope"][pixels["image"]]]
    chosen = inner & (photons > 10) & (photons < 300)
    pixels, level, photons = pixels[chosen], level[chosen], photons[chosen]
    squares = np.minimum(((pixels["charge"] - pixels["around"]) / level) ** 2, 2) - 1.4 / level
    count, total, light = (
        np.bincount(pixels["image"], values, len(images))
        for values in (None, squares, np.log(photons))
    )
    chosen = (count >= 5) & (images["edge_fraction"] < 0.15)
    images, count, total, light = images[chosen], count[chosen], total[chosen], light[chosen]
    width, length = (
        np.log(images[k] / pixel_sizes[images["telescope"]]) for k in ("width", "length")
    )
    size = np.log(count)
    terms = [size * 0 + 1, width, length, size, light / count, width**2, size**2, width * size]
    return images["telescope"], np.log(np.maximum(total / count, 0) + 0.03), np.transpose(terms)


def check_blur(
    sample: Images, pixel_sizes: np.ndarray, yields: np.ndarray, kinds: np.ndarray, usual: Reference
) -> list[Finding]:
    """Return the share of a pixel's light that goes to its neighbours, beyond the calibration's.

    Noise and extractor change the roughness too, so both must be as in the calibration.
    Telescopes of one kind share their value, unless one clearly differs.
    """
    telescope, rough, terms = roughness(sample, pixel_sizes, yields)
    model = np.transpose([usual[f"roughness_{k}"] for k in range(N_TERMS)])
    blur = (np.sum(terms * model[telescope], axis=1) - rough) / _SMOOTHING
    noise, spread = (
        median_by_telescope(sample.images, name, len(kinds)) / usual[name]
        for name in ("pedestal_width", "time_spread")
    )
    comparable = (
        (np.abs(np.log(noise)) < 0.2) & ~(np.abs(np.log(spread)) > 0.2) & np.isfinite(model[:, 0])
    )
    out = []
    for k, kind in enumerate(kinds):
        value = error = np.nan
        own, all_alike = blur[telescope == k], blur[((kinds == kind) & comparable)[telescope]]
        if comparable[k] and len(own) > 1 and len(all_alike) >= _ENOUGH_IMAGES:
            differs = abs(own.mean() - all_alike.mean()) > 3 * all_alike.std() / np.sqrt(len(own))
            own = own if differs else all_alike
            value = own.mean()
            error = np.hypot(all_alike.std() / np.sqrt(len(own)), _ROUGHNESS_SCATTER / _SMOOTHING)
        out.append(Finding(k, "blur", value, error, bool(value > max(_LEAST_BLUR, 2.5 * error))))
    return out
