"""What cosmic rays look like in a sound instrument, as a calibration stores it."""

import warnings

import numpy as np

from ..calibration.match import telescope_type_indices
from ..engine.engine import Engine
from .light_yield import N_TERMS, Reference, mean_surplus, roughness, yield_system
from .run_sampling import Files, Runs
from .timing import median_by_telescope

_CONDITIONS = ("time_spread", "pedestal_width")
#: Each is a list with a value for each telescope; 0 stands for an unknown one.
NAMES = (*_CONDITIONS, "surplus", *(f"roughness_{k}" for k in range(N_TERMS)))
_ENOUGH_IMAGES = 200


def _at_lowest_nsb(files: Files, n_jobs: int | None) -> Files:
    """Return the files that were recorded like the one with times and the narrowest pedestal.

    Of nearly equal ones, the first counts.
    """
    n_telescopes = len(files[0][1].engine.tel_ids)
    looks = [Runs([file], 500, n_jobs).sample().images for file in files]
    spread, width = (
        np.array([np.nanmean(median_by_telescope(own, name, n_telescopes)) for own in looks])
        for name in _CONDITIONS
    )
    rank = np.nan_to_num(np.log(width), nan=9) + np.isnan(spread)
    best = np.argmax(rank < rank.min() + 0.1)
    alike = np.isclose([spread, width], [[spread[best]], [width[best]]], 0.1, equal_nan=True)
    return [file for file, same in zip(files, alike.all(axis=0), strict=True) if same]


def measure_cosmic_ray_reference(files: Files, n_jobs: int | None) -> dict[str, list[float]]:
    """Return the NAMES, from simulated hadrons; nothing without any."""
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):  # of empty means
        return _learn(Runs(_at_lowest_nsb(files, n_jobs), 40_000, n_jobs)) if files else {}


def _learn(runs: Runs) -> dict[str, list[float]]:
    engine, sample = runs.files[0][1].engine, runs.sample()
    kinds, telescopes = telescope_type_indices(engine.instrument), engine.setup.array.telescopes
    out, images = {name: np.zeros(len(kinds)) for name in NAMES}, sample.images
    for name in _CONDITIONS:
        out[name] = np.nan_to_num(median_by_telescope(images, name, len(kinds)))
    if (system := yield_system(images, 0 * kinds, 0.0 * kinds)) is not None:
        # Within a kind, the differences would be mostly the sample's noise.
        surplus = np.bincount(kinds, mean_surplus(system)) / np.bincount(kinds)
        out["surplus"] = np.exp(surplus[kinds])
    telescope, rough, terms = roughness(
        sample, np.sqrt(telescopes["solid_angle"]), np.ones(len(kinds))
    )
    for kind in np.unique(kinds):
        if (own := kinds[telescope] == kind).sum() >= _ENOUGH_IMAGES:
            for k, value in enumerate(np.linalg.lstsq(terms[own], rough[own], rcond=None)[0]):
                out[f"roughness_{k}"][kinds == kind] = value
    return {name: values.tolist() for name, values in out.items()}


def reference_for(engine: Engine) -> Reference:
    """Return the NAMES for an engine's telescopes; NaN unless its calibration is their own."""
    calibration, match = engine.estimator.calibration, engine.estimator.match
    theirs, out = calibration.instrument.telescopes, {}
    for name in NAMES:
        values = calibration.cosmic_rays.get(name, [])
        holds = len(values) == len(theirs) and not (match.obstacle or match.first_look)
        own = (values[theirs.index(twin)] if holds and twin else 0 for twin in match.twins)
        out[name] = np.array([value or np.nan for value in own])
    return out
