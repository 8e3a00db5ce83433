"""Find telescopes that do not see the same showers as the others, and name the likely cause.

Two things hold for the images of one shower in two working telescopes:

- The centroids are correlated, because both lie near the direction of the shower.
- Parallax displaces one centroid from the other along the baseline of the telescopes.

A telescope's *agreement* is the smaller of the correlation coefficient and the mean cosine between
displacement and baseline, or the cosine alone if that is almost 1. It is about 0.85 for a nominal
telescope. A faulty telescope also lowers the agreement of its partners. So the worst telescope is
removed and the others are measured again, until the worst one agrees (backward elimination).

Pixels in the wrong order (``scrambled``) show in a single camera too: bright pixels then have many
*dark* neighbours, with a tiny fraction of their charge. Such a telescope counts as the worst one.

The faults that are found here cannot be corrected. Such a telescope must be excluded.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .findings import UNCORRECTABLE_FAULTS, Finding
from .image_pairs import MIN_PAIRS, ImagePairs, pair_images
from .image_sample import ImageSample

# All limits below are chosen values. Stricter limits would find milder faults, at the risk of
# excluding a telescope that works.

#: A telescope is faulty if its agreement is below this value,
_MIN_AGREEMENT = 0.3
#: or below this fraction of the agreement among the other telescopes.
_MIN_RELATIVE_AGREEMENT = 0.55
#: The agreement must be below its limit by this many standard errors.
_MIN_DEFICIT_SIGNIFICANCE = 2
#: Above this mean cosine of the parallax, the correlation is ignored. Showers that all appear at
#: the same place in the camera have the right parallax, but no correlation.
_CONCLUSIVE_PARALLAX_COSINE = 0.97
#: Below this modulus of the correlation, the images belong to different showers.
_MIN_SAME_SHOWER_CORRELATION = 2 * _MIN_AGREEMENT
#: Beyond this phase of the correlation, in radians, the cause is ``turned``.
_MAX_ROTATION = 0.3

#: A pixel is bright above this charge, in p.e.,
_BRIGHT_PIXEL_CHARGE = 20
#: if its charge is also more than this many pedestal widths.
_BRIGHT_PIXEL_SIGNAL_TO_NOISE = 15
#: The minimum number of neighbours of bright pixels, to measure the fraction that is dark.
_MIN_NEIGHBOURS = 500
#: Above this fraction of dark neighbours, a low agreement is blamed on the order of the pixels.
_SUSPICIOUS_DARK_FRACTION = 0.16
#: Above this fraction the order of the pixels is wrong, whatever the agreement is.
_CONCLUSIVE_DARK_FRACTION = 0.3

#: Added to the variance of the centroids, in rad², to avoid a division by zero.
_TINY_VARIANCE = 1e-20


class _Similarity(NamedTuple):
    """Three coefficients, as each pair's term or each telescope's mean. A mean is 1 at best."""

    #: Complex correlation of the centroids. Its phase is the rotation between the two cameras.
    correlation: np.ndarray
    #: The same, after one of the two cameras is mirrored.
    mirrored_correlation: np.ndarray
    #: Cosine of the angle between the centroids' displacement and the baseline.
    parallax_cosine: np.ndarray

    def select(self, keep: np.ndarray) -> "_Similarity":
        return _Similarity(*(coefficient[keep] for coefficient in self))


def check_stereo_agreement(sample: ImageSample, n_telescopes: int) -> list[Finding]:
    """Measure how well each telescope agrees with the others.

    Parameters
    ----------
    sample
        Images of any type of particle, with their pixels.
    n_telescopes
        The number of telescopes in the array.

    Returns
    -------
    list of Finding
        An ``agreement`` for each telescope. A faulty telescope has a second finding, whose
        quantity is the likely cause: one of `UNCORRECTABLE_FAULTS`. It repeats the value and the
        error of the agreement. If only the dark neighbours show the fault, the agreement is not
        flagged, and the second finding holds the fraction of dark neighbours, with no error.
    """
    dark_fraction = _measure_dark_neighbour_fraction(sample, n_telescopes)
    is_scrambled = dark_fraction > _CONCLUSIVE_DARK_FRACTION
    pairs = pair_images(sample.images)
    terms = _compute_pair_similarity(pairs)

    def findings_without_low_agreement(
        telescope: int, agreement: np.ndarray, errors: np.ndarray
    ) -> list[Finding]:
        findings = [Finding(telescope, "agreement", agreement[telescope], errors[telescope], False)]
        if is_scrambled[telescope]:
            findings.append(Finding(telescope, "scrambled", dark_fraction[telescope], np.nan, True))
        return findings

    findings_of_faulty: dict[int, list[Finding]] = {}
    while True:
        means = _average_by_telescope(terms, pairs, n_telescopes)
        agreement = _compute_agreement(means)
        # The standard error of the mean cosine of n random angles is 1 / √(2 n).
        errors = (2.0 * pairs.count_by_telescope(n_telescopes) + 1) ** -0.5
        measured = np.flatnonzero(np.isfinite(agreement)).tolist()
        if not measured:
            break

        scrambled = [telescope for telescope in measured if is_scrambled[telescope]]
        worst = min(scrambled or measured, key=lambda telescope: agreement[telescope])
        without_worst = (pairs.first["telescope"] != worst) & (pairs.second["telescope"] != worst)
        pairs = pairs.select(without_worst)
        terms = terms.select(without_worst)
        if agreement[worst] + _MIN_DEFICIT_SIGNIFICANCE * errors[worst] > _agreement_limit(terms):
            if not is_scrambled[worst]:
                break
            # This telescope was tested first for its pixels, so another one may agree less.
            findings_of_faulty[worst] = findings_without_low_agreement(worst, agreement, errors)
            continue

        # Of the last two telescopes either may be faulty, unless the pixels give the answer.
        is_ambiguous = len(measured) == 2 and not dark_fraction[worst] > _SUSPICIOUS_DARK_FRACTION
        for telescope in measured if is_ambiguous else [worst]:
            cause = _diagnose(
                means.correlation[telescope],
                means.mirrored_correlation[telescope],
                dark_fraction[telescope],
            )
            finding = Finding(telescope, "agreement", agreement[telescope], errors[telescope], True)
            findings_of_faulty[telescope] = [finding, finding._replace(quantity=cause)]

    errors[~np.isfinite(agreement)] = np.nan
    findings = []
    for telescope in range(n_telescopes):
        if telescope in findings_of_faulty:
            findings += findings_of_faulty[telescope]
        else:
            findings += findings_without_low_agreement(telescope, agreement, errors)
    return findings


def drop_uncorrectable_telescopes(sample: ImageSample, findings: Sequence[Finding]) -> ImageSample:
    """Remove the images of the telescopes for which `check_stereo_agreement` found a fault."""
    faulty = [finding.telescope for finding in findings if finding.quantity in UNCORRECTABLE_FAULTS]
    return sample.select(~np.isin(sample.images["telescope"], faulty))


def _measure_dark_neighbour_fraction(sample: ImageSample, n_telescopes: int) -> np.ndarray:
    """Return for each telescope the fraction of its bright pixels' neighbours that are dark.

    Shower images are smooth, so a large fraction suggests that the pixels are in the wrong order.
    """
    is_bright = sample.pixels["signal_to_noise"] > _BRIGHT_PIXEL_SIGNAL_TO_NOISE
    is_bright &= sample.pixels["charge"] > _BRIGHT_PIXEL_CHARGE
    pixels = sample.pixels[is_bright]
    telescope = sample.images["telescope"][pixels["image"]]
    n_dark = np.bincount(telescope, pixels["n_dark_neighbours"], n_telescopes)
    n_neighbours = np.bincount(telescope, pixels["n_neighbours"], n_telescopes)
    return n_dark / np.where(n_neighbours < _MIN_NEIGHBOURS, np.nan, n_neighbours)


def _compute_pair_similarity(pairs: ImagePairs) -> _Similarity:
    """Return each pair's contribution to the three coefficients."""
    # Pairs of the same two telescopes form a group.
    n_indices = pairs.second["telescope"].max(initial=0) + 1
    group_key = pairs.first["telescope"] * n_indices + pairs.second["telescope"]
    _, group = np.unique(group_key, return_inverse=True)
    first = _standardise_centroids(pairs.first, group)
    second = _standardise_centroids(pairs.second, group)

    displacement = pairs.second["centroid"] - pairs.first["centroid"]
    angle_to_baseline = np.angle(displacement * pairs.parallax_direction().conj())
    return _Similarity(
        correlation=first * second.conj(),
        mirrored_correlation=first * second,
        parallax_cosine=np.cos(angle_to_baseline),
    )


def _standardise_centroids(images: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Shift and scale the centroids to a mean of 0 and a variance of 1 within each group."""

    def group_mean(values: np.ndarray) -> np.ndarray:
        return (np.bincount(group, values) / np.bincount(group))[group]

    offsets = images["centroid"] - images["camera_centre"]
    offsets -= group_mean(offsets.real) + 1j * group_mean(offsets.imag)
    variance = group_mean(np.abs(offsets) ** 2)
    return offsets / np.sqrt(variance + _TINY_VARIANCE)


def _average_by_telescope(terms: _Similarity, pairs: ImagePairs, n_telescopes: int) -> _Similarity:
    """Average the terms over each telescope's pairs. With too few pairs the means are NaN."""
    n_pairs = pairs.count_by_telescope(n_telescopes)
    divisor = np.where(n_pairs < MIN_PAIRS, np.nan, n_pairs)

    def average(terms_of_first: np.ndarray, terms_of_second: np.ndarray) -> np.ndarray:
        sums = np.zeros(n_telescopes, complex)
        np.add.at(sums, pairs.first["telescope"], terms_of_first)
        np.add.at(sums, pairs.second["telescope"], terms_of_second)
        return sums / divisor

    return _Similarity(
        # Seen from the second telescope, the rotation between the cameras has the opposite sign.
        correlation=average(terms.correlation, terms.correlation.conj()),
        mirrored_correlation=average(terms.mirrored_correlation, terms.mirrored_correlation),
        parallax_cosine=average(terms.parallax_cosine, terms.parallax_cosine).real,
    )


def _compute_agreement(means: _Similarity) -> np.ndarray:
    smaller_coefficient = np.minimum(means.correlation.real, means.parallax_cosine)
    is_conclusive = means.parallax_cosine > _CONCLUSIVE_PARALLAX_COSINE
    return np.where(is_conclusive, means.parallax_cosine, smaller_coefficient)


def _agreement_limit(other_pairs: _Similarity) -> float:
    """Return the agreement that a telescope needs, given the pairs that it is not part of."""
    if len(other_pairs.correlation) <= MIN_PAIRS:
        return _MIN_AGREEMENT
    of_others = min(other_pairs.correlation.real.mean(), other_pairs.parallax_cosine.mean())
    return max(_MIN_AGREEMENT, _MIN_RELATIVE_AGREEMENT * of_others)


def _diagnose(correlation: complex, mirrored_correlation: complex, dark_fraction: float) -> str:
    """Return the likely cause of a telescope's low agreement."""
    if dark_fraction > _SUSPICIOUS_DARK_FRACTION:
        return "scrambled"
    if abs(mirrored_correlation) > max(_MIN_AGREEMENT, abs(correlation)):
        return "mirrored"
    if abs(correlation) < _MIN_SAME_SHOWER_CORRELATION:
        return "wrong_events"
    if abs(np.angle(correlation)) > _MAX_ROTATION:
        return "turned"
    # The centroids are well correlated, so only the parallax can be wrong.
    return "misplaced"
