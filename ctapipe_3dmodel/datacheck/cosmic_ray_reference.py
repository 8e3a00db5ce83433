"""What cosmic rays look like in a nominal instrument, which the full check compares runs with.

The reference is measured from simulated protons when a calibration is made, and is stored in the
entry ``cosmic_rays`` of the calibration file. That entry maps each key to a list with one value for
each telescope, in which 0 stands for an unknown value.
"""

import warnings
from typing import NamedTuple

import numpy as np

from ..calibration.match import telescope_type_indices
from ..engine.engine import Engine
from .image_roughness import N_ROUGHNESS_PREDICTORS, measure_roughness
from .image_sample import ImageSample, median_by_telescope
from .relative_efficiency import build_light_ratio_equations, solve_mean_log_ratios
from .run_sampling import RunFiles, RunSampler

#: The keys under which a calibration file stores the coefficients of the roughness regression.
_ROUGHNESS_KEYS = tuple(f"roughness_{index}" for index in range(N_ROUGHNESS_PREDICTORS))
#: The key under which it stores the light ratios.
_LIGHT_RATIO_KEY = "surplus"

#: The reference is measured from about this many images at most. Chosen, to limit the time.
_MAX_IMAGES = 40_000
#: A file's pedestal width and time spread are measured from about this many images. Chosen.
_IMAGES_FOR_CONDITIONS = 500
#: The minimum number of images of a telescope type for the roughness regression. Chosen.
_MIN_ROUGHNESS_IMAGES = 200
#: Pedestal widths or time spreads that agree within this chosen fraction count as equal.
_CONDITIONS_TOLERANCE = 0.1
#: Files are ranked by ln(pedestal width / p.e.). This value puts a file of unknown width last.
_RANK_WITHOUT_PEDESTAL = 9
#: Added to the rank of a file without peak times. Chosen, so that files with times are preferred.
_RANK_PENALTY_WITHOUT_TIMES = 1


class CosmicRayReference(NamedTuple):
    """The reference for each telescope of an array. Unknown values are NaN."""

    #: The scatter of the peak times in pixels without shower light, in ns.
    time_spread: np.ndarray
    #: In p.e.
    pedestal_width: np.ndarray
    #: Measured charge / fitted charge, relative to the mean of the array. Telescopes of one type
    #: share a value. See `relative_efficiency`.
    light_ratio: np.ndarray
    #: Coefficients of the regression in `image_roughness`, of shape (n_telescopes, n_predictors).
    roughness_coefficients: np.ndarray

    def has_roughness(self) -> np.ndarray:
        """Tell for each telescope whether its nominal roughness is known."""
        return np.isfinite(self.roughness_coefficients[:, 0])


def load_cosmic_ray_reference(engine: Engine) -> CosmicRayReference:
    """Look up the reference for an engine's telescopes in its calibration.

    Parameters
    ----------
    engine
        An engine with the refined model.

    Returns
    -------
    CosmicRayReference
        All NaN if the calibration was made for another instrument, or holds no reference. It
        holds none if it was made without protons, or by an earlier release.
    """
    calibration = engine.estimator.calibration
    match = engine.estimator.match
    calibrated_telescopes = calibration.instrument.telescopes
    is_same_instrument = not (match.obstacle or match.first_look)

    def look_up(key: str) -> np.ndarray:
        stored = calibration.cosmic_rays.get(key, [])
        values = np.full(len(match.counterparts), np.nan)
        if is_same_instrument and len(stored) == len(calibrated_telescopes):
            # A telescope's counterpart is the most similar telescope of the calibration.
            for telescope, counterpart in enumerate(match.counterparts):
                if counterpart is not None:
                    values[telescope] = stored[calibrated_telescopes.index(counterpart)]
        return np.where(values == 0, np.nan, values)

    return CosmicRayReference(
        time_spread=look_up("time_spread"),
        pedestal_width=look_up("pedestal_width"),
        light_ratio=look_up(_LIGHT_RATIO_KEY),
        roughness_coefficients=np.transpose([look_up(key) for key in _ROUGHNESS_KEYS]),
    )


def measure_cosmic_ray_reference(files: RunFiles, n_jobs: int | None) -> dict[str, list[float]]:
    """Measure the reference from Monte Carlo simulations of protons.

    Parameters
    ----------
    files
        DL1 files of one array, each with the reader context to fit it with. Only the files with
        the lowest NSB are used, and files with peak times are preferred.
    n_jobs
        The number of threads; None for all available CPU cores.

    Returns
    -------
    dict
        The entry ``cosmic_rays`` of a calibration file. It is empty if there are no files.
    """
    if not files:
        return {}
    # NumPy warns of the mean of no values, for example in a file without peak times.
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        runs = RunSampler(_select_lowest_nsb_files(files, n_jobs), _MAX_IMAGES, n_jobs)
        sample = runs.fit_sample()
        telescope_types = telescope_type_indices(runs.engine.instrument)
        pixel_sizes = np.sqrt(runs.engine.setup.array.telescopes["solid_angle"])

        reference = {}
        for column in ("time_spread", "pedestal_width"):
            medians = median_by_telescope(sample.images, column, len(telescope_types))
            reference[column] = np.nan_to_num(medians)
        reference[_LIGHT_RATIO_KEY] = _measure_light_ratios(sample.images, telescope_types)
        coefficients = _fit_roughness_coefficients(sample, pixel_sizes, telescope_types)
        reference.update(zip(_ROUGHNESS_KEYS, coefficients.T, strict=True))
    return {key: values.tolist() for key, values in reference.items()}


def _select_lowest_nsb_files(files: RunFiles, n_jobs: int | None) -> RunFiles:
    """Return all files like the best one: narrowest pedestal, preferably with peak times."""
    pedestal_widths = np.zeros(len(files))
    time_spreads = np.zeros(len(files))
    for index, file in enumerate(files):
        run = RunSampler([file], _IMAGES_FOR_CONDITIONS, n_jobs)
        images = run.fit_sample().images
        n_telescopes = len(run.engine.tel_ids)
        widths = median_by_telescope(images, "pedestal_width", n_telescopes)
        spreads = median_by_telescope(images, "time_spread", n_telescopes)
        pedestal_widths[index] = np.nanmean(widths)
        time_spreads[index] = np.nanmean(spreads)

    rank = np.nan_to_num(np.log(pedestal_widths), nan=_RANK_WITHOUT_PEDESTAL)
    rank[np.isnan(time_spreads)] += _RANK_PENALTY_WITHOUT_TIMES
    # Of several files that are nearly the best, the first is taken.
    best = np.argmax(rank < rank.min() + _CONDITIONS_TOLERANCE)

    def is_like_best(values: np.ndarray) -> np.ndarray:
        return np.isclose(values, values[best], rtol=_CONDITIONS_TOLERANCE, equal_nan=True)

    is_selected = is_like_best(pedestal_widths) & is_like_best(time_spreads)
    return [file for file, selected in zip(files, is_selected, strict=True) if selected]


def _measure_light_ratios(images: np.ndarray, telescope_types: np.ndarray) -> np.ndarray:
    """Return the light ratio of each telescope's type, or zeros if there are too few pairs."""
    n_telescopes = len(telescope_types)
    # All telescopes are compared here, as if they were of one type.
    equations = build_light_ratio_equations(
        images,
        telescope_types=np.zeros(n_telescopes, int),
        nominal_log_ratios=np.zeros(n_telescopes),
    )
    if equations is None:
        return np.zeros(n_telescopes)
    # Differences within a type would be mostly statistical noise, so each type is averaged.
    log_ratios = solve_mean_log_ratios(equations)
    mean_of_type = np.bincount(telescope_types, log_ratios) / np.bincount(telescope_types)
    return np.exp(mean_of_type[telescope_types])


def _fit_roughness_coefficients(
    sample: ImageSample, pixel_sizes: np.ndarray, telescope_types: np.ndarray
) -> np.ndarray:
    """Fit ln(roughness) of each type by ordinary least squares; return a row per telescope."""
    n_telescopes = len(telescope_types)
    roughness = measure_roughness(sample, pixel_sizes, efficiencies=np.ones(n_telescopes))
    coefficients = np.zeros((n_telescopes, N_ROUGHNESS_PREDICTORS))
    for telescope_type in np.unique(telescope_types):
        is_of_type = telescope_types[roughness.telescope] == telescope_type
        if np.count_nonzero(is_of_type) < _MIN_ROUGHNESS_IMAGES:
            continue
        solution, *_ = np.linalg.lstsq(
            roughness.predictors[is_of_type], roughness.log_roughness[is_of_type], rcond=None
        )
        coefficients[telescope_types == telescope_type] = solution
    return coefficients
